//! Merge, garbage collection and rebuild: each makes a generation while the old one serves, and
//! then switches to it with the writes that arrived meanwhile. The thresholds that start them
//! are in the second half of this file.

use std::sync::Arc;

use dvs_shared::{Error, ErrorKind, Point, Position, Result, Upkeep};

use super::jobs::Job;
use super::timeline::Timeline;
use super::{MaintenanceTask, Partition, View};
use crate::build::{Builder, estimate};
use crate::generation::Generation;
use crate::io::{FileId, Folder};
use crate::update;

impl Partition {
    /// Does whatever the thresholds call for: merging, collecting garbage, rebuilding after the
    /// partition has doubled, and linking the buffer's graph. It is cheap when nothing is due.
    ///
    /// A partition starts no work by itself. Call this now and then from a thread of your own;
    /// without it, searches slow down until a writer finds the buffer full and merges it.
    pub fn maintain(&self) -> Result<()> {
        MaintenanceTask::ALL.into_iter().try_for_each(|task| self.do_if_due(task))?;
        while self.wants_linking() {
            self.link_some();
        }
        Ok(())
    }

    /// Does `task` if a threshold still calls for it once its turn has come.
    #[doc(hidden)]
    pub fn do_if_due(&self, task: MaintenanceTask) -> Result<()> {
        match task {
            _ if !self.is_due(task) => Ok(()),
            MaintenanceTask::Merge => self.merge_if(|| self.is_due(task)),
            MaintenanceTask::Gc => self.collect(false),
            MaintenanceTask::Rebuild => self.rebuild_if(|| self.is_due(task)),
        }
    }

    /// Moves the buffer's points and the deletes into the index, and frees their log.
    pub fn merge(&self) -> Result<()> {
        self.merge_if(|| true)
    }

    /// Frees the room that merged deletes and replacements still take.
    pub fn collect_garbage(&self) -> Result<()> {
        self.collect(true)
    }

    /// Builds the index afresh from the live points: a new codebook, order and graph. Reads,
    /// writes and merges go on meanwhile.
    pub fn rebuild(&self) -> Result<()> {
        self.rebuild_if(|| true)
    }

    /// Makes a running rebuild or bulk load fail soon. The old index goes on serving.
    pub fn cancel_rebuild(&self) {
        self.0.jobs.cancel(|task| task == MaintenanceTask::Rebuild);
    }

    pub(super) fn make_room(&self) -> Result<()> {
        if self.is_full() {
            self.merge_if(|| self.is_full()).map_err(|error| error.at("the buffer is full"))?;
        }
        Ok(())
    }

    fn merge_if(&self, wanted: impl Fn() -> bool) -> Result<()> {
        let _merging = self.0.merging.lock();
        if !wanted() || self.view().weight_bytes == 0 {
            return Ok(());
        }
        // The buffer may fill up meanwhile, and counts against the budget.
        let budget_bytes = self.0.jobs.limits.memory_bytes;
        let spare_bytes = budget_bytes - self.0.buffer_limit_bytes.min(budget_bytes / 2);
        let job = self.0.jobs.start(MaintenanceTask::Merge, Some(spare_bytes))?;
        let view =
            self.write(|writer| writer.seal_log().map(|()| writer.timeline.committed().clone()))?;
        let mut pending = PendingGeneration::new(self, view.position);
        pending.set(job.compute(|| self.merged(&pending.folder, &view, &job))?, view.position);
        let merge_bytes = pending.folder.written_bytes();
        pending.publish(&job, Upkeep { merges: 1, merge_bytes, ..Upkeep::default() })
    }

