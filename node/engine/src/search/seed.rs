//! The first step of a search: fill the pool from the codes of the nearest cells, in each frame
//! that may hold a near point.

use super::context::Effort;
use crate::cells::{CELL_POINTS, Router};
use crate::filter::Matches;
use crate::generation::{Generation, Layout, Scope};
use crate::pool::{Collector, Entry, Mark, Pool, Scoring};
use crate::quantize::{Distances, FrameNo, Projected, Table};
use crate::simd::{self, Scanner};
use crate::slot::{Slot, SlotRange, SlotSet};

/// The slots that may enter the pool, and how they score.
#[derive(Clone, Copy)]
pub(crate) struct SlotFilter<'a> {
    layout: &'a Layout,
    excluded: [Option<&'a SlotSet>; 2],
    allowed: Option<&'a Matches>,
    /// The first slot of the runs.
    linked: Slot,
}

type SlotScanner<'a> = Scanner<'a, Collector<'a, SlotFilter<'a>>>;

impl<'a> SlotFilter<'a> {
    pub fn new(generation: &'a Generation, scope: &'a Scope) -> Self {
        let excluded = [&*scope.deleted, &generation.dead].map(|it| (!it.is_empty()).then_some(it));
        Self {
            layout: &generation.layout,
            excluded,
            allowed: scope.allowed.as_deref(),
            linked: generation.linked,
        }
    }

    /// Every slot but the `dead`.
    pub fn without(layout: &'a Layout, dead: &'a SlotSet) -> Self {
        Self {
            layout,
            excluded: [(!dead.is_empty()).then_some(dead), None],
            allowed: None,
            linked: layout.all().end,
        }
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

    /// Says that `cell` will be pushed next.
    #[inline]
    fn expect<'s>(self, scanner: &mut SlotScanner<'s>, cell: u32)
    where
        'a: 's,
    {
        let runs = self.layout.runs(cell).iter().filter(|_| self.allowed.is_none());
        let mut codes = runs.map(|run| {
            let (first, segment) = self.layout.locate(run.start);
            segment.codes.rows().run(run.rows_from(first))
        });
        scanner.expect(codes.next().unwrap_or_default());
        // The CPU's own prefetcher takes over from there.
        codes.for_each(|codes| simd::prefetch(&codes[..codes.len().min(4096)]));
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
        self.layout.reach(score)
    }
}

/// What seeding did.
pub(crate) struct Seeded {
    pub codes_scored: u64,
    /// Every eligible slot was scored, so the graph has nothing to add.
    pub complete: bool,
    /// The squared distance of the farthest centre whose cell was scanned, unless all were.
    horizon: Option<f32>,
}

/// The cells of one frame that are to be scanned.
#[derive(Clone, Copy)]
struct Extent {
    cells: usize,
    /// The runs' points are scanned in this many, if that is more.
    run_cells: usize,
    /// That of an earlier frame, which filled its pool. Farther cells are left out.
    horizon: Option<f32>,
    /// With a horizon, the worst entry of that pool.
    ceiling: Option<Entry>,
    /// Copies of one vector never fill a pool. Among them, so many cells are enough.
    among_copies: usize,
}

impl Extent {
    fn of(cells: usize) -> Self {
        Self { cells, run_cells: 0, horizon: None, ceiling: None, among_copies: usize::MAX }
    }
}

/// Beside the first few, one frame is searched for this many cells.
const CELLS_A_FRAME: usize = 4;
const LEAST_FRAMES: usize = 4;

/// Codes may put points too near, so a frame is skipped only if it is this many times too far.
const FRAME_MARGIN: f32 = 2.0;

/// Under dot, this many of the longest vectors are scanned for each cell...
const LONGEST_A_CELL: usize = CELL_POINTS / 4;
/// ...if they are this many times as long as some candidate.
const LONGER: f32 = 1.05;

#[derive(Default)]
pub(crate) struct Seeder {
    point: Vec<f32>,
    /// The frame that was entered last, and the query there.
    frame: FrameNo,
    projected: Projected,
    distances: Distances,
    router: Router,
    frames: Vec<(f32, FrameNo)>,
    /// For the frames after the first.
    spare: Option<Box<(Table, Pool)>>,
}

impl Seeder {
    /// Gives the length that the query is divided by.
    pub fn set_query(&mut self, layout: &Layout, query: &[f32]) -> f32 {
        self.point.clear();
        self.point.extend(query);
        layout.model.quantizer.to_point(&mut self.point)
    }

    pub fn set_stored(&mut self, layout: &Layout, stored: &[u8]) {
        self.point.resize(layout.model.space.dimension, 0.0);
        layout.model.space.element.widen(stored, &mut self.point);
        layout.model.quantizer.to_point(&mut self.point);
    }

