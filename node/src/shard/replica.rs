//! The calls by which replication drives a shard's log.

use dvs_shared::{Entry, Epoch, LogState, Position, RequestId, Result, Seq, Write};
use tokio::time::Instant;

use super::Shard;
use super::writes::WAITING_TICK;

impl Shard {
    /// Where the log stands.
    pub fn log_state(&self) -> LogState {
        self.partition().log_state()
    }

    /// The epoch of an entry from the log's start to its last.
    pub fn epoch_at(&self, seq: Seq) -> Option<Epoch> {
        self.partition().epoch_at(seq)
    }

    /// Refuses older epochs from now on, also after a restart. So does every call with an epoch.
    pub async fn fence(&self, epoch: Epoch) -> Result<()> {
        self.call(move |partition| partition.fence(epoch)).await
    }

    /// As the primary, makes a write durable and visible to searches, and gives the position of
    /// its last entry. A request that is in the log already gives the position that it has there.
    ///
    /// While the buffer is full this waits, and after 20 s it gives up.
    pub async fn append(
        &self,
        epoch: Epoch,
        request: Option<RequestId>,
        write: Write,
    ) -> Result<Position> {
        self.core().append(epoch, request, write).await
    }

    /// Declares that the entries up to `seq` will never be taken back. Reads by id and merges see
    /// them from now on.
    pub async fn commit(&self, seq: Seq) -> Result<()> {
        if seq <= self.log_state().committed.seq {
            return Ok(());
        }
        self.change(move |partition| partition.commit(seq)).await
    }

    /// As a backup, takes the entries that follow `previous` in the primary's log, in place of any
    /// uncommitted ones that differ. Gives the position up to which the logs are known to be equal.
    pub async fn replicate(
        &self,
        epoch: Epoch,
        previous: Position,
        entries: Vec<Entry>,
        committed: Seq,
    ) -> Result<Position> {
        if self.partition().is_full()
            && entries.last().is_some_and(|last| last.position > self.log_state().last)
        {
            self.change(move |partition| {
                partition.replicate(epoch, previous, Vec::new(), committed)
            })
            .await?;
            self.wait_for_room().await?;
        }
        self.change(move |partition| partition.replicate(epoch, previous, entries, committed)).await
    }

    /// Waits only while a merge could make room. Uncommitted entries cannot be merged, and the
    /// primary may need this replica to take more before it commits them.
    async fn wait_for_room(&self) -> Result<()> {
        let (core, since) = (self.core(), Instant::now());
        loop {
            let changed = core.changed.notified();
            if !core.partition.is_full() || !core.is_due(dvs_engine::MaintenanceTask::Merge) {
                return Ok(());
            }
            core.keep_waiting(since)?;
            let _ = tokio::time::timeout(WAITING_TICK, changed).await;
        }
    }

    /// On the word of the primary of `epoch`, takes back the uncommitted entries after `keep`.
    pub async fn truncate(&self, epoch: Epoch, keep: Seq) -> Result<()> {
        self.change(move |partition| partition.truncate(epoch, keep)).await
    }

    /// The next entries after `after`, committed or not: about `max_bytes`, and at least one if
    /// there is any. `None` if the log no longer reaches back so far.
    pub async fn read_log(&self, after: Seq, max_bytes: u64) -> Result<Option<Vec<Entry>>> {
        self.call(move |partition| partition.read_log(after, max_bytes)).await
    }

    /// Keeps up to 1 GiB of merged entries after `after`, for replicas that lag.
    pub fn retain_log(&self, after: Option<Seq>) {
        self.partition().retain_log(after);
        self.core().prompt_upkeep();
    }
}
