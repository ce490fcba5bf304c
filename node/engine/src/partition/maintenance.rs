//! Runs the steps of [`update`], and rebuilds. Each makes a generation while the old one serves,
//! and then switches to it with the writes that arrived meanwhile.
//!
//! Writers wait only for flushes, so those go on during every other job. Joins go on during a
//! consolidation, which can take long. The columns take turns at each kind of job.

use std::sync::Arc;

use dvs_shared::{Error, ErrorKind, Result};
use parking_lot::MutexGuard;

use super::column_view::ColumnView;
use super::jobs::Job;
use super::pending::PendingGeneration;
use super::shape::Shape;
use super::thresholds::Churn;
use super::writer::Writer;
use super::{MaintenanceTask, Partition};
use crate::build::{Builder, estimate};
use crate::generation::{Generation, RunFiles};
use crate::io::{Folder, Format};
use crate::update::{self, Changes, Compaction, Rewrite};

/// With this many runs that could be joined, a flush first waits for that.
const MAX_RUNS: usize = 16;

/// A build holds extras uncompressed in a scratch file, and then again with their postings.
const EXTRAS_COPIES: u64 = 3;

/// One column of a partition, as the upkeep works on it.
pub(super) struct Column<'a> {
    pub partition: &'a Partition,
    pub shape: Arc<Shape>,
}

impl Partition {
    /// Does whatever the thresholds call for: flushing the buffer, joining and consolidating runs,
    /// collecting garbage, building payload indexes, and rebuilding after the partition has
    /// doubled. It is cheap when nothing is due.
    ///
    /// A partition starts no work by itself. Call this now and then from a thread of your own;
    /// without it, searches slow down until a writer finds the buffer full and does it.
    pub fn maintain(&self) -> Result<()> {
        MaintenanceTask::ALL.into_iter().try_for_each(|task| self.do_if_due(task))
    }

    /// Does `task` if a threshold still calls for it once its turn has come.
    #[doc(hidden)]
    pub fn do_if_due(&self, task: MaintenanceTask) -> Result<()> {
        match task {
            _ if !self.is_due(task) => Ok(()),
            MaintenanceTask::Flush => self.flush_if(|| self.is_due(task)),
            MaintenanceTask::Index => self.index_payloads(),
            _ => self.columns().filter(|column| column.is_due(task)).try_for_each(|column| {
                let wanted = || column.is_due(task);
                match task {
                    MaintenanceTask::Join => column.join_runs(),
                    MaintenanceTask::Consolidate => column.consolidate_if(wanted),
                    MaintenanceTask::Gc => column.collect(false),
                    _ => column.rebuild_if(wanted),
                }
            }),
        }
    }

    /// Writes the buffer as a run, and frees its log.
    #[doc(hidden)]
    pub fn flush(&self) -> Result<()> {
        self.flush_if(|| true)
    }

    /// Moves the buffer's points and the deletes into the index and its graph, and frees their log.
    pub fn merge(&self) -> Result<()> {
        self.flush()?;
        self.columns().try_for_each(|column| {
            column.consolidate_if(|| column.generation().is_some_and(|it| !it.runs.is_empty()))
        })
    }

    /// Frees the room that merged deletes and replacements still take.
    pub fn collect_garbage(&self) -> Result<()> {
        self.columns().try_for_each(|column| column.collect(true))
    }

    /// Builds the index afresh from the live points: a new codebook, order and graph. Reads,
    /// writes and merges go on meanwhile.
    pub fn rebuild(&self) -> Result<()> {
        self.note_write()?;
        self.columns().try_for_each(|column| column.rebuild_if(|| column.needs_building()))
    }

    /// Makes a running rebuild or bulk load fail soon. The old index goes on serving.
    pub fn cancel_rebuild(&self) {
        self.0.jobs.cancel(|task| task == MaintenanceTask::Rebuild);
    }

    /// For the library's writers, who may be the only ones to do any upkeep.
    pub(super) fn make_room(&self) -> Result<()> {
        if !self.is_full() {
            return Ok(());
        }
        self.flush_if(|| self.is_full()).map_err(|error| error.at("the buffer is full"))?;
        let later = [
            (MaintenanceTask::Consolidate, &self.0.consolidating),
            (MaintenanceTask::Join, &self.0.joining),
        ];
        for (task, _) in later.into_iter().filter(|(_, running)| !running.is_locked()) {
            if let Err(error) = self.do_if_due(task) {
                tracing::warn!(%error, "a {task} failed");
            }
        }
        Ok(())
    }

