//! The last step of a search: exact distances for the candidates that may be in the answer.
//!
//! Each candidate has an estimated distance with a known spread, so it has a chance of beating the
//! k-th best. A page is read if the chances of its candidates add up to enough. Each round of reads
//! sharpens the k-th distance, and shows how good the estimates are for this query.

use dvs_shared::{Fields, Hit, Metric, Point, Rerank, Result};

use super::context::{BATCH, Context, MAX_WIDTH, QUERY_PAGES};
use super::fetch::Fetcher;
use crate::distance::Query;
use crate::io::Span;
use crate::pool::Entry;
use crate::segment::Decoding;
use crate::simd;
use crate::slot::Slot;

/// The paper's rule stops once a smaller share of a batch than this enters the top K.
const MIN_BENEFIT: f32 = 0.01;

/// The build's calibration counts as this many exact distances.
const PRIOR_WEIGHT: f32 = 8.0;

/// A read costs as much as this many decodes, so a chance this much smaller is worth a decode.
const DECODES_A_READ: f32 = 8.0;

struct Candidate {
    slot: Slot,
    /// In the units of the answer. It is the exact distance once `is_exact`.
    estimate: f32,
    spread: f32,
    /// Of being in the answer. Infinite for a candidate that must be read.
    chance: f32,
    is_exact: bool,
    place: Option<Place>,
}

/// Pages of the segment that starts at slot `segment`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    segment: Slot,
    span: Span,
}

impl Place {
    fn of(cx: &Context, slot: Slot) -> Self {
        let (first, segment) = cx.generation.layout.locate(slot);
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
    /// The estimates' errors so far, in spreads: their count, sum, and sum of squares.
    errors: [f32; 3],
    /// Under the paper's rule, the candidates of this round and the k-th distance before it.
    batch: std::ops::Range<usize>,
    bar: f32,
    /// The candidates worth decoding in this round, by place: each with its chance and its rank.
    wanted: Vec<(Place, f32, usize)>,
    distances: Vec<f32>,
    joined: Vec<u8>,
    pub hits: Vec<Hit>,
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
        (self.completed, self.errors, self.batch) = (0, [0.0; 3], 0..0);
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
        self.wanted
            .extend(entries.iter().take(count).map(|entry| (Place::of(cx, entry.slot()), 1.0, 0)));
        self.start_reads(cx, 0.0)
    }

    /// Takes over the walk's candidates. `length` is what code space divided the query by.
    pub fn begin(&mut self, cx: &Context, entries: &[Entry], length: f32) {
        let (layout, model) = (&cx.generation.layout, &cx.generation.layout.model);
        for entry in entries {
            let (first, segment) = layout.locate(entry.slot());
            simd::prefetch(segment.codes.fit_bytes(entry.slot() - first));
        }
        self.candidates.extend(entries.iter().map(|entry| {
            let slot = entry.slot();
            let (first, segment) = layout.locate(slot);
            let (fit, own_length) =
                (segment.codes.fit(slot - first, model), segment.codes.length(slot - first));
            // A distance of code space is `origin + scale ×` itself in the answer's units.
            let (distance, origin, scale) = match model.space.metric {
                Metric::L2 => (entry.score(), 0.0, 1.0),
                metric => {
                    let lengths = own_length * length;
                    let origin = if metric == Metric::Cosine { 1.0 - lengths } else { -lengths };
                    (2.0 * (entry.score() / own_length + 1.0), origin, lengths / 2.0)
                }
            };
            let spread = model.noise * fit.error.sqrt() * (distance.max(0.0) + fit.error).sqrt();
            // Rounding to the table's steps, and of the lengths, adds to it.
            let rounding = cx.step * (model.codebook.code_bytes() as f32 / 12.0).sqrt();
            let spread = (scale
                * (f64::from(spread).powi(2) + f64::from(rounding).powi(2)).sqrt() as f32)
                .max(origin.abs() * 1e-3 * f32::from(model.space.metric == Metric::Dot))
                .max(f32::MIN_POSITIVE);
            let estimate = origin + scale * (distance + fit.bias);
            Candidate { slot, estimate, spread, chance: 0.0, is_exact: false, place: None }
        }));
    }

    /// Starts the next round's reads. With none to await afterwards, `hits` is the answer.
    pub fn next_round(&mut self, cx: &mut Context) -> Result<()> {
        if self.completed > 0 {
            self.reads.clear();
            self.completed = 0;
        }
        match cx.effort.rerank {
            Rerank::Likely => self.weigh_chances(cx),
            Rerank::Paper => self.pick_batch(cx),
        }
        self.wanted.clear();
        for (rank, candidate) in self.candidates.iter_mut().enumerate() {
            if candidate.chance > cx.effort.least_gain / DECODES_A_READ {
                let place = *candidate.place.get_or_insert_with(|| Place::of(cx, candidate.slot));
                self.wanted.push((place, candidate.chance, rank));
            }
        }
        self.start_reads(cx, cx.effort.least_gain)?;
        if self.reads.is_empty() {
            self.hits.sort_unstable_by(Hit::order);
            self.hits.truncate(cx.effort.k);
        }
        Ok(())
    }

