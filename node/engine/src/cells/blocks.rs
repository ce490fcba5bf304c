//! A level above the centres, which spares a search most of them.
//!
//! Cells are numbered in locality order, so a few consecutive ones lie around their mean. The means
//! are not stored: they are coded when the cells are opened.

use std::ops::{Range, RangeInclusive};

use super::Cells;
use crate::pool::{ByDistance, Mark, Pool};
use crate::quantize::{Codebook, Distances, Table};
use crate::simd::{self, CODE_OVERREAD, CodeRows};

const BLOCK_CELLS: u32 = 8;

/// Fewer cells are all scanned, and more are walked.
const CELLS: RangeInclusive<usize> = 4096..=32_768;

/// This many blocks are scanned for each cell wanted, if that is at most one block in so many.
const BLOCKS_A_CELL: usize = 2;
const SCANNED_ONE_IN: usize = 3;

/// A cell may lie far from the rest of its block, so the neighbours of the best few are scored too.
const EXPANDED: usize = 4;

#[derive(Clone)]
pub(super) struct Blocks {
    cells: Range<u32>,
    means: Vec<u8>,
}

impl Blocks {
    /// `None` unless the cells of `ranges` are consecutive, and gain from blocks.
    pub fn new(ranges: &[Range<u32>], centres: CodeRows, codebook: &Codebook) -> Option<Self> {
        let [cells] = ranges else { return None };
        CELLS.contains(&cells.len()).then_some(())?;
        let code_bytes = centres.code_bytes;
        let blocks = centres.run(cells.clone()).chunks(BLOCK_CELLS as usize * code_bytes);
        let mut means = vec![0; blocks.len() * code_bytes + CODE_OVERREAD];
        let (mut centre, mut mean) = (Vec::new(), vec![0.0; codebook.order().len()]);
        for (block, code) in blocks.zip(means.chunks_mut(code_bytes)) {
            let share = code_bytes as f32 / block.len() as f32;
            mean.fill(0.0);
            for coded in block.chunks(code_bytes) {
                codebook.decode(coded, &mut centre);
                mean.iter_mut().zip(&centre).for_each(|(sum, value)| *sum += share * value);
            }
            codebook.encode(&mean, code);
        }
        Some(Self { cells: cells.clone(), means })
    }

    pub fn ram_bytes(&self) -> usize {
        self.means.len()
    }

    fn len(&self) -> usize {
        self.cells.len().div_ceil(BLOCK_CELLS as usize)
    }

    pub fn are_worth_it(&self, wanted: usize) -> bool {
        wanted <= self.len() / (BLOCKS_A_CELL * SCANNED_ONE_IN)
    }

    /// Fills `pool` with `wanted` near cells. `near_blocks` is working space.
    pub fn search(
        &self,
        cells: &Cells,
        (distances, table): (&Distances, &mut Table),
        wanted: usize,
        (near_blocks, pool): (&mut Pool, &mut Pool),
    ) {
        let means = CodeRows { bytes: &self.means, code_bytes: cells.code_bytes };
        let count = BLOCKS_A_CELL * wanted;
        near_blocks.fill_finely(count, (distances, table), ByDistance, |pool, table| {
            pool.scan(table, ByDistance, Mark::Linked, |scanner| {
                scanner.push_run(means, 0..self.len() as u32, 0)
            });
        });
        if let Some(last) = near_blocks.entries().last() {
            table.refine_ahead(distances, last.score());
        }
        pool.fill_finely(wanted, (distances, table), ByDistance, |pool, table| {
            pool.scan(table, ByDistance, Mark::Linked, |scanner| {
                for block in near_blocks.entries() {
                    let first = self.cells.start + block.label() * BLOCK_CELLS;
                    let rows = first..self.cells.end.min(first + BLOCK_CELLS);
                    simd::prefetch(cells.centres().run(rows.clone()));
                    scanner.push_run(cells.centres(), rows, 0);
                }
            });
            cells.expand(table, EXPANDED, pool);
        });
    }
}

#[cfg(test)]
mod tests {
    use dvs_shared::{Element, Metric, Space};
    use rand::prelude::*;

    use super::*;
    use crate::cells::{Points, Router, sort_by_locality};
    use crate::io::Format;
    use crate::quantize::{FrameNo, Quantizer, Sample, Sketcher};

    #[test]
    fn blocks_give_the_cells_that_a_scan_gives_and_hide_none() {
        let (mut random, count) = (SmallRng::seed_from_u64(5), 5003);
        let space = Space { dimension: 8, element: Element::U8, metric: Metric::L2 };
        let mut sample = Sample::with_capacity(space, 2000);
        (0..2000).for_each(|_| sample.push(&random.random::<[u8; 8]>()));
        let codebook = &Quantizer::train(&sample, 4, Format::V1).codebook;
        let sketcher = &Sketcher::new(codebook);
        let bytes: Vec<u8> = (0..4 * count + CODE_OVERREAD).map(|_| random.random()).collect();
        let codes = CodeRows { bytes: &bytes, code_bytes: 4 };
        let mut rows: Vec<u32> = (0..count as u32).collect();
        let mut rest = &mut rows[..];
        for size in (Points { codes, codebook, sketcher }).split(rest) {
            let run = rest.split_off_mut(..size as usize).unwrap();
            sort_by_locality(sketcher, run, |row| codes.code(row));
        }
        // These are far from the rest of their blocks.
        (0..50).for_each(|at| rows.swap(50 * at, count - 1 - 50 * at));
        let centres: Vec<u8> = rows.iter().flat_map(|&row| codes.code(row)).copied().collect();
        let mut flat = Cells::new(4, 1);
        flat.extend(FrameNo(0), &centres, codebook, sketcher);
        let mut cells = flat.clone();
        cells.add_blocks(codebook);
        assert!(cells.groups[0].blocks.as_ref().unwrap().are_worth_it(48));

        let (mut distances, mut table, mut router) =
            (Distances::default(), Table::default(), Router::default());
        let mut nearest = |cells: &Cells, point: &[f32], wanted| -> Vec<u32> {
            codebook.measure(point, &mut distances);
            table.fill(&distances, None);
            let near = cells.nearest(FrameNo(0), (&distances, &table), wanted, &mut router);
            near.iter().map(|cell| cell.label()).collect()
        };
        let mut found = 0;
        for point in (0..100).map(|row| sample.row(row)) {
            let near = nearest(&cells, &point, 40);
            found += nearest(&flat, &point, 10).iter().filter(|cell| near.contains(cell)).count();
        }
        assert!(found >= 980, "{found} of 1000");
        let mut centre = Vec::new();
        for cell in 0..count as u32 {
            codebook.decode(cells.centres().code(cell), &mut centre);
            assert_eq!(nearest(&cells, &centre, 1), [cell]);
        }
    }
}
