//! What a replica does at the word of its primary.

use dvs_shared::service::{Append, Heartbeat, Refusal, Reply, Stamp};
use dvs_shared::{Digest, Epoch, Error, LogState, Position, Seq};

use super::{Replica, State};
use crate::Shard;
use crate::replication::READ_LEASE;

impl Replica {
    /// Refuses a primary of an old epoch. A newer one ends this replica's own term, if it has one.
    fn obey(&self, state: &mut State, epoch: Epoch) -> Reply<()> {
        if epoch > state.epoch {
            state.epoch = epoch;
            self.take_role(state);
        }
        if epoch < state.epoch || state.primary.is_some() {
            return Err(self.misdirected("follows a newer primary"));
        }
        Ok(())
    }

    fn obeying(&self, epoch: Epoch) -> Reply<Shard> {
        let mut state = self.state.lock();
        self.obey(&mut state, epoch)?;
        state.shard.clone().ok_or_else(|| self.misdirected("is not open"))
    }

    pub fn heartbeat(&self, beat: Heartbeat) -> Reply<Stamp> {
        let mut state = self.state.lock();
        self.obey(&mut state, beat.epoch)?;
        if let Some(shard) = state.shard.clone() {
            let log = shard.log_state();
            if log.last.seq < beat.committed {
                let error = Error::damaged(&self.folder, "it has lost writes that it once held");
                self.condemn(&mut state, &error);
                return Err(Refusal::Failed(error));
            }
            shard.retain_log(beat.retain);
            if log.committed.seq < beat.committed {
                // The answer must not wait behind a long append. The next beat makes up for a failure.
                tokio::spawn(async move { shard.commit(beat.committed).await });
            }
        }
        if let Some((stamp, length)) = beat.lease
            && let Some(since) = self.site.clock.instant(stamp)
        {
            state.granted_until = state.granted_until.max(since + length.min(READ_LEASE));
        }
        Ok(self.site.clock.stamp())
    }

    pub async fn align(&self, epoch: Epoch, keep: Option<Seq>) -> Reply<LogState> {
        let shard = self.obeying(epoch)?;
        let _turn = self.log_turn.lock().await;
        self.judge(shard.fence(epoch).await)?;
        // Only a tail from older epochs is cut, so that a late repeat of this call cuts nothing.
        let last = shard.log_state().last;
        if let Some(keep) = keep.filter(|keep| last.seq > *keep && last.epoch < epoch) {
            self.judge(shard.truncate(epoch, keep).await)?;
        }
        Ok(shard.log_state())
    }

    pub async fn append(&self, append: Append) -> Reply<Position> {
        let Append { epoch, previous, entries, committed } = append;
        let shard = self.obeying(epoch)?;
        let _turn = self.log_turn.lock().await;
        self.judge(shard.replicate(epoch, previous, entries, committed).await)
    }

    pub async fn digest(&self, epoch: Epoch, committed: Seq) -> Reply<Digest> {
        let shard = self.obeying(epoch)?;
        self.judge(shard.commit(committed).await)?;
        self.judge(shard.digest().await)
    }
}
