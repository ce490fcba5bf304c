//! Consolidation: the runs' points are linked into the graph, and the deleted ones leave it.
//!
//! It writes the whole graph and id map, so it alone can renumber slots. It uses that to join the
//! runs with the small segments that earlier consolidations left.

use std::sync::Arc;

use dvs_shared::Result;
use rayon::prelude::*;

use super::collect::{GARBAGE_RATIO, share};
use super::renumber::{Renumbering, members};
use super::repair::Repairs;
use super::rewrite::{Rewrite, copy_edits};
use crate::cells::{CELL_POINTS, Cells, Points};
use crate::generation::{Generation, Layout};
use crate::graph::Coded;
use crate::ids::IdWriter;
use crate::io::{FileId, FileKind, Folder, Output};
use crate::job::JobContext;
use crate::linking::{Edges, link, write_graph};
use crate::quantize::Sketcher;
use crate::search::{is_worth_measuring, measure_recall};
use crate::simd::CodeRows;
use crate::slot::{Slot, SlotRange, SlotSet, StoredSlot};
use crate::yielding::yield_point;

/// Segments below half of their full size are joined once there are more than this many.
const MAX_SMALL_SEGMENTS: usize = 4;

/// Beside the runs, about this many full segments' worth is copied. The rest waits for the next.
const MAX_SEGMENTS_COPIED: u64 = 8;

/// Which of the graph's segments a consolidation copies along with the runs.
#[derive(Clone, Copy)]
pub(crate) struct Compaction {
    /// Also those of full size that have garbage, which are otherwise left to GC.
    pub collects: bool,
    /// All that are small, and all that have any garbage.
    pub thorough: bool,
    /// All that have edits, so that format 1 can describe the outcome.
    pub folds: bool,
    /// Whether recall is measured if that is due. Format 1 cannot store it.
    pub measures: bool,
}

impl Compaction {
    pub const ORDINARY: Self =
        Self { collects: false, thorough: false, folds: false, measures: false };
}

/// Whether a consolidation would copy anything but the runs.
pub(crate) fn has_segments_to_compact(old: &Generation, how: Compaction, job: &JobContext) -> bool {
    segments_to_copy(old, how, job).iter().any(|slots| slots.start < old.linked)
}

fn segments_to_copy(old: &Generation, how: Compaction, job: &JobContext) -> Vec<SlotRange> {
    let full = job.full_segment_slots(old.space());
    let live = |slots: &SlotRange| slots.len() as u64 - old.dead.range_len(*slots);
    let garbage = |slots: &SlotRange| share(&old.dead, *slots);
    let all = old.segments().map(|(first, segment)| segment.slots_from(first));
    let (mut chosen, linked): (Vec<_>, Vec<_>) = all.partition(|slots| {
        slots.start >= old.linked || (how.folds && old.payloads.edited.range_len(*slots) > 0)
    });
    let (mut wasteful, mut small): (Vec<_>, Vec<_>) = linked.into_iter().partition(|slots| {
        (how.collects || 2 * (slots.len() as u64) < full)
            && garbage(slots) > if how.thorough { 0.0 } else { GARBAGE_RATIO }
    });
    let mut copied: u64 = chosen.iter().map(live).sum();
    let most = if how.thorough {
        u64::MAX
    } else {
        copied + MAX_SEGMENTS_COPIED.saturating_mul(full).min(1 << 32)
    };
    wasteful.sort_by(|a, b| garbage(b).total_cmp(&garbage(a)));
    for slots in wasteful {
        if copied < most {
            copied += live(&slots);
            chosen.push(slots);
        }
    }

    // A small segment joins if it is at most twice what is copied anyway. So a point is copied a
    // logarithmic number of times before it rests in a full segment.
    small.retain(|slots| 2 * (slots.len() as u64) < full);
    small.sort_by_key(live);
    let most_left = if how.thorough { 0 } else { MAX_SMALL_SEGMENTS };
    let mut joined = 0;
    for slots in &small {
        let lone = chosen.is_empty() && joined == 1;
        if copied >= most
            || (small.len() - joined <= most_left && !lone && live(slots) > 2 * copied)
        {
            break;
        }
        (joined, copied) = (joined + 1, copied + live(slots));
    }
    if !chosen.is_empty() || joined > 1 {
        chosen.extend(small.drain(..joined));
    }
    chosen.sort_by_key(|slots| slots.start);
    chosen
}

