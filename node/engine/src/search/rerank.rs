//! The last step of a search: exact distances for the candidates that may be in the answer.
//!
//! Each candidate has an estimated distance with a known spread, so it has a chance of beating the
//! k-th best. A page is read if the chances of its candidates add up to enough. Each round of reads
//! sharpens the k-th distance, and shows how good the estimates are for this query.
//!
//! Blunt codes give many candidates a small chance each. Then pages of less gain are read too, and
//! if even the pool's last entries have a chance, the search asks for a wider pool.
//!
//! Among many shards the coordinator weighs the chances. The step then comes in two halves: the
//! estimates, and the reads of the candidates that were picked.

use dvs_shared::chances::{
    Correction, DECODES_A_READ, Errors, MAX_SPREAD, chance_below, spreads_for,
};
use dvs_shared::{Fields, Hit, Metric, Picks, Point, Rerank, Result};

use super::context::{BATCH, Context, MAX_WIDTH, QUERY_PAGES};
use super::fetch::Fetcher;
use crate::distance::Query;
use crate::generation::Generation;
use crate::graph::Coded;
use crate::io::Span;
use crate::pool::{Entry, Pool};
use crate::segment::{Decoding, Fit};
use crate::simd;
use crate::slot::Slot;

/// The paper's rule stops once a smaller share of a batch than this enters the top K.
const MIN_BENEFIT: f32 = 0.01;

/// This keeps every corrected estimate finite.
const MAX_ESTIMATE: f32 = 1e38;

/// A pool's score, and a sum of squares, are only this exact.
const SCORE_ROUNDING: f32 = 4e-6;

/// A stored error is this exact, with room to spare.
const ERROR_ROUNDING: f32 = 0.1;

/// No codes tell copies apart. After this many, a search takes no extra steps for blunt codes.
const MAX_COPIES: usize = 1024;

/// Chances are weighed after every round of reads, unless more candidates than this are wanted.
const MAX_REWEIGHED: usize = 1024;

struct Candidate {
    slot: Slot,
    /// In the units of the answer.
    estimate: f32,
    spread: f32,
    exact: Option<f32>,
    /// Of being in the answer. Infinite for a candidate that must be read.
    chance: f32,
    /// Its code fits far worse than the model expects.
    is_untypical: bool,
    /// See [`Pool::is_marginal`].
    is_marginal: bool,
    place: Option<Place>,
}

impl Candidate {
    /// Its distance and the spread of that, as far as its code tells.
    #[inline]
    fn corrected(&self, corrections: [Correction; 2]) -> (f32, f32) {
        corrections[usize::from(self.is_untypical)].apply((self.estimate, self.spread))
    }
}

/// Pages of the segment that starts at slot `segment`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    segment: Slot,
    span: Span,
}

impl Place {
    fn of(generation: &Generation, slot: Slot) -> Self {
        let (first, segment) = generation.layout.locate(slot);
        Self { segment: first, span: segment.vectors.span(slot - first) }
    }

    fn covers(self, other: Self) -> bool {
        self.segment == other.segment && self.span.covers(other.span)
    }
}

#[derive(Default)]
pub(super) struct Reranker {
    candidates: Vec<Candidate>,
    /// This round's reads, each with its first page of memory.
    reads: Vec<(Place, usize)>,
    completed: usize,
    /// Of the typical candidates, and of the others.
    errors: [Errors; 2],
    /// Exact distances that were equal to the one before.
    copies: usize,
    /// Under the paper's rule, the candidates of this round.
    batch: std::ops::Range<usize>,
    /// The distance that a candidate had to beat when this round began.
    bar: f32,
    /// The candidates worth decoding in this round, by place: each with its chance and its rank.
    wanted: Vec<(Place, f32, usize)>,
    /// How many of them have had their turn to be read, and the gain that they needed.
    considered: usize,
    least_gain: f32,
    distances: Vec<f32>,
    joined: Vec<u8>,
    pub hits: Vec<Hit>,
    /// The candidate of each hit, until either are sorted.
    pub ranks: Vec<u32>,
    /// Where the hits are, and their vectors, as far as `fields` wants either.
    decoded: Vec<(Point, Slot)>,
    fields: Fields,
}