    fn weigh_chances(&mut self, cx: &Context) {
        let [count, sum, squares] = self.errors;
        let shift = sum / (count + PRIOR_WEIGHT);
        let scale = ((squares - shift * sum + PRIOR_WEIGHT) / (count + PRIOR_WEIGHT)).sqrt();
        let expected = |it: &Candidate| {
            if it.is_exact { it.estimate } else { it.estimate + shift * it.spread }
        };
        self.distances.clear();
        self.distances.extend(self.candidates.iter().map(expected));
        // Only the first k + 1 need be in order.
        let first = self.distances.len().min(cx.effort.k.max(cx.effort.certain) + 1);
        if first < self.distances.len() {
            self.distances.select_nth_unstable_by(first, f32::total_cmp);
        }
        self.distances[..first].sort_unstable_by(f32::total_cmp);
        let at = |rank: usize| self.distances.get(rank).copied().unwrap_or(f32::INFINITY);
        let certain = at(cx.effort.certain - 1);
        // The line between being in and out, for each share that this shard may have.
        let bars = cx.effort.shares.map(|(share, weight)| match share {
            0 => (f32::NEG_INFINITY, 0.0),
            _ => (at(share - 1).midpoint(at(share)), weight),
        });
        let one_share = cx.effort.shares[0].0 == cx.effort.shares[5].0;
        let bars = if one_share { &[(bars[0].0, 1.0)][..] } else { &bars[..] };
        // This many spreads above every bar, a chance is too small to be worth a decode.
        let hopeless = (DECODES_A_READ / cx.effort.least_gain).ln() / 1.7;
        let highest_bar = bars[bars.len() - 1].0;
        for candidate in &mut self.candidates {
            let (distance, spread) = (expected(candidate), scale * candidate.spread);
            // The logistic curve: close to the normal one, with the heavier tails that errors have.
            let below = |bar: f32| 1.0 / (1.0 + (1.7 * (distance - bar) / spread).exp());
            candidate.chance = match candidate.is_exact {
                true => 0.0,
                false if distance <= certain => f32::INFINITY,
                false if distance - highest_bar > hopeless * spread => 0.0,
                false => bars.iter().map(|&(bar, weight)| weight * below(bar)).sum(),
            };
        }
    }

    fn pick_batch(&mut self, cx: &Context) {
        if self.candidates[self.batch.clone()].iter().all(|candidate| candidate.is_exact) {
            let batch = &self.candidates[self.batch.clone()];
            let entered = batch.iter().filter(|candidate| candidate.estimate < self.bar).count();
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
            candidate.chance =
                if self.batch.contains(&rank) && !candidate.is_exact { f32::INFINITY } else { 0.0 };
        }
    }

    /// Reads the `wanted` places whose chances add up to `least_gain`, as far as memory allows.
    fn start_reads(&mut self, cx: &mut Context, least_gain: f32) -> Result<()> {
        self.wanted.sort_unstable_by_key(|wanted| (wanted.0, wanted.2));
        let earlier = self.reads.len();
        let mut next = self
            .reads
            .last()
            .map_or(cx.first_page + MAX_WIDTH, |(place, at)| at + place.span.pages as usize);
        for same in self.wanted.chunk_by(|a, b| a.0 == b.0) {
            let (place, gain) = (same[0].0, same.iter().map(|wanted| wanted.1).sum::<f32>());
            if gain < least_gain || self.reads.iter().any(|read| read.0.covers(place)) {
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
        let pages = cx.ring.finish(&segment.vectors, read.span, at)?;
        let before = |page| {
            move |it: &(Place, f32, usize)| (it.0.segment, it.0.span.first) < (read.segment, page)
        };
        let [start, end] = [read.span.first, read.span.end()]
            .map(|page| self.wanted.partition_point(before(page)));
        for &(place @ Place { span, .. }, _, rank) in &self.wanted[start..end] {
            let candidate = &mut self.candidates[rank];
            if candidate.is_exact || !read.covers(place) {
                continue;
            }
            let row = candidate.slot - first;
            let record = pages.record(row, span, &mut self.joined)?;
            let (id, stored) =
                segment.decode(&cx.generation.layout.model, row, record, decoding)?;
            let distance = query.distance(stored);
            let error = ((distance - candidate.estimate) / candidate.spread).clamp(-8.0, 8.0);
            if error.is_finite() {
                self.errors =
                    [self.errors[0] + 1.0, self.errors[1] + error, self.errors[2] + error * error];
            }
            (candidate.estimate, candidate.is_exact, candidate.chance) = (distance, true, 0.0);
            self.hits.push(Hit { id, distance });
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
