//! One replica's term as primary: it orders the writes, and commits those that all backups have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use dvs_cluster::{ClusterMap, CollectionRecord, Revision, ShardRecord, Versioned};
use dvs_engine::{Logged, Remainder, Step};
use dvs_shared::service::{Refusal, ReplicaId, Reply};
use dvs_shared::transport::{MAX_CALL_TIME, flatten, within};
use dvs_shared::{Change, Epoch, Error, ErrorKind, RequestId, Seq, Write};
use futures::future::try_join_all;
use tokio::sync::{RwLock, watch};
use tokio::time::{sleep, timeout};

use super::Placement;
use super::steps::SteppedWrites;
use super::timing::HEARTBEAT_INTERVAL;
use super::tracker::{BackupState, Tracker};
use crate::context::NodeContext;
use crate::shard::Shard;

/// A comparison holds writes back at most this long. By then each replica has pinned its points.
const PINNING_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Primary {
    pub(super) context: Arc<NodeContext>,
    pub shard: Arc<Shard>,
    pub(super) epoch: Epoch,
    pub(super) tracker: watch::Sender<Tracker>,
    pub(super) stepped: SteppedWrites,
    /// Each step of a write holds it for reading until it is in the log.
    write_gate: Arc<RwLock<()>>,
    /// Lets the proposer be woken once for each eviction, and for the end of a sealed log.
    had_news: AtomicBool,
}

impl Primary {
    pub(super) fn new(
        context: &Arc<NodeContext>,
        shard: Arc<Shard>,
        record: &Versioned<CollectionRecord>,
        placement: Placement,
    ) -> Self {
        let (placed, log) = (placement.shard, shard.partition.log_state());
        let complete = shard.log_is_complete.load(Ordering::Relaxed);
        let primary = Self {
            context: context.clone(),
            shard,
            // A collection folder has no record of its epoch but its own log.
            epoch: placed.epoch.max(log.epoch),
            tracker: watch::Sender::new(Tracker::new(placed, log.committed.seq, complete)),
            stepped: SteppedWrites::default(),
            write_gate: Arc::default(),
            had_news: AtomicBool::new(false),
        };
        primary.adopt(record, placement);
        primary
    }

    pub(super) fn depose(&self) {
        self.tracker.send_modify(|tracker| tracker.deposed = true);
    }