impl Reranker {
    pub fn reset(&mut self, fields: Fields) {
        self.decoded.clear();
        self.fields = fields;
        self.candidates.clear();
        self.reads.clear();
        self.hits.clear();
        self.ranks.clear();
        (self.completed, self.errors, self.copies, self.batch) = Default::default();
    }

    /// The read that must end before [`Reranker::complete_read`], or `None` if the round is over.
    pub fn awaited(&self) -> Option<usize> {
        self.reads.get(self.completed).map(|read| read.1)
    }

    /// Starts on the vectors of the best candidates while the walk goes on.
    pub fn prefetch(&mut self, cx: &mut Context, entries: &[Entry]) -> Result<()> {
        let count = if cx.effort.rerank == Rerank::Paper {
            cx.effort.certain
        } else {
            cx.effort.certain / 2
        };
        self.wanted.clear();
        self.wanted.extend(
            entries
                .iter()
                .take(count)
                .map(|entry| (Place::of(cx.generation, entry.slot()), 1.0, 0)),
        );
        self.wanted.sort_unstable_by_key(|wanted| wanted.0);
        (self.considered, self.least_gain) = (0, 0.0);
        self.start_reads(cx)
    }

    /// Takes over the pool's candidates, and keeps the exact distances from a narrower pool.
    /// `length` is what the query was divided by, and `steps` are those of each frame's table.
    pub fn begin(&mut self, cx: &Context, pool: &Pool, (length, steps): (f32, &[f32])) {
        let (layout, model) = (&cx.generation.layout, &cx.generation.layout.model);
        self.wanted.clear();
        self.candidates.retain(|candidate| candidate.exact.is_some());
        self.candidates.iter_mut().for_each(|candidate| candidate.is_marginal = false);
        self.candidates.sort_unstable_by_key(|candidate| candidate.slot);
        let known = self.candidates.len();
        let most = cx.effort.shortlist.unwrap_or(usize::MAX);
        let entries = &pool.entries()[..pool.entries().len().min(most)];
        for entry in entries {
            let (first, segment) = layout.locate(entry.slot());
            simd::prefetch(segment.codes.fit_bytes(entry.slot() - first));
        }
        let lookups = (model.code_bytes() as f32 / 12.0).sqrt();
        for (rank, entry) in entries.iter().enumerate() {
            let slot = entry.slot();
            if self.candidates[..known].binary_search_by_key(&slot, |it| it.slot).is_ok() {
                continue;
            }
            let (first, segment) = layout.locate(slot);
            let (codes, row) = (&segment.codes, slot - first);
            let (fit, frame, lengths) =
                (codes.fit(row, model), codes.frame(row), codes.length(row) * length);
            // A distance between points is `origin + scale ×` itself in the answer's units.
            let (distance, origin, scale) = match model.space.metric {
                Metric::L2 => (entry.score(), 0.0, 1.0),
                Metric::Cosine => (entry.score(), 1.0 - lengths, lengths / 2.0),
                Metric::Dot => {
                    (2.0 * (entry.score() / codes.length(row) + 1.0), -lengths, lengths / 2.0)
                }
            };
            let (distance, factor) = (distance.max(0.0), model.quantizer.frames.factor(frame));
            let (error, is_untypical) =
                (fit.error * factor, fit.error > model.most_typical_error());
            let (bias, spread) = match is_untypical {
                true if fit.error == Fit::UNKNOWN_ERROR => (0.0, f32::INFINITY),
                // All that is known then is the triangle inequality.
                true => (error, 2.0 * error.sqrt() * distance.sqrt()),
                false => {
                    (fit.bias * factor, model.noise * error.sqrt() * (distance + error).sqrt())
                }
            };
            let estimate = (origin + scale * (distance + bias)).min(MAX_ESTIMATE);
            // Rounding to the table's steps, of the score, and of the lengths adds to it.
            let rounding = f64::from(steps[frame.index()] * lookups);
            let spread = (scale * (f64::from(spread).powi(2) + rounding.powi(2)).sqrt() as f32)
                .max(estimate.abs() * SCORE_ROUNDING)
                .max(origin.abs() * 1e-3 * f32::from(model.space.metric == Metric::Dot))
                .clamp(f32::MIN_POSITIVE, MAX_SPREAD);
            // If the query is a stored vector, its code is as far from it as its error says, and no
            // code of its frame is nearer. Estimates do not hold for such a point, or its near copies.
            // Of the best codes of many shards, most are too far for that.
            let may_be_query = rank == 0
                && (cx.effort.shortlist.is_none() || distance <= 2.0 * error)
                || spread == MAX_SPREAD
                || (distance - error).abs() <= ERROR_ROUNDING * error + 2.0 * rounding as f32;
            let parts = if is_untypical { 2 } else { 4 };
            self.candidates.push(Candidate {
                slot,
                estimate,
                spread,
                exact: None,
                chance: if may_be_query { f32::INFINITY } else { 0.0 },
                is_untypical,
                is_marginal: pool.is_marginal(rank, parts) || rank >= most - most / parts,
                place: None,
            });
        }
    }

