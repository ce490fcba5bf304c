//! Codes for the buffer's rows, in frame 0 of the index's model.
//!
//! A row is encoded as it is written, and codes are scanned far faster than vectors. So searches
//! stay quick through a burst of writes. The codes rule out the rows that cannot be within the
//! answer's bound. With many dimensions most could be, so those are compared in the order of their
//! codes, for as long as that finds nearer ones.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use dvs_shared::{Hit, Metric, SearchParams};

use super::rows::Rows;
use crate::distance::Query;
use crate::model::Model;
use crate::pool::{Entry, Mark};
use crate::quantize::{Distances, FrameNo, Projected, Table};
use crate::simd::{CODE_OVERREAD, CodeRows, Isa, Scanner, Sink};
use crate::top_k::TopK;

/// The scan's own batch. The rows of one are ruled out by the worst error among them...
const BATCH_ROWS: usize = 64;
/// ...so up to this many are sorted by their errors first.
const BLOCK_ROWS: u32 = 1024;

/// How many standard deviations a code's distance may be off by.
const DEVIATIONS: f32 = 3.0;

/// Comparing stops after this many times the rows that it took to find the nearest so far. Where
/// codes cannot tell the rows apart, near ones keep turning up, and so all are compared.
const PATIENCE: usize = 4;

/// So many nearest are watched for that, at least.
const LEAST_WATCHED: usize = 10;

/// Stopping can miss a hit, so vectors of this size in all are compared first, which costs little.
const LEAST_COMPARED_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Codes {
    blocks: boxcar::Vec<Block>,
}

/// The rows from the end of the block before up to `end`.
struct Block {
    end: u32,
    /// In the order of `codes`.
    rows: Vec<u32>,
    lengths: Vec<f32>,
    codes: Vec<u8>,
    batches: Vec<Extremes>,
}

/// What holds for all the rows of one batch.
struct Extremes {
    /// The greatest squared distance between a row and its code.
    error: f32,
    /// The least and the greatest length that code space divides a row by.
    lengths: [f32; 2],
}

impl Extremes {
    fn is_typical(&self, model: &Model) -> bool {
        self.error <= model.most_typical_error()
    }

    /// A squared distance from the query that the code of a row within `bound` does not exceed.
    fn reach(&self, model: &Model, query_length: f32, bound: f32) -> f32 {
        let squared = match model.space.metric {
            Metric::L2 => bound,
            Metric::Cosine => 2.0 * bound,
            Metric::Dot => {
                2.0 + 2.0 * bound / (query_length * self.lengths[usize::from(bound < 0.0)])
            }
        };
        if squared.is_nan() {
            return f32::INFINITY;
        }
        // With 2, this is the triangle inequality, which holds for any row.
        let spread = match self.is_typical(model) {
            true => (DEVIATIONS * model.noise).min(2.0),
            false => 2.0,
        };
        let squared = squared.max(0.0);
        squared + self.error + spread * squared.sqrt() * self.error.sqrt()
    }
}

/// Collects the rows whose sums are within a limit.
struct Within<'a>(u16, &'a mut Vec<(u32, u16)>);

impl Sink for Within<'_> {
    fn limit(&self) -> u16 {
        self.0
    }

    fn accept(&mut self, label: u32, sum: u16) {
        self.1.push((label, sum));
    }
}

impl Codes {
    /// The rows that have codes. They may be more than a view has.
    pub(super) fn encoded(&self) -> u32 {
        let blocks = &self.blocks;
        blocks.count().checked_sub(1).map_or(0, |last| blocks[last].end)
    }

    /// Encodes the next rows, in whole batches, and says whether there were enough for one.
    pub(super) fn encode_block(&self, model: &Model, rows: &Rows) -> bool {
        let first = self.encoded();
        let count = (rows.count() as u32 - first).min(BLOCK_ROWS);
        let end = first + count - count % BATCH_ROWS as u32;
        if end == first {
            return false;
        }
        let (mut projected, mut decoded) = (Projected::default(), Vec::new());
        let encode = |row| {
            let (point, length) =
                model.point(&rows.point(row).vector[..model.space.vector_bytes()]);
            let code = model.quantizer.encode(FrameNo(0), &point, &mut projected);
            model.codebook().decode(&code, &mut decoded);
            (projected.error(&decoded), length, row, code)
        };
        let mut encoded: Vec<_> = (first..end).map(encode).collect();
        encoded.sort_by(|a, b| a.0.total_cmp(&b.0));
        let extremes = |batch: &[(f32, f32, u32, Vec<u8>)]| Extremes {
            error: batch[batch.len() - 1].0,
            lengths: batch
                .iter()
                .fold([f32::MAX, 0.0], |[least, most], row| [least.min(row.1), most.max(row.1)]),
        };
        let codes = encoded.iter().flat_map(|row| &row.3).chain(&[0; CODE_OVERREAD]);
        self.blocks.push(Block {
            end,
            rows: encoded.iter().map(|row| row.2).collect(),
            lengths: encoded.iter().map(|row| row.1).collect(),
            codes: codes.copied().collect(),
            batches: encoded.chunks(BATCH_ROWS).map(extremes).collect(),
        });
        true
    }

