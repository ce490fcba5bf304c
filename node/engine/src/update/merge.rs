//! Merge: new points become a segment, deleted ones leave the graph and the id map.

use std::sync::Arc;

use dvs_shared::{Point, Result};
use rayon::prelude::*;

use crate::cells::{CELL_POINTS, Cells, Points, sort_by_locality};
use crate::generation::{Generation, Layout, Scope};
use crate::graph::Pruner;
use crate::ids::IdWriter;
use crate::io::{FileId, FileKind, Folder, Output};
use crate::job::{JobContext, Phase};
use crate::linking::{Edges, link, write_graph};
use crate::point::PointRef;
use crate::quantize::{Sketcher, Table};
use crate::search::Seeder;
use crate::segment::SegmentsWriter;
use crate::simd::CodeRows;
use crate::slot::{Slot, SlotRange, SlotSet, checked_slots};
use crate::yielding::yield_point;

/// `old` without the slots in `deleted`, and with `added`. Their ids are distinct, and any that
/// `old` has too are among the deleted. Old slots keep their numbers. `None` if no point is left.
pub(crate) fn merge(
    folder: &Folder,
    old: &Generation,
    deleted: &SlotSet,
    added: &[Point],
    job: &JobContext,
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
        place(&old.layout, &sketcher, added, job.phase("placing", 0.0, 0.1))?;
    if cells.len() > old.layout.cells.len() {
        files.cells = output.allocate(FileKind::Cells);
        cells.write(folder, files.cells)?;
    }
    let in_order = || order.iter().map(|&row| PointRef::of(&added[row as usize])).zip(0..);
    if !added.is_empty() {
        let size_bytes = in_order().map(|(point, _)| point.size_bytes()).sum();
        let mut writer = SegmentsWriter::new(folder, model, added.len() as u32, size_bytes, job);
        in_order().try_for_each(|(point, row)| writer.put(row, point))?;
        files.segments.extend(writer.finish(
            &mut output,
            &cells,
            runs.into_iter(),
            job.phase("compressing vectors", 0.1, 0.15),
        )?);
    }
    let kept: Vec<_> = old.segments().map(|(_, segment)| segment.clone()).collect();
    let layout =
        Layout::open(folder, model.clone(), cells, kept.clone(), &files.segments[kept.len()..])?;

    let first_new = old.layout.all().end;
    let mut edges = Edges::new(folder, slots, model.degree);
    let scope = Scope { deleted: dead.clone(), allowed: None };
    link(&layout, &sketcher, &scope, first_new, &mut edges, job.phase("linking", 0.15, 0.5))?;
    let repairs = Repairs::gather(old, &sketcher, deleted, &dead, job.memory_bytes / 4)?;
    files.graph = output.allocate(FileKind::Graph);
    write_graph(
        (folder, files.graph),
        (&layout, &sketcher),
        &edges,
        job.phase("writing the graph", 0.5, 1.0),
        |bucket, lists| {
            old.graph.for_each(
                SlotRange { end: bucket.end.min(first_new), ..bucket },
                |slot, list| {
                    lists[(slot - bucket.start) as usize]
                        .extend(list.iter().filter(|_| !deleted.contains(slot)));
                    Ok(())
                },
            )?;
            repairs.apply(bucket, lists);
            Ok(())
        },
    )?;

    files.ids = output.allocate(FileKind::Ids);
    let new_ids = in_order().map(|(point, row)| (point.id, first_new + row));
    write_ids((folder, files.ids), old, new_ids.collect(), slots, &dead)?;
    Generation::from_output(output, files, layout).map(Some)
}

fn write_ids(
    (folder, file): (&Folder, FileId),
    old: &Generation,
    mut added: Vec<(dvs_shared::PointId, Slot)>,
    slots: u32,
    dead: &SlotSet,
) -> Result<()> {
    added.sort_unstable();
    let (mut writer, mut added) =
        (IdWriter::create(folder, file, slots)?, added.into_iter().peekable());
    for entry in old.ids_from(None) {
        let (id, slot) = entry?;
        while let Some((id, slot)) = added.next_if(|next| next.0 < id) {
            writer.push(id, slot)?;
        }
        if !dead.contains(slot) {
            writer.push(id, slot)?;
        }
    }
    added.try_for_each(|(id, slot)| writer.push(id, slot))?;
    writer.finish(dead)
}

/// Points that would take a cell past this size make new cells, so that data which drifts away
/// from the build's does not pile up in the outermost ones.
const MAX_CELL_POINTS: usize = 4 * CELL_POINTS;

/// Fewer points than this join a cell even if it is crowded.
const MIN_NEW_CELL_POINTS: usize = CELL_POINTS / 8;

struct Placement {
    /// The old cells, and any new ones after them.
    pub cells: Arc<Cells>,
    /// The points' rows, in slot order.
    pub order: Vec<u32>,
    /// `(cell, points)`, in slot order.
    pub runs: Vec<(u32, u32)>,
}

