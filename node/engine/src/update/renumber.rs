//! Copies the live points of some segments into new ones, which come after all that are kept.
//!
//! The points of a cell are put in locality order together, which wins back the pages that a
//! search loses to scattered neighbours.

use dvs_shared::Result;
use rayon::prelude::*;

use crate::cells::{Cells, sort_by_locality};
use crate::generation::Generation;
use crate::graph::Coded;
use crate::io::{Folder, Output};
use crate::job::JobContext;
use crate::quantize::Sketcher;
use crate::segment::{SegmentFiles, SegmentsWriter};
use crate::slot::{Slot, SlotRange, SlotSet};

/// The slots of the segments `copied` that are not `dead`, each after its cell, in slot order.
pub(super) fn members(old: &Generation, copied: &[SlotRange], dead: &SlotSet) -> Vec<(u32, Slot)> {
    let rows = copied.iter().flat_map(|slots| {
        let (first, segment) = old.layout.locate(slots.start);
        segment.codes.runs().flat_map(move |(cell, rows)| rows.map(move |row| (cell, first + row)))
    });
    rows.filter(|(_, slot)| !dead.contains(*slot)).collect()
}

/// `(cell, points)`, of members that are sorted by cell.
pub(super) fn cell_sizes<T>(members: &[(u32, T)]) -> impl Iterator<Item = (u32, u32)> {
    members.chunk_by(|a, b| a.0 == b.0).map(|members| (members[0].0, members.len() as u32))
}

/// A writer for this many of the points of `old`.
pub(super) fn segments_writer<'a>(
    folder: &Folder,
    old: &'a Generation,
    points: u32,
    job: &JobContext,
) -> SegmentsWriter<'a> {
    // Compressed payloads take about a quarter of their size.
    let extras: u64 = old.extras().map(|(_, extras)| extras.records.file.size_bytes()).sum();
    let others_bytes = (4 * old.bytes().payloads + 2 * extras) / u64::from(old.slots());
    let point_bytes = old.space().vector_bytes() as u64 + others_bytes;
    SegmentsWriter::new(folder, &old.layout.model, points, point_bytes * u64::from(points), job)
}

/// What becomes of the slots of one old segment.
enum Destination {
    /// They follow one another from this slot on.
    Kept(Slot),
    /// Each live one goes to its own slot.
    Moved(Vec<Slot>),
}

/// Old slots to new.
pub(super) struct Renumbering {
    segments: Vec<(SlotRange, Destination)>,
    /// The slot of the first point that is copied.
    pub first_copied: Slot,
    pub slots: u32,
    /// `(cell, points)` of the copied points, in their new order.
    cells: Vec<(u32, u32)>,
}

impl Renumbering {
    /// `moved` are the live [`members`] of the segments `copied`, with the cells that they go to.
    pub fn new(
        old: &Generation,
        copied: &[SlotRange],
        mut moved: Vec<(u32, Slot)>,
        sketcher: &Sketcher,
    ) -> Self {
        let (mut segments, mut kept) = (Vec::new(), 0);
        for slots in old.segments().map(|(first, segment)| segment.slots_from(first)) {
            if copied.contains(&slots) {
                segments.push((slots, Destination::Moved(vec![Slot(0); slots.len()])));
            } else {
                segments.push((slots, Destination::Kept(Slot(kept))));
                kept += slots.len() as u32;
            }
        }
        moved.par_sort_unstable();
        moved.par_chunk_by_mut(|a, b| a.0 == b.0).for_each(|members| {
            sort_by_locality(sketcher, members, |(_, slot)| old.layout.code(slot));
        });
        for (&(_, slot), new) in moved.iter().zip(kept..) {
            let index = segments.partition_point(|segment| segment.0.end <= slot);
            if let (slots, Destination::Moved(to)) = &mut segments[index] {
                to[(slot - slots.start) as usize] = Slot(new);
            }
        }
        let (slots, cells) = (kept + moved.len() as u32, cell_sizes(&moved).collect());
        Self { segments, first_copied: Slot(kept), slots, cells }
    }

    /// The new number of a slot that is live, or in a segment that is kept.
    #[inline]
    pub fn of(&self, slot: Slot) -> Slot {
        match &self.segments[self.segments.partition_point(|segment| segment.0.end <= slot)] {
            (slots, Destination::Kept(first)) => *first + (slot - slots.start),
            (slots, Destination::Moved(to)) => to[(slot - slots.start) as usize],
        }
    }

    /// The old slots, and the first new one, of each segment that is kept.
    pub fn kept(&self) -> impl Iterator<Item = (SlotRange, Slot)> {
        self.segments.iter().filter_map(|(slots, destination)| match destination {
            Destination::Kept(first) => Some((*slots, *first)),
            Destination::Moved(_) => None,
        })
    }

    /// The old slots of each segment that is copied.
    pub fn copied(&self) -> impl Iterator<Item = SlotRange> {
        self.segments.iter().filter(|it| matches!(it.1, Destination::Moved(_))).map(|it| it.0)
    }

    /// Writes the new segments, with the payloads as they were last edited. That takes the job
    /// from its start to the share `done`.
    pub fn copy_points(
        &self,
        output: &mut Output,
        (old, cells): (&Generation, &Cells),
        (job, done): (&JobContext, f32),
    ) -> Result<Vec<SegmentFiles>> {
        let points @ 1.. = self.slots - self.first_copied.0 else { return Ok(Vec::new()) };
        let mut writer = segments_writer(output.folder, old, points, job);
        for (at, slots) in self.copied().enumerate() {
            job.phase("copying live points", 0.0, done / 2.0).reached(at, self.copied().count())?;
            let (first, segment) = old.layout.locate(slots.start);
            old.for_each_in(first, segment, &old.dead, |slot, point| {
                writer.put(self.of(slot) - self.first_copied, point, old.layout.code(slot))
            })?;
        }
        let phase = job.phase("compressing vectors", done / 2.0, done);
        writer.finish(output, cells, self.cells.iter().copied(), phase)
    }
}
