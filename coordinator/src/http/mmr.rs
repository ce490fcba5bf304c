//! Maximal marginal relevance: of the nearest points, those that also differ from each other.

use dvs_shared::{MAX_K, Metric, Space};

use super::json::{Json, Object};
use super::record::Scored;
use super::reply::{ApiError, ApiResult};

/// The most pairs of a candidate and a chosen point, each of which costs one distance.
const MAX_PAIRS: u32 = 1_000_000;

#[derive(Clone, Copy)]
pub(super) struct Mmr {
    diversity: f32,
    candidates: Option<u32>,
}

impl Mmr {
    pub fn read(keys: &mut Object<'_>) -> ApiResult<Self> {
        let diversity = keys.optional("diversity", Json::float)?.unwrap_or(0.5);
        if !(0.0..=1.0).contains(&diversity) {
            return Err(ApiError::over_limit(format_args!(
                "diversity is {diversity}, not from 0 to 1"
            )));
        }
        Ok(Self {
            diversity,
            candidates: keys.optional("candidates_limit", |n| n.within(1..=MAX_K))?,
        })
    }

    /// The number of nearest points to choose from.
    pub fn candidates(&self, limit: u32, offset: u32) -> ApiResult<u32> {
        let candidates = self.candidates.unwrap_or(limit);
        if candidates * candidates.min(limit + offset) > MAX_PAIRS {
            return Err(ApiError::over_limit(format_args!(
                "mmr: candidates_limit times (limit + offset) is over the limit of {MAX_PAIRS}"
            )));
        }
        Ok(candidates)
    }

    /// Up to `count` of `nearest`, which are in order and have their vectors, in the order chosen.
    pub fn choose(&self, space: Space, nearest: Vec<Scored>, count: usize) -> Vec<Scored> {
        // Each candidate, its vector, and its distance from the closest point chosen so far.
        let mut pending: Vec<_> = nearest
            .into_iter()
            .map(|one| (space.widen(&one.point.vector), f64::MAX, one))
            .collect();
        let (mut chosen, mut next) = (Vec::new(), 0);
        while chosen.len() < count && !pending.is_empty() {
            let (vector, _, one) = pending.remove(next);
            chosen.push(one);
            let (diversity, mut best) = (f64::from(self.diversity), f64::MIN);
            for (at, (other, apart, candidate)) in pending.iter_mut().enumerate() {
                *apart = apart.min(distance(space.metric, &vector, other));
                let worth = diversity * *apart - (1.0 - diversity) * f64::from(candidate.distance);
                if worth > best {
                    (next, best) = (at, worth);
                }
            }
        }
        chosen
    }
}

fn distance(metric: Metric, a: &[f32], b: &[f32]) -> f64 {
    let sum = |term: fn(f64, f64) -> f64| -> f64 {
        a.iter().zip(b).map(|(a, b)| term(f64::from(*a), f64::from(*b))).sum()
    };
    match metric {
        Metric::L2 => sum(|a, b| (a - b) * (a - b)),
        Metric::Dot => -sum(|a, b| a * b),
        Metric::Cosine => {
            let lengths = (sum(|a, _| a * a) * sum(|_, b| b * b)).sqrt();
            1.0 - sum(|a, b| a * b) / lengths.max(f64::MIN_POSITIVE)
        }
    }
}