    /// The candidates, for a coordinator to weigh.
    pub fn shortlist(&self) -> Vec<dvs_shared::Candidate> {
        let listed = |it: &Candidate| dvs_shared::Candidate {
            slot: it.slot.0,
            estimate: it.estimate,
            spread: it.spread,
            is_untypical: it.is_untypical,
            is_marginal: it.is_marginal,
            must_be_read: it.chance == f32::INFINITY,
        };
        self.candidates.iter().map(listed).collect()
    }

    /// Takes the candidates that a coordinator has weighed.
    pub fn begin_picked(&mut self, generation: &Generation, picks: &Picks) {
        self.wanted.clear();
        for (rank, &(slot, chance)) in picks.slots.iter().enumerate() {
            let (slot, place) = (Slot(slot), Place::of(generation, Slot(slot)));
            self.wanted.push((place, chance, rank));
            self.candidates.push(Candidate {
                slot,
                estimate: 0.0,
                spread: MAX_SPREAD,
                exact: None,
                chance,
                is_untypical: false,
                is_marginal: false,
                place: Some(place),
            });
        }
        self.wanted.sort_unstable_by_key(|wanted| (wanted.0, wanted.2));
        (self.considered, self.least_gain) = (0, picks.least_gain);
    }

    /// Starts on more of the picked candidates. With no read to await afterwards, all are done.
    pub fn read_picked(&mut self, cx: &mut Context) -> Result<()> {
        self.forget_reads();
        self.start_reads(cx)
    }

    fn forget_reads(&mut self) {
        if self.completed > 0 {
            self.reads.clear();
            self.completed = 0;
        }
    }

    /// Starts the next round's reads. With none to await afterwards, this pool has no more to give.
    pub fn next_round(&mut self, cx: &mut Context) -> Result<()> {
        self.forget_reads();
        if self.wanted.len() > MAX_REWEIGHED && self.copies < MAX_COPIES {
            self.start_reads(cx)?;
            if !self.reads.is_empty() {
                return Ok(());
            }
        }
        let missed = match cx.effort.rerank {
            Rerank::Likely => self.weigh_chances(cx),
            Rerank::Paper => self.pick_batch(cx),
        };
        self.least_gain = cx.effort.least_gain;
        loop {
            self.wanted.clear();
            for (rank, candidate) in self.candidates.iter_mut().enumerate() {
                if candidate.chance > self.least_gain / DECODES_A_READ {
                    let place = *candidate
                        .place
                        .get_or_insert_with(|| Place::of(cx.generation, candidate.slot));
                    self.wanted.push((place, candidate.chance, rank));
                }
            }
            self.wanted.sort_unstable_by_key(|wanted| (wanted.0, wanted.2));
            self.considered = 0;
            self.start_reads(cx)?;
            if !self.reads.is_empty()
                || missed <= cx.effort.most_missed
                || self.copies >= MAX_COPIES
            {
                return Ok(());
            }
            // Some candidate has at least the mean chance, so this ends.
            self.least_gain /= 2.0;
        }
    }

    /// Whether the points that found no room in the pool are likely to change the answer.
    pub fn needs_wider_pool(&self, cx: &Context) -> bool {
        let corrections = self.errors.map(Errors::correction);
        let marginal = self.candidates.iter().filter(|candidate| candidate.is_marginal);
        let chances = marginal.map(|candidate| match candidate.exact {
            // Such a code says little, so what came of it counts.
            Some(exact) if candidate.is_untypical => f32::from(exact <= self.bar),
            _ => chance_below(self.bar, candidate.corrected(corrections)),
        });
        cx.effort.rerank == Rerank::Likely
            && self.copies < MAX_COPIES
            && chances.sum::<f32>() >= cx.effort.most_marginal
    }

