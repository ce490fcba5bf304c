//! A generation measures its recall: it searches for some of its own points with ever longer lists,
//! and compares the hits with those of an exact scan. Each point is left out of its own search.

use std::sync::Arc;

use dvs_shared::{Error, Fields, Hit, Metric, Result, SearchCost, SearchParams, Space};
use rand::prelude::*;
use rayon::prelude::*;

use super::context::{EXACT_POINTS, Goal};
use super::threads::{Found, QueryTask, search_here};
use crate::distance::Query;
use crate::generation::{Curve, Generation, GenerationFiles, Measurement, Scope};
use crate::io::Folder;
use crate::job::Phase;
use crate::quantize::Centroids;
use crate::slot::{Slot, SlotSet};
use crate::top_k::TopK;
use crate::yielding::yield_point;

/// One point in this many is a sample, within these numbers. The most leave a recall of 0.95 with
/// a standard error of about 0.005.
const SAMPLED_ONE_IN: u64 = 32;
const SAMPLES: [u64; 2] = [64, 384];

/// One sample in this many is also searched for the larger number of hits.
const MANY_HITS_ONE_IN: usize = 8;

/// For ten hits. Other numbers take them in proportion.
const LISTS: [u32; 15] = [1, 2, 4, 7, 11, 16, 25, 40, 64, 100, 160, 280, 500, 1000, 2000];

/// A curve ends with no more misses than this, of [`Curve::WHOLE`].
const FEW_MISSED: u16 = 40;

/// Blunt codes make searches read much. So a list size is tried on fewer samples once it has read
/// this many pages, and one more for so many points.
const LEAST_PAGES: u64 = 40_000;
const POINTS_A_PAGE: u64 = 16;

/// Searches run together for about this many pages, which bounds their memory.
const PAGES_AT_ONCE: u64 = 4096;

/// With less memory than this, one curve is measured after the other.
const ROOMY_BYTES: u64 = 512 << 20;

/// The exact scan compares a point with this many samples at once.
const GROUP: usize = 256;

/// What rounding may add to a distance, as a share of its terms.
const ROUNDING: f32 = 1e-4;

/// A smaller generation is searched exactly.
pub(crate) fn is_worth_measuring(points: u64) -> bool {
    points > EXACT_POINTS
}

struct Sample {
    slot: Slot,
    values: Vec<f32>,
    /// The most hits that it is searched for.
    hits: u32,
    /// Its nearest, best first.
    nearest: Vec<Hit>,
}

pub(crate) fn measure_recall(
    (folder, space): (&Folder, Space),
    files: &GenerationFiles,
    phase: Phase,
) -> Result<Measurement> {
    // It must search as it will once it has been measured.
    let files = GenerationFiles { recall: Some(Measurement::default()), ..files.clone() };
    let generation = &Arc::new(Generation::open(folder, space, files)?);
    phase.reached(0, 4)?;
    let mut samples = choose_samples(generation)?;
    // Any hits bound the exact ones, which spares the scan nearly all of its bookkeeping.
    let mut searcher = Searcher::new(generation);
    let found = searcher.search(&samples, u64::MAX, |sample| (sample.hits, 1))?;
    samples.iter_mut().zip(found).for_each(|(sample, hits)| sample.nearest = hits);
    scan_exactly(generation, &mut samples, phase.part(0..3, 4))?;
    let most_pages = LEAST_PAGES + generation.points() / POINTS_A_PAGE;
    let curve = |k: u32| {
        let samples = &samples[..samples.partition_point(|sample| sample.hits >= k)];
        let (mut curve, mut searcher) = (Curve::default(), Searcher::new(generation));
        for list in LISTS.map(|list| list * k / 10) {
            phase.reached(3, 4)?;
            let found = searcher.search(samples, most_pages, |_| (k, list))?;
            let missed = missed(samples, k as usize, &found);
            curve.0.push((list, missed));
            if missed <= FEW_MISSED {
                break;
            }
        }
        Ok(curve)
    };
    let [few, many] = Measurement::HITS;
    let (few, many): (Result<_>, Result<_>) = match phase.memory_bytes() >= ROOMY_BYTES {
        true => rayon::join(|| curve(few), || curve(many)),
        false => (curve(few), curve(many)),
    };
    Ok(Measurement {
        curves: [few?, many?],
        points_merged: generation.points_merged_since_build(),
        untypical: generation.layout.untypical(),
        ..Measurement::default()
    })
}