    fn collect(&self, thorough: bool) -> Result<()> {
        let _merging = self.0.merging.lock();
        let (view, covered) = self.write(|writer| {
            writer.trim_log()?;
            Ok((writer.timeline.committed().clone(), writer.manifests.manifest().covered))
        })?;
        let limits = &self.0.jobs.limits;
        let old = view.generation.as_ref().filter(|old| update::has_garbage(old, thorough, limits));
        let Some(old) = old else { return Ok(()) };
        let job = self.0.jobs.start(MaintenanceTask::Gc, None)?;
        let mut pending = PendingGeneration::new(self, covered);
        let collected =
            job.compute(|| update::collect(&pending.folder, old, thorough, &job.context))?;
        pending.set(Some(Arc::new(collected)), covered);
        let gc_bytes = pending.folder.written_bytes();
        pending.publish(&job, Upkeep { collections: 1, gc_bytes, ..Upkeep::default() })
    }

    fn rebuild_if(&self, wanted: impl Fn() -> bool) -> Result<()> {
        let _building = self.0.building.lock();
        if !wanted() {
            return Ok(());
        }
        self.rebuild_by(|folder, view, job| job.compute(|| self.built(folder, view, job)))
    }

    /// Switches to the generation that `build` makes of a view. The caller holds `building`.
    pub(super) fn rebuild_by(
        &self,
        build: impl FnOnce(&Folder, &View, &Job) -> Result<Option<Arc<Generation>>>,
    ) -> Result<()> {
        let job = self.0.jobs.start(MaintenanceTask::Rebuild, None)?;
        // 1. Merges go on during the build, so hold on to the log that they would trim.
        let (view, pin) = self.write(|writer| {
            writer.seal_log()?;
            let view = writer.timeline.committed().clone();
            let pin = writer.retention.lock().pin(view.position.seq);
            Ok((view, pin))
        })?;
        let mut pending = PendingGeneration::new(self, view.position);
        pending.set(build(&pending.folder, &view, &job)?, view.position);
        drop(view);
        // 2. Stop them, which bounds the writes still to come, and merge in those that were made
        //    meanwhile, a buffer at a time.
        let _merging = self.0.merging.lock();
        while self.0.published.load().covered > pending.covered.seq {
            let view = pending.replay(self.0.buffer_limit_bytes)?.committed().clone();
            pending.set(job.compute(|| self.merged(&pending.folder, &view, &job))?, view.position);
        }
        // 3. Switch. What is left to replay fitted in the old generation's buffer.
        drop(pin);
        let build_bytes = pending.folder.written_bytes();
        pending.publish(&job, Upkeep { builds: 1, build_bytes, ..Upkeep::default() })
    }

    /// A generation with the points of `view`, made from its old one where that is cheaper.
    fn merged(&self, folder: &Folder, view: &View, job: &Job) -> Result<Option<Arc<Generation>>> {
        let Some(old) = &view.generation else { return self.built(folder, view, job) };
        if view.deleted.is_empty() && view.buffer.points() == 0 {
            return Ok(Some(old.clone()));
        }
        if Churn::of(view).merge_should_build() {
            match self.built(folder, view, job) {
                // A merge needs less memory and less room than a build.
                Err(error)
                    if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::OutOfSpace) =>
                {
                    tracing::warn!(%error, "merging instead of building afresh");
                }
                built => return built,
            }
        }
        let added: Vec<Point> = view.buffer.iter().cloned().collect();
        Ok(update::merge(folder, old, &view.deleted, &added, &job.context)?.map(Arc::new))
    }

    pub(super) fn built(
        &self,
        folder: &Folder,
        view: &View,
        job: &Job,
    ) -> Result<Option<Arc<Generation>>> {
        if view.points() == 0 {
            return Ok(None);
        }
        let mut builder = self.builder_for(folder, view, job)?;
        view.for_each_point(|point| job.check().and_then(|()| builder.push(point)))?;
        Ok(builder.finish()?.map(Arc::new))
    }

    /// Fails if the disk has no room to build the points of `view`.
    pub(super) fn builder_for(&self, folder: &Folder, view: &View, job: &Job) -> Result<Builder> {
        let path = folder.path();
        let needed = estimate(self.space(), self.options(), view.points()).build_disk_bytes;
        let free = folder.fs().free_bytes(path).map_err(|cause| Error::io(path, cause))?;
        if free < needed {
            return Err(Error::new(
                ErrorKind::OutOfSpace,
                format_args!(
                    "{}: a build needs {needed} bytes, and {free} are free",
                    path.display()
                ),
            ));
        }
        Builder::new(folder, self.space(), self.options(), job.context.clone())
    }
}

