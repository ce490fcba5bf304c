//! Keeps one backup supplied with the primary's log, and with heartbeats.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use dvs_cluster::{NodeClient, Peers};
use dvs_shared::service::{Append, Heartbeat, Refusal, ReplicaId, Reply};
use dvs_shared::transport::{flatten, within};
use dvs_shared::{ErrorKind, LogState, Position, Seq};
use tokio::time::{sleep, timeout};

use super::primary::Primary;
use super::timing::HEARTBEAT_INTERVAL;
use super::tracker::BackupState;

const HEARTBEAT_TIME: Duration = Duration::from_secs(1);

/// Longer than a shard waits for room in a full buffer.
const APPEND_TIME: Duration = Duration::from_secs(30);

const BATCH_BYTES: u64 = 4 << 20;

/// The least time between two tries, and between two heartbeats that bring news of commits.
const MIN_PAUSE: Duration = Duration::from_millis(10);

const TOO_FAR_BEHIND: &str = "it is further behind than the primary's log reaches";

pub(super) struct Stream {
    pub primary: Arc<Primary>,
    pub id: ReplicaId,
    pub node: String,
}

impl Stream {
    /// Heartbeats do not wait for appends: a backup that is busy is not a backup that is gone.
    pub async fn run(self) {
        tokio::join!(self.send_heartbeats(), self.replicate());
    }

    fn client(&self, peers: &Peers) -> Reply<NodeClient> {
        peers.client(&self.primary.context.catalog.map(), &self.node)
    }

    fn note<T>(&self, change: impl FnOnce(&mut BackupState) -> T) -> Option<T> {
        self.primary.update(|tracker| tracker.backups.get_mut(&self.id).map(change))
    }

    async fn send_heartbeats(&self) {
        let (peers, mut stamp) = (&self.primary.context.heartbeat_peers, None);
        loop {
            let (sent, retain) = (Instant::now(), self.primary.retain_log());
            let (committed, beat) = {
                let tracker = self.primary.tracker.borrow();
                let Some(backup) = tracker.backups.get(&self.id) else { return };
                let lease =
                    stamp.filter(|_| backup.may_serve()).map(|it| (it, tracker.lease_left(sent)));
                let committed = tracker.committed.min(backup.matched.unwrap_or_default());
                (
                    tracker.committed,
                    Heartbeat { epoch: self.primary.epoch, committed, lease, retain },
                )
            };
            let call = async {
                flatten(self.client(peers)?.heartbeat(within(HEARTBEAT_TIME), self.id, beat).await)
            };
            let (had_stamp, answer) = (stamp.is_some(), call.await);
            stamp = answer.ok();
            self.note(|backup| {
                backup.refused = stamp.is_none() && peers.is_refused(&self.node);
                backup.disk_is_full = stamp.is_some_and(|stamp| stamp.disk_is_full);
                match stamp {
                    Some(_) => (backup.answered, backup.silent_since) = (Some(sent), None),
                    None => backup.silent_since = backup.silent_since.or(Some(Instant::now())),
                }
            });
            sleep(MIN_PAUSE).await;
            if had_stamp || stamp.is_none() {
                let leased = beat.lease.is_some();
                let news = self.primary.wait_for(|tracker| {
                    let joined = !leased && tracker.backups.get(&self.id)?.may_serve();
                    (stamp.is_some() && (joined || tracker.committed > committed)).then_some(())
                });
                let _ = timeout(HEARTBEAT_INTERVAL - MIN_PAUSE, news).await;
            }
        }
    }

    async fn replicate(&self) {
        let Ok(inherited) = self.primary.wait_for(|tracker| tracker.inherited).await else {
            return;
        };
        let mut pause = MIN_PAUSE;
        loop {
            let Err(refusal) = self.stream(inherited).await;
            tracing::debug!(backup = self.node, ?refusal, "replication was interrupted");
            let busy =
                matches!(&refusal, Refusal::Failed(it) if it.kind() == ErrorKind::Overloaded);
            self.note(|backup| {
                backup.busy = busy;
                backup.refused |= self.primary.context.peers.is_refused(&self.node);
                backup.stuck_since = backup.stuck_since.or(Some(Instant::now())).filter(|_| !busy);
            });
            sleep(pause).await;
            pause = (pause * 2).min(HEARTBEAT_INTERVAL);
        }
    }

