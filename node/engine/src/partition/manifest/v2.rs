//! The manifest of format 2: that of format 1, and then what has changed since the graph was
//! written, and the payload indexes. The encoding and its rules are those of [`v1`].
//!
//! A file is named by its number alone, since its field says what kind it is.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::v1;
use crate::generation::{Curve, EditFiles, Measurement, RunFiles};
use crate::io::{FileId, FileKind, Format};
use crate::slot::StoredSlot;

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    base: v1::Manifest,
    edits: Option<Edits>,
    collected: Vec<(u32, u32)>,
    folded: Vec<(u32, u32)>,
    runs: Vec<Run>,
    /// Files of payloads, each with its index.
    indexes: Vec<(u64, u64)>,
    recall: Option<Recall>,
}

#[derive(Serialize, Deserialize)]
struct Recall {
    /// For 10 and for 100 hits: list sizes, each with the neighbours of 10,000 that it missed.
    curves: [Vec<(u32, u16)>; 2],
    points_merged: u64,
    untypical: u64,
    list_at_build: u32,
    untypical_at_build: u64,
}

#[derive(Serialize, Deserialize)]
struct Run {
    segments: Vec<v1::Segment>,
    ids: Option<u64>,
    deletes: Option<u64>,
    edits: Option<Edits>,
}

#[derive(Serialize, Deserialize)]
struct Edits {
    slots: u64,
    payloads: u64,
}

impl From<&super::Manifest> for Manifest {
    fn from(live: &super::Manifest) -> Self {
        let ranges =
            |ranges: &[Range<StoredSlot>]| ranges.iter().map(|it| (it.start.0, it.end.0)).collect();
        let files = live.generation.as_ref();
        Self {
            base: live.to_v1(),
            edits: files.and_then(|files| files.edits).map(Into::into),
            collected: files.map_or(Vec::new(), |files| ranges(&files.collected)),
            folded: files.map_or(Vec::new(), |files| ranges(&files.folded)),
            runs: files.iter().flat_map(|files| &files.runs).map(Into::into).collect(),
            indexes: live.indexes.iter().map(|(of, index)| (of.number, index.number)).collect(),
            recall: files.and_then(|files| files.recall.clone()).map(Into::into),
        }
    }
}

impl From<Manifest> for super::Manifest {
    fn from(Manifest { base, edits, collected, folded, runs, indexes, recall }: Manifest) -> Self {
        let ranges = |ranges: Vec<(u32, u32)>| {
            ranges.into_iter().map(|(start, end)| StoredSlot(start)..StoredSlot(end)).collect()
        };
        let pair =
            |(of, index)| (file(FileKind::Payloads)(of), file(FileKind::PayloadIndex)(index));
        let indexes = indexes.into_iter().map(pair).collect();
        let mut live = Self { format: Format::V2, indexes, ..Self::from_v1(base) };
        if let Some(files) = &mut live.generation {
            (files.collected, files.folded) = (ranges(collected), ranges(folded));
            (files.edits, files.recall) = (edits.map(Into::into), recall.map(Into::into));
            files.runs = runs.into_iter().map(Into::into).collect();
        }
        live
    }
}

fn file(kind: FileKind) -> impl Fn(u64) -> FileId {
    move |number| FileId { number, kind }
}

impl From<&RunFiles> for Run {
    fn from(RunFiles { segments, ids, deletes, edits }: &RunFiles) -> Self {
        Self {
            segments: segments.iter().map(|&segment| segment.into()).collect(),
            ids: ids.map(|id| id.number),
            deletes: deletes.map(|id| id.number),
            edits: edits.map(Into::into),
        }
    }
}

impl From<Run> for RunFiles {
    fn from(Run { segments, ids, deletes, edits }: Run) -> Self {
        Self {
            segments: segments.into_iter().map(Into::into).collect(),
            ids: ids.map(file(FileKind::Ids)),
            deletes: deletes.map(file(FileKind::Slots)),
            edits: edits.map(Into::into),
        }
    }
}

impl From<EditFiles> for Edits {
    fn from(EditFiles { slots, payloads }: EditFiles) -> Self {
        Self { slots: slots.number, payloads: payloads.number }
    }
}

impl From<Edits> for EditFiles {
    fn from(Edits { slots, payloads }: Edits) -> Self {
        Self { slots: file(FileKind::Slots)(slots), payloads: file(FileKind::Payloads)(payloads) }
    }
}

impl From<Measurement> for Recall {
    fn from(live: Measurement) -> Self {
        let Measurement { curves, points_merged, untypical, list_at_build, untypical_at_build } =
            live;
        let curves = curves.map(|curve| curve.0);
        Self { curves, points_merged, untypical, list_at_build, untypical_at_build }
    }
}

impl From<Recall> for Measurement {
    fn from(stored: Recall) -> Self {
        let Recall { curves, points_merged, untypical, list_at_build, untypical_at_build } = stored;
        Self {
            curves: curves.map(Curve),
            points_merged,
            untypical,
            list_at_build,
            untypical_at_build,
        }
    }
}