    /// Makes `hits` the answer.
    pub fn finish(&mut self, k: usize) {
        self.hits.sort_unstable_by(Hit::order);
        self.hits.truncate(k);
    }

    /// Gives the sum of the chances.
    fn weigh_chances(&mut self, cx: &Context) -> f32 {
        let corrections = self.errors.map(Errors::correction);
        let expected = |it: &Candidate| it.exact.unwrap_or_else(|| it.corrected(corrections).0);
        self.distances.clear();
        self.distances.extend(self.candidates.iter().map(expected));
        // Only the first k + 1 need be in order.
        let first = self.distances.len().min(cx.effort.k.max(cx.effort.certain) + 1);
        if first < self.distances.len() {
            self.distances.select_nth_unstable_by(first, f32::total_cmp);
        }
        self.distances[..first].sort_unstable_by(f32::total_cmp);
        let at = |rank: usize| self.distances.get(rank).copied().unwrap_or(f32::INFINITY);
        let bound = cx.effort.bound.unwrap_or(f32::INFINITY);
        let certain = at(cx.effort.certain - 1).min(bound);
        // The line between being in and out, for each share that this shard may have.
        let bars = cx.effort.shares.map(|(share, weight)| match share {
            0 => (f32::NEG_INFINITY, 0.0),
            _ => (at(share - 1).midpoint(at(share)).min(bound), weight),
        });
        let one_share = cx.effort.shares[0].0 == cx.effort.shares[5].0;
        let bars = if one_share { &[(bars[0].0, 1.0)][..] } else { &bars[..] };
        // This many spreads above every bar, a chance is not worth a decode, nor would it add up.
        let least_chance = (cx.effort.least_gain / DECODES_A_READ)
            .min(cx.effort.most_missed / self.candidates.len() as f32 / 4.0);
        let (hopeless, highest_bar) = (spreads_for(least_chance), bars[bars.len() - 1].0);
        let mut missed = 0.0;
        for candidate in self.candidates.iter_mut().filter(|it| it.exact.is_none()) {
            let guess @ (distance, spread) = candidate.corrected(corrections);
            if distance <= certain || candidate.chance == f32::INFINITY {
                candidate.chance = f32::INFINITY;
            } else if distance - highest_bar > hopeless * spread {
                candidate.chance = 0.0;
            } else {
                candidate.chance =
                    bars.iter().map(|&(bar, weight)| weight * chance_below(bar, guess)).sum();
                // `max` drops what is not a number.
                missed += candidate.chance.max(0.0);
            }
        }
        self.bar = certain;
        missed
    }

    /// Expects to miss nothing.
    fn pick_batch(&mut self, cx: &Context) -> f32 {
        if self.candidates[self.batch.clone()].iter().all(|it| it.exact.is_some()) {
            let batch = &self.candidates[self.batch.clone()];
            let entered = batch.iter().filter(|candidate| candidate.exact < Some(self.bar)).count();
            let size = match self.batch.end {
                0 => cx.effort.certain,
                _ if (entered as f32) < MIN_BENEFIT * batch.len() as f32 => 0,
                _ => BATCH,
            };
            self.batch = self.batch.end..(self.batch.end + size).min(self.candidates.len());
            self.hits.sort_unstable_by(Hit::order);
            self.bar = self.hits.get(cx.effort.k - 1).map_or(f32::INFINITY, |hit| hit.distance);
        }
        for (rank, candidate) in self.candidates.iter_mut().enumerate() {
            candidate.chance = if self.batch.contains(&rank) && candidate.exact.is_none() {
                f32::INFINITY
            } else {
                0.0
            };
        }
        0.0
    }

