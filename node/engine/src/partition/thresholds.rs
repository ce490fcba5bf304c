//! Says when each kind of upkeep is due. Nothing here blocks.

use super::column_view::ColumnView;
use super::maintenance::Column;
use super::{MaintenanceTask, Partition};
use crate::buffer::ROW_OVERHEAD_BYTES;
use crate::generation::{Generation, Run};
use crate::update::{self, Compaction};

/// A consolidation writes the whole graph, so it waits until one point in this many has changed.
/// That makes its cost for each write the same at every size.
const CHANGED_ONE_IN: u64 = 12;

/// Fewer changed points than this are not worth a consolidation, however small the index.
const MIN_CHANGES: u64 = 32;

/// As far as the buffer allows, this many flushes lead up to a consolidation...
const FLUSHES_PER_CONSOLIDATION: u64 = 16;

/// ...each of at least this many points...
const MIN_FLUSHED: u64 = 8192;

/// ...and with no more codes than this, which every search scans until then.
const MAX_BUFFERED_CODE_BYTES: u64 = 2 << 20;

/// Without an index, a search compares every vector. The first is built for this many bytes of
/// them, within these numbers of points. Fewer would train a poor codebook.
const FIRST_BUILD_BYTES: u64 = 4 << 20;
const FIRST_BUILD_POINTS: [u64; 2] = [2048, MANY_POINTS];

/// Below this, no index is rebuilt beside the flushes, and none of format 1 is merged.
const MANY_POINTS: u64 = 10_000;

/// Once writes pause, this many changes are worth a flush, as they slow every search...
const MIN_LEFTOVERS: u64 = 256;

/// ...unless the index is more than this many times as large.
const LEFTOVERS_ONE_IN: u64 = 4096;

/// Deleted and replaced points that outweigh the live ones are worth a flush from this size on,
/// while writes go on and once they pause.
const MIN_WASTE_BYTES: u64 = 16 << 20;
const MIN_IDLE_WASTE_BYTES: u64 = 256 << 10;

/// About what the model takes for each dimension.
const MODEL_BYTES: u64 = 1280;

/// A consolidation builds afresh only an index of at most this many full buffers. A larger one is
/// left to a rebuild, for which nodes and clusters take turns.
const MAX_BUFFERS_BUILT: u64 = 32;

/// Each consolidation adds a stretch of slots to each cell. This many slow the scan.
const MAX_STRETCHES_PER_CELL: usize = 32;

/// Points that were added, deleted and edited. A replaced one counts in the first two.
#[derive(Clone, Copy, Default)]
struct Counts([u64; 3]);

impl Counts {
    fn changed(self) -> u64 {
        self.0.into_iter().fold(0, u64::max)
    }

    fn plus(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] + other.0[at]))
    }
}

/// The counts of points that the thresholds look at.
#[derive(Clone, Copy, Default)]
pub(super) struct Churn {
    live: u64,
    /// The points that the graph was written with.
    linked: u64,
    at_build: u64,
    merged_since_build: u64,
    is_fragmented: bool,
    /// The points no longer suit the model.
    has_drifted: bool,
    in_runs: Counts,
    in_buffer: Counts,
}

impl Churn {
    pub fn of(view: &ColumnView) -> Self {
        let of_run = |run: &Run| Counts([run.slots.len() as u64, run.deleted(), run.edited]);
        let indexed = view.generation.as_ref().map_or_else(Self::default, |generation| Self {
            linked: u64::from(generation.linked.0) - generation.garbage.len(),
            at_build: generation.points_at_build(),
            merged_since_build: generation.points_merged_since_build(),
            is_fragmented: generation.layout.stretches_per_cell() > MAX_STRETCHES_PER_CELL,
            has_drifted: generation.has_drifted(),
            in_runs: generation.runs.iter().map(of_run).fold(Counts::default(), Counts::plus),
            ..Self::default()
        });
        let in_buffer = Counts([view.buffer.points(), view.deleted.len(), view.edits.slots.len()]);
        Self { live: view.points(), in_buffer, ..indexed }
    }

