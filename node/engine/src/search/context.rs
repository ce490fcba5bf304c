//! What the steps of one query share: its index, its memory for reads, and the size of each step.

use dvs_shared::chances::least_gain;
use dvs_shared::{Picks, Rerank, SearchCost, SearchParams, largest_share, shortlist_len};

use super::seed::SlotFilter;
use crate::generation::{Generation, Scope};
use crate::io::Ring;
use crate::pool::{Entry, Mark};

/// The most graph reads under way for one query. They use the first pages of its memory.
pub(super) const MAX_WIDTH: usize = 8;

/// The paper's B: the top K + B have settled once B expansions in a row have left them alone.
pub(super) const BATCH: usize = 10;

/// The ring's memory that one query has. The longest vector record takes 26 pages.
pub(super) const QUERY_PAGES: usize = 64;

/// What a query is run for. See [`dvs_shared::Stage`].
pub(crate) enum Goal {
    Hits,
    /// The generation has more than [`EXACT_POINTS`].
    Shortlist,
    /// Their slots are the generation's.
    Distances(Picks),
    HitsWithin(f32),
}

/// What the steps of one query share.
pub(super) struct Context<'a, 'r> {
    pub generation: &'a Generation,
    pub scope: &'a Scope,
    pub effort: &'a Effort,
    pub cost: &'r mut SearchCost,
    pub ring: &'r mut Ring,
    pub first_page: usize,
}

impl<'a> Context<'a, '_> {
    pub fn filter(&self) -> SlotFilter<'a> {
        SlotFilter::new(self.generation, self.scope)
    }
}

/// A generation with at most this many points is searched exactly.
pub(crate) const EXACT_POINTS: u64 = 512;

/// A pool that its codes cannot rank grows this many times, and the scan half as many...
const WIDENING: usize = 4;
/// ...up to this many times the list size, and this size. That bounds the reads of one query.
const MAX_WIDENING: f32 = 512.0;
const MAX_WIDENED_POOL: usize = 65_536;
const WIDENED_MISSES: f32 = 0.03;

/// A shorter list walks as far as this one. With long neighbour lists, recall would otherwise leap
/// at the first expansion, and no list size would give the values in between.
const LEAST_WALKING_LIST: f32 = 6.0;

/// A shard's scan and walk shrink with these powers of the ranks that its hits have. A list that it
/// measured was just long enough for its own few points, and so has less to spare than a given one.
const GIVEN_FALL: f32 = 0.4;
const MEASURED_FALL: f32 = 0.15;

/// Turns the one knob, the list size, into the size of each step of a search.
///
/// The factors only balance the steps against each other, so that each loses about as much recall
/// as it saves time. What differs between datasets is measured by each query as it runs.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Effort {
    pub k: usize,
    pub rerank: Rerank,
    /// Cells whose codes are scanned first.
    pub cells: usize,
    /// The same for the runs, whose points no walk can find.
    pub run_cells: usize,
    /// Candidates kept.
    pub pool: usize,
    widest_pool: usize,
    /// See [`Effort::expanded`].
    least_expanded: f32,
    further_expanded: f32,
    /// Graph reads under way at once.
    pub width: usize,
    /// Hits that are returned whatever their chances.
    pub certain: usize,
    /// A vector page is read if it is expected to add this many points to the answer.
    pub least_gain: f32,
    /// Pages of less gain are read too, while the unread are expected to hold more than this many.
    pub most_missed: f32,
    /// The pool is widened if its last entries are expected to hold more than this many.
    pub most_marginal: f32,
    /// How many of the answer's `k` are in this shard: values with their probabilities.
    pub shares: [(usize, f32); 6],
    /// The query ends with up to this many candidates, and reads none of them.
    pub shortlist: Option<usize>,
    /// No hit is needed beyond this distance.
    pub bound: Option<f32>,
    /// The hits that it may expect to miss once its codes have proved blunt.
    widened_misses: f32,
}

