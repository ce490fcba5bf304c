//! Finds the neighbours of new points.
//!
//! Vamana finds a point's candidates by walking the graph so far, which needs that graph in RAM.
//! Here they come from scanning the codes of the nearest cells, as a search begins. So each point is
//! linked on its own, in any order, with only the codes in RAM.

use dvs_shared::Result;
use rayon::prelude::*;

use super::{Edges, Pruner};
use crate::generation::{Layout, Scope};
use crate::pool::Pool;
use crate::quantize::{Sketcher, Table};
use crate::search::{Admitted, Seeder};
use crate::tune::tune;
use crate::work::Phase;

const BATCH_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Scratch {
    seeder: Seeder,
    table: Table,
    pool: Pool,
    pruner: Pruner,
}

/// Links every point from slot `first` on, where a segment starts, with the points in `scope`.
pub(crate) fn link(
    layout: &Layout,
    sketcher: &Sketcher,
    scope: &Scope,
    first: u32,
    edges: &mut Edges,
    phase: Phase,
) -> Result<()> {
    let (space, degree) = (layout.model.space, layout.model.degree);
    let (admitted, candidates) = (
        Admitted::new(layout, scope, None),
        (tune!("T_LINK_POOL", 3) * degree as f32) as usize + 1,
    );
    let cells = tune!("T_LINK_CELLS", 48) as usize;
    let neighbours = |scratch: &mut Scratch, (slot, stored): (u32, &[u8])| {
        let Scratch { seeder, table, pool, pruner } = scratch;
        seeder.aim(layout, &space.widen(stored), table);
        seeder.seed(admitted, cells, candidates, table, pool);
        let mut list = pool.entries().iter().map(|entry| entry.label()).collect();
        pruner.prune(sketcher, layout, slot, &mut list, degree);
        list
    };
    let (mut next, mut batch) = (first, Vec::new());
    let batch_bytes = BATCH_BYTES.min(8192 * space.vector_bytes()).max(256 * space.vector_bytes());
    layout.for_each_vector(first, |slot, _, stored| {
        batch.extend(stored);
        if batch.len() < batch_bytes && slot + 1 < layout.slots() {
            return Ok(());
        }
        let points = (next..slot + 1).into_par_iter().zip(batch.par_chunks(space.vector_bytes()));
        let lists: Vec<Vec<u32>> =
            points.with_min_len(32).map_init(Scratch::default, neighbours).collect();
        for (slot, list) in (next..).zip(lists) {
            list.iter().try_for_each(|&neighbour| edges.offer(neighbour, slot))?;
            edges.add_list(slot, list)?;
        }
        batch.clear();
        next = slot + 1;
        phase.reached((next - first) as usize, (layout.slots() - first) as usize)
    })
}
