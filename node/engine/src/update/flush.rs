//! Flush: the buffer becomes a run. No older file is touched.

use dvs_shared::{Point, Result};
use rayon::prelude::*;

use super::renumber::cell_sizes;
use crate::cells::sort_by_locality;
use crate::generation::{EditFiles, Generation, Layout, RunFiles, SlotList};
use crate::ids::IdWriter;
use crate::io::{FileKind, Folder, Output};
use crate::job::{JobContext, Phase};
use crate::point::PointRef;
use crate::quantize::{Sketcher, Table};
use crate::search::Seeder;
use crate::segment::{SegmentsWriter, write_payloads};
use crate::simd::CodeRows;
use crate::slot::{Slot, SlotSet, checked_slots};
use crate::yielding::yield_point;

/// What has happened to a generation's points since it was written.
pub(crate) struct Changes<'a> {
    /// Their ids are distinct, and any that the generation has too are among the deleted.
    pub added: Vec<&'a Point>,
    pub deleted: &'a SlotSet,
    /// In slot order. None is deleted.
    pub edited: Vec<(Slot, &'a Point)>,
}

/// `old` with one more run.
pub(crate) fn flush(
    folder: &Folder,
    old: &Generation,
    Changes { added, deleted, edited }: &Changes,
    job: &JobContext,
) -> Result<Generation> {
    checked_slots(u64::from(old.slots()) + u64::from(old.gaps.len()) + added.len() as u64)?;
    let (mut output, mut run) = (Output::new(folder), RunFiles::default());
    if !added.is_empty() {
        let (layout, rows) = (&old.layout, added.len() as u32);
        let (placed, bytes) = place(layout, added, job.phase("placing", 0.0, 0.5))?;
        let points =
            || placed.iter().map(|&(_, at)| PointRef::of(added[at as usize], old.space())).zip(0..);
        let size_bytes = points().map(|(point, _)| point.size_bytes()).sum();
        let mut writer = SegmentsWriter::new(folder, &layout.model, rows, size_bytes, job);
        let codes = CodeRows { bytes: &bytes, code_bytes: layout.model.code_bytes() };
        points().try_for_each(|(point, row)| {
            writer.put(row, point, codes.code(placed[row as usize].1))
        })?;
        let phase = job.phase("compressing vectors", 0.5, 0.9);
        run.segments = writer.finish(&mut output, &layout.cells, cell_sizes(&placed), phase)?;

        let mut ids: Vec<_> = points().map(|(point, row)| (point.id, Slot(row))).collect();
        ids.sort_unstable();
        let file = *run.ids.insert(output.allocate(FileKind::Ids));
        let mut writer = IdWriter::create(folder, file, rows)?;
        ids.into_iter().try_for_each(|(id, row)| writer.push(id, row))?;
        writer.finish(&SlotSet::new())?;
    }
    let stored: Vec<_> = deleted.iter().map(|slot| old.gaps.stored(slot)).collect();
    run.deletes = SlotList::write(&mut output, &stored)?;

    let stored: Vec<_> = edited.iter().map(|(slot, _)| old.gaps.stored(*slot)).collect();
    if let Some(slots) = SlotList::write(&mut output, &stored)? {
        let payloads = output.allocate(FileKind::Payloads);
        let phase = job.phase("compressing payloads", 0.9, 1.0);
        write_payloads((folder, payloads), edited.len() as u32, phase, |rows| {
            Ok(rows.iter().map(|&row| edited[row as usize].1.payload.clone()).collect())
        })?;
        run.edits = Some(EditFiles { slots, payloads });
    }
    let mut files = old.files().clone();
    files.runs.push(run);
    Generation::from_output(output, old.space(), files)
}

/// A point's cell, and its position among those that are added.
type Placed = (u32, u32);

/// The points in the order of the slots that they are to take, and the codes of `added`.
fn place(layout: &Layout, added: &[&Point], phase: Phase) -> Result<(Vec<Placed>, Vec<u8>)> {
    let (model, mut bytes, mut placed) = (&layout.model, Vec::new(), Vec::new());
    for batch in added.chunks(8192) {
        phase.reached(placed.len(), added.len())?;
        let nearest = |(seeder, table): &mut (Seeder, Table), point: &&Point| {
            yield_point();
            seeder.place(layout, PointRef::of(point, model.space).vector, table)
        };
        let found: Vec<_> =
            batch.par_iter().with_min_len(32).map_init(Default::default, nearest).collect();
        for (cell, code) in found {
            placed.push((cell, placed.len() as u32));
            bytes.extend(code);
        }
    }
    placed.sort_unstable();
    let codes = CodeRows { bytes: &bytes, code_bytes: model.code_bytes() };
    let sketcher = Sketcher::new(model.codebook());
    let cells = placed.par_chunk_by_mut(|a, b| a.0 == b.0);
    cells.for_each(|members| sort_by_locality(&sketcher, members, |(_, at)| codes.code(at)));
    Ok((placed, bytes))
}