/// Those with the most hits come first, and are otherwise in random order.
fn choose_samples(generation: &Generation) -> Result<Vec<Sample>> {
    let points = generation.points();
    let count = (points / SAMPLED_ONE_IN).clamp(SAMPLES[0], SAMPLES[1]);
    // One from each of equal stretches of slots, and so from every region.
    let mut random = SmallRng::seed_from_u64(points);
    let live = generation.live();
    let pick = |at| live.nth(random.random_range(at * points / count..(at + 1) * points / count));
    let slots: Vec<Slot> = (0..count).filter_map(pick).collect();
    let read = slots.iter().zip(generation.read(&slots, false)?).enumerate();
    let sample = |(at, (&slot, point)): (usize, (_, dvs_shared::Point))| Sample {
        slot,
        values: generation.space().widen(&point.vector),
        hits: Measurement::HITS[usize::from(at % MANY_HITS_ONE_IN == 0)],
        nearest: Vec::new(),
    };
    let mut samples: Vec<Sample> = read.map(sample).collect();
    samples.shuffle(&mut random);
    samples.sort_by_key(|sample| std::cmp::Reverse(sample.hits));
    Ok(samples)
}

struct Searcher<'a> {
    generation: &'a Arc<Generation>,
    /// How many searches run together next.
    at_once: usize,
}

impl<'a> Searcher<'a> {
    fn new(generation: &'a Arc<Generation>) -> Self {
        Self { generation, at_once: 1 }
    }

    /// The hits of the first samples, until `most_pages` have been read. `sizes` gives a sample's
    /// number of hits, and its list size.
    fn search(
        &mut self,
        samples: &[Sample],
        most_pages: u64,
        sizes: impl Fn(&Sample) -> (u32, u32),
    ) -> Result<Vec<Vec<Hit>>> {
        let (mut found, mut pages) = (Vec::new(), 0);
        while found.len() < samples.len() && pages < most_pages {
            let batch = &samples[found.len()..samples.len().min(found.len() + self.at_once)];
            let (sender, answers) = crossbeam_channel::unbounded();
            search_here(batch.iter().enumerate().map(|(at, sample)| {
                let sender = sender.clone();
                self.task(sample, sizes(sample), move |answer| drop(sender.send((at, answer))))
            }));
            let mut answers: Vec<_> = answers.try_iter().collect();
            if answers.len() < batch.len() {
                return Err(Error::unavailable("a search failed while recall was measured"));
            }
            answers.sort_unstable_by_key(|answer| answer.0);
            for (_, answer) in answers {
                let (hits, cost) = answer?;
                found.push(hits);
                pages += cost.graph_pages + cost.vector_pages + cost.cache_hits;
            }
            self.at_once = (PAGES_AT_ONCE * found.len() as u64 / pages.max(1)).max(1) as usize;
        }
        Ok(found)
    }

    fn task(
        &self,
        sample: &Sample,
        (k, list): (u32, u32),
        done: impl FnOnce(Result<(Vec<Hit>, SearchCost)>) + Send + 'static,
    ) -> QueryTask {
        QueryTask {
            generation: self.generation.clone(),
            scope: Scope { deleted: Arc::new(SlotSet::from_iter([sample.slot])), allowed: None },
            query: sample.values.clone(),
            params: SearchParams::top(k),
            list: list as f32,
            fields: Fields::NONE,
            goal: Goal::Hits,
            done: Box::new(move |found: Result<Found>| {
                yield_point();
                done(found.map(|found| (found.hits.to_vec(), found.cost)));
            }),
        }
    }
}