    fn wants_consolidation(self) -> bool {
        self.in_runs.changed() >= MIN_CHANGES.max(self.linked / CHANGED_ONE_IN)
    }

    /// Whether a build should take the place of a consolidation. Growth alone calls for that at
    /// sizes in a geometric series, which keeps the work of all those builds within a small
    /// multiple of the last.
    pub fn build_is_better(self, buffer_limit_points: u64) -> bool {
        let Counts([added, deleted, _]) = self.in_runs.plus(self.in_buffer);
        let outgrown = self.live * 2 >= self.at_build * 3;
        self.live <= buffer_limit_points.saturating_mul(MAX_BUFFERS_BUILT)
            && (self.has_drifted
                || added.max(deleted) * 2 >= self.linked
                || (outgrown && added * 2 * CHANGED_ONE_IN >= self.linked))
    }

    fn wants_rebuild(self) -> bool {
        let has_doubled = self.linked >= self.at_build * 2;
        self.has_drifted
            || self.linked >= MANY_POINTS
                && (has_doubled || (self.is_fragmented && self.rebuild_would_pay()))
    }

    pub fn rebuild_would_pay(self) -> bool {
        self.linked > 0
            && (self.has_drifted
                || self.merged_since_build * 2 >= self.linked
                || self.linked * 2 <= self.at_build)
    }
}

/// Whether more than `least_bytes`, and more than the live points take, is held for points that
/// were deleted or replaced since the last flush.
fn is_mostly_waste(view: &ColumnView, least_bytes: u64) -> bool {
    let (rows, buffered) = (view.buffer.rows(), view.buffer.points());
    let buffered_bytes = view.weight_bytes / rows.max(1) * buffered;
    let point_bytes = view.shape.space.vector_bytes() as u64 + ROW_OVERHEAD_BYTES;
    let live_bytes = buffered_bytes + (view.points() - buffered) * point_bytes;
    let waste_bytes = view.weight_bytes - buffered_bytes + view.deleted.len() * point_bytes;
    // A first index must be worth its model.
    let needs_model = view.generation.is_none() && buffered > 0;
    let model_bytes = u64::from(needs_model) * MODEL_BYTES * view.shape.space.dimension as u64;
    waste_bytes > live_bytes.max(least_bytes + 2 * model_bytes)
}

#[doc(hidden)]
impl Partition {
    /// Whether a threshold calls for `task`.
    pub fn is_due(&self, task: MaintenanceTask) -> bool {
        match task {
            MaintenanceTask::Index => self.next_to_index().is_some(),
            _ => self.columns().any(|column| column.is_due(task)),
        }
    }

    /// Whether a flush would pay if no more writes came.
    pub fn has_leftovers(&self) -> bool {
        self.0.published.load().committed.columns.iter().any(|view| {
            let churn = Churn::of(view);
            let least = match view.generation {
                Some(_) => MIN_LEFTOVERS.max(churn.linked / LEFTOVERS_ONE_IN),
                None => FIRST_BUILD_POINTS[0],
            };
            churn.in_buffer.changed() >= least || is_mostly_waste(view, MIN_IDLE_WASTE_BYTES)
        })
    }

    /// The size of unflushed writes at which writers wait.
    pub fn buffer_limit_bytes(&self) -> u64 {
        self.0.buffer_limit_bytes
    }

    /// Whether writers should wait for a flush.
    pub fn is_full(&self) -> bool {
        self.0.published.load().latest.weight_bytes() >= self.0.buffer_limit_bytes
    }
}

