//! Mends a damaged replica, and reads around damage.
//!
//! A damaged replica is normally replaced by a copy of a sound one. Where there is none, it builds
//! its index anew, and asks the other replicas for the points that it cannot read. Their files
//! differ from its own, so only whole points can be taken from them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_cluster::{Descriptor, ReplicaRecord};
use dvs_engine::{Partition, Salvaged, View};
use dvs_shared::service::{Refusal, Reply, Salvage};
use dvs_shared::transport::{flatten, within};
use dvs_shared::{
    Error, ErrorKind, MAX_BATCH_POINTS, Point, PointId, Progress, Result, Scroll, Seq,
};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;

use super::state::Replica;
use crate::shard::Shard;

/// How often a damaged replica looks whether it must mend itself.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// The pauses between failed tries, each of which may have read the whole replica.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(3600);

const SALVAGE_CALL_TIME: Duration = Duration::from_secs(60);

/// The ids of a replica that are checked against its shard. Those of another shard all differ.
const SAMPLED_IDS: u32 = 32;

/// Cancels a partition's build when dropped.
struct CancelOnDrop<'a>(Option<&'a Partition>);

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|partition| partition.cancel_rebuild());
    }
}

impl Replica {
    /// Runs for as long as the replica is open.
    pub(super) async fn repair_when_damaged(&self, shard: &Arc<Shard>) {
        if self.context.is_standalone() {
            return std::future::pending().await;
        }
        let (mut pause, mut retry_at, mut last_peers) = (FIRST_PAUSE, Instant::now(), Vec::new());
        loop {
            while !self.is_damaged() {
                self.faulted.notified().await;
            }
            sleep(POLL_INTERVAL).await;
            let peers: Vec<_> = self.live_peers().iter().map(|peer| peer.id).collect();
            // A peer that has returned may have what the last try lacked.
            if peers.iter().any(|peer| !last_peers.contains(peer)) {
                (pause, retry_at) = (FIRST_PAUSE, Instant::now());
            }
            last_peers = peers;
            if Instant::now() < retry_at || !self.must_mend_itself() {
                continue;
            }
            let outcome = self.mend(shard).await;
            let mut state = self.state.lock();
            // What a task met meanwhile was in the files that have just been replaced.
            shard.maintenance.take_damage();
            state.work = None;
            let (collection, shard) = (&self.collection, self.index);
            match outcome {
                Ok(false) => {}
                Ok(true) => {
                    tracing::info!(collection, shard, "a damaged replica is mended");
                    (state.fault, state.mended, pause) = (None, true, FIRST_PAUSE);
                }
                Err(error) => {
                    tracing::warn!(collection, shard, %error, "cannot mend a replica");
                    state.fault = Some(error.at("mending it fails"));
                    (retry_at, pause) = (Instant::now() + pause, (pause * 2).min(MAX_PAUSE));
                }
            }
            self.context.notify();
        }
    }

    /// Takes over the damage that a merge, GC or rebuild has run into.
    pub fn collect_damage(&self) {
        let mut state = self.state.lock();
        if let Some(error) = state.shard.as_ref().and_then(|it| it.maintenance.take_damage()) {
            self.mark_damaged(&mut state, &error);
        }
    }

    fn is_damaged(&self) -> bool {
        let state = self.state.lock();
        state.fault.is_some() || (self.place(&state.record).1.fault.is_some() && !state.mended)
    }

    fn must_mend_itself(&self) -> bool {
        // One that is out of sync, or has lost writes, is not readable.
        self.is_damaged()
            && !self.has_healthy_peer(self.place(&self.record()).0)
            && self.readable().is_ok()
    }

    /// The other in-sync replicas whose nodes are alive.
    fn live_peers(&self) -> Vec<ReplicaRecord> {
        let (record, map) = (self.record(), self.context.catalog.map());
        let others = self.place(&record).0.in_sync().filter(|it| it.id != self.id);
        others.filter(|it| map.nodes.contains_key(&it.node)).cloned().collect()
    }

    fn show_work(&self, phase: &str) {
        self.state.lock().work = Some(Progress { phase: phase.into(), fraction: 0.0 });
    }

    /// Says whether its files are sound now. It does nothing if a copy can replace it by the time
    /// that its turn has come.
    async fn mend(&self, shard: &Shard) -> Result<bool> {
        self.show_work("waiting to mend damage");
        let _permit = self.context.build_permit.acquire().await;
        if !self.must_mend_itself() {
            return Ok(false);
        }
        self.check_identity(shard).await?;
        self.show_work("mending damage");
        // The damaged file may be gone already, after a merge or an earlier try.
        if shard.call(Partition::verify).await.is_err() {
            self.rebuild_with_peers(shard).await?;
            self.show_work("verifying the mended files");
            shard.call(Partition::verify).await?;
        }
        Ok(true)
    }

