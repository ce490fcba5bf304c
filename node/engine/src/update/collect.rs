//! GC: writes one segment again without its garbage, or only its payloads with their edits.
//!
//! Stored slots stay as they are, so the graph, the id map, the runs and the cache all stand.

use std::sync::Arc;

use dvs_shared::Result;

use super::renumber::{cell_sizes, members, segments_writer};
use super::rewrite::Rewrite;
use crate::generation::Generation;
use crate::graph::Coded;
use crate::io::{FileKind, Folder, Output};
use crate::job::JobContext;
use crate::segment::write_payloads;
use crate::slot::{SlotRange, SlotSet};

/// A segment is written again once this share of its slots is garbage, and its payloads once this
/// share of them is edited.
pub(super) const GARBAGE_RATIO: f64 = 0.12;

pub(super) fn share(slots: &SlotSet, segment: SlotRange) -> f64 {
    slots.range_len(segment) as f64 / segment.len() as f64
}

fn least_share(thorough: bool) -> f64 {
    if thorough { 0.0 } else { GARBAGE_RATIO }
}

/// The segment that most needs [`collect`]. A `thorough` GC leaves no garbage at all.
pub(crate) fn segment_to_collect(old: &Generation, thorough: bool) -> Option<SlotRange> {
    let waste = |slots| (share(&old.garbage, slots).max(share(&old.unfolded, slots)), slots);
    let segments = old.segments().map(|(first, segment)| waste(segment.slots_from(first)));
    let worst = segments.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (worst.0 > least_share(thorough)).then_some(worst.1)
}

/// `old`, with the segment of these `slots` collected.
pub(crate) fn collect(
    folder: &Folder,
    old: &Generation,
    (slots, thorough): (SlotRange, bool),
    job: &JobContext,
) -> Result<Rewrite> {
    let (mut output, mut files) = (Output::new(folder), old.files().clone());
    let at = old.segments().take_while(|(first, _)| *first < slots.start).count();
    let stored = old.gaps.stored(slots.start)..old.gaps.stored(slots.end);
    if share(&old.garbage, slots) > least_share(thorough) {
        // Points that only a run deletes stay for now: the graph is mended from their codes.
        let (kept, mut segments) = (members(old, &[slots], &old.garbage), Vec::new());
        if !kept.is_empty() {
            let (mut writer, mut rows) = (segments_writer(folder, old, kept.len() as u32, job), 0);
            let (first, segment) = old.layout.locate(slots.start);
            old.for_each_in(first, segment, &old.garbage, |slot, point| {
                rows += 1;
                writer.put(rows - 1, point, old.layout.code(slot))
            })?;
            let phase = job.phase("compressing vectors", 0.0, 1.0);
            segments = writer.finish(&mut output, &old.layout.cells, cell_sizes(&kept), phase)?;
        }
        files.segments.splice(at..=at, segments);
        files.collected.push(stored.clone());
    } else {
        let file = *files.segments[at].payloads.insert(output.allocate(FileKind::Payloads));
        let (mut cursor, phase) =
            (old.payloads.cursor(), job.phase("compressing payloads", 0.0, 1.0));
        write_payloads((folder, file), slots.len() as u32, phase, |rows| {
            rows.iter().map(|&row| cursor.get(slots.start + row)).collect()
        })?;
    }
    match old.unfolded.range_len(slots) {
        0 => {}
        all if all == old.unfolded.len() => (files.edits, files.folded) = (None, Vec::new()),
        _ => files.folded.push(stored),
    }
    let generation = Arc::new(Generation::from_output(output, old.space(), files)?);
    Ok(Rewrite { generation, renumbering: None })
}
