//! Cells, and the entry graph that finds those near a query.
//!
//! A cell is a k-means cluster of about [`CELL_POINTS`] points, whose slots are consecutive in each
//! segment. Its centre is held as a code. The centres form a small Vamana graph in RAM.
//!
//! ```text
//! cells: varint | each centre's code | each cell's 32 neighbours, u32, padded with all ones
//! | seeds: varint | each seed, u32
//! ```

mod cluster;
mod insert;
mod order;

use dvs_shared::Result;

use crate::codec::bytes::{Fields, Put};
use crate::io::{FileId, FileKind, Folder, Handle, blob};
use crate::pool::{ByDistance, Mark, Pool};
use crate::quantize::{Distances, Table};
use crate::simd::{self, CODE_OVERREAD, CodeRows};

pub(crate) use cluster::{Clustering, Points};
pub(crate) use order::sort_by_locality;

pub(crate) const CELL_POINTS: usize = 128;
pub(crate) const ENTRY_DEGREE: usize = 32;
const NO_CELL: u32 = u32::MAX;

/// A walk takes about as long as scanning this many centres for each cell wanted.
const WALK_COST: usize = 256;

/// The fewest cells that a walk keeps in view.
const MIN_BEAM: usize = 48;

/// A shortlist has this many cells for each that is wanted from it.
const SHORTLIST_RATIO: usize = 16;

#[derive(Clone)]
pub(crate) struct Cells {
    code_bytes: usize,
    centres: Vec<u8>,
    neighbours: Vec<[u32; ENTRY_DEGREE]>,
    /// Where every walk starts. Every cell can be reached from one of them.
    seeds: Vec<u32>,
}

/// Finds cells for one query after another.
#[derive(Default)]
pub(crate) struct Router {
    table: Table,
    pool: Pool,
    /// While not empty, the only cells that are looked at, with their centres.
    shortlist: Vec<u32>,
    shortlisted_centres: Vec<u8>,
}

impl Router {
    pub fn clear_shortlist(&mut self) {
        self.shortlist.clear();
    }
}

impl Cells {
    pub fn new(code_bytes: usize) -> Self {
        Self {
            code_bytes,
            centres: vec![0; CODE_OVERREAD],
            neighbours: Vec::new(),
            seeds: Vec::new(),
        }
    }

    pub fn write(&self, folder: &Folder, id: FileId) -> Result<()> {
        let (mut head, mut tail) = (Vec::new(), Vec::new());
        head.put_varint(self.len() as u64);
        tail.put_varint(self.seeds.len() as u64);
        tail.put_array(&self.seeds);
        let centres = self.centres().run(0..self.len() as u32);
        blob::write(
            folder,
            &id.name(),
            id.kind,
            &[&head, centres, bytemuck::cast_slice(&self.neighbours), &tail],
        )
    }

    pub fn open(file: &Handle, code_bytes: usize) -> Result<Self> {
        let (_, body) = blob::read(file, FileKind::Cells)?;
        let cells = Self::read(&mut Fields(&body), code_bytes);
        cells.ok_or_else(|| file.damaged("its cells are malformed"))
    }

    fn read(fields: &mut Fields, code_bytes: usize) -> Option<Self> {
        let count: u32 = fields.varint()?;
        let centres = [fields.take(count as usize * code_bytes)?, &[0; CODE_OVERREAD]].concat();
        let neighbours: Vec<[u32; ENTRY_DEGREE]> = fields.array(count as usize)?;
        let seeds = fields.varint().and_then(|seeds| fields.array::<u32>(seeds))?;
        let linked = neighbours.as_flattened().iter().filter(|&&cell| cell != NO_CELL);
        (!seeds.is_empty() && linked.chain(&seeds).all(|&cell| cell < count)).then_some(())?;
        fields.end(Self { code_bytes, centres, neighbours, seeds })
    }

    pub fn len(&self) -> usize {
        self.neighbours.len()
    }

    pub fn ram_bytes(&self) -> usize {
        self.centres.len() + size_of_val(&self.neighbours[..]) + size_of_val(&self.seeds[..])
    }

