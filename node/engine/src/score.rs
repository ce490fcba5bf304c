//! Scores a stored vector of any kind by a query's [`Target`]. A higher score is better.

use dvs_shared::{
    Distance, Error, Example, Result, Space, SparseVector, Target, VectorConfig, VectorKind,
};

use crate::distance::{Query, dot, manhattan, normalize, squared_l2};

/// A target, with its examples made ready.
pub(crate) struct Scorer {
    kind: VectorKind,
    formula: Formula,
    examples: Vec<Prepared>,
}

/// How the similarities to the examples become a score.
#[derive(Clone, Copy)]
enum Formula {
    Nearest,
    /// So many examples are positive, and come first.
    Best(usize),
    Sum(usize),
    /// The pairs, and then the target.
    Discover,
    Context,
}

enum Prepared {
    /// A dense vector or the rows of a multivector, of unit length under cosine.
    Rows(Vec<Query>),
    Sparse(SparseVector),
}

impl Scorer {
    /// Refuses an example that does not suit `kind`.
    pub fn new(kind: &VectorKind, mut target: Target) -> Result<Self> {
        let formula = match &target {
            Target::Nearest(_) => Formula::Nearest,
            Target::BestScore { positive, .. } => Formula::Best(positive.len()),
            Target::SumScores { positive, .. } => Formula::Sum(positive.len()),
            Target::Discover { .. } => Formula::Discover,
            Target::Context(_) => Formula::Context,
            _ => return Err(Error::invalid("a shard cannot score by this target")),
        };
        let prepare = |example: &mut Example| {
            kind.check_example(example)?;
            let space = config_of(kind).map_or(Space::PLACEHOLDER, VectorConfig::space);
            Ok(match example {
                Example::Dense(values) => Prepared::Rows(vec![Query::new(space, values)]),
                Example::Multi(rows) => {
                    Prepared::Rows(rows.iter().map(|it| Query::new(space, it)).collect())
                }
                Example::Sparse(vector) => Prepared::Sparse(std::mem::take(vector)),
                _ => return Err(Error::invalid("a shard cannot look an example up")),
            })
        };
        let examples = target.examples_mut().into_iter().map(prepare).collect::<Result<_>>()?;
        Ok(Self { kind: kind.clone(), formula, examples })
    }

    /// The query, if it is for the nearest sparse vectors.
    pub fn sparse_query(&self) -> Option<&SparseVector> {
        match (self.formula, &self.examples[..]) {
            (Formula::Nearest, [Prepared::Sparse(query)]) => Some(query),
            _ => None,
        }
    }

    /// `None` for a sparse vector that is not near at all. The score of the nearest dense vectors
    /// is their negated distance.
    pub fn score(&self, stored: &[u8]) -> Result<Option<f32>> {
        let similarities: Vec<f32> = match &self.kind {
            VectorKind::Dense(config) => {
                let distances = self.rows().map(|query| distance(config, query, stored));
                match (self.formula, config.distance) {
                    (Formula::Nearest, _) => return Ok(distances.map(|it| 0.0 - it).next()),
                    (_, Distance::Cosine) => distances.map(|it| 1.0 - it).collect(),
                    _ => distances.map(|it| 0.0 - it).collect(),
                }
            }
            VectorKind::Multi(config) => self.max_sims(config, stored),
            _ => {
                let vector = SparseVector::from_stored(stored)?;
                if let Some(query) = self.sparse_query() {
                    return Ok(query.dot(&vector));
                }
                let product = |example: &Prepared| match example {
                    Prepared::Sparse(example) => example.dot(&vector).unwrap_or(0.0),
                    Prepared::Rows(_) => 0.0,
                };
                self.examples.iter().map(product).collect()
            }
        };
        // Sums of the largest values allowed can overflow, and their differences are then no number.
        let score = self.combine(&similarities);
        Ok(Some(if score.is_nan() { f32::MIN } else { score.clamp(f32::MIN, f32::MAX) + 0.0 }))
    }

    fn rows(&self) -> impl Iterator<Item = &Query> {
        self.examples.iter().flat_map(Prepared::rows)
    }