/// A hit that ties with the last true one is as good.
fn missed(samples: &[Sample], k: usize, found: &[Vec<Hit>]) -> u16 {
    let (mut wanted, mut right) = (0, 0);
    for (sample, hits) in samples.iter().zip(found) {
        let truth = &sample.nearest[..k.min(sample.nearest.len())];
        wanted += truth.len();
        let is_right = |hit: &&Hit| truth.last().is_some_and(|last| hit.distance <= last.distance);
        right += hits.iter().filter(is_right).count();
    }
    (wanted.saturating_sub(right) * usize::from(Curve::WHOLE)).div_ceil(wanted.max(1)) as u16
}

/// Makes each sample's `nearest` the true ones.
fn scan_exactly(generation: &Generation, samples: &mut [Sample], phase: Phase) -> Result<()> {
    let (layout, space) = (&generation.layout, generation.space());
    let queries: Vec<Query> = samples.iter().map(|it| Query::new(space, &it.values)).collect();
    let (mut groups, mut lengths) = (Vec::new(), Vec::new());
    for queries in queries.chunks(GROUP) {
        let mut group = Centroids::new(space.dimension, queries.len());
        for (at, query) in queries.iter().enumerate() {
            let mut point = query.values().to_vec();
            lengths.push(layout.model.quantizer.to_point(&mut point));
            group.set(at, point);
        }
        groups.push(group);
    }
    let last = |it: &Sample| it.nearest.get(it.hits as usize - 1).map(|hit| hit.distance);
    let mut bounds: Vec<f32> = samples.iter().map(|it| last(it).unwrap_or(f32::MAX)).collect();
    // Only what is nearer than the bound is offered, so that copies cost nothing.
    let mut best: Vec<TopK> = samples.iter().map(|it| TopK::new(it.hits as usize, &[])).collect();
    layout.for_each_batch(Slot(0), |batch| {
        phase.reached(batch.slots.start.0 as usize, layout.slots() as usize)?;
        let compare = |distances: &mut Vec<f32>, slot: Slot| {
            let (id, stored) = batch.get(slot);
            let (point, length) = layout.model.point(stored);
            let pieces = groups.iter().zip(distances.chunks_mut(GROUP));
            pieces.for_each(|(group, out)| group.distances(&point, out));
            let (origin, length) = match space.metric {
                Metric::Cosine => (1.0, f32::from(length > 0.0)),
                Metric::Dot | Metric::L2 => (0.0, length),
            };
            let least = |at: usize| match space.metric {
                Metric::L2 => distances[at] * (1.0 - ROUNDING),
                _ => origin + lengths[at] * length * (distances[at] / 2.0 - 1.0 - ROUNDING),
            };
            let near = (0..bounds.len()).filter(|&at| least(at) < bounds[at]);
            let near =
                near.filter(|&at| slot != samples[at].slot && !generation.dead.contains(slot));
            let hits = near.map(|at| (at, Hit { id, distance: queries[at].distance(stored) }));
            hits.filter(|(at, hit)| hit.distance < bounds[*at]).collect::<Vec<_>>()
        };
        let slots = batch.slots.par_iter().with_min_len(64);
        let hits: Vec<_> =
            slots.map_init(|| vec![0.0; bounds.len()], compare).flatten_iter().collect();
        hits.into_iter().for_each(|(at, hit)| best[at].offer(hit));
        bounds.iter_mut().zip(&best).for_each(|(bound, best)| *bound = bound.min(best.bound()));
        Ok(())
    })?;
    for ((sample, best), bound) in samples.iter_mut().zip(best).zip(bounds) {
        // The places that are left go to what ties with the bound.
        let (mut nearest, count) = (best.finish(), sample.nearest.len());
        nearest.retain(|hit| hit.distance < bound);
        if let Some(&last) = sample.nearest.last().filter(|_| nearest.len() < count) {
            nearest.resize(count, Hit { distance: bound, ..last });
        }
        sample.nearest = nearest;
    }
    Ok(())
}