/// Gives new points their cells and their order.
fn place(layout: &Layout, sketcher: &Sketcher, added: &[Point], phase: Phase) -> Result<Placement> {
    let (model, code_bytes) = (&layout.model, layout.model.codebook.code_bytes());
    let (mut bytes, mut by_cell) = (Vec::new(), Vec::new());
    for batch in added.chunks(8192) {
        phase.reached(by_cell.len(), added.len())?;
        let nearest = |(seeder, table, projected): &mut (Seeder, Table, Vec<f32>),
                       point: &Point| {
            seeder.set_query(layout, &model.space.widen(&point.vector), table);
            (seeder.nearest_cell(layout, table), model.encode(&point.vector, projected).0)
        };
        for (cell, code) in batch
            .par_iter()
            .with_min_len(32)
            .map_init(Default::default, nearest)
            .collect::<Vec<_>>()
        {
            by_cell.push((cell, by_cell.len() as u32));
            bytes.extend(code);
        }
    }
    by_cell.sort_unstable();

    let points = Points {
        codes: CodeRows { bytes: &bytes, code_bytes },
        codebook: &model.codebook,
        sketcher,
    };
    let (mut groups, mut new_cells, mut centres) = (Vec::new(), Vec::new(), Vec::new());
    for group in by_cell.chunk_by(|a, b| a.0 == b.0) {
        let (cell, mut rows) = (group[0].0, group.iter().map(|point| point.1).collect::<Vec<_>>());
        let members: usize = layout.runs(cell).iter().map(|run| run.len()).sum();
        if members + rows.len() <= MAX_CELL_POINTS || rows.len() < MIN_NEW_CELL_POINTS {
            groups.push((cell, rows));
            continue;
        }
        let (sizes, mut rest) = (points.split(&mut rows), &rows[..]);
        for rows in sizes.into_iter().filter_map(|size| rest.split_off(..size as usize)) {
            centres.extend(points.centre(rows));
            new_cells.push(((layout.cells.len() + new_cells.len()) as u32, rows.to_vec()));
        }
    }
    let mut cells = layout.cells.clone();
    if !new_cells.is_empty() {
        Arc::make_mut(&mut cells).extend(&centres, &model.codebook, sketcher);
    }
    groups.append(&mut new_cells);
    groups
        .par_iter_mut()
        .for_each(|(_, rows)| sort_by_locality(sketcher, rows, |row| points.codes.code(row)));
    let runs = groups.iter().map(|(cell, rows)| (*cell, rows.len() as u32)).collect();
    Ok(Placement { cells, order: groups.into_iter().flat_map(|group| group.1).collect(), runs })
}

const SUBSTITUTES: usize = 7;
const NO_SUBSTITUTE: Slot = Slot(u32::MAX);

/// Deleted slots this close together are fetched in one run of pages.
const NEAR_SLOTS: u32 = 1024;

/// Mends the graph around deleted points. Each edge to one is replaced by an edge to whichever of
/// its closest neighbours is nearest, so no list grows and none needs pruning.
struct Repairs<'a> {
    layout: &'a Layout,
    sketcher: &'a Sketcher,
    deleted: &'a SlotSet,
    /// Deleted slots, ascending, each with its closest live neighbours.
    substitutes: Vec<(Slot, [Slot; SUBSTITUTES])>,
}

impl<'a> Repairs<'a> {
    /// `dead` includes `deleted`. Deleted slots beyond what `memory_bytes` holds get no substitutes: their
    /// edges just go, and their neighbours stay reachable through the cells.
    pub fn gather(
        old: &'a Generation,
        sketcher: &'a Sketcher,
        deleted: &'a SlotSet,
        dead: &SlotSet,
        memory_bytes: u64,
    ) -> Result<Self> {
        let most = usize::try_from(memory_bytes).unwrap_or(usize::MAX) / (4 * SUBSTITUTES + 8);
        let slots: Vec<Slot> = deleted.iter().take(most).collect();
        let (mut substitutes, mut pruner, mut live) =
            (Vec::with_capacity(slots.len()), Pruner::default(), Vec::new());
        for run in slots.chunk_by(|&a, &b| b - a < NEAR_SLOTS) {
            old.graph.for_each(
                SlotRange { start: run[0], end: run[run.len() - 1] + 1 },
                |slot, list| {
                    if deleted.contains(slot) {
                        live.clear();
                        live.extend(list.iter().filter(|&&neighbour| !dead.contains(neighbour)));
                        pruner.keep_nearest(sketcher, &old.layout, slot, &mut live, SUBSTITUTES);
                        substitutes.push((
                            slot,
                            std::array::from_fn(|i| live.get(i).copied().unwrap_or(NO_SUBSTITUTE)),
                        ));
                    }
                    Ok(())
                },
            )?;
        }
        Ok(Self { layout: &old.layout, sketcher, deleted, substitutes })
    }

    /// Takes the deleted slots out of the lists of `slots`.
    pub fn apply(&self, slots: SlotRange, lists: &mut [Vec<Slot>]) {
        if self.deleted.is_empty() {
            return;
        }
        let numbered = lists.par_iter_mut().zip(slots.par_iter()).with_min_len(256);
        numbered.for_each_init(
            <(Pruner<Slot>, Vec<Slot>)>::default,
            |(pruner, offered), (list, slot)| {
                yield_point();
                let mut lost = 0;
                offered.clear();
                list.retain(|neighbour| {
                    let is_deleted = self.deleted.contains(*neighbour);
                    if is_deleted {
                        lost += 1;
                        let found = self
                            .substitutes
                            .binary_search_by_key(neighbour, |substitutes| substitutes.0);
                        offered.extend(found.iter().flat_map(|&at| self.substitutes[at].1));
                    }
                    !is_deleted
                });
                offered.sort_unstable();
                offered.dedup();
                offered.retain(|substitute| {
                    *substitute != NO_SUBSTITUTE && list.binary_search(substitute).is_err()
                });
                if !offered.is_empty() {
                    pruner.keep_nearest(self.sketcher, self.layout, slot, offered, lost);
                    list.append(offered);
                }
            },
        );
    }
}