    fn max_sims(&self, config: &VectorConfig, stored: &[u8]) -> Vec<f32> {
        let mut values = config.space().widen(stored);
        if config.distance == Distance::Cosine {
            for row in values.chunks_mut(config.dimension) {
                normalize(row);
            }
        }
        let similarity = |query: &Query, row: &[f32]| match config.distance {
            Distance::L2 => -squared_l2(query.values(), row),
            Distance::Manhattan => -manhattan(query.values(), row),
            _ => dot(query.values(), row),
        };
        let best = |query: &Query| {
            let rows = values.chunks_exact(config.dimension);
            rows.map(|row| similarity(query, row)).fold(f32::MIN, f32::max)
        };
        self.examples.iter().map(|example| example.rows().iter().map(best).sum()).collect()
    }

    fn combine(&self, similarities: &[f32]) -> f32 {
        let sigmoid = |x: f32| x / (1.0 + x.abs());
        let scaled = |x: f32| (sigmoid(x) + 1.0) / 2.0;
        let (pairs, unpaired) = similarities.as_chunks::<2>();
        match self.formula {
            Formula::Nearest => similarities.iter().sum(),
            Formula::Best(positive) => {
                let (positive, negative) = similarities.split_at(positive);
                let [positive, negative] = [positive, negative]
                    .map(|all| all.iter().copied().fold(f32::NEG_INFINITY, f32::max));
                if positive > negative { scaled(positive) } else { -scaled(negative) }
            }
            Formula::Sum(positive) => {
                let (positive, negative) = similarities.split_at(positive);
                positive.iter().sum::<f32>() - negative.iter().sum::<f32>()
            }
            Formula::Discover => {
                let sides = pairs.iter().map(|[a, b]| f32::from(a > b) - f32::from(a < b));
                sides.sum::<f32>() + unpaired.iter().copied().map(scaled).sum::<f32>()
            }
            Formula::Context => {
                pairs.iter().map(|[a, b]| sigmoid((a - b - f32::EPSILON).min(0.0))).sum()
            }
        }
    }

    /// Dense vectors near which the best scores are likely to be. There are none if the best are
    /// those that are far from the examples.
    pub fn seeds(&self) -> Vec<Vec<f32>> {
        let VectorKind::Dense(config) = &self.kind else { return Vec::new() };
        let examples = self.rows().map(|query| query.values().to_vec());
        match self.formula {
            Formula::Nearest => examples.collect(),
            Formula::Best(positive) => examples.take(positive).collect(),
            Formula::Discover | Formula::Context => examples.step_by(2).collect(),
            // The sum of the similarities rises with that to one vector, but under Manhattan.
            Formula::Sum(positive) => {
                let excess = 2.0 * positive as f32 - self.examples.len() as f32;
                let scale = match config.distance {
                    Distance::Cosine | Distance::Dot => 1.0 / self.examples.len() as f32,
                    _ if excess > 0.0 => excess.recip(),
                    _ => return Vec::new(),
                };
                let mut sum = vec![0.0; config.dimension];
                for (at, example) in examples.enumerate() {
                    let factor = if at < positive { scale } else { -scale };
                    sum.iter_mut().zip(example).for_each(|(sum, value)| *sum += factor * value);
                }
                let most = dvs_shared::MAX_MAGNITUDE;
                vec![sum.into_iter().map(|value| value.clamp(-most, most)).collect()]
            }
        }
    }
}

impl Prepared {
    fn rows(&self) -> &[Query] {
        match self {
            Self::Rows(rows) => rows,
            Self::Sparse(_) => &[],
        }
    }
}

fn config_of(kind: &VectorKind) -> Option<&VectorConfig> {
    match kind {
        VectorKind::Dense(config) | VectorKind::Multi(config) => Some(config),
        _ => None,
    }
}

fn distance(config: &VectorConfig, query: &Query, stored: &[u8]) -> f32 {
    match config.distance {
        Distance::Manhattan => manhattan(query.values(), &config.space().widen(stored)),
        _ => query.distance(stored),
    }
}