    /// Fills `table` for the query that was set, and the codes of `frame`.
    pub fn enter(&mut self, layout: &Layout, frame: FrameNo, table: &mut Table) {
        let quantizer = &layout.model.quantizer;
        quantizer.project(frame, &self.point, &mut self.projected);
        quantizer.measure(&self.projected, &mut self.distances);
        table.fill(&self.distances, None);
        self.frame = frame;
    }

    /// As [`Seeder::enter`], with what a code stands for as the query.
    pub fn enter_at_code(
        &mut self,
        layout: &Layout,
        frame: FrameNo,
        code: &[u8],
        table: &mut Table,
    ) {
        layout.model.quantizer.measure_code(frame, code, &mut self.projected, &mut self.distances);
        table.fill(&self.distances, None);
        self.frame = frame;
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
        self.enter_at_code(
            layout,
            layout.cells.frame(cell),
            layout.cells.centres().code(cell),
            table,
        );
        layout.cells.shortlist_around(
            self.frame,
            (&self.distances, table),
            cells,
            &mut self.router,
        );
    }

    /// The cell and the code for a new vector.
    pub fn place(&mut self, layout: &Layout, stored: &[u8], table: &mut Table) -> (u32, Vec<u8>) {
        self.set_stored(layout, stored);
        self.enter(layout, layout.model.quantizer.frames.of(&self.point), table);
        let tables = (&self.distances, &*table);
        let cell = layout.cells.nearest(self.frame, tables, 1, &mut self.router).first();
        (cell.expect("every frame has a cell").label(), self.distances.nearest_code())
    }

    /// Seeds the query that was set, in one frame after another. `table` is left as it was for the
    /// frame of the best candidate, and those of other frames count as expanded. `steps` gets the
    /// step of each frame's table.
    pub(super) fn seed(
        &mut self,
        filter: SlotFilter,
        effort: &Effort,
        (table, steps): (&mut Table, &mut Vec<f32>),
        pool: &mut Pool,
    ) -> Seeded {
        let (layout, cells, capacity) = (filter.layout, effort.cells, effort.pool);
        layout.model.quantizer.frames.by_distance(&self.point, &mut self.frames);
        steps.resize(self.frames.len(), 0.0);
        self.enter(layout, self.frames[0].1, table);
        let has_runs = filter.linked < layout.all().end;
        let is_wider = effort.run_cells > cells.saturating_add(cells / 2);
        let run_cells = if has_runs && is_wider { effort.run_cells } else { 0 };
        let extent = Extent { run_cells, ..Extent::of(cells) };
        let mut seeded = self.seed_extent(filter, extent, capacity, table, pool);
        steps[self.frame.index()] = table.step();
        if self.frames.len() == 1 {
            return seeded;
        }
        let mut spare = self.spare.take().unwrap_or_default();
        let (other_table, other_pool) = &mut *spare;
        for at in 1..self.frames.len() {
            let (least_distance, frame) = self.frames[at];
            let worst = pool.entries().last().copied().filter(|_| pool.is_full());
            if let Some(worst) = worst
                && least_distance > 0.0
                && (least_distance > FRAME_MARGIN * layout.reach(worst.score())
                    || at >= LEAST_FRAMES + cells / CELLS_A_FRAME)
            {
                break;
            }
            self.enter(layout, frame, other_table);
            let extent = match seeded.horizon.filter(|_| filter.allowed.is_none()) {
                None => extent,
                horizon => Extent { horizon, ceiling: worst, ..Extent::of(cells) },
            };
            let other = self.seed_extent(filter, extent, capacity, other_table, other_pool);
            seeded.horizon = seeded.horizon.or(other.horizon);
            steps[frame.index()] = other_table.step();
            seeded.codes_scored += other.codes_scored;
            let best = |pool: &Pool| pool.entries().first().copied();
            if best(other_pool).is_some_and(|other| best(pool).is_none_or(|own| other < own)) {
                std::mem::swap(table, other_table);
                std::mem::swap(pool, other_pool);
                seeded.complete = other.complete;
            }
            pool.absorb(other_pool, Mark::Expanded);
        }
        self.spare = Some(spare);
        seeded
    }

    /// Scans `cells` cells of the frame that was entered, and more if deletes or a filter leave too
    /// few points in those. The pool ends up full, or with every eligible slot of the frame, unless
    /// it lies among very many copies of one vector.
    pub fn seed_frame(
        &mut self,
        filter: SlotFilter,
        cells: usize,
        capacity: usize,
        table: &mut Table,
        pool: &mut Pool,
    ) -> Seeded {
        let extent = Extent { among_copies: 16 * cells, ..Extent::of(cells) };
        self.seed_extent(filter, extent, capacity, table, pool)
    }

