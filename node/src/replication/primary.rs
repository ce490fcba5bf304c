//! One replica's term as primary: it orders the writes, and commits those that all backups have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_cluster::{ClusterMap, CollectionRecord, Revision, ShardRecord, Task, Versioned};
use dvs_shared::service::{Refusal, ReplicaId, Reply};
use dvs_shared::{Epoch, Error, ErrorKind, RequestId, Seq, Write};
use parking_lot::Mutex;
use tokio::sync::{RwLock, watch};
use tokio::time::{sleep, timeout};

use super::HEARTBEAT_INTERVAL;
use super::feed::Feed;
use super::ledger::Ledger;
use crate::Shard;
use crate::site::Site;

pub(crate) struct Primary {
    pub(super) site: Arc<Site>,
    pub(super) shard: Shard,
    pub(super) epoch: Epoch,
    pub(super) ledger: watch::Sender<Ledger>,
    /// Each write holds it for reading until it is in the log.
    pub(super) write_gate: Arc<RwLock<()>>,
    id: ReplicaId,
    index: usize,
    /// The epoch in the record.
    elected: Epoch,
    /// The feed of each backup, and under the primary's own id the task that commits.
    tasks: Mutex<BTreeMap<ReplicaId, Task>>,
}

impl Primary {
    /// The term lasts until [`Primary::depose`].
    pub fn start(
        site: &Arc<Site>,
        shard: Shard,
        record: &Versioned<CollectionRecord>,
        index: usize,
    ) -> Arc<Self> {
        let (placed, log) = (&record.shards[index], shard.log_state());
        let primary = Arc::new(Self {
            site: site.clone(),
            shard,
            // A collection folder has no record of its epoch but its own log.
            epoch: placed.epoch.max(log.epoch),
            ledger: watch::Sender::new(Ledger::new(placed, log.committed.seq)),
            write_gate: Arc::default(),
            id: placed.primary,
            index,
            elected: placed.epoch,
            tasks: Mutex::default(),
        });
        primary.adopt(record);
        primary.tasks.lock().insert(primary.id, Task::spawn(primary.clone().commit_loop()));
        primary
    }

    pub fn elected(&self) -> Epoch {
        self.elected
    }

    pub fn shard(&self) -> &Shard {
        &self.shard
    }

    pub fn depose(&self) {
        self.ledger.send_modify(|ledger| ledger.deposed = true);
        self.tasks.lock().clear();
    }

