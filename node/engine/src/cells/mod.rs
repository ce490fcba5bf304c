//! Cells, and the entry graph that finds those near a query.
//!
//! A cell is a k-means cluster of about [`CELL_POINTS`] points, whose slots are consecutive in each
//! segment. Its centre is held as a code. A cell lies in one frame, and the centres of each frame
//! form a small Vamana graph in RAM.
//!
//! ```text
//! cells: varint | each centre's code | each cell's 32 neighbours, u32, padded with all ones
//! | seeds: varint | each seed, u32 | if the model has several frames: each cell's, u16
//! ```

mod blocks;
mod cluster;
mod insert;
mod order;

use std::ops::Range;

use dvs_shared::Result;

use crate::codec::bytes::{Fields, Put};
use crate::io::{FileId, FileKind, Folder, Handle, blob};
use crate::model::Model;
use crate::pool::{ByDistance, Entry, Mark, Pool};
use crate::quantize::{Codebook, Distances, FrameNo, Table};
use crate::simd::{self, CODE_OVERREAD, CodeRows};
use blocks::Blocks;

pub(crate) use cluster::{Clustering, Points};
pub(crate) use order::sort_by_locality;

pub(crate) const CELL_POINTS: usize = 128;
pub(crate) const ENTRY_DEGREE: usize = 32;
const NO_CELL: u32 = u32::MAX;

/// A walk takes about as long as scanning this many centres for each cell wanted.
const WALK_COST: usize = 256;

/// A walk remembers up to this many of the cells that it has scored.
const REMEMBERED: usize = 4096;

/// A walk expands this many cells at a time, so that the scan's batches are full.
const WALK_WIDTH: usize = 8;

/// The fewest cells that a walk keeps in view.
const MIN_BEAM: usize = 48;

/// A shortlist has this many cells for each that is wanted from it.
const SHORTLIST_RATIO: usize = 16;

#[derive(Clone)]
pub(crate) struct Cells {
    code_bytes: usize,
    centres: Vec<u8>,
    neighbours: Vec<[u32; ENTRY_DEGREE]>,
    /// Each cell's, if there are several.
    frames: Vec<FrameNo>,
    /// By frame.
    groups: Vec<Group>,
}

/// The cells of one frame.
#[derive(Clone, Default)]
struct Group {
    cells: Vec<Range<u32>>,
    len: usize,
    /// Where every walk starts. Every cell can be reached from one of them.
    seeds: Vec<u32>,
    blocks: Option<Blocks>,
}

impl Group {
    fn push(&mut self, cell: u32) {
        self.len += 1;
        match self.cells.last_mut() {
            Some(last) if last.end == cell => last.end += 1,
            _ => self.cells.push(cell..cell + 1),
        }
    }

    fn iter(&self) -> impl Iterator<Item = u32> {
        self.cells.iter().cloned().flatten()
    }
}

/// Finds cells for one query after another.
#[derive(Default)]
pub(crate) struct Router {
    table: Table,
    pool: Pool,
    blocks: Pool,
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
    pub fn new(code_bytes: usize, frames: usize) -> Self {
        Self {
            code_bytes,
            centres: vec![0; CODE_OVERREAD],
            neighbours: Vec::new(),
            frames: Vec::new(),
            groups: vec![Group::default(); frames],
        }
    }

    pub fn write(&self, folder: &Folder, id: FileId) -> Result<()> {
        let (mut head, mut tail) = (Vec::new(), Vec::new());
        head.put_varint(self.len() as u64);
        let seeds: Vec<u32> = self.seeds().collect();
        tail.put_varint(seeds.len() as u64);
        tail.put_array(&seeds);
        self.frames.iter().for_each(|frame| tail.put_array(&[frame.0]));
        let centres = self.centres().run(0..self.len() as u32);
        blob::write(
            folder,
            &id.name(),
            id.kind,
            &[&head, centres, bytemuck::cast_slice(&self.neighbours), &tail],
        )
    }

    pub fn open(file: &Handle, model: &Model) -> Result<Self> {
        let (_, body) = blob::read(file, FileKind::Cells)?;
        let cells =
            Self::read(&mut Fields(&body), model.code_bytes(), model.quantizer.frames.len());
        let mut cells = cells.ok_or_else(|| file.damaged("its cells are malformed"))?;
        cells.add_blocks(model.codebook());
        Ok(cells)
    }