    pub fn centres(&self) -> CodeRows<'_> {
        CodeRows { bytes: &self.centres, code_bytes: self.code_bytes }
    }

    fn neighbours(&self, cell: u32) -> impl Iterator<Item = u32> {
        self.neighbours[cell as usize].iter().copied().take_while(|&cell| cell != NO_CELL)
    }

    /// Up to `wanted` cells near the query that `table` was filled for, nearest first.
    pub fn nearest<'a>(
        &self,
        (distances, table): (&Distances, &Table),
        wanted: usize,
        router: &'a mut Router,
    ) -> impl ExactSizeIterator<Item = u32> + Clone + use<'a> {
        router.table.copy_from(table);
        let (tables, beam) = ((distances, &mut router.table), wanted.max(MIN_BEAM));
        if wanted.saturating_mul(SHORTLIST_RATIO) <= router.shortlist.len() {
            let centres =
                CodeRows { bytes: &router.shortlisted_centres, code_bytes: self.code_bytes };
            router.pool.fill_finely(wanted, tables, ByDistance, |pool, table| {
                pool.scan(table, ByDistance, Mark::Linked, |scanner| {
                    scanner.push_run(centres, 0..router.shortlist.len() as u32, 0);
                });
            });
            router
                .pool
                .entries_mut()
                .iter_mut()
                .for_each(|entry| entry.relabel(router.shortlist[entry.label() as usize]));
        } else if !Self::is_worth_walking(self.len(), wanted) {
            let wanted = wanted.min(self.len());
            router.pool.fill_finely(wanted, tables, ByDistance, |pool, table| {
                self.scan(table, wanted, pool)
            });
        } else {
            router.pool.fill_finely(beam, tables, ByDistance, |pool, table| self.walk(table, pool));
        }
        router.pool.entries().iter().take(wanted).map(|entry| entry.label())
    }

    /// Limits `router` to the cells around this query, until [`Router::clear_shortlist`]. That makes it much
    /// cheaper to find `wanted` cells for each of many queries close to this one.
    pub fn shortlist_around(
        &self,
        tables: (&Distances, &Table),
        wanted: usize,
        router: &mut Router,
    ) {
        router.clear_shortlist();
        if 2 * SHORTLIST_RATIO * wanted < self.len() {
            router.shortlist = self.nearest(tables, SHORTLIST_RATIO * wanted, router).collect();
            let centres = router.shortlist.iter().flat_map(|&cell| self.centres().code(cell));
            router.shortlisted_centres = centres.chain(&[0; CODE_OVERREAD]).copied().collect();
        }
    }

    fn is_worth_walking(cells: usize, wanted: usize) -> bool {
        cells > wanted.max(MIN_BEAM).saturating_mul(WALK_COST)
    }

    /// Scores every centre. The seeds are a sample of them, and give a bound that spares the pool
    /// most of the rest. If that was too tight, it goes again without.
    fn scan(&self, table: &Table, wanted: usize, pool: &mut Pool) {
        let expected = (wanted * self.seeds.len()) as f32 / self.len() as f32;
        let rank = (expected + 2.0 * expected.sqrt() + 2.0) as usize;
        pool.reset(rank + 1);
        pool.scan(table, ByDistance, Mark::Linked, |scanner| {
            self.seeds.iter().for_each(|&seed| scanner.push(self.centres(), seed, seed));
        });
        let mut ceiling = pool.entries().get(rank).copied();
        loop {
            pool.reset_below(wanted, ceiling);
            pool.scan(table, ByDistance, Mark::Linked, |scanner| {
                scanner.push_run(self.centres(), 0..self.len() as u32, 0);
            });
            if pool.is_full() || ceiling.take().is_none() {
                return;
            }
        }
    }

    /// Vamana's greedy search, a few cells at a time so that the scan's batches are full.
    fn walk(&self, table: &Table, pool: &mut Pool) {
        pool.scan(table, ByDistance, Mark::Linked, |scanner| {
            self.seeds.iter().for_each(|&seed| scanner.push(self.centres(), seed, seed));
        });
        loop {
            let mut next = [NO_CELL; 8];
            let waiting = pool.entries_mut().iter_mut().filter(|entry| !entry.is(Mark::Expanded));
            for (cell, entry) in next.iter_mut().zip(waiting) {
                entry.mark(Mark::Expanded);
                *cell = entry.label();
                simd::prefetch(bytemuck::bytes_of(&self.neighbours[*cell as usize]));
            }
            if next[0] == NO_CELL {
                return;
            }
            pool.scan(table, ByDistance, Mark::Linked, |scanner| {
                for &cell in next.iter().filter(|&&cell| cell != NO_CELL) {
                    self.neighbours(cell)
                        .for_each(|other| scanner.push(self.centres(), other, other));
                }
            });
        }
    }

    /// Cells that, as further seeds, would make every cell reachable.
    fn unreachable(&self) -> Vec<u32> {
        let (mut reached, mut missing) = (vec![false; self.len()], Vec::new());
        let flood = |mut stack: Vec<u32>, reached: &mut [bool]| {
            while let Some(cell) = stack.pop() {
                if !std::mem::replace(&mut reached[cell as usize], true) {
                    stack.extend(self.neighbours(cell).filter(|&other| !reached[other as usize]));
                }
            }
        };
        flood(self.seeds.clone(), &mut reached);
        for cell in 0..self.len() as u32 {
            if !reached[cell as usize] {
                missing.push(cell);
                flood(vec![cell], &mut reached);
            }
        }
        missing
    }

    pub fn all_are_reachable(&self) -> bool {
        self.unreachable().is_empty()
    }
}