/// `old`, which has points, without runs.
pub(crate) fn consolidate(
    folder: &Folder,
    old: &Generation,
    how: Compaction,
    job: &JobContext,
) -> Result<Rewrite> {
    let (mut output, mut files) = (Output::new(folder), old.files().clone());
    let copied = segments_to_copy(old, how, job);
    let edited =
        copied.iter().fold(&old.payloads.edited - &old.dead, |left, slots| left - &(*slots).into());
    let edits_phase = job.phase("copying payloads", 0.9, 0.95);
    (files.runs, files.folded) = Default::default();
    if copied.is_empty() && old.dead == old.garbage && !how.folds {
        // Only payloads have changed, so the graph stands.
        files.edits =
            copy_edits(&mut output, (old, &edited), |slot| old.gaps.stored(slot), edits_phase)?;
        let generation = Arc::new(Generation::from_output(output, old.space(), files)?);
        return Ok(Rewrite { generation, renumbering: None });
    }

    // 1. Copy the points, into new cells where the old ones are crowded.
    let sketcher = Sketcher::new(old.layout.model.codebook());
    let mut moved = members(old, &copied, &old.dead);
    let grown = split_crowded_cells(old, &sketcher, &mut moved);
    if let Some(cells) = &grown {
        files.cells = output.allocate(FileKind::Cells);
        cells.write(folder, files.cells)?;
    }
    let new = Renumbering::new(old, &copied, moved, &sketcher);
    let is_kept = |(first, _): &(Slot, _)| !copied.iter().any(|slots| slots.start == *first);
    let starts = old.segments().map(|(first, _)| first);
    files.segments =
        starts.zip(old.files().all_segments()).filter(is_kept).map(|it| *it.1).collect();
    let cells = grown.as_ref().unwrap_or(&old.layout.cells);
    files.segments.extend(new.copy_points(&mut output, (old, cells), (job, 0.15))?);
    drop(grown);
    let layout = Layout::open(folder, old.space(), [files.model, files.cells], &files.segments)?;

    // 2. Write the graph and the id map.
    let dead = new.kept().flat_map(|(slots, _)| old.dead.range(slots));
    let dead: SlotSet = dead.map(|slot| new.of(slot)).collect();
    files.graph = output.allocate(FileKind::Graph);
    files.points_merged_since_build +=
        relink((folder, files.graph), (old, &layout), &new, (&dead, &sketcher), job)?;
    files.ids = output.allocate(FileKind::Ids);
    let mut ids = IdWriter::create(folder, files.ids, new.slots)?;
    old.ids_from(None)
        .try_for_each(|entry| entry.and_then(|(id, slot)| ids.push(id, new.of(slot))))?;
    ids.finish(&dead)?;

    // 3. The edits of the segments that stay wait for GC.
    files.edits =
        copy_edits(&mut output, (old, &edited), |slot| StoredSlot(new.of(slot).0), edits_phase)?;
    files.collected.clear();

    // 4. Measure the recall again, once enough has changed.
    let mut generation = Generation::open(folder, old.space(), files.clone())?;
    if how.measures && is_worth_measuring(generation.points()) && generation.has_stale_recall() {
        let phase = job.phase("measuring recall", 0.95, 1.0);
        let measured = measure_recall((folder, old.space()), &files, phase)?;
        files.recall = Some(measured.following(files.recall.as_ref()));
        generation = Generation::open(folder, old.space(), files)?;
    }
    output.keep()?;
    let generation = Arc::new(generation);
    Ok(Rewrite { generation, renumbering: Some(new) })
}

/// Lists that are mended at a time, of the segments that are copied.
const BATCH_SLOTS: u32 = 1 << 14;

