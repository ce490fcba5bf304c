//! The first step of a search: fill the pool from the codes of the nearest cells.

use dvs_shared::Metric;

use crate::cells::{CELL_POINTS, Router};
use crate::filter::Matches;
use crate::generation::{Generation, Layout, Scope};
use crate::pool::{Collector, Mark, Pool, Scoring};
use crate::quantize::{Distances, Table};
use crate::simd::{self, Scanner};
use crate::slot::{Slot, SlotRange, SlotSet};

/// The slots that may enter the pool, and how they score.
#[derive(Clone, Copy)]
pub(crate) struct SlotFilter<'a> {
    layout: &'a Layout,
    excluded: [Option<&'a SlotSet>; 2],
    allowed: Option<&'a Matches>,
}

type SlotScanner<'a> = Scanner<'a, Collector<'a, SlotFilter<'a>>>;

impl<'a> SlotFilter<'a> {
    pub fn new(generation: &'a Generation, scope: &'a Scope) -> Self {
        let excluded = [&*scope.deleted, &generation.dead].map(|it| (!it.is_empty()).then_some(it));
        Self { layout: &generation.layout, excluded, allowed: scope.allowed.as_deref() }
    }

    /// Every slot but the `dead`.
    pub fn without(layout: &'a Layout, dead: &'a SlotSet) -> Self {
        Self { layout, excluded: [(!dead.is_empty()).then_some(dead), None], allowed: None }
    }

    #[inline]
    pub(super) fn push<'s>(self, scanner: &mut SlotScanner<'s>, slot: Slot)
    where
        'a: 's,
    {
        if self.allowed.is_none_or(|allowed| allowed.contains(slot)) {
            let (first, segment) = self.layout.locate(slot);
            scanner.push(segment.codes.rows(), slot - first, slot.0);
        }
    }

    /// Pushes slots that lie in one segment.
    #[inline]
    pub(super) fn push_run<'s>(self, scanner: &mut SlotScanner<'s>, slots: SlotRange)
    where
        'a: 's,
    {
        let (first, segment) = self.layout.locate(slots.start);
        let codes = segment.codes.rows();
        match self.allowed {
            None => scanner.push_run(codes, slots.rows_from(first), first.0),
            Some(allowed) => {
                allowed.range(slots).for_each(|slot| scanner.push(codes, slot - first, slot.0))
            }
        }
    }

    fn prefetch(self, cell: u32) {
        for run in self.layout.runs(cell).iter().filter(|_| self.allowed.is_none()) {
            let (first, segment) = self.layout.locate(run.start);
            let codes = segment.codes.rows().run(run.rows_from(first));
            // The CPU's own prefetcher takes over from there.
            simd::prefetch(&codes[..codes.len().min(4096)]);
        }
    }
}

impl Scoring for SlotFilter<'_> {
    #[inline]
    fn score(self, label: u32, distance: f32) -> Option<f32> {
        let slot = Slot(label);
        let excluded = self.excluded.iter().flatten().any(|slots| slots.contains(slot));
        (!excluded).then(|| self.layout.score(slot, distance))
    }

    #[inline]
    fn reach(self, score: f32) -> f32 {
        match self.layout.model.space.metric {
            Metric::L2 => score,
            _ => 2.000_01 + 2.0 * score / self.layout.length_range[usize::from(score < 0.0)],
        }
    }
}

/// What seeding did.
pub(crate) struct Seeded {
    pub codes_scored: u64,
    /// Every eligible slot was scored, so the graph has nothing to add.
    pub complete: bool,
}

#[derive(Default)]
pub(crate) struct Seeder {
    projected: Vec<f32>,
    distances: Distances,
    router: Router,
}

impl Seeder {
    /// Fills `table` for a query, and gives the length that code space divides the query by.
    pub fn set_query(&mut self, layout: &Layout, query: &[f32], table: &mut Table) -> f32 {
        let length = layout.model.codebook.project(query, &mut self.projected);
        layout.model.codebook.measure(&self.projected, &mut self.distances);
        table.fill(&self.distances, None);
        length
    }

    /// Prepares to seed many queries that lie in `cell`, with `cells` cells each. `None` undoes it.
    pub fn shortlist_around(
        &mut self,
        layout: &Layout,
        cell: Option<u32>,
        cells: usize,
        table: &mut Table,
    ) {
        let Some(cell) = cell else { return self.router.clear_shortlist() };
        layout.model.codebook.decode(layout.cells.centres().code(cell), &mut self.projected);
        layout.model.codebook.measure(&self.projected, &mut self.distances);
        table.fill(&self.distances, None);
        layout.cells.shortlist_around((&self.distances, table), cells, &mut self.router);
    }

    /// The cell nearest to the query that was set last.
    pub fn nearest_cell(&mut self, layout: &Layout, table: &Table) -> u32 {
        layout.cells.nearest((&self.distances, table), 1, &mut self.router).next().unwrap_or(0)
    }

    /// Scans `cells` cells, and more if deletes or a filter leave too few points in those. The pool
    /// ends up full, or with every eligible slot.
    pub fn seed(
        &mut self,
        filter: SlotFilter,
        cells: usize,
        capacity: usize,
        table: &mut Table,
        pool: &mut Pool,
    ) -> Seeded {
        let layout = filter.layout;
        let budget = cells.saturating_mul(CELL_POINTS) as f32;
        let (mut wanted, mut least_scored) = (cells, 0);
        if let Some(matches) = filter.allowed.map(|allowed| allowed.len() as f32) {
            // The nearest matches lie about as far away as the nearest k / share points do.
            let thinning = (matches / layout.slots() as f32).sqrt().min(1.0);
            wanted = if matches <= 2.0 * budget {
                usize::MAX
            } else {
                (cells as f32 / thinning) as usize
            };
            least_scored = (budget * thinning / 2.0) as u64;
        }
        let mut codes_scored = 0;
        while wanted < layout.cells.len() / 2 {
            let near = layout.cells.nearest((&self.distances, table), wanted, &mut self.router);
            let mut scored = 0;
            pool.fill_finely(capacity, (&self.distances, table), filter, |pool, table| {
                scored = pool.scan(table, filter, Mark::Scanned, |scanner| {
                    let mut next = near.clone().skip(1);
                    for cell in near.clone() {
                        next.next().into_iter().for_each(|cell| filter.prefetch(cell));
                        layout.runs(cell).iter().for_each(|run| filter.push_run(scanner, *run));
                    }
                });
                codes_scored += scored;
            });
            if pool.is_full() && scored >= least_scored {
                return Seeded { codes_scored, complete: false };
            }
            wanted *= 4;
            table.fill(&self.distances, None);
        }
        pool.fill_finely(capacity, (&self.distances, table), filter, |pool, table| {
            codes_scored += pool.scan(table, filter, Mark::Scanned, |scanner| {
                for (first, segment) in layout.segments() {
                    filter.push_run(scanner, segment.slots_from(first));
                }
            });
        });
        Seeded { codes_scored, complete: true }
    }
}
