//! The files of a generation, as the manifest records them.

use std::ops::Range;

use super::Measurement;
use crate::io::{FileId, Format};
use crate::segment::SegmentFiles;
use crate::slot::StoredSlot;

/// What the last build or consolidation wrote, and what has come since.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct GenerationFiles {
    pub model: FileId,
    pub cells: FileId,
    /// Those that are in the graph, in slot order.
    pub segments: Vec<SegmentFiles>,
    pub graph: FileId,
    pub ids: FileId,
    pub points_at_build: u64,
    pub points_merged_since_build: u64,
    /// The edits that the last consolidation left outside their segments.
    pub edits: Option<EditFiles>,
    /// GC has removed from these the slots that the id map lists as dead.
    pub collected: Vec<Range<StoredSlot>>,
    /// GC has moved `edits` of these into their segments.
    pub folded: Vec<Range<StoredSlot>>,
    /// Oldest first. Their slots follow those of `segments`.
    pub runs: Vec<RunFiles>,
    /// Every generation whose model format 1 cannot store has one.
    pub recall: Option<Measurement>,
}

/// What one flush wrote, or a join of several. It names only slots before its own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RunFiles {
    pub segments: Vec<SegmentFiles>,
    /// Each id's row in the run, if it has segments.
    pub ids: Option<FileId>,
    /// The slots that it deletes or replaces.
    pub deletes: Option<FileId>,
    pub edits: Option<EditFiles>,
}

/// Newer payloads for some slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EditFiles {
    pub slots: FileId,
    /// In the order of `slots`.
    pub payloads: FileId,
}

impl GenerationFiles {
    pub fn ids(&self) -> Vec<FileId> {
        let of_segments =
            self.all_segments().flat_map(|it| [Some(it.codes), Some(it.vectors), it.payloads]);
        let extras = self.all_segments().filter_map(|it| it.extras);
        let of_runs = self.runs.iter().flat_map(|run| [run.ids, run.deletes]);
        let edits = self.edits.iter().chain(self.runs.iter().flat_map(|run| &run.edits));
        let own = [self.model, self.cells, self.graph, self.ids].into_iter();
        own.chain(of_segments.chain(of_runs).flatten())
            .chain(extras.flat_map(|extras| [extras.records, extras.postings]))
            .chain(edits.flat_map(|edits| [edits.slots, edits.payloads]))
            .collect()
    }

    /// The runs' too, in slot order.
    pub fn all_segments(&self) -> impl Iterator<Item = &SegmentFiles> {
        self.segments.iter().chain(self.runs.iter().flat_map(|run| &run.segments))
    }

    /// Whether all its points and payloads are in the segments of the graph, without gaps.
    pub fn is_plain(&self) -> bool {
        self.edits.is_none()
            && self.collected.is_empty()
            && self.folded.is_empty()
            && self.runs.is_empty()
    }

    /// The oldest format that can describe it.
    pub fn format(&self) -> Format {
        if self.is_plain() && self.recall.is_none() { Format::V1 } else { Format::V2 }
    }

    /// The runs that it has beyond `earlier`, if nothing else has changed since.
    pub fn runs_since(&self, earlier: &Self) -> Option<&[RunFiles]> {
        let later = self.runs.strip_prefix(&earlier.runs[..])?;
        (Self { runs: earlier.runs.clone(), ..self.clone() } == *earlier).then_some(later)
    }
}