    fn add_blocks(&mut self, codebook: &Codebook) {
        let centres = CodeRows { bytes: &self.centres, code_bytes: self.code_bytes };
        for group in &mut self.groups {
            group.blocks = Blocks::new(&group.cells, centres, codebook);
        }
    }

    fn read(fields: &mut Fields, code_bytes: usize, frames: usize) -> Option<Self> {
        let count: u32 = fields.varint()?;
        let centres = [fields.take(count as usize * code_bytes)?, &[0; CODE_OVERREAD]].concat();
        let neighbours: Vec<[u32; ENTRY_DEGREE]> = fields.array(count as usize)?;
        let seeds = fields.varint().and_then(|seeds| fields.array::<u32>(seeds))?;
        let linked = neighbours.as_flattened().iter().filter(|&&cell| cell != NO_CELL);
        linked.chain(&seeds).all(|&cell| cell < count).then_some(())?;
        let groups = vec![Group::default(); frames];
        let frames = fields.array(if frames > 1 { count as usize } else { 0 })?;
        let frames = frames.into_iter().map(FrameNo).collect();
        let mut cells = Self { code_bytes, centres, neighbours, frames, groups };
        for cell in 0..count {
            let frame = cells.frame(cell);
            cells.groups.get_mut(frame.index())?.push(cell);
        }
        for seed in seeds {
            let frame = cells.frame(seed);
            cells.groups[frame.index()].seeds.push(seed);
        }
        cells.groups.iter().all(|group| !group.seeds.is_empty()).then_some(())?;
        fields.end(cells)
    }

    fn seeds(&self) -> impl Iterator<Item = u32> {
        self.groups.iter().flat_map(|group| &group.seeds).copied()
    }

    #[inline]
    pub fn frame(&self, cell: u32) -> FrameNo {
        self.frames.get(cell as usize).copied().unwrap_or_default()
    }

    /// How many cells lie in `frame`. It has at least one.
    pub fn len_of(&self, frame: FrameNo) -> usize {
        self.groups[frame.index()].len
    }

    pub fn len(&self) -> usize {
        self.neighbours.len()
    }

    pub fn ram_bytes(&self) -> usize {
        let lists = size_of_val(&self.neighbours[..]) + 4 * self.seeds().count();
        let blocks = self.groups.iter().flat_map(|group| &group.blocks).map(Blocks::ram_bytes);
        self.centres.len() + size_of_val(&self.frames[..]) + lists + blocks.sum::<usize>()
    }

