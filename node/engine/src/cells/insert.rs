//! Adds cells to the entry graph, by Vamana's insertion in parallel batches.

use rand::prelude::*;
use rayon::prelude::*;

use super::{Cells, ENTRY_DEGREE, Group, NO_CELL};
use crate::graph::Pruner;
use crate::pool::{ByDistance, Pool};
use crate::quantize::{Codebook, Distances, FrameNo, Sketcher, Table};
use crate::simd::CODE_OVERREAD;

const SEEDS: usize = 256;
const BEAM: usize = 96;

/// Lists are pruned to less than they can hold, so that most back edges just fit.
const PRUNED_DEGREE: usize = ENTRY_DEGREE * 3 / 4;

impl Cells {
    /// Appends cells with these coded centres to `frame`. Those already there keep their numbers.
    pub fn extend(
        &mut self,
        frame: FrameNo,
        centres: &[u8],
        codebook: &Codebook,
        sketcher: &Sketcher,
    ) {
        let first = self.len();
        self.append_unlinked(frame, centres);

        // In random order, the early cells link far and the later ones near.
        let mut order: Vec<u32> = (first as u32..self.len() as u32).collect();
        order.shuffle(&mut SmallRng::seed_from_u64(first as u64));
        let mut waiting = &order[..];
        while !waiting.is_empty() {
            // The cells of a batch cannot find each other, so batches stay small against the rest.
            let size = ((order.len() - waiting.len()) / 32).clamp(1, 4096).min(waiting.len());
            let (batch, rest) = waiting.split_at(size);
            self.insert(frame, batch, codebook, sketcher);
            let seeds = &mut self.groups[frame.index()].seeds;
            seeds.extend(batch.iter().take(SEEDS.saturating_sub(seeds.len())));
            waiting = rest;
        }
        let group = &mut self.groups[frame.index()];
        group.seeds = group.iter().step_by(group.len.div_ceil(SEEDS)).collect();
        let unreachable = self.unreachable();
        self.groups[frame.index()].seeds.extend(unreachable);
    }

    /// Cells that will only be asked for their `wanted` nearest. Few need no graph for that.
    pub(super) fn for_routing(
        centres: &[u8],
        wanted: usize,
        codebook: &Codebook,
        sketcher: &Sketcher,
    ) -> Self {
        let mut cells = Self::new(codebook.code_bytes(), 1);
        match Self::is_worth_walking(centres.len() / cells.code_bytes, wanted) {
            true => cells.extend(FrameNo(0), centres, codebook, sketcher),
            false => cells.append_unlinked(FrameNo(0), centres),
        }
        cells
    }

    fn append_unlinked(&mut self, frame: FrameNo, centres: &[u8]) {
        let (end, len) =
            (self.centres.len() - CODE_OVERREAD, self.len() + centres.len() / self.code_bytes);
        self.centres.splice(end..end, centres.iter().copied());
        (self.len()..len).for_each(|cell| self.groups[frame.index()].push(cell as u32));
        self.neighbours.resize(len, [NO_CELL; ENTRY_DEGREE]);
        if self.groups.len() > 1 {
            self.frames.resize(len, frame);
        }
    }

    fn insert(&mut self, frame: FrameNo, batch: &[u32], codebook: &Codebook, sketcher: &Sketcher) {
        let group: &Group = &self.groups[frame.index()];
        type Scratch = (Vec<f32>, Distances, Table, Pool, Pruner<u32>);
        let link = |(point, distances, table, pool, pruner): &mut Scratch, &cell: &u32| {
            codebook.decode(self.centres().code(cell), point);
            codebook.measure(point, distances);
            table.fill(distances, None);
            pool.fill_finely(BEAM, (distances, table), ByDistance, |pool, table| {
                self.walk(group, table, pool)
            });
            let mut list = pool.entries().iter().map(|entry| entry.label()).collect();
            pruner.prune(sketcher, &self.centres(), cell, &mut list, PRUNED_DEGREE);
            (cell, list)
        };
        let lists: Vec<(u32, Vec<u32>)> =
            batch.par_iter().with_min_len(8).map_init(Scratch::default, link).collect();

        let reversed =
            lists.iter().flat_map(|(cell, list)| list.iter().map(|&other| (other, *cell)));
        let mut reversed: Vec<(u32, u32)> = reversed.collect();
        reversed.sort_unstable();
        let link_back = |pruner: &mut Pruner<u32>, edges: &[(u32, u32)]| {
            let cell = edges[0].0;
            let mut list: Vec<u32> =
                self.neighbours(cell).chain(edges.iter().map(|edge| edge.1)).collect();
            if list.len() > ENTRY_DEGREE {
                pruner.prune(sketcher, &self.centres(), cell, &mut list, PRUNED_DEGREE);
            }
            (cell, list)
        };
        let groups: Vec<_> = reversed.chunk_by(|a, b| a.0 == b.0).collect();
        let linked_back: Vec<_> =
            groups.into_par_iter().with_min_len(64).map_init(Pruner::default, link_back).collect();
        for (cell, list) in lists.into_iter().chain(linked_back) {
            self.neighbours[cell as usize] =
                std::array::from_fn(|i| list.get(i).copied().unwrap_or(NO_CELL));
        }
    }
}

#[cfg(test)]
mod tests {
    use dvs_shared::{Element, Metric, Space};

    use super::*;
    use crate::cells::Router;
    use crate::io::Format;
    use crate::pool::Mark;
    use crate::quantize::{Quantizer, Sample};

    #[test]
    fn the_walk_finds_the_cells_that_a_scan_finds() {
        let (mut random, count) = (SmallRng::seed_from_u64(3), 14_000);
        let space = Space { dimension: 8, element: Element::U8, metric: Metric::L2 };
        let mut sample = Sample::with_capacity(space, 2000);
        (0..2000).for_each(|_| sample.push(&random.random::<[u8; 8]>()));
        let codebook = Quantizer::train(&sample, 4, Format::V1).codebook;
        let (sketcher, mut cells) = (Sketcher::new(&codebook), Cells::new(4, 1));
        let centres: Vec<u8> = (0..4 * count).map(|_| random.random()).collect();
        centres
            .chunks(2 * count)
            .for_each(|half| cells.extend(FrameNo(0), half, &codebook, &sketcher));
        assert!(cells.all_are_reachable());

        let (mut distances, mut table, mut pool) =
            (Distances::default(), Table::default(), Pool::default());
        let (mut router, mut found) = (Router::default(), 0);
        for row in 0..100 {
            codebook.measure(&sample.row(row), &mut distances);
            table.fill(&distances, None);
            let walked: Vec<u32> = cells
                .nearest(FrameNo(0), (&distances, &table), 40, &mut router)
                .iter()
                .map(|it| it.label())
                .collect();
            pool.reset(10);
            pool.scan(&table, ByDistance, Mark::Linked, |all| {
                all.push_run(cells.centres(), 0..count as u32, 0)
            });
            found += pool.entries().iter().filter(|entry| walked.contains(&entry.label())).count();
        }
        assert!(found >= 990, "{found} of 1000");
    }
}
