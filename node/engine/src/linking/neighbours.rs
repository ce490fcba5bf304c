//! Finds the neighbours of new points.
//!
//! Vamana finds a point's candidates by walking the graph so far, which needs that graph in RAM.
//! Here they come from scanning the codes of the nearest cells, as a search begins. So each point is
//! linked on its own, in any order, with only the codes in RAM. No edge leaves a frame.

use dvs_shared::Result;
use rayon::prelude::*;

use super::Edges;
use crate::generation::{Batch, Layout};
use crate::graph::{Coded, Pruner};
use crate::job::Phase;
use crate::pool::Pool;
use crate::quantize::{Sketcher, Table};
use crate::search::{Seeder, SlotFilter};
use crate::slot::{Slot, SlotRange, SlotSet};

/// This many points of one cell share the search for the cells around them.
const WORTH_A_SHORTLIST: u64 = 24;

/// The numbers of cells that linking may scan for each point. The last is only a yardstick.
const CELL_STEPS: [usize; 7] = [16, 24, 40, 64, 100, 160, 640];

/// The share of a point's nearest that its candidates should hold.
const WANTED_RECALL: f32 = 0.9;
const PROBES: u64 = 200;

#[derive(Default)]
struct Scratch {
    seeder: Seeder,
    table: Table,
    pool: Pool,
    pruner: Pruner<Slot>,
}

/// Links the `new` points with all that are not `dead`.
pub(crate) fn link(
    layout: &Layout,
    sketcher: &Sketcher,
    dead: &SlotSet,
    new: &SlotSet,
    edges: &mut Edges,
    phase: Phase,
) -> Result<()> {
    let degree = layout.model.degree;
    let Some((first, _)) = new.iter().next().map(|slot| layout.locate(slot)) else { return Ok(()) };
    let (filter, candidates) = (SlotFilter::without(layout, dead), 2 * degree + 16);
    // A short list gains little from a wide scan, since a search scans the same cells anyway.
    let most_cells = (degree * degree / 6).max(CELL_STEPS[0]);
    let cells = cells_to_scan(layout, filter, new, candidates).min(most_cells);
    let neighbours = |scratch: &mut Scratch, (cell, slots): &(u32, SlotRange), batch: &Batch| {
        let Scratch { seeder, table, pool, pruner } = scratch;
        seeder.shortlist_around(
            layout,
            (new.range_len(*slots) >= WORTH_A_SHORTLIST).then_some(*cell),
            cells,
            table,
        );
        let mut previous = None;
        let link = |slot| {
            let vector = batch.get(slot).1;
            // Copies of a vector lie together, and have the same candidates.
            if previous.replace(vector) != Some(vector) {
                seeder.set_stored(layout, vector);
                seeder.enter(layout, layout.cells.frame(*cell), table);
                seeder.seed_frame(filter, cells, candidates, table, pool);
            }
            let mut list = pool.entries().iter().map(|entry| entry.slot()).collect();
            pruner.prune(sketcher, layout, slot, &mut list, degree);
            (slot, list)
        };
        new.range(*slots).map(link).collect::<Vec<(Slot, Vec<Slot>)>>()
    };
    layout.for_each_batch(first, |batch| {
        let cells = batch.cells.par_iter();
        let lists =
            cells.map_init(Scratch::default, |scratch, cell| neighbours(scratch, cell, batch));
        for (slot, mut list) in lists.collect::<Vec<_>>().into_iter().flatten() {
            edges.add_list(slot, &mut list)?;
            edges.offer(&list, slot)?;
        }
        phase.reached((batch.slots.end - first) as usize, (layout.all().end - first) as usize)
    })
}

/// The fewest cells that hold most of a point's nearest, as tried on some of the new points. Data
/// with little cluster structure needs many times more than the rest.
fn cells_to_scan(layout: &Layout, filter: SlotFilter, new: &SlotSet, candidates: usize) -> usize {
    let probe = |Scratch { seeder, table, pool, .. }: &mut Scratch, slot: Slot| {
        let nearest = CELL_STEPS.map(|cells| {
            seeder.enter_at_code(layout, layout.frame(slot), layout.code(slot), table);
            seeder.seed_frame(filter, cells, candidates, table, pool);
            pool.entries().iter().take(candidates / 2).map(|entry| entry.slot()).collect::<Vec<_>>()
        });
        let truth = &nearest[CELL_STEPS.len() - 1];
        let found =
            |nearest: &Vec<Slot>| truth.iter().filter(|slot| nearest.contains(slot)).count();
        nearest.each_ref().map(|nearest| found(nearest) as f32 / truth.len().max(1) as f32)
    };
    let slots: Vec<Slot> =
        new.iter().step_by(new.len().div_ceil(PROBES).max(16) as usize).collect();
    let recalls: Vec<_> = slots.into_par_iter().map_init(Scratch::default, probe).collect();
    let recall =
        |step: usize| recalls.iter().map(|of| of[step]).sum::<f32>() / recalls.len() as f32;
    let enough = (0..CELL_STEPS.len() - 2).find(|&step| recall(step) >= WANTED_RECALL);
    CELL_STEPS[enough.unwrap_or(CELL_STEPS.len() - 2)]
}