    /// Changes the ledger, commits what that allows, and wakes whoever waits on it.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut outcome = None;
        self.ledger.send_modify(|ledger| {
            outcome = Some(change(ledger));
            ledger.last = ledger.last.max(self.shard.log_state().last.seq);
            ledger.advance(Instant::now());
        });
        outcome.expect("send_modify calls its closure")
    }

    /// Waits until `read` finds something in the ledger, or the term ends.
    pub(super) async fn wait_for<T>(&self, read: impl Fn(&Ledger) -> Option<T>) -> Reply<T> {
        let (mut ledgers, mut found) = (self.ledger.subscribe(), None);
        let _ = ledgers
            .wait_for(|ledger| {
                found = read(ledger);
                found.is_some() || ledger.deposed
            })
            .await;
        found.ok_or_else(|| Refusal::misdirected("the shard has another primary now"))
    }

    pub fn adopt(self: &Arc<Self>, record: &Versioned<CollectionRecord>) {
        let (placed, log_start) = (&record.shards[self.index], self.shard.log_state().start.seq);
        let backups: Vec<_> = self.update(|ledger| {
            ledger.adopt(
                placed,
                record.revision,
                record.config.min_in_sync,
                log_start,
                Instant::now(),
            );
            ledger.backups.iter().map(|(id, backup)| (*id, backup.node.clone())).collect()
        });
        self.retain_log();
        let mut tasks = self.tasks.lock();
        tasks.retain(|id, _| *id == self.id || backups.iter().any(|backup| backup.0 == *id));
        for (id, node) in backups {
            tasks
                .entry(id)
                .or_insert_with(|| Task::spawn(Feed { primary: self.clone(), id, node }.run()));
        }
    }

    /// Tells the shard how much log the backups still need, and answers the same.
    pub(super) fn retain_log(&self) -> Option<Seq> {
        let retain = self.ledger.borrow().retain(self.site.settings.log_retention, Instant::now());
        self.shard.retain_log(retain);
        retain
    }

    pub fn propose(
        &self,
        map: &ClusterMap,
        revision: Revision,
        next: &mut ShardRecord,
        min_in_sync: u32,
    ) {
        let is_staying = |node: &str| map.is_staying(node);
        self.update(|ledger| {
            ledger.propose(next, revision, min_in_sync, is_staying, Instant::now())
        });
    }

    pub fn is_leased(&self, when: Instant) -> bool {
        self.ledger.borrow().lease_left(when) > Duration::ZERO
    }

    pub fn lacks_copies(&self) -> bool {
        !self.ledger.borrow().can_commit(Instant::now())
    }

    /// Whether its own log has failed it, so that another replica had better lead.
    pub fn has_faltered(&self) -> bool {
        self.ledger.borrow().faltered
    }

    pub(super) fn falter(&self) {
        self.update(|ledger| ledger.faltered = true);
        self.site.announce();
    }

    /// The entries by which the slowest backup trails.
    pub fn lag(&self) -> u64 {
        let ledger = self.ledger.borrow();
        let lags =
            ledger.backups.values().map(|backup| ledger.last.0.saturating_sub(backup.needs.0));
        lags.max().unwrap_or(0)
    }

    /// Waits until it can answer reads by id, and says whether it got that far.
    pub async fn ready(&self) -> bool {
        self.wait_for(|ledger| ledger.is_ready().then_some(())).await.is_ok()
    }

    /// Answers once every in-sync replica has the write on disk, and reads by id show it.
    pub async fn write(self: Arc<Self>, request: RequestId, write: Write) -> Reply<()> {
        if self.lacks_copies() {
            return Err(Refusal::misdirected("too few replicas are in sync to take a write"));
        }
        let (admitted, primary) = (self.write_gate.clone().read_owned().await, self.clone());
        // In a task, because the backups must hear of the entry even if the caller goes away.
        let appended = tokio::spawn(async move {
            let position = primary.shard.append(primary.epoch, Some(request), write).await;
            primary.update(|_| drop(admitted));
            position
        });
        let seq = match appended.await.map_err(Error::unavailable)? {
            Ok(position) => position.seq,
            Err(error) if self.ledger.borrow().deposed => return Err(Refusal::Misdirected(error)),
            Err(error) => {
                // A full disk is no reason to leave: it serves reads, and the successor's may be full too.
                if error.kind() == ErrorKind::Unavailable {
                    self.falter();
                }
                return Err(error.into());
            }
        };
        self.wait_for(|ledger| (ledger.applied >= seq).then_some(())).await
    }

    async fn commit_loop(self: Arc<Self>) {
        // After the fence, no write of an earlier term can still get into the log.
        while !self.site.is_standalone()
            && let Err(error) = self.shard.fence(self.epoch).await
        {
            tracing::warn!(%error, "cannot take office as primary");
            self.falter();
            sleep(HEARTBEAT_INTERVAL * 4).await;
        }
        self.update(|ledger| ledger.inherited = Some(self.shard.log_state().last.seq));
        let mut ledgers = self.ledger.subscribe();
        loop {
            let (committed, applied, held_until) = {
                let ledger = ledgers.borrow_and_update();
                (ledger.committed, ledger.applied, ledger.held_until)
            };
            if committed > applied {
                match self.shard.commit(committed).await {
                    Ok(()) => self.update(|ledger| ledger.applied = committed),
                    Err(_) => {
                        self.falter();
                        sleep(HEARTBEAT_INTERVAL).await;
                    }
                }
            } else if let Some(until) = held_until {
                let _ = timeout(until.saturating_duration_since(Instant::now()), ledgers.changed())
                    .await;
                if Instant::now() >= until {
                    self.update(|_| ());
                }
            } else {
                let _ = ledgers.changed().await;
            }
        }
    }
}
