//! Merge, garbage collection and rebuild: each makes a generation while the old one serves, and
//! then switches to it with the writes that arrived meanwhile.

use std::sync::Arc;

use dvs_shared::{Error, ErrorKind, Point, Position, Result, Upkeep};

use super::jobs::Job;
use super::maintenance::Churn;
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
        let mut draft = Draft::new(self, view.position);
        draft.set(job.compute(|| self.merged(&draft.folder, &view, &job))?, view.position);
        let merge_bytes = draft.folder.written_bytes();
        draft.publish(&job, Upkeep { merges: 1, merge_bytes, ..Upkeep::default() })
    }

    fn collect(&self, thorough: bool) -> Result<()> {
        let _merging = self.0.merging.lock();
        let (view, covered) = self.write(|writer| {
            writer.trim_log()?;
            Ok((writer.timeline.committed().clone(), writer.catalog.manifest().covered))
        })?;
        let limits = &self.0.jobs.limits;
        let old = view.generation.as_ref().filter(|old| update::has_garbage(old, thorough, limits));
        let Some(old) = old else { return Ok(()) };
        let job = self.0.jobs.start(MaintenanceTask::Gc, None)?;
        let mut draft = Draft::new(self, covered);
        let collected = job.compute(|| update::collect(&draft.folder, old, thorough, &job.work))?;
        draft.set(Some(Arc::new(collected)), covered);
        let gc_bytes = draft.folder.written_bytes();
        draft.publish(&job, Upkeep { collections: 1, gc_bytes, ..Upkeep::default() })
    }

    fn rebuild_if(&self, wanted: impl Fn() -> bool) -> Result<()> {
        let _building = self.0.building.lock();
        if !wanted() {
            return Ok(());
        }
        let job = self.0.jobs.start(MaintenanceTask::Rebuild, None)?;
        // 1. Merges go on during the build, so hold on to the log that they would trim.
        let (view, hold) = self.write(|writer| {
            writer.seal_log()?;
            let view = writer.timeline.committed().clone();
            let hold = writer.retention.lock().hold(view.position.seq);
            Ok((view, hold))
        })?;
        let mut draft = Draft::new(self, view.position);
        draft.set(job.compute(|| self.built(&draft.folder, &view, &job))?, view.position);
        drop(view);
        // 2. Stop them, which bounds the writes still to come, and merge in those that were made
        //    meanwhile, a buffer at a time.
        let _merging = self.0.merging.lock();
        while self.0.published.load().covered > draft.covered.seq {
            let view = draft.replay(self.0.buffer_limit_bytes)?.committed().clone();
            draft.set(job.compute(|| self.merged(&draft.folder, &view, &job))?, view.position);
        }
        // 3. Switch. What is left to replay fitted in the old generation's buffer.
        drop(hold);
        let build_bytes = draft.folder.written_bytes();
        draft.publish(&job, Upkeep { builds: 1, build_bytes, ..Upkeep::default() })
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
        Ok(update::merge(folder, old, &view.deleted, &added, &job.work)?.map(Arc::new))
    }

    fn built(&self, folder: &Folder, view: &View, job: &Job) -> Result<Option<Arc<Generation>>> {
        if view.points() == 0 {
            return Ok(None);
        }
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
        let mut builder = Builder::new(folder, self.space(), self.options(), job.work.clone())?;
        view.for_each_point(|point| job.check().and_then(|()| builder.push(point)))?;
        Ok(builder.finish()?.map(Arc::new))
    }
}

/// A generation that no manifest names yet. Unless one comes to, its files go when this is dropped.
pub(super) struct Draft<'a> {
    partition: &'a Partition,
    /// Counts the bytes that the job writes.
    folder: Folder,
    generation: Option<Arc<Generation>>,
    covered: Position,
}

impl<'a> Draft<'a> {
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
            writer.catalog.discard(unused);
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

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        self.set(None, self.covered);
    }
}