    fn seed_extent(
        &mut self,
        filter: SlotFilter,
        Extent { cells, run_cells, horizon, ceiling, among_copies }: Extent,
        capacity: usize,
        table: &mut Table,
        pool: &mut Pool,
    ) -> Seeded {
        let (layout, frame) = (filter.layout, self.frame);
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
        while horizon.is_some() || wanted < layout.cells.len_of(frame) / 2 {
            let tables = (&self.distances, &*table);
            let routed =
                layout.cells.nearest(frame, tables, wanted.max(run_cells), &mut self.router);
            let within = horizon.map_or(wanted, |horizon| {
                // The centres of a coarser frame may all seem too far.
                routed.partition_point(|cell| cell.score() <= horizon).max(cells.div_ceil(8))
            });
            let (near, further) = routed.split_at(within.min(routed.len()));
            // Candidates are seldom much farther than these centres. It spares a second scan.
            if horizon.is_none() && layout.longest.is_empty() && filter.allowed.is_none() {
                table.refine(&self.distances, near[near.len() / 16].score());
            }
            // A coarse table is refined by the pool's own entries, and the longest are chosen by them.
            let ceiling = ceiling.filter(|worst| {
                layout.longest.is_empty()
                    && !table.is_coarse_at(&self.distances, layout.reach(worst.score()))
            });
            let mut scored = 0;
            pool.fill_finely(capacity, (&self.distances, table), filter, |pool, table| {
                pool.reset_below(capacity, ceiling);
                scored = scan_cells(filter, near, table, pool);
                codes_scored += scored + scan_longest(filter, (frame, wanted), table, pool);
            });
            if horizon.is_some() {
                return Seeded { codes_scored, complete: false, horizon };
            }
            let is_enough = pool.is_full() || pool.is_crowded() && wanted >= among_copies;
            if is_enough && scored >= least_scored {
                codes_scored += scan_runs(filter, further, table, pool);
                let horizon = near.last().map(|cell| cell.score());
                return Seeded { codes_scored, complete: false, horizon };
            }
            wanted *= 4;
            table.fill(&self.distances, None);
        }
        pool.fill_finely(capacity, (&self.distances, table), filter, |pool, table| {
            codes_scored += pool.scan(table, filter, Mark::Scanned, |scanner| {
                for (first, segment) in layout.segments() {
                    for rows in segment.codes.rows_in(frame) {
                        filter.push_run(scanner, SlotRange::of_rows(first, rows));
                    }
                }
            });
        });
        Seeded { codes_scored, complete: true, horizon: None }
    }
}

fn scan_cells(filter: SlotFilter, cells: &[Entry], table: &Table, pool: &mut Pool) -> u64 {
    // Each cell's slots are found through two tables, which would otherwise miss one by one.
    cells.iter().for_each(|cell| simd::prefetch(filter.layout.runs(cell.label())));
    pool.scan(table, filter, Mark::Scanned, |scanner| {
        for (at, cell) in cells.iter().enumerate() {
            cells.get(at + 1).into_iter().for_each(|next| filter.expect(scanner, next.label()));
            filter.layout.runs(cell.label()).iter().for_each(|run| filter.push_run(scanner, *run));
        }
    })
}

/// Scans only those points of `cells` that lie in runs.
fn scan_runs(filter: SlotFilter, cells: &[Entry], table: &Table, pool: &mut Pool) -> u64 {
    pool.scan(table, filter, Mark::Scanned, |scanner| {
        let runs = cells.iter().flat_map(|cell| filter.layout.runs(cell.label()));
        runs.filter(|run| run.start >= filter.linked)
            .for_each(|run| filter.push_run(scanner, *run));
    })
}

/// Under dot, a long vector can win from a cell that is far from the query.
fn scan_longest(
    filter: SlotFilter,
    (frame, cells): (FrameNo, usize),
    table: &Table,
    pool: &mut Pool,
) -> u64 {
    let layout = filter.layout;
    if layout.longest.is_empty() {
        return 0;
    }
    let lengths = pool.entries().iter().map(|entry| layout.length(entry.slot()));
    let least = LONGER * lengths.reduce(f32::min).unwrap_or(0.0);
    let longer = layout.longest.partition_point(|&slot| layout.length(slot) > least);
    pool.scan(table, filter, Mark::Scanned, |scanner| {
        let slots = layout.longest[..longer.min(cells * LONGEST_A_CELL)].iter();
        slots
            .filter(|&&slot| layout.frame(slot) == frame)
            .for_each(|&slot| filter.push(scanner, slot));
    })
}