    pub(super) fn column(&self, at: usize) -> Column<'_> {
        Column { partition: self, shape: self.0.published.load().latest.columns[at].shape.clone() }
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = Column<'_>> {
        (0..self.0.published.load().covered.len()).map(|at| self.column(at))
    }

    /// The buffer may fill up during a job, and counts against the budget.
    pub(super) fn start_beside_buffer(&self, task: MaintenanceTask) -> Result<Arc<Job>> {
        let budget_bytes = self.0.jobs.limits.memory_bytes;
        self.0
            .jobs
            .start(task, Some(budget_bytes - self.0.buffer_limit_bytes.min(budget_bytes / 2)))
    }

    fn flush_if(&self, wanted: impl Fn() -> bool) -> Result<()> {
        for column in self.columns() {
            if column.generation().is_some_and(|it| column.joinable_runs(&it).len() >= MAX_RUNS) {
                column.join_runs()?;
            }
        }
        let _flushing = self.0.flushing.lock();
        if !wanted() || self.view().weight_bytes() == 0 {
            return Ok(());
        }
        let job = self.start_beside_buffer(MaintenanceTask::Flush)?;
        let all = self.write(|writer| writer.seal_log().map(|()| writer.committed()))?;
        for (column, view) in self.columns().zip(all.columns).filter(|it| it.1.weight_bytes > 0) {
            let mut pending = PendingGeneration::new(&column, view.position);
            column.flush_into(&mut pending, &view, &job)?;
            pending.index_payloads(view.generation.as_deref(), &job)?;
            pending.publish(&job)?;
        }
        Ok(())
    }
}