/// A generation that no manifest names yet. Unless one comes to, its files go when this is dropped.
pub(super) struct PendingGeneration<'a> {
    partition: &'a Partition,
    /// Counts the bytes that the job writes.
    folder: Folder,
    generation: Option<Arc<Generation>>,
    covered: Position,
}

impl<'a> PendingGeneration<'a> {
    pub fn new(partition: &'a Partition, covered: Position) -> Self {
        Self { partition, folder: partition.0.folder.metered(), generation: None, covered }
    }

    /// Takes `generation`, and removes the files that only the earlier one had.
    pub fn set(&mut self, generation: Option<Arc<Generation>>, covered: Position) {
        let files = |generation: &Option<Arc<Generation>>| -> Vec<FileId> {
            generation.iter().flat_map(|generation| generation.files().ids()).collect()
        };
        let (mut unused, used) = (files(&self.generation), files(&generation));
        unused.retain(|id| !used.contains(id));
        (self.generation, self.covered) = (generation, covered);
        if !unused.is_empty()
            && let Some(writer) = self.partition.0.writer.lock().as_mut()
        {
            writer.manifests.discard(unused);
        }
    }

    /// The generation's points, with its cache ready for searches.
    pub fn view(&self) -> View {
        let shared = &self.partition.0;
        let cache_bytes = *shared.cache_bytes.lock();
        self.generation.iter().for_each(|generation| generation.reset_cache(cache_bytes));
        View::of(shared.space, self.generation.clone(), self.covered, shared.filters.clone())
    }

    /// Applies the entries that are committed now, up to about `limit_bytes` of them. It takes the
    /// writer's lock only to read each piece.
    fn replay(&self, limit_bytes: u64) -> Result<Timeline> {
        let mut timeline = Timeline::new(self.view());
        let committed = self.partition.log_state().committed.seq;
        while timeline.latest().position.seq < committed
            && timeline.latest().weight_bytes < limit_bytes
        {
            let after = timeline.latest().position.seq;
            let entries = self.partition.write(|writer| writer.entries(after, committed))?;
            let slots = timeline.locate(&entries)?;
            timeline.apply(entries, &slots, committed);
        }
        Ok(timeline)
    }

    fn publish(self, job: &Job, work: Upkeep) -> Result<()> {
        let timeline = self.replay(u64::MAX)?;
        job.check()?;
        self.partition.write(|writer| writer.switch(timeline, self.covered, work))?;
        let (took_ms, written_bytes) =
            (job.started.elapsed().as_millis() as u64, self.folder.written_bytes());
        tracing::info!(took_ms, written_bytes, "a {} has ended", job.task);
        Ok(())
    }
}

impl Drop for PendingGeneration<'_> {
    fn drop(&mut self) {
        self.set(None, self.covered);
    }
}

/// Fewer changed points than this are not worth a merge, however small the index.
const MIN_CHANGES: u64 = 10_000;

/// A merge rewrites the whole graph, so it waits until one point in this many has changed.
const CHANGED_ONE_IN: u64 = 16;

/// Once writes pause, this many buffered points are worth a merge, as they slow every search...
const MIN_LEFTOVERS: u64 = 256;

/// ...unless the index is more than this many times as large.
const LEFTOVERS_ONE_IN: u64 = 4096;

/// The counts of points that the thresholds look at.
#[derive(Clone, Copy, Default)]
pub(super) struct Churn {
    indexed: u64,
    at_build: u64,
    merged_since_build: u64,
    buffered: u64,
    deleted: u64,
}

impl Churn {
    pub fn of(view: &View) -> Self {
        let indexed = view.generation.as_ref().map_or_else(Self::default, |generation| Self {
            indexed: generation.points(),
            at_build: generation.points_at_build(),
            merged_since_build: generation.points_merged_since_build(),
            ..Self::default()
        });
        Self { buffered: view.buffer.points(), deleted: view.deleted.len(), ..indexed }
    }