impl Effort {
    /// `list` stands for the list size and the recall in `params`.
    pub fn new(
        goal: &Goal,
        params: &SearchParams,
        list: f32,
        (generation, scope): (&Generation, &Scope),
    ) -> Self {
        let SearchParams { k, shards, .. } = *params;
        let portion = (shards as f32).recip();
        // The hits of the whole search are among a shard's very nearest, which lie in fewer cells.
        // This is the ratio of their mean ranks.
        let hits = k.max(10) as f32;
        let ranks = (hits * portion + 1.0) / (hits + 1.0);
        let own_list =
            list * ranks.powf(if params.list.is_some() { GIVEN_FALL } else { MEASURED_FALL });
        match goal {
            Goal::Hits if shards == 1 => Self::for_hits(params, [list; 2], generation, scope),
            Goal::Hits => {
                let mut effort = Self::for_hits(params, [list, own_list], generation, scope);
                effort.most_missed *= portion;
                effort.most_marginal *= portion;
                effort
            }
            Goal::Shortlist => Self {
                pool: own_list as usize / 2 + 2 * largest_share(k, shards) + 4,
                shortlist: Some(shortlist_len(k, shards)),
                ..Self::for_hits(params, [list, own_list], generation, scope)
            },
            Goal::Distances(picks) => Self { pool: picks.slots.len(), ..Self::default() },
            &Goal::HitsWithin(bound) => {
                let mut effort =
                    Self::for_hits(&params.with_shards(1), [list; 2], generation, scope);
                // Every shard may be searched in this way, and their misses add up.
                effort.widened_misses *= portion;
                effort.most_missed = effort.widened_misses.min(portion * effort.most_missed);
                effort.most_marginal = effort.widened_misses.min(portion * effort.most_marginal);
                Self { bound: Some(bound), ..effort }
            }
        }
    }

    /// `own_list` sizes the scan and the walk.
    fn for_hits(
        params: &SearchParams,
        [list, own_list]: [f32; 2],
        generation: &Generation,
        scope: &Scope,
    ) -> Self {
        let (k, points) = (params.k as usize, generation.points());
        if points <= EXACT_POINTS {
            let all = points as usize;
            return Self {
                k,
                cells: usize::MAX,
                run_cells: usize::MAX,
                pool: 2 * all.max(k),
                certain: all.max(k),
                ..Self::default()
            };
        }
        let shards = params.shards as f32;
        let certain = k.div_ceil(params.shards as usize);
        let (cells, least_expanded) = balance(generation, scope);
        let (least_gain, tens) = (least_gain(list, k), k as f32 / 10.0);
        let scaled = |cells: f32| (cells * own_list / tens.max(1.0).powf(0.35)).ceil() as usize;
        let mut effort = Self {
            k,
            rerank: params.rerank,
            cells: scaled(cells),
            run_cells: scaled(cells + 15.0 * least_expanded),
            pool: own_list as usize + 2 * k + 16,
            widest_pool: ((MAX_WIDENING * list) as usize).min(MAX_WIDENED_POOL),
            least_expanded: least_expanded * own_list.max(LEAST_WALKING_LIST),
            further_expanded: 0.6 * own_list,
            width: (4 + list as usize / 64).min(MAX_WIDTH),
            certain,
            least_gain,
            most_missed: 20.0 * least_gain * tens.max(1.0),
            most_marginal: (5.0 * least_gain).min(1.0) * certain as f32 / 10.0,
            shares: shares(k, shards),
            shortlist: None,
            bound: None,
            widened_misses: WIDENED_MISSES * certain as f32,
        };
        if !params.scan {
            (effort.cells, effort.least_expanded, effort.further_expanded) = (1, own_list, 0.0);
        }
        effort
    }

    /// Makes room for more candidates, if there is any left. The query's codes have proved blunt,
    /// so from now on it may expect to miss only a small share of its hits.
    pub fn widen(&mut self) -> bool {
        let has_room = self.pool < self.widest_pool;
        if has_room {
            self.pool = (self.pool * WIDENING).min(self.widest_pool);
            [self.cells, self.run_cells] =
                [self.cells, self.run_cells].map(|cells| cells.saturating_mul(WIDENING / 2));
            self.most_missed = self.most_missed.min(self.widened_misses);
            self.most_marginal = self.most_marginal.min(self.widened_misses);
        }
        has_room
    }

    /// The walk ends when this many of the best candidates have had their neighbours scored. The
    /// more of the best that the scan had missed, the harder the query, and the further it goes.
    pub fn expanded(&self, entries: &[Entry]) -> usize {
        let best = &entries[..entries.len().min(2 * self.certain.max(8))];
        let missed = best.iter().filter(|entry| !entry.is(Mark::Scanned)).count();
        (self.least_expanded + self.further_expanded * missed as f32 / best.len().max(1) as f32)
            .round() as usize
    }
}

/// The cells to scan and the candidates to expand, for each of a list's entries. Long neighbour
/// lists find more for their cost than further cells do, and short ones less.
fn balance(generation: &Generation, scope: &Scope) -> (f32, f32) {
    // A filter thins the lists, and without a measurement nothing shows what the walk achieves.
    if scope.allowed.is_some() || generation.files().recall.is_none() {
        return (2.4, 0.06);
    }
    let walk = ((generation.layout.model.degree as f32 - 8.0) / 20.0).clamp(0.0, 1.0);
    (2.4 - 0.6 * walk, 0.01 + 0.09 * walk)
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