    /// Offers `best` the encoded rows that may belong there. `hit_of` compares a row, unless it is
    /// out of the question. Gives the row after the last encoded one.
    pub(super) fn scan(
        &self,
        model: &Model,
        (query, params): (&Query, &SearchParams),
        best: &mut TopK,
        hit_of: impl Fn(u32) -> Option<Hit>,
    ) -> u32 {
        let (mut projected, mut distances, mut table) =
            (Projected::default(), Distances::default(), Table::default());
        let mut point = query.values().to_vec();
        let query_length = model.quantizer.to_point(&mut point);
        model.quantizer.project(FrameNo(0), &point, &mut projected);
        model.quantizer.measure(&projected, &mut distances);
        table.fill(&distances, None);
        let code_bytes = model.code_bytes();
        // Each lookup is rounded by up to half a step.
        let rounding = code_bytes.div_ceil(2) as u16;

        let (blocks, mut end, mut passed) = (&self.blocks, 0, Vec::new());
        let mut candidates = Vec::new();
        for block in (0..blocks.count()).map(|at| &blocks[at]) {
            let codes = CodeRows { bytes: &block.codes, code_bytes };
            for (extremes, start) in block.batches.iter().zip((0..).step_by(BATCH_ROWS)) {
                let reach = extremes.reach(model, query_length, best.bound());
                let limit = match reach.is_finite() && table.step().is_finite() {
                    true => table.sum_within(reach).saturating_add(rounding),
                    false => u16::MAX,
                };
                let mut scanner =
                    Scanner::new(Isa::best(), table.lookups(), Within(limit, &mut passed));
                scanner.push_run(codes, start..start + BATCH_ROWS as u32, 0);
                scanner.finish();
                // The codes of rows that are unlike the model's say little about their order.
                let is_ordered = extremes.is_typical(model) && table.step().is_finite();
                for (at, sum) in passed.drain(..) {
                    let (row, length) = (block.rows[at as usize], block.lengths[at as usize]);
                    let score = match model.space.metric {
                        Metric::Dot => length * (table.distance(sum) / 2.0 - 1.0),
                        _ => table.distance(sum),
                    };
                    match is_ordered {
                        true => candidates.push(Reverse(Entry::new(score, row, Mark::Scanned))),
                        false => hit_of(row).into_iter().for_each(|hit| best.offer(hit)),
                    }
                }
            }
            end = block.end;
        }
        let mut candidates = BinaryHeap::from(candidates);
        let in_order =
            std::iter::from_fn(|| candidates.pop()).filter_map(|it| hit_of(it.0.label()));
        let list = params.list.unwrap_or(params.k) as usize;
        let least = (LEAST_COMPARED_BYTES / model.space.vector_bytes()).max(2 * list);
        offer_while_rewarding(in_order, (params.k as usize, least), best);
        end
    }
}

fn offer_while_rewarding(
    hits: impl Iterator<Item = Hit>,
    (k, least): (usize, usize),
    best: &mut TopK,
) {
    let (mut nearest, mut last_gain) = (TopK::new(LEAST_WATCHED.max(k), &[]), 0);
    for (compared, hit) in hits.enumerate() {
        if hit.distance < nearest.bound() {
            last_gain = compared;
        }
        nearest.offer(hit);
        best.offer(hit);
        if compared >= least + PATIENCE * last_gain {
            break;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn comparing_stops_early_in_a_good_order_and_goes_on_in_a_useless_one() {
        let mut random = StdRng::seed_from_u64(2);
        for (noise, expected) in [(30.0, 0..1000), (1e9, 10_000..20_001)] {
            let mut rows: Vec<_> = (0..20_000u64)
                .map(|row| (row as f32 + noise * random.random::<f32>(), row))
                .collect();
            rows.sort_by(|a, b| a.0.total_cmp(&b.0));
            let (mut best, mut compared) = (TopK::new(10, &[]), 0);
            let hits = rows
                .iter()
                .map(|&(_, row): &(f32, u64)| Hit { id: row.into(), distance: row as f32 });
            offer_while_rewarding(hits.inspect(|_| compared += 1), (10, 100), &mut best);
            assert!(
                best.finish().iter().map(|hit| hit.id).eq((0..10).map(dvs_shared::PointId::Number))
            );
            assert!(expected.contains(&compared), "{compared}");
        }
    }
}
