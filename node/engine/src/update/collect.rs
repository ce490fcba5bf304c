//! GC: copies the live points of some segments into new ones, and renumbers the slots.
//!
//! It also joins the small segments that merges leave. Their points are put in locality order
//! together, which wins back the pages that a search loses to scattered neighbours.

use dvs_shared::Result;
use rayon::prelude::*;

use crate::cells::sort_by_locality;
use crate::generation::{Generation, Layout};
use crate::graph::Coded;
use crate::ids::IdWriter;
use crate::io::{FileKind, Folder, Output};
use crate::job::JobContext;
use crate::linking::{Edges, write_graph};
use crate::quantize::Sketcher;
use crate::segment::SegmentsWriter;
use crate::slot::{Slot, SlotRange, SlotSet};

/// A segment is collected once this share of its slots is dead.
const GARBAGE_RATIO: f64 = 0.15;

/// Segments below half of their full size are joined once there are more than this many.
const MAX_SMALL_SEGMENTS: usize = 4;

/// A GC that is not thorough copies about this many full segments, and leaves the rest to the next.
const MAX_SEGMENTS_COPIED: u64 = 8;

/// Whether [`collect`] would change anything. A `thorough` one leaves no garbage at all.
pub(crate) fn has_garbage(generation: &Generation, thorough: bool, job: &JobContext) -> bool {
    !victims(generation, thorough, job).is_empty()
}