/// Writes the graph of `layout`, and counts the points that are new in it.
fn relink(
    (folder, file): (&Folder, FileId),
    (old, layout): (&Generation, &Layout),
    new: &Renumbering,
    (dead, sketcher): (&SlotSet, &Sketcher),
    job: &JobContext,
) -> Result<u64> {
    let in_runs = SlotRange { start: old.linked, ..old.layout.all() };
    let deleted = &old.dead - &old.garbage - &in_runs.into();
    let repairs = Repairs::gather(old, sketcher, &deleted, job.memory_bytes / 4)?;
    let read_lists = |slots: SlotRange, lists: &mut [Vec<Slot>]| {
        repairs.read_lists(slots, lists)?;
        lists.par_iter_mut().with_min_len(256).for_each(|list| {
            yield_point();
            list.iter_mut().for_each(|neighbour| *neighbour = new.of(*neighbour));
        });
        Ok(())
    };

    // The lists that move come first, so that a hub has its own before it is offered more.
    let mut edges = Edges::new(folder, new.slots, layout.model.degree, job);
    for slots in new.copied().filter(|slots| slots.start < old.linked) {
        for start in slots.numbers().step_by(BATCH_SLOTS as usize).map(Slot) {
            let batch = SlotRange { start, end: slots.end.min(start + BATCH_SLOTS) };
            let mut lists = vec![Vec::new(); batch.len()];
            read_lists(batch, &mut lists)?;
            for (slot, list) in batch.iter().zip(&mut lists).filter(|it| !it.1.is_empty()) {
                edges.add_list(new.of(slot), list)?;
            }
        }
    }
    let added: SlotSet =
        in_runs.iter().filter(|it| !old.dead.contains(*it)).map(|it| new.of(it)).collect();
    link(layout, sketcher, dead, &added, &mut edges, job.phase("linking", 0.15, 0.5))?;

    let phase = job.phase("writing the graph", 0.5, 0.9);
    write_graph((folder, file), (layout, sketcher), &edges, phase, |bucket, lists| {
        new.kept().try_for_each(|(slots, first)| {
            let (start, end) =
                (first.max(bucket.start), bucket.end.min(first + slots.len() as u32));
            if start >= end {
                return Ok(());
            }
            let rows = SlotRange { start, end }.rows_from(first);
            let lists = &mut lists[(start - bucket.start) as usize..(end - bucket.start) as usize];
            read_lists(SlotRange::of_rows(slots.start, rows), lists)
        })
    })?;
    Ok(added.len())
}

/// Points that would take a cell past this size make new cells, so that data which drifts away
/// from the build's does not pile up in the outermost ones.
const MAX_CELL_POINTS: usize = 4 * CELL_POINTS;

/// Fewer points than this join a cell even if it is crowded.
const MIN_NEW_CELL_POINTS: usize = CELL_POINTS / 8;

/// Gives the runs' points among `moved` new cells where theirs are crowded. Answers all cells, if
/// there are new ones.
fn split_crowded_cells(
    old: &Generation,
    sketcher: &Sketcher,
    moved: &mut [(u32, Slot)],
) -> Option<Cells> {
    let (layout, codebook) = (&old.layout, old.layout.model.codebook());
    let first_new = moved.partition_point(|(_, slot)| *slot < old.linked);
    let (added, mut centres) = (&mut moved[first_new..], Vec::new());
    let (mut frames, mut cell) = (Vec::new(), layout.cells.len() as u32);
    added.par_sort_unstable_by_key(|&(cell, slot)| (layout.cells.frame(cell), cell, slot));
    for members in added.chunk_by_mut(|a, b| a.0 == b.0) {
        let live = |slots: &SlotRange| slots.len() - old.dead.range_len(*slots) as usize;
        if members.len() < MIN_NEW_CELL_POINTS
            || layout.runs(members[0].0).iter().map(live).sum::<usize>() <= MAX_CELL_POINTS
        {
            continue;
        }
        let bytes: Vec<u8> =
            members.iter().flat_map(|(_, slot)| layout.code(*slot)).copied().collect();
        let codes = CodeRows { bytes: &bytes, code_bytes: codebook.code_bytes() };
        let (points, mut rows) =
            (Points { codes, codebook, sketcher }, (0..members.len() as u32).collect::<Vec<_>>());
        let (sizes, mut rest) = (points.split(&mut rows), &rows[..]);
        let frame = layout.cells.frame(members[0].0);
        for rows in sizes.into_iter().filter_map(|size| rest.split_off(..size as usize)) {
            rows.iter().for_each(|&row| members[row as usize].0 = cell);
            centres.extend(points.centre(rows));
            frames.push(frame);
            cell += 1;
        }
    }
    (!centres.is_empty()).then(|| {
        let (mut cells, mut rest) = (Cells::clone(&layout.cells), &centres[..]);
        for same in frames.chunk_by(|a, b| a == b) {
            let centres = rest.split_off(..same.len() * codebook.code_bytes()).unwrap_or_default();
            cells.extend(same[0], centres, codebook, sketcher);
        }
        cells
    })
}