    /// Changes the tracker, commits what that allows, and wakes whoever waits on it.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Tracker) -> T) -> T {
        let mut outcome = None;
        self.tracker.send_modify(|tracker| {
            outcome = Some(change(tracker));
            tracker.last = tracker.last.max(self.shard.partition.log_state().last.seq);
            let now = Instant::now();
            tracker.advance(now);
            self.shard.log_is_complete.fetch_or(tracker.log_is_complete, Ordering::Relaxed);
            let has_news = tracker.wants_eviction(now) || tracker.sealed_end(now).is_some();
            if !self.had_news.swap(has_news, Ordering::Relaxed) && has_news {
                self.context.notify();
            }
        });
        outcome.expect("send_modify calls its closure")
    }

    /// Waits until `read` finds something in the tracker, or the term ends.
    pub(super) async fn wait_for<T>(&self, read: impl Fn(&Tracker) -> Option<T>) -> Reply<T> {
        let (mut trackers, mut found) = (self.tracker.subscribe(), None);
        let _ = trackers
            .wait_for(|tracker| {
                found = read(tracker);
                found.is_some() || tracker.deposed
            })
            .await;
        found.ok_or_else(|| Refusal::misdirected("the shard has another primary now"))
    }

    /// Takes in a newer record. Answers the backups to supply, each with its node.
    pub(super) fn adopt(
        &self,
        record: &Versioned<CollectionRecord>,
        placement: Placement,
    ) -> BTreeMap<ReplicaId, String> {
        let (placed, log_start) = (placement.shard, self.shard.partition.log_state().start.seq);
        let backups = self.update(|tracker| {
            tracker.set_sealed(placement.is_sealed, Instant::now());
            tracker.adopt(
                placed,
                record.revision,
                record.config.min_in_sync,
                log_start,
                Instant::now(),
            );
            tracker.backups.iter().map(|(id, backup)| (*id, backup.node.clone())).collect()
        });
        self.retain_log();
        backups
    }

    /// Tells the shard how much log the backups still need, and answers the same.
    pub(super) fn retain_log(&self) -> Option<Seq> {
        let retain =
            self.tracker.borrow().retain(self.context.settings.log_retention, Instant::now());
        self.shard.retain_log(retain);
        retain
    }

    pub fn propose(&self, map: &ClusterMap, revision: Revision, next: &mut ShardRecord) {
        let is_staying = |node: &str| map.is_staying(node);
        self.update(|tracker| tracker.propose(next, revision, is_staying, Instant::now()));
    }

    pub fn is_quiescent(&self, record: &ShardRecord) -> bool {
        self.tracker.borrow().is_quiescent(record)
    }

    pub fn is_leased(&self, when: Instant) -> bool {
        self.tracker.borrow().lease_left(when) > Duration::ZERO
    }

    /// The last entry that its log will ever have, once it is sealed and all is committed.
    pub fn sealed_end(&self) -> Option<Seq> {
        // A write that was admitted before the seal holds the gate until it is in the log.
        let _gate = self.write_gate.try_write().ok()?;
        let last = self.shard.partition.log_state().last.seq;
        self.tracker.borrow().sealed_end(Instant::now()).filter(|end| *end == last)
    }

    pub fn lacks_copies(&self) -> bool {
        !self.tracker.borrow().can_commit(Instant::now())
    }

    /// How its own log has failed it, so that another replica had better lead.
    pub fn log_failure(&self) -> Option<ErrorKind> {
        self.tracker.borrow().log_failure
    }

    pub fn mark_log_failed(&self, error: &Error) {
        self.update(|tracker| tracker.log_failure = Some(error.kind()));
        self.context.notify();
    }

    /// Whether a backup answers, and if `needs_room`, has not said that its disk is full.
    pub fn could_hand_over_to(&self, id: ReplicaId, needs_room: bool) -> bool {
        self.tracker.borrow().backups.get(&id).is_some_and(|backup| {
            !(backup.is_failing(Instant::now()) || (needs_room && backup.disk_is_full))
        })
    }

    /// The entries by which the slowest backup trails.
    pub fn lag(&self) -> u64 {
        let tracker = self.tracker.borrow();
        let lags =
            tracker.backups.values().map(|backup| tracker.last.0.saturating_sub(backup.needs.0));
        lags.max().unwrap_or(0)
    }

    /// Waits until it can answer reads by id, and says whether it got that far.
    pub async fn ready(&self) -> bool {
        self.wait_for(|tracker| tracker.is_ready(Instant::now()).then_some(())).await.is_ok()
    }

    /// Answers once every in-sync replica has the write on disk, and reads by id show it.
    pub async fn write(self: Arc<Self>, request: RequestId, write: Write) -> Reply<()> {
        let step = Step::from(write);
        if step.reads_points() {
            return self.write_in_steps(request, step).await;
        }
        self.admit(&step)?;
        self.append_and_commit(Some(request), step).await.map(drop)
    }

    /// As [`Primary::write`], for what the logs of other shards say.
    pub async fn replay(self: &Arc<Self>, changes: Vec<Change>) -> Reply<()> {
        let step = Step::Replay(changes);
        self.admit(&step)?;
        self.append_and_commit(None, step).await.map(drop)
    }

    /// Logs one step of a write and waits for its commit. Answers what is left of the write.
    pub(super) async fn append_and_commit(
        self: &Arc<Self>,
        request: Option<RequestId>,
        step: Step,
    ) -> Reply<Option<Remainder>> {
        let (admitted, primary) = (self.write_gate.clone().read_owned().await, self.clone());
        self.check_unsealed()?;
        // In a task, because the backups must hear of the entry even if the caller goes away.
        let appended = tokio::spawn(async move {
            let logged = primary.shard.append(primary.epoch, request, step).await;
            primary.update(|_| drop(admitted));
            logged
        });
        let Logged { position, rest } = match appended.await.map_err(Error::unavailable)? {
            Ok(logged) => logged,
            Err(error) if self.tracker.borrow().deposed => return Err(Refusal::Misdirected(error)),
            Err(error) => {
                if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutOfSpace) {
                    self.mark_log_failed(&error);
                }
                return Err(error.into());
            }
        };
        // Room may have been made since, and a term must not end over what has passed.
        if self.log_failure() == Some(ErrorKind::OutOfSpace) {
            self.update(|tracker| tracker.log_failure = None);
        }
        self.wait_for(|tracker| (tracker.applied >= position.seq).then_some(())).await?;
        Ok(rest)
    }

    fn check_unsealed(&self) -> Reply<()> {
        match self.tracker.borrow().sealed_at {
            Some(_) => Err(Refusal::misdirected("new shards are taking over").not_applied()),
            None => Ok(()),
        }
    }

    /// Refuses at once a write that could only wait.
    pub(super) fn admit(&self, step: &Step) -> Reply<()> {
        self.check_unsealed()?;
        let adds_points = !step.is_delete();
        if adds_points {
            self.context.disk.check_room().inspect_err(|error| self.mark_log_failed(error))?;
        }
        let tracker = self.tracker.borrow();
        if !tracker.can_commit(Instant::now()) {
            return Err(Refusal::misdirected("too few replicas are in sync to take a write"));
        }
        if let Some(BackupState { node, .. }) = tracker.needed_full_backup().filter(|_| adds_points)
        {
            let cause = format_args!("the disk of {node} is full, and the write needs its replica");
            return Err(Error::new(ErrorKind::OutOfSpace, cause).into());
        }
        if let Some(BackupState { node, .. }) = tracker.busy_backup() {
            let cause =
                format_args!("the buffer on {node} is full, and is being merged: retry shortly");
            return Err(Error::overloaded(cause).into());
        }
        Ok(())
    }

    pub(super) async fn commit_loop(self: Arc<Self>) {
        let epoch = self.epoch;
        // After the fence, no write of an earlier term can still get into the log.
        while !self.context.is_standalone()
            && let Err(error) = self.shard.call(move |partition| partition.fence(epoch)).await
        {
            tracing::warn!(%error, "cannot take office as primary");
            self.mark_log_failed(&error);
            sleep(HEARTBEAT_INTERVAL * 4).await;
        }
        self.update(|tracker| tracker.inherited = Some(self.shard.partition.log_state().last));
        let mut trackers = self.tracker.subscribe();
        loop {
            let (committed, applied, blocked_until) = {
                let tracker = trackers.borrow_and_update();
                (tracker.committed, tracker.applied, tracker.blocked_until)
            };
            if committed > applied {
                match self.shard.commit(committed).await {
                    Ok(()) => self.update(|tracker| tracker.applied = committed),
                    Err(error) => {
                        self.mark_log_failed(&error);
                        sleep(HEARTBEAT_INTERVAL).await;
                    }
                }
            } else if let Some(until) = blocked_until {
                let _ =
                    timeout(until.saturating_duration_since(Instant::now()), trackers.changed())
                        .await;
                if Instant::now() >= until {
                    self.update(|_| ());
                }
            } else {
                let _ = trackers.changed().await;
            }
        }
    }

    /// Checks that the in-sync replicas hold the same points, and answers how many.
    pub async fn compare_replicas(&self) -> Reply<u64> {
        let answers = |backup: &BackupState| backup.in_sync && !backup.is_failing(Instant::now());
        let gate = self.write_gate.write().await;
        let settled = self.wait_for(|tracker| {
            let in_sync = tracker.backups.iter().filter(|(_, backup)| answers(backup));
            let backups: Vec<_> = in_sync.map(|(id, backup)| (*id, backup.node.clone())).collect();
            (tracker.applied == tracker.last).then_some((tracker.applied, backups))
        });
        let late = |_| Refusal::misdirected("the replicas do not catch up");
        let (committed, backups) = timeout(PINNING_TIME, settled).await.map_err(late)??;
        let theirs = try_join_all(backups.iter().map(|(id, node)| async move {
            let client = self.context.peers.client(&self.context.catalog.map(), node)?;
            flatten(client.digest(within(MAX_CALL_TIME), *id, self.epoch, committed).await)
        }));
        let ours = async { Ok(self.shard.call(|partition| partition.view().digest()).await?) };
        let evicted = self.wait_for(|tracker| {
            let stays = |(id, _): &(_, _)| tracker.backups.get(id).is_some_and(answers);
            (!backups.iter().all(stays)).then_some(())
        });
        let mut digests = std::pin::pin!(async {
            tokio::select! {
                digests = async { tokio::try_join!(ours, theirs) } => digests,
                _ = evicted => Err(Refusal::misdirected("the in-sync set has changed")),
            }
        });
        let early = timeout(PINNING_TIME, &mut digests).await;
        drop(gate);
        let (ours, theirs) = match early {
            Ok(digests) => digests?,
            Err(_) => digests.await?,
        };
        for ((_, node), digest) in backups.iter().zip(theirs) {
            if digest.position.seq != ours.position.seq {
                return Err(Refusal::misdirected("a write came between the replicas' digests"));
            }
            if digest != ours {
                let (here, at) = (&self.context.settings.name, ours.position);
                let message = format!("the replicas on {here} and {node} differ at {at}");
                return Err(Error::new(ErrorKind::Damaged, message).into());
            }
        }
        Ok(ours.points)
    }
}