impl Column<'_> {
    /// As of the last acknowledged write.
    pub fn view(&self) -> Arc<ColumnView> {
        self.partition.0.published.load().committed.columns[self.shape.at].clone()
    }

    fn generation(&self) -> Option<Arc<Generation>> {
        self.view().generation.clone()
    }

    /// Whether a rebuild of the whole partition has work here.
    pub fn needs_building(&self) -> bool {
        self.shape.at == 0 || !self.view().is_vacant()
    }

    /// The newest that its model may take. The placeholders need no frames, and have no recall.
    pub fn format_to_write(&self) -> Format {
        if self.shape.position.is_some() { self.partition.format_to_write() } else { Format::V1 }
    }

    /// Gives `pending` a generation with the points of `view`.
    pub(super) fn flush_into(
        &self,
        pending: &mut PendingGeneration,
        view: &ColumnView,
        job: &Job,
    ) -> Result<()> {
        let (folder, has_runs) = (&pending.folder.clone(), self.partition.may_write_v2());
        let mut set = |generation| pending.set(generation, view.position);
        let Some(old) = view.generation.as_ref().filter(|_| view.points() > 0) else {
            return job.compute(|| self.built(folder, view, job)).map(set);
        };
        let changes = Changes {
            added: view.buffer.iter().collect(),
            deleted: &view.deleted,
            edited: view.edits.sorted(),
        };
        if changes.added.is_empty() && changes.deleted.is_empty() && changes.edited.is_empty() {
            set(Some(old.clone()));
            return Ok(());
        }
        if !has_runs && self.should_build(view) {
            match job.compute(|| self.built(folder, view, job)) {
                Err(error) if can_do_without_build(&error) => {}
                built => return built.map(set),
            }
        }
        let flushed = Arc::new(job.compute(|| update::flush(folder, old, &changes, &job.context))?);
        set(Some(flushed.clone()));
        if !has_runs {
            let linked = job.compute(|| {
                update::consolidate(folder, &flushed, Compaction::ORDINARY, &job.context)
            })?;
            set(Some(linked.generation));
        }
        Ok(())
    }

    fn join_runs(&self) -> Result<()> {
        let _joining = self.partition.0.joining.lock();
        while let Some(old) = self.generation()
            && let Some(count) = update::runs_to_join(self.joinable_runs(&old))
        {
            let job = self.partition.start_beside_buffer(MaintenanceTask::Join)?;
            let join = |folder: &Folder| update::join(folder, &old, count, &job.context);
            self.rewrite(&old, &job, join, || self.partition.0.flushing.lock())?;
        }
        Ok(())
    }

    fn consolidate_if(&self, wanted: impl Fn() -> bool) -> Result<()> {
        let building = self
            .partition
            .0
            .building
            .try_lock()
            .filter(|_| wanted() && self.should_build(&self.view()));
        if let Some(_building) = building {
            let job = self.partition.start_beside_buffer(MaintenanceTask::Consolidate)?;
            match self
                .rebuild_by(&job, |folder, view| job.compute(|| self.built(folder, view, &job)))
            {
                Err(error) if can_do_without_build(&error) => {}
                built => return built,
            }
        }
        let consolidating = self.partition.0.consolidating.lock();
        if !wanted() {
            return Ok(());
        }
        self.consolidate(&consolidating, MaintenanceTask::Consolidate, Compaction::ORDINARY)
    }

    fn should_build(&self, view: &ColumnView) -> bool {
        Churn::of(view).build_is_better(self.buffer_limit_points())
    }

    fn consolidate(
        &self,
        _consolidating: &MutexGuard<()>,
        task: MaintenanceTask,
        how: Compaction,
    ) -> Result<()> {
        // In format 1 a flush replaces the graph, so none may come in between.
        let joining = self.partition.0.joining.lock();
        let flushing = (!self.partition.may_write_v2()).then(|| self.partition.0.flushing.lock());
        let how =
            Compaction { measures: flushing.is_none() && self.shape.position.is_some(), ..how };
        let Some(old) = self.generation() else { return Ok(()) };
        let job = self.partition.start_beside_buffer(task)?;
        *self.partition.0.consolidated.lock() = Some((old.files().graph, old.runs.len()));
        let held = flushing.map(|flushing| (joining, flushing));
        let mut locks = None;
        let outcome = self.rewrite(
            &old,
            &job,
            |folder| update::consolidate(folder, &old, how, &job.context),
            || {
                locks = Some(held.unwrap_or_else(|| {
                    (self.partition.0.joining.lock(), self.partition.0.flushing.lock())
                }))
            },
        );
        *self.partition.0.consolidated.lock() = None;
        drop(locks);
        outcome
    }

    fn collect(&self, thorough: bool) -> Result<()> {
        let consolidating = self.partition.0.consolidating.lock();
        self.partition.write(|writer| writer.trim_log())?;
        // Format 1 has no gaps, so there only a consolidation removes garbage.
        let how = Compaction {
            collects: !self.partition.may_write_v2(),
            thorough,
            ..Compaction::ORDINARY
        };
        let limits = &self.partition.0.jobs.limits;
        if (thorough || how.collects)
            && self
                .generation()
                .is_some_and(|old| update::has_segments_to_compact(&old, how, limits))
        {
            self.consolidate(&consolidating, MaintenanceTask::Gc, how)?;
        }
        if how.collects {
            return Ok(());
        }
        loop {
            let _joining = self.partition.0.joining.lock();
            let Some(old) = self.generation() else { return Ok(()) };
            let Some(slots) = update::segment_to_collect(&old, thorough) else { return Ok(()) };
            let job = self.partition.start_beside_buffer(MaintenanceTask::Gc)?;
            let collect =
                |folder: &Folder| update::collect(folder, &old, (slots, thorough), &job.context);
            self.rewrite(&old, &job, collect, || self.partition.0.flushing.lock())?;
        }
    }

    /// Switches to what `make` makes of `old`, with the runs that were flushed meanwhile. `lock`
    /// takes `flushing`. If a build has replaced `old` by then, the work is dropped.
    fn rewrite<Locks>(
        &self,
        old: &Generation,
        job: &Job,
        make: impl FnOnce(&Folder) -> Result<Rewrite> + Send,
        lock: impl FnOnce() -> Locks,
    ) -> Result<()> {
        let mut pending = PendingGeneration::new(self, Default::default());
        let folder = pending.folder.clone();
        let rewrite = match job.compute(|| make(&folder)) {
            // Its files are gone then, which is no damage.
            Err(_)
                if self.partition.write(|writer| Ok(self.later_runs(writer, old).is_none()))
                    == Ok(true) =>
            {
                return Ok(());
            }
            made => made?,
        };
        pending.set(Some(rewrite.generation.clone()), pending.covered);
        pending.index_payloads(Some(old), job)?;

        let _locks = lock();
        let Some(later) = self.partition.write(|writer| Ok(self.later_runs(writer, old)))? else {
            return Ok(());
        };
        let covered = self
            .partition
            .write(|writer| Ok(writer.manifests.manifest().columns[self.shape.at].covered))?;
        let generation = match &later[..] {
            [] => rewrite.generation,
            _ => Arc::new(rewrite.followed_by(&folder, old, &later)?),
        };
        pending.set(Some(generation), covered);
        pending.publish(job)
    }

    fn rebuild_if(&self, wanted: impl Fn() -> bool) -> Result<()> {
        let _building = self.partition.0.building.lock();
        if !wanted() {
            return Ok(());
        }
        let job = self.partition.0.jobs.start(MaintenanceTask::Rebuild, None)?;
        self.rebuild_by(&job, |folder, view| job.compute(|| self.built(folder, view, &job)))
    }

    /// Switches to the generation that `build` makes of a view. The caller holds `building`.
    pub(super) fn rebuild_by(
        &self,
        job: &Job,
        build: impl FnOnce(&Folder, &ColumnView) -> Result<Option<Arc<Generation>>>,
    ) -> Result<()> {
        // 1. Flushes go on during the build, so hold on to the log that they would trim.
        let (view, pin) = self.partition.write(|writer| {
            writer.seal_log()?;
            let view = writer.committed().columns.swap_remove(self.shape.at);
            let pin = writer.retention.lock().pin(view.position.seq);
            Ok((view, pin))
        })?;
        let mut pending = PendingGeneration::new(self, view.position);
        pending.set(build(&pending.folder, &view)?, view.position);
        drop(view);
        // 2. Take on the writes that were flushed meanwhile, a buffer at a time. Once that is done,
        //    or gains no more ground, stop the flushes, which bounds the writes still to come.
        let (mut flushing, mut lag) = (None, u64::MAX);
        loop {
            pending.index_payloads(None, job)?;
            let covered = self.partition.0.published.load().covered[self.shape.at];
            let now = covered.0.saturating_sub(pending.covered.seq.0);
            if flushing.is_none() && !(1..lag).contains(&now) {
                flushing = Some(self.partition.0.flushing.lock());
            } else if now == 0 {
                break;
            } else {
                lag = now;
                self.catch_up(&mut pending, job)?;
            }
        }
        // 3. Switch. What is left to replay fitted in the old generation's buffer.
        drop(pin);
        pending.publish(job)
    }

    fn catch_up(&self, pending: &mut PendingGeneration, job: &Job) -> Result<()> {
        let view = pending.replay(self.partition.0.buffer_limit_bytes)?.committed().clone();
        self.flush_into(pending, &view, job)?;
        while let Some(old) = pending.generation.clone()
            && let Some(count) = update::runs_to_join(&old.runs)
        {
            let folder = &pending.folder;
            let joined = job.compute(|| update::join(folder, &old, count, &job.context))?;
            pending.set(Some(joined.generation), view.position);
        }
        Ok(())
    }

    pub(super) fn built(
        &self,
        folder: &Folder,
        view: &ColumnView,
        job: &Job,
    ) -> Result<Option<Arc<Generation>>> {
        self.built_in(self.format_to_write(), folder, view, job)
    }

    pub(super) fn built_in(
        &self,
        format: Format,
        folder: &Folder,
        view: &ColumnView,
        job: &Job,
    ) -> Result<Option<Arc<Generation>>> {
        if view.points() == 0 {
            return Ok(None);
        }
        let mut builder = self.builder_for(format, folder, view, job)?;
        view.for_each_row_in(0, 1, |row| job.check().and_then(|()| builder.push(row)))?;
        Ok(builder.finish()?.map(Arc::new))
    }

    /// Fails if the disk has no room to build the points of `view`.
    pub(super) fn builder_for(
        &self,
        format: Format,
        folder: &Folder,
        view: &ColumnView,
        job: &Job,
    ) -> Result<Builder> {
        let path = folder.path();
        let extras = view.generation.iter().flat_map(|generation| generation.extras());
        let extras_bytes: u64 = extras.map(|(_, extras)| extras.records.file.size_bytes()).sum();
        let needs = estimate(self.shape.space, self.shape.options, view.points());
        let needed = needs.build_disk_bytes.saturating_add(EXTRAS_COPIES * extras_bytes);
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
        Builder::new(folder, self.shape.space, (self.shape.options, format), job.context.clone())
    }

    /// The runs that were flushed after `old`, unless a build has replaced it.
    fn later_runs(&self, writer: &Writer, old: &Generation) -> Option<Vec<RunFiles>> {
        let files = writer.manifests.manifest().columns[self.shape.at].generation.as_ref()?;
        files.runs_since(old.files()).map(Vec::from)
    }
}

/// A consolidation needs less memory and less room than a build.
fn can_do_without_build(error: &Error) -> bool {
    let can = matches!(error.kind(), ErrorKind::Invalid | ErrorKind::OutOfSpace);
    if can {
        tracing::warn!(%error, "consolidating instead of building afresh");
    }
    can
}
