//! Maximal marginal relevance: of the nearest points, those that also differ from each other.

use dvs_shared::{Distance, Error, Example, Fields, Result, Target, VectorKind};

use super::examples::example_of;
use super::{Ranked, Runner};
use crate::search::fetch;

/// The most pairs of a candidate's row and a chosen point's, each of which costs one distance.
const MAX_PAIRS: usize = 1_000_000;

impl Runner<'_> {
    /// Up to `count` of `nearest`, which are in order, in the order chosen.
    pub(super) async fn diversify(
        &self,
        (using, target): (&str, &Target),
        nearest: Vec<Ranked>,
        diversity: f32,
        count: usize,
    ) -> Result<Vec<Ranked>> {
        let position = self.schema.position(using)?;
        let (kind, ids) = (self.schema.kind(position)?, nearest.iter().map(|it| it.id).collect());
        let points = fetch(&self.route, ids, Fields { vector: true, payload: false }).await?;
        let mut candidates = Vec::new();
        for mut ranked in nearest {
            let point =
                points.binary_search_by_key(&ranked.id, |it| it.id).ok().map(|at| &points[at]);
            let part = point
                .and_then(|it| self.schema.parts(&it.vector).find(|it| it.position == position));
            if let Some(part) = part {
                let vector = example_of(kind, part.bytes, true)?;
                // The points are compared with each other without IDF, and so with the query too.
                if let Target::Nearest(query @ Example::Sparse(_)) = target {
                    ranked.distance = -similarity(Distance::Dot, query, &vector) as f32;
                }
                candidates.push((vector, ranked));
            }
        }
        candidates.sort_by(|a, b| a.1.distance.total_cmp(&b.1.distance));
        let all_rows: usize = candidates.iter().map(|(vector, _)| rows(vector).len().max(1)).sum();
        if all_rows * all_rows / candidates.len().max(1) * count.min(candidates.len()) > MAX_PAIRS {
            return Err(Error::invalid(format_args!(
                "mmr: the candidates times the points to choose are over the limit of {MAX_PAIRS}, \
                 counting each row of a multivector"
            )));
        }
        let distance = match kind {
            VectorKind::Dense(config) | VectorKind::Multi(config) => config.distance,
            _ => Distance::Dot,
        };
        let choice = move || choose(candidates, distance, diversity.into(), count);
        tokio::task::spawn_blocking(choice).await.map_err(Error::unavailable)
    }
}

fn choose(
    candidates: Vec<(Example, Ranked)>,
    distance: Distance,
    diversity: f64,
    count: usize,
) -> Vec<Ranked> {
    // Each candidate, with its similarity to the most similar point chosen so far.
    let mut pending: Vec<_> =
        candidates.into_iter().map(|(vector, it)| (vector, it, f64::MIN)).collect();
    let (mut chosen, mut next) = (Vec::new(), 0);
    while chosen.len() < count && !pending.is_empty() {
        let (vector, ranked, _) = pending.remove(next);
        chosen.push(ranked);
        let mut best = f64::MIN;
        for (at, (other, candidate, likeness)) in pending.iter_mut().enumerate() {
            *likeness = likeness.max(similarity(distance, other, &vector));
            let worth = -diversity * *likeness - (1.0 - diversity) * f64::from(candidate.distance);
            if at == 0 || worth > best {
                (next, best) = (at, worth);
            }
        }
    }
    chosen
}

fn rows(vector: &Example) -> &[Vec<f32>] {
    match vector {
        Example::Dense(values) => std::slice::from_ref(values),
        Example::Multi(rows) => rows,
        _ => &[],
    }
}

/// Under cosine, the rows have unit length.
fn similarity(distance: Distance, a: &Example, b: &Example) -> f64 {
    if let (Example::Sparse(a), Example::Sparse(b)) = (a, b) {
        return a.dot(b).map_or(0.0, f64::from);
    }
    let of_rows = |a: &[f32], b: &[f32]| -> f64 {
        let pairs = a.iter().zip(b).map(|(a, b)| (f64::from(*a), f64::from(*b)));
        match distance {
            Distance::L2 => pairs.map(|(a, b)| -(a - b) * (a - b)).sum(),
            Distance::Manhattan => pairs.map(|(a, b)| -(a - b).abs()).sum(),
            _ => pairs.map(|(a, b)| a * b).sum(),
        }
    };
    rows(a).iter().map(|a| rows(b).iter().map(|b| of_rows(a, b)).fold(f64::MIN, f64::max)).sum()
}
