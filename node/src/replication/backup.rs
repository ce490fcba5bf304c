//! A backup's side of replication. The caller has checked that each message is of the newest epoch.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use dvs_shared::service::{Append, Heartbeat, Stamp};
use dvs_shared::{Digest, Epoch, LogState, Position, Result, Seq};
use parking_lot::Mutex;

use super::timing::READ_LEASE;
use crate::shard::Shard;

pub(crate) struct Backup {
    /// Tells this replica's stamps from those of an earlier process.
    clock: u64,
    origin: Instant,
    /// Until when a primary allows it to answer searches.
    leased_until: Mutex<Instant>,
    /// Orders a primary's changes to the log, so that a check and its change are one step.
    log_lock: tokio::sync::Mutex<()>,
}

impl Backup {
    pub fn new() -> Self {
        let (clock, now) = (rand::random(), Instant::now());
        Self { clock, origin: now, leased_until: now.into(), log_lock: Default::default() }
    }

    pub fn is_leased(&self, when: Instant) -> bool {
        *self.leased_until.lock() > when
    }

    /// A replica that is not open yet answers too, which shows that it is on its way.
    pub fn heartbeat(
        &self,
        shard: Option<Arc<Shard>>,
        beat: Heartbeat,
        disk_is_full: bool,
    ) -> Stamp {
        if let Some(shard) = shard {
            shard.retain_log(beat.retain);
            // A primary grants a lease only once it has compared this log with its own.
            shard.log_is_complete.fetch_or(beat.lease.is_some(), Ordering::Relaxed);
            if shard.partition.log_state().committed.seq < beat.committed {
                // The answer must not wait behind a long append. The next beat makes up for a failure.
                tokio::spawn(async move { shard.commit(beat.committed).await });
            }
        }
        let elapsed = self.origin.elapsed();
        if let Some((stamp, length)) = beat.lease
            && stamp.clock == self.clock
            && stamp.elapsed <= elapsed
        {
            let mut until = self.leased_until.lock();
            *until = until.max(self.origin + stamp.elapsed + length.min(READ_LEASE));
        }
        Stamp { clock: self.clock, elapsed, disk_is_full }
    }

    /// Refuses older epochs from now on, and drops the entries after `keep`.
    pub async fn align(&self, shard: &Shard, epoch: Epoch, keep: Option<Seq>) -> Result<LogState> {
        let _lock = self.log_lock.lock().await;
        shard.call(move |partition| partition.fence(epoch)).await?;
        // Only a tail from older epochs is cut, so that a late repeat of this call cuts nothing.
        let last = shard.partition.log_state().last;
        if let Some(keep) = keep.filter(|keep| last.seq > *keep && last.epoch < epoch) {
            shard.change(move |partition| partition.truncate(epoch, keep)).await?;
        }
        Ok(shard.partition.log_state())
    }

    pub async fn append(&self, shard: &Shard, append: Append) -> Result<Position> {
        let Append { epoch, previous, entries, committed } = append;
        let _lock = self.log_lock.lock().await;
        shard.replicate(epoch, previous, entries, committed).await
    }

    pub async fn digest(shard: &Shard, committed: Seq) -> Result<Digest> {
        shard.commit(committed).await?;
        shard.call(|partition| partition.view().digest()).await
    }
}