impl Column<'_> {
    pub fn is_due(&self, task: MaintenanceTask) -> bool {
        let published = self.partition.0.published.load();
        let view = &published.committed.columns[self.shape.at];
        let generation = view.generation.as_deref();
        match task {
            MaintenanceTask::Flush => {
                view.weight_bytes > 0
                    && (published.latest.weight_bytes() * 2 >= self.partition.0.buffer_limit_bytes
                        || Churn::of(view).in_buffer.changed() >= self.flush_points(generation)
                        || is_mostly_waste(view, MIN_WASTE_BYTES))
            }
            // A consolidation that is about to start joins them all anyway.
            MaintenanceTask::Join => generation.is_some_and(|generation| {
                update::runs_to_join(self.joinable_runs(generation)).is_some()
                    && (!Churn::of(view).wants_consolidation()
                        || self.partition.0.consolidating.is_locked()
                        || self.partition.0.building.is_locked())
            }),
            MaintenanceTask::Consolidate => Churn::of(view).wants_consolidation(),
            MaintenanceTask::Gc => {
                let has_garbage = |old| match self.partition.may_write_v2() {
                    true => update::segment_to_collect(old, false).is_some(),
                    false => {
                        let how = Compaction { collects: true, ..Compaction::ORDINARY };
                        update::has_segments_to_compact(old, how, &self.partition.0.jobs.limits)
                    }
                };
                let covered = published.covered.iter().copied().min().unwrap_or_default();
                self.partition.0.retention.lock().spare_files(&published.sealed_logs, covered) > 0
                    || generation.is_some_and(has_garbage)
            }
            MaintenanceTask::Index => false,
            MaintenanceTask::Rebuild => Churn::of(view).wants_rebuild(),
        }
    }

    /// The changes that call for a flush, however little of the buffer they take.
    fn flush_points(&self, generation: Option<&Generation>) -> u64 {
        let Some(generation) = generation else {
            let [least, most] = FIRST_BUILD_POINTS;
            return (FIRST_BUILD_BYTES / self.shape.space.vector_bytes() as u64).clamp(least, most);
        };
        let share = generation.points() / CHANGED_ONE_IN;
        if !self.partition.may_write_v2() {
            return share.max(MANY_POINTS);
        }
        let most = MAX_BUFFERED_CODE_BYTES / generation.layout.model.code_bytes() as u64;
        (share / FLUSHES_PER_CONSOLIDATION).min(most).max(MIN_FLUSHED)
    }

    pub fn buffer_limit_points(&self) -> u64 {
        self.partition.0.buffer_limit_bytes
            / (self.shape.space.vector_bytes() as u64 + ROW_OVERHEAD_BYTES)
    }

    /// The runs that no consolidation is reading.
    pub fn joinable_runs<'a>(&self, generation: &'a Generation) -> &'a [Run] {
        let taken = self
            .partition
            .0
            .consolidated
            .lock()
            .filter(|(graph, _)| *graph == generation.files().graph);
        generation.runs.get(taken.map_or(0, |(_, runs)| runs)..).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUFFER_POINTS: u64 = 100_000;

    #[test]
    fn steady_churn_consolidates_and_rebuilds_only_once_the_cells_are_in_pieces() {
        let index = Churn { live: 600_000, linked: 600_000, at_build: 600_000, ..Churn::default() };
        assert!(!Churn { in_runs: Counts([49_000; 3]), ..index }.wants_consolidation());
        let churn =
            Churn { merged_since_build: 900_000, in_runs: Counts([50_000, 50_000, 0]), ..index };
        assert!(churn.wants_consolidation() && churn.rebuild_would_pay());
        assert!(!churn.build_is_better(BUFFER_POINTS) && !churn.wants_rebuild());
        assert!(Churn { is_fragmented: true, ..churn }.wants_rebuild());
    }

    #[test]
    fn filling_builds_and_relinks_a_bounded_number_of_points_for_each() {
        for batch in [10_000, 200_000] {
            let (mut churn, mut built, mut relinked) = (Churn::default(), 0, 0);
            while churn.live < 1_000_000_000 {
                churn.in_runs.0[0] += batch;
                churn.live += batch;
                if churn.wants_consolidation() {
                    let builds = churn.build_is_better(BUFFER_POINTS);
                    (churn.linked, churn.in_runs) = (churn.live, Counts::default());
                    relinked += churn.linked;
                    if builds || churn.wants_rebuild() {
                        churn.at_build = churn.linked;
                        built += churn.linked;
                    }
                }
                assert!(built <= 3 * churn.live && churn.linked < 2 * churn.at_build);
                assert!(relinked <= (CHANGED_ONE_IN + 1) * churn.live);
            }
        }
    }
}
