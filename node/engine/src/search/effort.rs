//! Turns the one knob, the list size, into the size of each step of a search.

use dvs_shared::{Rerank, SearchParams};

use crate::tune::tune;

const DEFAULT_LIST: usize = 50;

/// A generation with at most this many points is searched exactly.
const EXACT_POINTS: u64 = 512;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Effort {
    pub k: usize,
    pub rerank: Rerank,
    /// Cells whose codes are scanned first.
    pub cells: usize,
    /// Slots on each side of a candidate from outside those cells that are scanned too.
    pub surroundings: u32,
    /// Candidates kept.
    pub pool: usize,
    /// The walk ends when this many of the best have had their neighbours scored.
    pub expanded: usize,
    /// Graph reads under way at once.
    pub width: usize,
    /// Hits that are returned whatever their chances.
    pub certain: usize,
    /// A vector page is read if it is expected to add this many points to the answer.
    pub least_gain: f32,
    /// How many of the answer's `k` are in this shard: values with their probabilities.
    pub shares: [(usize, f32); 6],
}

impl Effort {
    pub fn new(params: &SearchParams, points: u64) -> Self {
        let k = params.k as usize;
        if points <= EXACT_POINTS || params.exact {
            let all = points.min(EXACT_POINTS) as usize;
            return Self {
                k,
                cells: usize::MAX,
                pool: 2 * all.max(k),
                certain: all.max(k),
                ..Self::default()
            };
        }
        let list = params.list.map_or(DEFAULT_LIST.max(2 * k), |list| list as usize).max(k) as f32;
        // A list means more, the longer it is than k.
        let slack = list / k.max(10) as f32;
        let shards = params.shards as f32;
        let own_list = list / shards.powf(tune!("T_SHARD", 0.5));
        let certain = k.div_ceil(params.shards as usize);
        let mut effort = Self {
            k,
            rerank: params.rerank,
            cells: (tune!("T_CELLS", 2.0) * own_list
                / (k as f32 / 10.0).max(1.0).powf(tune!("T_KC", 0.5)))
            .ceil() as usize,
            surroundings: tune!("T_AROUND", 96) as u32,
            pool: (tune!("T_POOL", 1.0) * own_list) as usize + 2 * k + 16,
            expanded: (tune!("T_EXPAND", 0.1) * own_list).round() as usize,
            width: (tune!("T_WIDTH", 4) as usize + list as usize / 64).min(super::walk::MOST_WIDTH),
            certain,
            least_gain: tune!("T_GAIN", 0.5) / slack.powf(tune!("T_GAINP", 2.0)),
            shares: shares(k, shards),
        };
        if !params.scan {
            (effort.cells, effort.surroundings, effort.expanded) = (1, 0, own_list.ceil() as usize);
        }
        effort
    }
}

/// Ids are hashed to shards, so a shard's share is binomial. These are six points of the normal
/// curve that approximates it, reaching far into the upper tail.
fn shares(k: usize, shards: f32) -> [(usize, f32); 6] {
    const CURVE: [(f32, f32); 6] =
        [(-1.5, 0.159), (-0.5, 0.341), (0.5, 0.341), (1.5, 0.128), (2.5, 0.027), (3.7, 0.004)];
    let mean = k as f32 / shards;
    let deviation = (mean * (1.0 - shards.recip())).sqrt();
    CURVE.map(|(z, weight)| (((mean + z * deviation).round() as usize).min(k), weight))
}
