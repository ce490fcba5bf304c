//! One shard replica as actors, behind the async handle [`Shard`].
//!
//! ```text
//! shard actor     logs groups of writes; restarts its children with back-off
//! |- search       hands admitted searches to the node's search threads
//! |- merge        |
//! |- GC           | each waits for its threshold, then computes on the low-priority pool
//! `- rebuild      |
//! ```
//!
//! All state is in the partition and in [`Core`], so an actor that fails takes none with it.

mod blocking;
mod context;
mod lull;
mod mailbox;
mod replica;
mod resolve;
mod retries;
mod search;
mod supervisor;
#[cfg(test)]
mod tests;
mod transfer;
mod upkeep;
mod writes;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dvs_engine::{MaintenanceTask, Partition};
use dvs_shared::{
    Answer, Digest, Error, Filter, IndexOptions, PartitionInfo, PayloadIndex, Point, PointId,
    Result, Scroll, ScrollPage, Search, Space,
};
use parking_lot::Mutex;
use ractor::Actor;
use tokio::sync::Notify;
use tokio::time::Instant;
use tracing::Span;

pub use context::{ShardContext, ShardSettings};
use lull::Lull;
use mailbox::Mailbox;
use search::Admission;
use supervisor::{ShardActor, Task};
pub use transfer::{Load, Snapshot};
use upkeep::Desk;
use writes::WriteQueue;

/// One replica of a shard. Clones are the same one, and it stops when the last is dropped.
#[derive(Clone)]
pub struct Shard(Arc<Running>);

