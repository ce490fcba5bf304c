//! A partition as one replica of a shard: entries are logged first, and committed later.
//!
//! Searches see an entry once it is durable. Reads by id, snapshots and generations see it once
//! it is committed; until then a new primary may take it back.

use std::sync::Arc;

use dvs_shared::{Entry, Epoch, Error, LogState, Position, Result, Seq};

use super::write::check_change;
use super::{Partition, View};

/// The epoch of entry `seq`, given the first position of each epoch and the last entry.
fn epoch_at(epochs: &[Position], last: Seq, seq: Seq) -> Option<Epoch> {
    let begun = epochs.partition_point(|first| first.seq <= seq);
    epochs[..begun].last().filter(|_| seq <= last).map(|first| first.epoch)
}

#[doc(hidden)]
impl Partition {
    /// Where the log stands. It does not block.
    pub fn log_state(&self) -> LogState {
        self.0.published.load().log
    }

    /// The epoch of an entry from the log's start to its last. It does not block.
    pub fn epoch_at(&self, seq: Seq) -> Option<Epoch> {
        let published = self.0.published.load();
        epoch_at(&published.epochs, published.log.last.seq, seq)
    }

    /// The points with the uncommitted entries applied, as searches see them.
    pub fn latest_view(&self) -> Arc<View> {
        self.0.published.load().latest.clone()
    }

    /// Refuses older epochs from now on, also after a restart.
    pub fn fence(&self, epoch: Epoch) -> Result<()> {
        self.write(|writer| writer.fence(epoch))
    }

    /// As a backup, takes the entries that follow `previous` in the log of the primary of `epoch`.
    /// Gives the position up to which the two logs are now known to be equal.
    pub fn replicate(
        &self,
        epoch: Epoch,
        previous: Position,
        mut entries: Vec<Entry>,
        committed: Seq,
    ) -> Result<Position> {
        let mut matched = previous;
        for Entry { position, change, .. } in &entries {
            if position.seq != matched.seq.next()
                || !(matched.epoch..=epoch).contains(&position.epoch)
            {
                return Err(Error::invalid(format_args!("{position} cannot follow {matched}")));
            }
            check_change(&self.0.schema, change)?;
            matched = *position;
        }
        self.write(|writer| {
            // 1. An old primary is refused.
            writer.fence(epoch)?;
            // 2. The logs must be equal up to `previous`. What was trimmed was committed.
            let (epochs, start, last) =
                (writer.log.epochs(), writer.log.start(), writer.log.last());
            let holds = |at: Position| {
                at.seq < start.seq || epoch_at(&epochs, last.seq, at.seq) == Some(at.epoch)
            };
            if !holds(previous) {
                return Err(Error::conflict(format_args!(
                    "this replica lacks {previous}: its log ends with {last}"
                )));
            }
            // 3. Entries that came before are skipped, and those of a lost primary give way.
            entries.drain(..entries.iter().take_while(|entry| holds(entry.position)).count());
            if let Some(first) = entries.first().filter(|first| first.position.seq <= last.seq) {
                writer.truncate(Seq(first.position.seq.0 - 1))?;
            }
            // 4. Only what is known to match the primary's log may be committed.
            writer.append(entries, committed.min(matched.seq))?;
            Ok(matched)
        })
    }

    /// Declares that the entries up to `seq` will never be taken back.
    pub fn commit(&self, seq: Seq) -> Result<()> {
        self.write(|writer| {
            writer.commit(seq);
            Ok(())
        })
    }

    /// On the word of the primary of `epoch`, takes back the uncommitted entries after `keep`.
    pub fn truncate(&self, epoch: Epoch, keep: Seq) -> Result<()> {
        self.write(|writer| writer.fence(epoch).and_then(|()| writer.truncate(keep)))
    }

    /// The next entries after `after`, committed or not: about `max_bytes`, and at least one if
    /// there is any. `None` if the log no longer reaches back so far.
    pub fn read_log(&self, after: Seq, max_bytes: u64) -> Result<Option<Vec<Entry>>> {
        self.write(|writer| writer.log.read(after, writer.log.last().seq, max_bytes))
    }

    /// Keeps all entries after `after`. It does not block.
    pub fn keep_log(&self, after: Option<Seq>) {
        self.0.retention.lock().needed_after = after;
    }

    /// Keeps up to 1 GiB of merged entries after `after`, for replicas that lag. It does not block.
    pub fn retain_log(&self, after: Option<Seq>) {
        self.0.retention.lock().wanted_after = after;
    }
}
