//! The thresholds at which a partition is merged, collected and rebuilt.

use std::fmt;

use super::{Partition, View};
use crate::update;

/// Fewer changed points than this are not worth a merge, however small the index.
const LEAST_CHANGES: u64 = 10_000;

/// A merge rewrites the whole graph, so it waits until one point in this many has changed.
const CHANGED_ONE_IN: u64 = 16;

/// Once writes pause, this many buffered points are worth a merge, as they slow every search...
const LEAST_LEFTOVERS: u64 = 256;

/// ...unless the index is more than this many times as large.
const LEFTOVERS_ONE_IN: u64 = 4096;

/// The kinds of upkeep.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MaintenanceTask {
    Merge,
    Gc,
    Rebuild,
}

impl MaintenanceTask {
    /// In the order in which to try them.
    pub const ALL: [Self; 3] = [Self::Merge, Self::Gc, Self::Rebuild];
}

impl fmt::Display for MaintenanceTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Merge => "merge",
            Self::Gc => "garbage collection",
            Self::Rebuild => "build",
        })
    }
}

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
        self.buffered + self.deleted >= LEAST_CHANGES.max(self.indexed / CHANGED_ONE_IN)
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
        self.indexed >= LEAST_CHANGES.max(self.at_build * 2)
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
        indexed > 0 && buffered >= LEAST_LEFTOVERS.max(indexed / LEFTOVERS_ONE_IN)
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