    fn live(self) -> u64 {
        self.indexed - self.deleted + self.buffered
    }

    fn wants_merge(self) -> bool {
        self.buffered + self.deleted >= MIN_CHANGES.max(self.indexed / CHANGED_ONE_IN)
    }

    /// Whether a merge should build afresh. Writers may wait for it, so the index must be small
    /// against the changes. Growth alone triggers it at sizes in a geometric series, which keeps
    /// the work of all those builds within a small multiple of the last.
    pub fn merge_should_build(self) -> bool {
        let outgrown = self.live() * 2 >= self.at_build * 3;
        self.buffered.max(self.deleted) * 2 >= self.indexed
            || (outgrown && self.buffered * 2 * CHANGED_ONE_IN >= self.indexed)
    }

    /// An index too large for [`Churn::merge_should_build`] is rebuilt beside the merges.
    fn wants_rebuild(self) -> bool {
        self.indexed >= MIN_CHANGES.max(self.at_build * 2)
    }

    pub fn rebuild_would_pay(self) -> bool {
        self.indexed > 0
            && (self.merged_since_build * 2 >= self.indexed || self.indexed * 2 <= self.at_build)
    }
}

#[doc(hidden)]
impl Partition {
    /// Whether a threshold calls for `task`. It does not block.
    pub fn is_due(&self, task: MaintenanceTask) -> bool {
        let published = self.0.published.load();
        let view = &published.committed;
        match task {
            MaintenanceTask::Merge => {
                let half_full = published.latest.weight_bytes * 2 >= self.0.buffer_limit_bytes;
                view.weight_bytes > 0 && (half_full || Churn::of(view).wants_merge())
            }
            MaintenanceTask::Gc => {
                let garbage =
                    |generation| update::has_garbage(generation, false, &self.0.jobs.limits);
                self.0.retention.lock().spare_files(&published.sealed_logs, published.covered) > 0
                    || view.generation.as_deref().is_some_and(garbage)
            }
            MaintenanceTask::Rebuild => Churn::of(view).wants_rebuild(),
        }
    }

    /// Whether a merge would pay if no more writes came. It does not block.
    pub fn has_leftovers(&self) -> bool {
        let Churn { indexed, buffered, .. } = Churn::of(&self.0.published.load().committed);
        indexed > 0 && buffered >= MIN_LEFTOVERS.max(indexed / LEFTOVERS_ONE_IN)
    }

    /// The size of unmerged writes at which writers wait.
    pub fn buffer_limit_bytes(&self) -> u64 {
        self.0.buffer_limit_bytes
    }

    /// Whether writers should wait for a merge. It does not block.
    pub fn is_full(&self) -> bool {
        self.0.published.load().latest.weight_bytes >= self.0.buffer_limit_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_churn_merges_but_never_builds() {
        let index = Churn { indexed: 600_000, at_build: 600_000, ..Churn::default() };
        assert!(!Churn { deleted: 30_000, ..index }.wants_merge());
        let churn =
            Churn { merged_since_build: 900_000, buffered: 30_000, deleted: 30_000, ..index };
        assert!(churn.wants_merge() && churn.rebuild_would_pay());
        assert!(!churn.merge_should_build() && !churn.wants_rebuild());
    }

    #[test]
    fn filling_builds_a_bounded_number_of_points_and_ends_mostly_built() {
        for batch in [10_000, 200_000] {
            let (mut churn, mut built) = (Churn::default(), 0);
            while churn.indexed < 1_000_000_000 {
                churn.buffered = batch;
                let builds = churn.merge_should_build();
                churn.indexed += std::mem::take(&mut churn.buffered);
                if builds || churn.wants_rebuild() {
                    churn.at_build = churn.indexed;
                    built += churn.indexed;
                }
                assert!(built <= 3 * churn.indexed && churn.indexed < 2 * churn.at_build);
            }
        }
    }
}