/// The actors hold the core too, so it takes a type of its own to notice the last handle go.
struct Running(Arc<Core>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// What the handle and the actors share.
struct Core {
    partition: Partition,
    span: Span,
    supervisor: Mailbox<Task>,
    searches: Admission,
    writes: WriteQueue,
    desks: [Desk; MaintenanceTask::ALL.len()],
    lull: Mutex<Lull>,
    merges_at_start: u64,
    /// A task has ended, or the log has changed.
    changed: Notify,
    closed: AtomicBool,
}

impl Core {
    /// Wakes whatever may have been waiting for a change to the partition.
    fn announce_change(&self) {
        self.prompt_upkeep();
        if !self.writes.is_empty() {
            self.supervisor.tell(Task::LogWrites);
        }
        self.changed.notify_waiters();
    }

    fn is_closed(&self) -> bool {
        self.closed.load(Ordering::SeqCst)
    }

    fn stop(&self) {
        self.closed.store(true, Ordering::SeqCst);
        self.partition.interrupt();
        self.searches.mailbox.close();
        self.desks.iter().for_each(|desk| desk.mailbox.close());
        self.supervisor.close();
        self.writes.clear();
        self.changed.notify_waiters();
    }
}

impl Shard {
    /// Makes an empty shard in `path`.
    pub async fn create(
        context: &ShardContext,
        path: &Path,
        space: Space,
        options: IndexOptions,
    ) -> Result<Self> {
        let (folder, settings) = (path.to_owned(), context.settings.clone());
        let partition = blocking::run(move || Partition::create(folder, space, options, settings));
        Self::start(partition.await?, path).await
    }

    /// Opens the shard in `path`. The end of its log may be uncommitted.
    pub async fn open(context: &ShardContext, path: &Path) -> Result<Self> {
        let (folder, settings) = (path.to_owned(), context.settings.clone());
        Self::start(blocking::run(move || Partition::open(folder, settings)).await?, path).await
    }

    async fn start(partition: Partition, path: &Path) -> Result<Self> {
        let shard = Self(Arc::new(Running(Arc::new(Core {
            lull: Mutex::new(Lull::new(partition.log_state().last.seq, Instant::now())),
            merges_at_start: partition.info().upkeep.merges,
            partition,
            span: tracing::info_span!(parent: None, "shard", folder = ?path),
            supervisor: Mailbox::default(),
            searches: Admission::default(),
            writes: WriteQueue::default(),
            desks: Default::default(),
            changed: Notify::new(),
            closed: AtomicBool::new(false),
        }))));
        let actor = ShardActor { core: shard.core().clone() };
        Actor::spawn(None, actor, ()).await.map_err(Error::unavailable)?;
        Ok(shard)
    }

    /// Cancels its upkeep, stops its actors and unlocks its folder.
    pub async fn close(&self) {
        self.core().stop();
        let partition = self.partition().clone();
        let _ = blocking::spawn(move || partition.close()).await;
    }

    /// What all its vectors have in common.
    pub fn space(&self) -> Space {
        self.partition().space()
    }

    /// Counts, sizes, work in progress, and the last failure of that work.
    pub fn info(&self) -> PartitionInfo {
        let (core, mut info) = (self.core(), self.partition().info());
        let due = MaintenanceTask::ALL.into_iter().any(|task| core.is_due(task));
        info.busy = info.progress.is_some() || due || core.awaits_lull();
        info.error = MaintenanceTask::ALL.into_iter().find_map(|task| {
            let failures = core.desk(task).failures()?;
            Some(format!("the {task} failed (attempt {}): {}", failures.count, failures.error))
        });
        info
    }

    /// The nearest points to each query. It sees uncommitted writes too.
    pub async fn search(&self, search: Search) -> Result<Vec<Answer>> {
        self.core().searches.search(search).await
    }

    /// As [`Shard::get`], but seeing what a search sees: for the points behind hits.
    pub async fn fetch(
        &self,
        ids: Vec<PointId>,
        with_payload: bool,
        with_vector: bool,
    ) -> Result<Vec<Point>> {
        self.call(move |partition| partition.latest_view().get(&ids, with_payload, with_vector))
            .await
    }

    /// Those of the committed points that exist, in the order asked.
    pub async fn get(
        &self,
        ids: Vec<PointId>,
        with_payload: bool,
        with_vector: bool,
    ) -> Result<Vec<Point>> {
        self.call(move |partition| partition.view().get(&ids, with_payload, with_vector)).await
    }

    /// The next committed points in id order.
    pub async fn scroll(&self, scroll: Scroll) -> Result<ScrollPage> {
        self.call(move |partition| partition.view().scroll(&scroll)).await
    }

    /// The number of committed points, or of those that match.
    pub async fn count(&self, filter: Option<Filter>) -> Result<u64> {
        self.call(move |partition| partition.view().count(filter.as_ref())).await
    }

    /// Sums up the committed points.
    pub async fn digest(&self) -> Result<Digest> {
        self.call(|partition| partition.view().digest()).await
    }

    /// Checks every checksum, and that every indexed point is reachable.
    pub async fn verify(&self) -> Result<()> {
        self.call(Partition::verify).await
    }

    /// Gives the cache a size, and the contents that it has in a freshly opened shard.
    pub async fn reset_cache(&self, cache_bytes: Option<u64>) -> Result<()> {
        self.call(move |partition| partition.reset_cache(cache_bytes)).await
    }

    /// The payload fields to index for filters. The choice is not stored.
    pub async fn set_payload_indexes(&self, indexes: Vec<PayloadIndex>) -> Result<()> {
        self.call(move |partition| {
            partition.set_payload_indexes(indexes);
            Ok(())
        })
        .await
    }

    /// Merges the committed writes, and then collects all garbage.
    pub async fn compact(&self) -> Result<()> {
        self.core().desk(MaintenanceTask::Merge).run().await?;
        self.core().desk(MaintenanceTask::Gc).run().await
    }

    /// Builds the index afresh while the old one serves.
    pub async fn rebuild(&self) -> Result<()> {
        self.core().desk(MaintenanceTask::Rebuild).run().await
    }

    /// Makes a running rebuild or bulk load fail soon. None starts by itself until one is asked for.
    pub fn cancel_rebuild(&self) {
        self.core().desk(MaintenanceTask::Rebuild).cancelled.store(true, Ordering::SeqCst);
        self.partition().cancel_rebuild();
    }

    /// Waits until no upkeep is running or due. Fails with the error of any that was given up.
    ///
    /// After writes that took a merge, it also merges what they left over. Smaller ones leave
    /// that to a later write, so that a series of short commands does not merge each time.
    pub async fn settle(&self) -> Result<()> {
        self.finish_upkeep().await?;
        if self.core().awaits_lull() && self.info().upkeep.merges > self.core().merges_at_start {
            self.core().desk(MaintenanceTask::Merge).run().await?;
        }
        self.finish_upkeep().await
    }

    async fn finish_upkeep(&self) -> Result<()> {
        let core = self.core();
        loop {
            let changed = core.changed.notified();
            if core.is_closed() {
                return Err(mailbox::closed());
            }
            let mut busy = false;
            for task in MaintenanceTask::ALL {
                let (desk, due) = (core.desk(task), core.is_due(task));
                let failures = desk.failures().filter(|failures| failures.gave_up());
                if let Some(failures) = failures.filter(|_| due && !desk.is_checking()) {
                    return Err(failures.error.at(format_args!("the {task} failed")));
                }
                busy |= due || desk.is_checking();
            }
            if !busy {
                return Ok(());
            }
            core.prompt_upkeep();
            let _ = tokio::time::timeout(Duration::from_secs(1), changed).await;
        }
    }

    fn core(&self) -> &Arc<Core> {
        &self.0.0
    }

    fn partition(&self) -> &Partition {
        &self.core().partition
    }

    async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Partition) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let partition = self.partition().clone();
        blocking::run(move || work(&partition)).await
    }

    /// As [`Shard::call`], for work that can reach a threshold or make room in the buffer.
    async fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Partition) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let core = self.core().clone();
        blocking::run(move || {
            let outcome = work(&core.partition);
            core.announce_change();
            outcome
        })
        .await
    }
}
