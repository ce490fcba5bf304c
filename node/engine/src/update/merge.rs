//! Merge: new points become a segment, deleted ones leave the graph and the id map.

use std::sync::Arc;

use dvs_shared::{Point, Result};
use roaring::RoaringBitmap;

use super::place::{Placement, place};
use super::repair::Repairs;
use crate::generation::{Generation, Layout, Scope, Slot};
use crate::ids::IdWriter;
use crate::io::{FileId, FileKind, Folder, Output};
use crate::linking::{Edges, link, write_graph};
use crate::point::PointRef;
use crate::quantize::Sketcher;
use crate::segment::SegmentsWriter;
use crate::slot::checked_slots;
use crate::work::Work;

/// `old` without the slots in `deleted`, and with `added`. Their ids are distinct, and any that
/// `old` has too are among the deleted. Old slots keep their numbers. `None` if no point is left.
pub(crate) fn merge(
    folder: &Folder,
    old: &Generation,
    deleted: &RoaringBitmap,
    added: &[Point],
    work: &Work,
) -> Result<Option<Generation>> {
    let dead = Arc::new(deleted | &old.ids.dead);
    let slots = checked_slots(u64::from(old.slots()) + added.len() as u64)?;
    if dead.len() == u64::from(slots) {
        return Ok(None);
    }
    let (model, mut output) = (&old.layout.model, Output::new(folder));
    let (sketcher, mut files) = (Sketcher::new(&model.codebook), old.files().clone());
    files.points_merged_since_build += added.len() as u64;

    let Placement { cells, order, runs } =
        place(&old.layout, &sketcher, added, work.phase("placing", 0.0, 0.1))?;
    if cells.len() > old.layout.cells.len() {
        files.cells = output.allocate(FileKind::Cells);
        cells.write(folder, files.cells)?;
    }
    let in_order = || order.iter().map(|&row| PointRef::of(&added[row as usize])).zip(0..);
    if !added.is_empty() {
        let size_bytes = in_order().map(|(point, _)| point.size_bytes()).sum();
        let mut writer = SegmentsWriter::new(folder, model, added.len() as u32, size_bytes, work);
        in_order().try_for_each(|(point, slot)| writer.put(slot, point))?;
        files.segments.extend(writer.finish(
            &mut output,
            &cells,
            runs.into_iter(),
            work.phase("compressing vectors", 0.1, 0.15),
        )?);
    }
    let kept: Vec<_> = old.segments().map(|(_, segment)| segment.clone()).collect();
    let layout =
        Layout::open(folder, model.clone(), cells, kept.clone(), &files.segments[kept.len()..])?;

    let mut edges = Edges::new(folder, slots, model.degree);
    let scope = Scope { deleted: dead.clone(), allowed: None };
    link(&layout, &sketcher, &scope, old.slots(), &mut edges, work.phase("linking", 0.15, 0.5))?;
    let repairs = Repairs::gather(old, &sketcher, deleted, &dead, work.memory_bytes / 4)?;
    files.graph = output.allocate(FileKind::Graph);
    write_graph(
        (folder, files.graph),
        (&layout, &sketcher),
        &edges,
        work.phase("writing the graph", 0.5, 1.0),
        |bucket, lists| {
            old.graph.for_each(bucket.start..bucket.end.min(old.slots()), |slot, list| {
                lists[(slot - bucket.start) as usize]
                    .extend(list.iter().filter(|_| !deleted.contains(slot)));
                Ok(())
            })?;
            repairs.apply(bucket, lists);
            Ok(())
        },
    )?;

    files.ids = output.allocate(FileKind::Ids);
    let new_ids = in_order().map(|(point, slot)| (point.id, Slot(old.slots() + slot)));
    write_ids((folder, files.ids), old, new_ids.collect(), slots, &dead)?;
    Generation::from_output(output, files, layout).map(Some)
}

fn write_ids(
    (folder, file): (&Folder, FileId),
    old: &Generation,
    mut added: Vec<(dvs_shared::PointId, Slot)>,
    slots: u32,
    dead: &RoaringBitmap,
) -> Result<()> {
    added.sort_unstable();
    let (mut writer, mut added) =
        (IdWriter::create(folder, file, slots)?, added.into_iter().peekable());
    for entry in old.ids_from(None) {
        let (id, slot) = entry?;
        while let Some((id, slot)) = added.next_if(|next| next.0 < id) {
            writer.push(id, slot)?;
        }
        if !dead.contains(slot.0) {
            writer.push(id, slot)?;
        }
    }
    added.try_for_each(|(id, slot)| writer.push(id, slot))?;
    writer.finish(dead)
}