/// The slots of the segments to rewrite, ascending.
fn victims(generation: &Generation, thorough: bool, job: &JobContext) -> Vec<SlotRange> {
    let full = job.full_segment_slots(generation.layout.model.space);
    let live = |slots: &SlotRange| slots.len() as u64 - generation.ids.dead.range_len(*slots);
    let garbage = |slots: &SlotRange| 1.0 - live(slots) as f64 / slots.len() as f64;
    let all = generation.layout.segments().map(|(first, segment)| segment.slots_from(first));
    let (mut chosen, mut small): (Vec<_>, Vec<_>) =
        all.partition(|slots| garbage(slots) > if thorough { 0.0 } else { GARBAGE_RATIO });
    chosen.sort_by(|a, b| garbage(b).total_cmp(&garbage(a)));
    let mut copied = 0;
    chosen.retain(|slots| {
        let fits = thorough || copied < MAX_SEGMENTS_COPIED.saturating_mul(full);
        copied += if fits { live(slots) } else { 0 };
        fits
    });

    // A small segment joins if it is at most twice what is copied anyway. So a point is copied a
    // logarithmic number of times before it rests in a full segment.
    small.retain(|slots| 2 * live(slots) < full);
    small.sort_by_key(live);
    let most_left = if thorough { 0 } else { MAX_SMALL_SEGMENTS };
    let mut joined = 0;
    for slots in &small {
        let lone = chosen.is_empty() && joined == 1;
        if small.len() - joined <= most_left && !lone && live(slots) > 2 * copied {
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

/// What becomes of the slots of one old segment.
enum Destination {
    /// They follow one another from this slot on.
    Kept(Slot),
    /// Each live one goes to its own slot.
    Moved(Vec<Slot>),
}

/// Old slots to new: first the segments that are kept, then the points that are copied.
struct Renumbering {
    segments: Vec<(SlotRange, Destination)>,
    kept_slots: u32,
    slots: u32,
    /// `(cell, points)` of the copied points, in their new order.
    runs: Vec<(u32, u32)>,
}

impl Renumbering {
    fn new(old: &Generation, victims: &[SlotRange], sketcher: &Sketcher) -> Self {
        let (mut segments, mut kept_slots, mut moved) = (Vec::new(), 0, Vec::new());
        for (first, segment) in old.layout.segments() {
            let slots = segment.slots_from(first);
            if victims.contains(&slots) {
                let all = segment
                    .codes
                    .runs()
                    .flat_map(|(cell, run)| run.map(move |row| (cell, first + row)));
                moved.extend(all.filter(|(_, slot)| !old.ids.dead.contains(*slot)));
                segments.push((slots, Destination::Moved(vec![Slot(0); segment.slots() as usize])));
            } else {
                segments.push((slots, Destination::Kept(Slot(kept_slots))));
                kept_slots += segment.slots();
            }
        }
        moved.par_sort_unstable();
        moved.par_chunk_by_mut(|a, b| a.0 == b.0).for_each(|members| {
            let mut slots: Vec<Slot> = members.iter().map(|member| member.1).collect();
            sort_by_locality(sketcher, &mut slots, |slot| old.layout.code(slot));
            members.iter_mut().zip(slots).for_each(|(member, slot)| member.1 = slot);
        });
        for (&(_, slot), new) in moved.iter().zip(kept_slots..) {
            let index = segments.partition_point(|segment| segment.0.end <= slot);
            if let (slots, Destination::Moved(to)) = &mut segments[index] {
                to[(slot - slots.start) as usize] = Slot(new);
            }
        }
        let runs =
            moved.chunk_by(|a, b| a.0 == b.0).map(|members| (members[0].0, members.len() as u32));
        Self { segments, kept_slots, slots: kept_slots + moved.len() as u32, runs: runs.collect() }
    }

    /// The new number of a slot that is live, or in a segment that is kept.
    #[inline]
    fn of(&self, slot: Slot) -> Slot {
        match &self.segments[self.segments.partition_point(|segment| segment.0.end <= slot)] {
            (slots, Destination::Kept(first)) => *first + (slot - slots.start),
            (slots, Destination::Moved(to)) => to[(slot - slots.start) as usize],
        }
    }

    /// The old slots, and the first new one, of each segment that is kept.
    fn kept(&self) -> impl Iterator<Item = (SlotRange, Slot)> {
        self.segments.iter().filter_map(|(slots, destination)| match destination {
            Destination::Kept(first) => Some((*slots, *first)),
            Destination::Moved(_) => None,
        })
    }
}

/// `old`, with the segments that have the most garbage rewritten.
pub(crate) fn collect(
    folder: &Folder,
    old: &Generation,
    thorough: bool,
    job: &JobContext,
) -> Result<Generation> {
    let (model, cells, mut output) = (&old.layout.model, &old.layout.cells, Output::new(folder));
    let (victims, sketcher) = (victims(old, thorough, job), Sketcher::new(&model.codebook));
    let new = Renumbering::new(old, &victims, &sketcher);
    let (copied, kept): (Vec<_>, Vec<_>) = old
        .layout
        .segments()
        .partition(|(first, _)| victims.iter().any(|slots| slots.start == *first));

    let mut files = old.files().clone();
    files.segments = kept.iter().map(|(_, segment)| segment.files).collect();
    let mut edges = Edges::new(folder, new.slots, model.degree);
    if let moved @ 1.. = new.slots - new.kept_slots {
        // Compressed payloads take about a quarter of their size.
        let point_bytes =
            model.space.vector_bytes() as u64 + 4 * old.bytes().payloads / u64::from(old.slots());
        let mut writer =
            SegmentsWriter::new(folder, model, moved, point_bytes * u64::from(moved), job);
        for (done, &(first, segment)) in copied.iter().enumerate() {
            job.phase("copying live points", 0.0, 0.3).reached(done, copied.len())?;
            old.for_each_in(first, segment, &SlotSet::new(), |slot, point| {
                writer.put(new.of(slot) - Slot(new.kept_slots), point)
            })?;
            old.graph.for_each(segment.slots_from(first), |slot, list| match list.is_empty() {
                true => Ok(()),
                false => {
                    edges.add_list(new.of(slot), list.iter().map(|&neighbour| new.of(neighbour)))
                }
            })?;
        }
        files.segments.extend(writer.finish(
            &mut output,
            cells,
            new.runs.iter().copied(),
            job.phase("compressing vectors", 0.3, 0.7),
        )?);
    }
    let segments = kept.iter().map(|&(_, segment)| segment.clone()).collect();
    let layout = Layout::open(
        folder,
        model.clone(),
        cells.clone(),
        segments,
        &files.segments[kept.len()..],
    )?;

    files.graph = output.allocate(FileKind::Graph);
    write_graph(
        (folder, files.graph),
        (&layout, &sketcher),
        &edges,
        job.phase("writing the graph", 0.7, 1.0),
        |bucket, lists| {
            new.kept().try_for_each(|(slots, first)| {
                let to_old =
                    |slot: Slot| slots.start + (slot.max(first) - first).min(slots.len() as u32);
                old.graph.for_each(
                    SlotRange { start: to_old(bucket.start), end: to_old(bucket.end) },
                    |slot, list| {
                        lists[(new.of(slot) - bucket.start) as usize]
                            .extend(list.iter().map(|&neighbour| new.of(neighbour)));
                        Ok(())
                    },
                )
            })
        },
    )?;

    files.ids = output.allocate(FileKind::Ids);
    let mut ids = IdWriter::create(folder, files.ids, new.slots)?;
    old.ids_from(None)
        .try_for_each(|entry| entry.and_then(|(id, slot)| ids.push(id, new.of(slot))))?;
    ids.finish(
        &new.kept()
            .flat_map(|(slots, _)| old.ids.dead.range(slots))
            .map(|slot| new.of(slot))
            .collect(),
    )?;
    Generation::from_output(output, files, layout)
}