    async fn stream(&self, inherited: Position) -> Reply<Infallible> {
        let (client, shard, epoch) =
            (self.client(&self.primary.context.peers)?, &self.primary.shard, self.primary.epoch);
        // 1. Fence the backup, and find an entry that both logs hold.
        let theirs = flatten(client.align(within(APPEND_TIME), self.id, epoch, None).await)?;
        self.defer_to_longer_log(inherited, theirs.last)?;
        let mut common = self.common_position(&theirs)?;
        let mut may_have_stale_tail = common != theirs.last;
        let mut guessed = may_have_stale_tail && common != theirs.committed;
        loop {
            // 2. Send what follows. The backup replaces entries of other epochs as it meets them.
            //    One that is outside the set is asked even if nothing follows: it may have come
            //    back without its data since it last answered.
            let (last, counts) = {
                let tracker = self.primary.tracker.borrow();
                (tracker.last, tracker.backups.get(&self.id).is_some_and(BackupState::counts))
            };
            if common.seq < last || guessed || !counts {
                let read = shard.call(move |it| it.read_log(common.seq, BATCH_BYTES)).await;
                let Some(entries) =
                    read.inspect_err(|error| self.primary.mark_log_failed(error))?
                else {
                    return Err(self.give_up(TOO_FAR_BEHIND));
                };
                let committed = self.primary.tracker.borrow().committed;
                let append = Append { epoch, previous: common, entries, committed };
                common = match flatten(client.append(within(APPEND_TIME), self.id, append).await) {
                    // It lacks even the entry at which the primary's log starts.
                    Err(Refusal::Failed(error))
                        if guessed && error.kind() == ErrorKind::Conflict =>
                    {
                        return Err(self.give_up(TOO_FAR_BEHIND));
                    }
                    outcome => outcome?,
                };
                guessed = false;
            }
            // 3. Once it has all that this primary inherited, whatever else it has was never
            //    acknowledged.
            if may_have_stale_tail && common.seq >= inherited.seq {
                flatten(client.align(within(APPEND_TIME), self.id, epoch, Some(common.seq)).await)?;
                may_have_stale_tail = false;
            }
            // 4. Count it, and let it into the set once it is no more than one batch behind.
            self.record(common.seq, !may_have_stale_tail, !counts && common.seq >= last);
            let more = self.primary.wait_for(|tracker| (tracker.last > common.seq).then_some(()));
            timeout(HEARTBEAT_INTERVAL, more).await.unwrap_or(Ok(()))?;
        }
    }

    fn record(&self, reached: Seq, aligned: bool, caught_up: bool) {
        let context = &self.primary.context;
        let staying = context.catalog.map().is_staying(&self.node);
        let joining = self.note(|backup| {
            (backup.needs, backup.stuck_since, backup.busy) = (reached, None, false);
            let known = backup.matched.filter(|_| backup.counts());
            backup.matched = known.max(aligned.then_some(reached));
            aligned && caught_up && staying && backup.start_joining()
        });
        if joining == Some(true) {
            context.notify();
        }
    }

    /// The end of an in-sync backup's log may have been acknowledged, unless the primary knows that
    /// its own holds all that was. So the longest log leads.
    fn defer_to_longer_log(&self, inherited: Position, theirs: Position) -> Reply<()> {
        let longer = theirs > inherited && theirs.epoch < self.primary.epoch;
        let defers = self.primary.update(|tracker| {
            let in_sync = tracker.backups.get(&self.id).is_some_and(|backup| backup.in_sync);
            let defers = longer && in_sync && !tracker.log_is_complete;
            tracker.longer_log = tracker.longer_log.or(defers.then_some(self.id));
            defers
        });
        if defers {
            self.primary.shard.log_was_short.store(true, Ordering::Relaxed);
            self.primary.context.notify();
            return Err(Refusal::misdirected("the backup's log is longer than the primary's"));
        }
        Ok(())
    }

    /// The backup's last entry if the primary has it too. Otherwise its last committed one, which
    /// every primary has, or the start of the primary's log if that is later.
    fn common_position(&self, theirs: &LogState) -> Reply<Position> {
        let partition = &self.primary.shard.partition;
        let holds = |position: Position| partition.epoch_at(position.seq) == Some(position.epoch);
        let (holds_last, holds_committed) = (holds(theirs.last), holds(theirs.committed));
        // Read last, so that an entry which has just been trimmed is not taken for a lost one.
        let ours = partition.log_state();
        if theirs.last == ours.start || holds_last {
            Ok(theirs.last)
        } else if theirs.committed == ours.start || holds_committed {
            Ok(theirs.committed)
        } else if theirs.committed.seq >= ours.start.seq {
            // Only a primary whose disk went back in time can lack a committed entry.
            self.primary.update(|tracker| tracker.outdated = true);
            Err(Refusal::misdirected("the backup has committed writes that the primary lacks"))
        } else if theirs.last.seq >= ours.start.seq {
            Ok(ours.start)
        } else {
            Err(self.give_up(TOO_FAR_BEHIND))
        }
    }

    fn give_up(&self, reason: &'static str) -> Refusal {
        self.note(|backup| backup.needs_copy = Some(reason));
        self.primary.context.notify();
        Refusal::misdirected(reason)
    }
}