    pub fn centres(&self) -> CodeRows<'_> {
        CodeRows { bytes: &self.centres, code_bytes: self.code_bytes }
    }

    fn neighbours(&self, cell: u32) -> impl Iterator<Item = u32> {
        self.neighbours[cell as usize].iter().copied().take_while(|&cell| cell != NO_CELL)
    }

    /// Up to `wanted` cells of `frame` near the query that `table` was filled for, nearest first.
    pub fn nearest<'a>(
        &self,
        frame: FrameNo,
        (distances, table): (&Distances, &Table),
        wanted: usize,
        router: &'a mut Router,
    ) -> &'a [Entry] {
        let group = &self.groups[frame.index()];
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
        } else if let Some(blocks) = group.blocks.as_ref().filter(|it| it.are_worth_it(beam)) {
            blocks.search(self, tables, beam, (&mut router.blocks, &mut router.pool));
        } else if Self::is_worth_walking(group.len, wanted) {
            self.search_from_seeds(group, tables, beam, Self::walk, &mut router.pool);
        } else {
            let wanted = wanted.min(group.len);
            self.search_from_seeds(group, tables, wanted, Self::scan, &mut router.pool);
        }
        let found = router.pool.entries();
        &found[..wanted.min(found.len())]
    }

    /// Limits `router` to the cells around this query, until [`Router::clear_shortlist`]. That makes it much
    /// cheaper to find `wanted` cells for each of many queries close to this one.
    pub fn shortlist_around(
        &self,
        frame: FrameNo,
        tables: (&Distances, &Table),
        wanted: usize,
        router: &mut Router,
    ) {
        router.clear_shortlist();
        if 2 * SHORTLIST_RATIO * wanted < self.len_of(frame) {
            let near = self.nearest(frame, tables, SHORTLIST_RATIO * wanted, router);
            router.shortlist = near.iter().map(|entry| entry.label()).collect();
            let centres = router.shortlist.iter().flat_map(|&cell| self.centres().code(cell));
            router.shortlisted_centres = centres.chain(&[0; CODE_OVERREAD]).copied().collect();
        }
    }

    fn is_worth_walking(cells: usize, wanted: usize) -> bool {
        cells > wanted.max(MIN_BEAM).saturating_mul(WALK_COST)
    }

    /// Fills `pool` by `search`, below a ceiling that spares it most centres. If that was too tight,
    /// it goes again without.
    fn search_from_seeds(
        &self,
        group: &Group,
        (distances, table): (&Distances, &mut Table),
        wanted: usize,
        search: fn(&Self, &Group, &Table, &mut Pool),
        pool: &mut Pool,
    ) {
        let mut ceiling = self.ceiling(group, table, wanted, pool);
        // Among many cells, it is cheaper to learn from the seeds that the table is too coarse.
        let mut is_stale = group.len > 8 * group.seeds.len()
            && ceiling.is_some_and(|ceiling| table.refine_ahead(distances, ceiling.score()));
        pool.fill_finely(wanted, (distances, table), ByDistance, |pool, table| {
            if std::mem::replace(&mut is_stale, true) {
                ceiling = self.ceiling(group, table, wanted, pool);
            }
            loop {
                pool.reset_below(wanted, ceiling);
                search(self, group, table, pool);
                if pool.is_full() || ceiling.take().is_none() {
                    return;
                }
            }
        });
    }

    /// The seeds are a sample of the centres. This is one of them that `wanted` centres are very
    /// likely to be nearer than.
    fn ceiling(
        &self,
        group: &Group,
        table: &Table,
        wanted: usize,
        pool: &mut Pool,
    ) -> Option<Entry> {
        let expected = (wanted * group.seeds.len()) as f32 / group.len as f32;
        // A walk starts from the seeds within the ceiling, and needs several.
        let rank = ((expected + 2.0 * expected.sqrt() + 2.0) as usize).max(WALK_WIDTH - 1);
        pool.reset(rank + 1);
        self.scan_seeds(group, table, pool);
        pool.entries().get(rank).copied()
    }

    fn scan_seeds(&self, group: &Group, table: &Table, pool: &mut Pool) {
        pool.scan(table, ByDistance, Mark::Linked, |scanner| {
            group.seeds.iter().for_each(|&seed| scanner.push(self.centres(), seed, seed));
        });
    }

    fn scan(&self, group: &Group, table: &Table, pool: &mut Pool) {
        pool.scan(table, ByDistance, Mark::Linked, |scanner| {
            group.cells.iter().for_each(|it| scanner.push_run(self.centres(), it.clone(), 0));
        });
    }

    /// Vamana's greedy search.
    fn walk(&self, group: &Group, table: &Table, pool: &mut Pool) {
        self.scan_seeds(group, table, pool);
        self.expand(table, usize::MAX, pool);
    }

    /// Scores neighbours until the best `reach` cells in `pool` have all had theirs scored.
    fn expand(&self, table: &Table, reach: usize, pool: &mut Pool) {
        // Near cells share most of their neighbours. One that is forgotten is only scored again.
        let mut scored = [NO_CELL; REMEMBERED];
        loop {
            let mut next = [NO_CELL; WALK_WIDTH];
            let entries = pool.entries_mut().iter_mut().take(reach);
            let waiting = entries.filter(|entry| !entry.is(Mark::Expanded));
            // Those after the first few are likely to have their turn next.
            for (at, entry) in waiting.take(2 * WALK_WIDTH).enumerate() {
                simd::prefetch(&self.neighbours[entry.label() as usize]);
                if let Some(cell) = next.get_mut(at) {
                    entry.mark(Mark::Expanded);
                    *cell = entry.label();
                }
            }
            if next[0] == NO_CELL {
                return;
            }
            let (mut new, mut count) = ([NO_CELL; WALK_WIDTH * ENTRY_DEGREE], 0);
            for &cell in next.iter().filter(|&&cell| cell != NO_CELL) {
                for &other in &self.neighbours[cell as usize] {
                    let before = std::mem::replace(&mut scored[other as usize % REMEMBERED], other);
                    new[count] = other;
                    count += usize::from((before != other) & (other != NO_CELL));
                }
            }
            pool.scan(table, ByDistance, Mark::Linked, |scanner| {
                new[..count].iter().for_each(|&cell| scanner.push(self.centres(), cell, cell));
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
        flood(self.seeds().collect(), &mut reached);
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
