//! Gives new points their cells and their order.

use std::sync::Arc;

use dvs_shared::{Point, Result};
use rayon::prelude::*;

use crate::cells::{CELL_POINTS, Cells, Points, sort_by_locality};
use crate::generation::Layout;
use crate::quantize::{Sketcher, Table};
use crate::search::Seeder;
use crate::simd::CodeRows;
use crate::work::Phase;

/// Points that would take a cell past this size found new cells, so that data which drifts away
/// from the build's does not pile up in the outermost ones.
const CROWDED: usize = 4 * CELL_POINTS;

/// Fewer points than this join a cell even if it is crowded.
const LEAST_FOUNDERS: usize = CELL_POINTS / 8;

pub(super) struct Placement {
    /// The old cells, and any new ones after them.
    pub cells: Arc<Cells>,
    /// The points' rows, in slot order.
    pub order: Vec<u32>,
    /// `(cell, points)`, in slot order.
    pub runs: Vec<(u32, u32)>,
}

pub(super) fn place(
    layout: &Layout,
    sketcher: &Sketcher,
    added: &[Point],
    phase: Phase,
) -> Result<Placement> {
    let (model, code_bytes) = (&layout.model, layout.model.codebook.code_bytes());
    let (mut bytes, mut by_cell) = (Vec::new(), Vec::new());
    for batch in added.chunks(8192) {
        phase.reached(by_cell.len(), added.len())?;
        let nearest = |(seeder, table, projected): &mut (Seeder, Table, Vec<f32>),
                       point: &Point| {
            seeder.aim(layout, &model.space.widen(&point.vector), table);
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
    let (mut groups, mut founded, mut centres) = (Vec::new(), Vec::new(), Vec::new());
    for group in by_cell.chunk_by(|a, b| a.0 == b.0) {
        let (cell, mut rows) = (group[0].0, group.iter().map(|point| point.1).collect::<Vec<_>>());
        let members: usize = layout.runs(cell).iter().map(ExactSizeIterator::len).sum();
        if members + rows.len() <= CROWDED || rows.len() < LEAST_FOUNDERS {
            groups.push((cell, rows));
            continue;
        }
        let (sizes, mut rest) = (points.split(&mut rows), &rows[..]);
        for rows in sizes.into_iter().filter_map(|size| rest.split_off(..size as usize)) {
            centres.extend(points.centre(rows));
            founded.push(((layout.cells.len() + founded.len()) as u32, rows.to_vec()));
        }
    }
    let mut cells = layout.cells.clone();
    if !founded.is_empty() {
        Arc::make_mut(&mut cells).extend(&centres, &model.codebook, sketcher);
    }
    groups.append(&mut founded);
    groups
        .par_iter_mut()
        .for_each(|(_, rows)| sort_by_locality(sketcher, rows, |row| points.codes.code(row)));
    let runs = groups.iter().map(|(cell, rows)| (*cell, rows.len() as u32)).collect();
    Ok(Placement { cells, order: groups.into_iter().flat_map(|group| group.1).collect(), runs })
}
