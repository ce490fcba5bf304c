//! Seeded vectors in the shapes that real data takes, and that clean benchmarks lack.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    TwoDimensions,
    /// One row in 500 was not normalised.
    LongRows,
    /// Lengths from 0.01 to 100.
    SpreadLengths,
    /// Every value is near 100.
    CommonOffset,
    HeavyTails,
    /// Twenty groups of near-duplicates.
    TightGroups,
    /// Groups of 40 near-duplicates, too small for a model to notice.
    SmallGroups,
    /// The rows come in the order of their first value.
    Sorted,
    /// Each row lies a little further along a line.
    Drifting,
    /// The last quarter, and the queries, come from another model.
    SecondModel,
}

const DIMENSION: usize = 96;
const LATENT: usize = 24;

type Rows = Vec<Vec<f32>>;

fn normal(random: &mut StdRng, count: usize) -> Vec<f32> {
    let value = |_| {
        let (radius, turn): (f32, f32) = random.random();
        (-2.0 * (1.0 - radius).ln()).sqrt() * (std::f32::consts::TAU * turn).cos()
    };
    (0..count).map(value).collect()
}

fn plus(values: &[f32], factor: f32, others: &[f32]) -> Vec<f32> {
    values.iter().zip(others).map(|(value, other)| value + factor * other).collect()
}

fn times(factor: f32, values: &[f32]) -> Vec<f32> {
    values.iter().map(|value| factor * value).collect()
}

/// Rows of about unit length near a subspace, as embeddings are.
fn embeddings(seed: u64, count: usize) -> Rows {
    let mut random = StdRng::seed_from_u64(seed);
    let axes: Rows = (0..LATENT).map(|_| normal(&mut random, DIMENSION)).collect();
    let row = |_| {
        let mut row = normal(&mut random, DIMENSION);
        for (axis, weight) in axes.iter().zip(normal(&mut random, LATENT)) {
            row.iter_mut().zip(axis).for_each(|(value, along)| *value += weight * along);
        }
        times((((LATENT + 1) * DIMENSION) as f32).sqrt().recip(), &row)
    };
    (0..count).map(row).collect()
}

impl Shape {
    pub const ALL: [Self; 10] = [
        Self::TwoDimensions,
        Self::LongRows,
        Self::SpreadLengths,
        Self::CommonOffset,
        Self::HeavyTails,
        Self::TightGroups,
        Self::SmallGroups,
        Self::Sorted,
        Self::Drifting,
        Self::SecondModel,
    ];

    /// Points, and queries that are not among them.
    pub fn draw(self, points: usize, queries: usize) -> (Rows, Rows) {
        let (plain, mut random) = (embeddings(1, points + queries), StdRng::seed_from_u64(2));
        let other = embeddings(3, if self == Self::SecondModel { plain.len() } else { 2 });
        let row = |(at, row): (usize, &Vec<f32>)| match self {
            Self::TwoDimensions => row[..2].to_vec(),
            Self::LongRows => times(if at % 500 == 0 { 100.0 } else { 1.0 }, row),
            Self::SpreadLengths => times(10f32.powf(random.random_range(-2.0..2.0)), row),
            Self::CommonOffset => plus(&[100.0; DIMENSION], 10.0, row),
            Self::HeavyTails => {
                let divisors = normal(&mut random, DIMENSION).into_iter();
                row.iter()
                    .zip(divisors)
                    .map(|(value, by)| value / by.abs().max(1e-6).sqrt())
                    .collect()
            }
            Self::TightGroups => plus(&plain[at % 20], 0.03, row),
            Self::SmallGroups => plus(&plain[at % (points / 40)], 0.03, row),
            Self::Sorted => row.clone(),
            Self::Drifting => {
                let place = if at < points { at } else { random.random_range(0..points) };
                plus(row, 20.0 * place as f32 / points as f32, &other[0])
            }
            Self::SecondModel if at < points * 3 / 4 => plus(row, 1.7, &plain[0]),
            Self::SecondModel => plus(&other[at], 1.7, &other[0]),
        };
        let mut rows: Rows = plain.iter().enumerate().map(row).collect();
        let queries = rows.split_off(points);
        if self == Self::Sorted {
            rows.sort_by(|a, b| a[0].total_cmp(&b[0]));
        }
        (rows, queries)
    }
}