    async fn rebuild_with_peers(&self, shard: &Shard) -> Result<()> {
        let (sender, mut requests) = mpsc::channel(1);
        let fetch = move |committed, ids: &[PointId]| {
            let (reply, points) = oneshot::channel();
            let _ = sender.blocking_send((committed, ids.to_vec(), reply));
            points.blocking_recv().map_err(|_| Error::unavailable("the mending was cancelled"))
        };
        let answer = async {
            while let Some((committed, ids, reply)) = requests.recv().await {
                let _ = reply.send(self.fetch_from_peers(committed, ids).await);
            }
        };
        let mut cancel = CancelOnDrop(Some(&shard.partition));
        let (outcome, ()) = tokio::join!(shard.change(|partition| partition.mend(fetch)), answer);
        cancel.0.take();
        outcome
    }

    /// Those of the points with these ascending ids that any peer can read.
    async fn fetch_from_peers(&self, committed: Seq, mut wanted: Vec<PointId>) -> Vec<Point> {
        let (context, mut points) = (&self.context, Vec::new());
        for peer in self.live_peers() {
            let mut ids = wanted.clone();
            while !ids.is_empty() {
                let ask = async {
                    let node = context.copy_peers.client(&context.catalog.map(), &peer.node)?;
                    let time = within(SALVAGE_CALL_TIME);
                    flatten(node.salvage_ids(time, peer.id, committed, ids.clone()).await)
                };
                let found = ask.await.map_err(Error::from).unwrap_or_else(|error| {
                    tracing::warn!(node = peer.node, %error, "a replica gives no points to mend with");
                    Salvage::default()
                });
                ids.retain(|id| found.next.is_some_and(|next| *id >= next));
                wanted.retain(|id| found.points.iter().all(|point| point.id != *id));
                points.extend(found.points);
            }
        }
        if !wanted.is_empty() {
            // A peer may have committed their deletion a moment before this replica.
            let _ = self.caught_up().await;
        }
        points
    }

    /// Fails if its folder is that of another replica, or its points are those of another shard.
    /// It reads one small file and a few ids.
    pub async fn check_identity(&self, shard: &Shard) -> Result<()> {
        let (own, folder) = (self.descriptor(), self.folder.clone());
        let node = (!self.context.is_standalone()).then(|| self.context.settings.name.clone());
        let check = move |partition: &Partition| {
            let misplaced = |what: String| {
                let place =
                    node.as_ref().map(|node| format!(" on node {node}")).unwrap_or_default();
                let (folder, shard) = (folder.display(), own.shard);
                let message = format!(
                    "{folder}{place} should hold shard {shard}, but holds {what}: put each folder \
                     back in its place"
                );
                Err(Error::new(ErrorKind::Damaged, message))
            };
            let identity = |it: &Descriptor| (it.collection_id, it.shard, it.replica);
            let stored = node.as_ref().and_then(|_| Descriptor::read(&folder).ok());
            if let Some(other) = stored.filter(|it| identity(it) != identity(&own)) {
                let Descriptor { replica, shard, collection, .. } = other;
                return misplaced(format!("replica {replica} of shard {shard} of {collection:?}"));
            }
            // Ids that cannot be read are damage of another kind, which a full check reports.
            let sample =
                partition.view().scroll(&Scroll { limit: SAMPLED_IDS, ..Scroll::default() });
            let ids = sample.iter().flat_map(|page| &page.points).map(|point| point.id);
            match ids.map(|id| own.config.shard_of(id)).find(|shard| *shard != own.shard) {
                Some(other) => misplaced(format!("points of shard {other}")),
                None => Ok(()),
            }
        };
        shard.call(check).await
    }

    pub async fn salvage_ids(&self, committed: Seq, ids: Vec<PointId>) -> Reply<Salvage> {
        if ids.len() > MAX_BATCH_POINTS {
            let message = format_args!("{} ids are more than {MAX_BATCH_POINTS}", ids.len());
            return Err(Error::invalid(message).into());
        }
        let shard = self.readable()?;
        if shard.partition.log_state().last.seq < committed {
            return Err(Refusal::misdirected(format_args!("its log lacks entry {}", committed.0)));
        }
        // It is in sync, so its log agrees with whatever another replica has committed.
        shard.commit(committed).await?;
        self.salvage(&shard, |view| view.salvage_ids(ids)).await
    }

    pub async fn salvage_page(&self, from: Option<PointId>, limit: u32) -> Reply<Salvage> {
        let shard = self.caught_up().await?;
        self.salvage(&shard, move |view| view.salvage_page(from, limit as usize)).await
    }

    async fn salvage(
        &self,
        shard: &Shard,
        read: impl FnOnce(&View) -> Salvaged + Send + 'static,
    ) -> Reply<Salvage> {
        self.check_identity(shard).await?;
        let Salvaged { points, unreadable, unidentified, next } =
            shard.call(|partition| Ok(read(&partition.view()))).await?;
        if !unreadable.is_empty() || unidentified > 0 {
            let error = Error::damaged(&self.folder, "some of its points cannot be read");
            self.mark_damaged(&mut self.state.lock(), &error);
        }
        Ok(Salvage { points, unreadable, unidentified, next })
    }
}