    /// Reads the next `wanted` places whose chances add up to enough, as far as memory allows.
    fn start_reads(&mut self, cx: &mut Context) -> Result<()> {
        let earlier = self.reads.len();
        let mut next = self
            .reads
            .last()
            .map_or(cx.first_page + MAX_WIDTH, |(place, at)| at + place.span.pages as usize);
        for same in self.wanted[self.considered..].chunk_by(|a, b| a.0 == b.0) {
            let (place, gain) = (same[0].0, same.iter().map(|wanted| wanted.1).sum::<f32>());
            if gain < self.least_gain || self.reads.iter().any(|read| read.0.covers(place)) {
                self.considered += same.len();
                continue;
            }
            // Pages that touch are one read.
            let touching = self.reads[earlier..].last_mut().map(|read| &mut read.0);
            let touching = touching.filter(|last| {
                last.segment == place.segment && last.span.end() >= place.span.first
            });
            let pages = touching
                .as_ref()
                .map_or(place.span.pages, |last| place.span.end().0 - last.span.end().0);
            if next + pages as usize > cx.first_page + QUERY_PAGES {
                if self.reads.is_empty() {
                    let file = cx.generation.layout.locate(place.segment).1.vectors.handle();
                    return Err(file.damaged("a record is longer than any vector can be"));
                }
                break;
            }
            match touching {
                Some(last) => last.span.pages += pages,
                None => self.reads.push((place, next)),
            }
            next += pages as usize;
            self.considered += same.len();
        }
        for &(place, at) in &self.reads[earlier..] {
            let file = &cx.generation.layout.locate(place.segment).1.vectors;
            let read = cx.ring.start(file, place.span, at);
            cx.cost.vector_pages += u64::from(read);
            cx.cost.cache_hits += u64::from(place.span.pages - read);
        }
        Ok(())
    }

    /// Scores the candidates in the oldest read, which has ended.
    pub fn complete_read(
        &mut self,
        cx: &mut Context,
        query: &Query,
        decoding: &mut Decoding,
    ) -> Result<()> {
        let (read, at) = self.reads[self.completed];
        self.completed += 1;
        let (first, segment) = cx.generation.layout.locate(read.segment);
        let before = |page| {
            move |it: &(Place, f32, usize)| (it.0.segment, it.0.span.first) < (read.segment, page)
        };
        let [start, end] = [read.span.first, read.span.end()]
            .map(|page| self.wanted.partition_point(before(page)));
        // Other queries have pushed the codes out of the CPU's cache. They come while the pages are
        // checked.
        for &(_, _, rank) in &self.wanted[start..end] {
            let slot = self.candidates[rank].slot;
            simd::prefetch(cx.generation.layout.code(slot));
        }
        let pages = cx.ring.finish(&segment.vectors, read.span, at)?;
        for &(place @ Place { span, .. }, _, rank) in &self.wanted[start..end] {
            let candidate = &mut self.candidates[rank];
            if candidate.exact.is_some() || !read.covers(place) {
                continue;
            }
            let row = candidate.slot - first;
            let record = pages.record(row, span, &mut self.joined)?;
            simd::prefetch(record);
            let (id, stored) =
                segment.decode(&cx.generation.layout.model, row, record, decoding)?;
            let distance = query.distance(stored);
            if self.hits.last().is_some_and(|hit| hit.distance == distance) {
                self.copies += 1;
            }
            let errors = &mut self.errors[usize::from(candidate.is_untypical)];
            errors.add((candidate.estimate, candidate.spread), distance);
            (candidate.exact, candidate.chance) = (Some(distance), 0.0);
            self.hits.push(Hit { id, distance });
            self.ranks.push(rank as u32);
            if self.fields != Fields::NONE {
                let vector = if self.fields.vector { stored.to_vec() } else { Vec::new() };
                self.decoded.push((Point { id, vector, payload: None }, candidate.slot));
            }
        }
        Ok(())
    }

    /// Hands the answer's points over, if any part of them is wanted.
    pub fn pass_points(&mut self, fetcher: &mut Fetcher) {
        self.decoded.sort_unstable_by_key(|(point, _)| point.id);
        for hit in &self.hits {
            if let Ok(at) = self.decoded.binary_search_by_key(&hit.id, |(point, _)| point.id) {
                let (point, slot) = &mut self.decoded[at];
                let point =
                    Point { id: hit.id, vector: std::mem::take(&mut point.vector), payload: None };
                fetcher.push(point, self.fields.payload.then_some(*slot));
            }
        }
        self.decoded.clear();
    }
}
