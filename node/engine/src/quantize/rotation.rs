//! The principal components of the vectors, where coding those is sharper than coding dimensions.
//!
//! Embeddings of many dimensions vary mostly in a few hundred directions. A code then spends its
//! bytes on those alone, and a query's table is smaller too.
//!
//! ```text
//! components: varint | each one's unit, f32 | each one's weight for each dimension, i8
//! ```

use rand::prelude::*;
use rayon::prelude::*;

use super::Sample;
use super::grouping::Groups;
use crate::codec::bytes::{Fields, Put};
use crate::distance::{dot, normalize};
use crate::simd::{self, Isa};
use crate::yielding::yield_point;

/// Above this, a sum of weights times rounded values could overflow.
pub(super) const MAX_DIMENSION: usize = 4096;
const MAX_ROUNDED: f32 = 4095.0;

/// The covariances need this many rows for each dimension, and gain little from more than `ROWS`.
pub(super) const MIN_ROWS_A_DIMENSION: usize = 3;
const ROWS: usize = 8192;

/// The most components that are looked for: in all, and for each code byte.
const MAX_COMPONENTS: usize = 1024;
const MAX_COMPONENTS_A_BYTE: usize = 6;

const ITERATIONS: usize = 8;

/// A component is kept if it would get this many bits of the code. With fewer, 256 centroids
/// gain next to nothing on it.
const LEAST_BITS: f32 = 0.7;

pub(super) struct Rotation {
    units: Vec<f32>,
    /// By component, then dimension.
    weights: Vec<i8>,
}

impl Rotation {
    /// The components of `sample`, which lies around the origin, and which share each code byte.
    pub fn train(sample: &Sample, code_bytes: usize) -> Option<(Self, Groups)> {
        let covariances = covariances(sample)?;
        let count = (MAX_COMPONENTS_A_BYTE * code_bytes).min(MAX_COMPONENTS).min(covariances.len());
        let (components, variances) = eigenvectors(&covariances, count);
        let bits = share_bits(&variances, 8.0 * code_bytes as f32);
        let kept = bits.partition_point(|&bits| bits >= LEAST_BITS).clamp(code_bytes, count);

        // Each byte gets as much to describe as the next.
        let mut groups = vec![(0.0, Vec::new()); code_bytes];
        for (component, bits) in (0..).zip(&bits[..kept]) {
            let emptiest = groups.iter_mut().min_by(|a, b| f32::total_cmp(&a.0, &b.0))?;
            emptiest.0 += bits.max(LEAST_BITS);
            emptiest.1.push(component);
        }
        let mut rotation = Self { units: Vec::new(), weights: Vec::new() };
        for component in &components[..kept] {
            let unit = largest(component).max(f32::MIN_POSITIVE) / 127.0;
            rotation.units.push(unit);
            rotation.weights.extend(component.iter().map(|weight| (weight / unit).round() as i8));
        }
        Some((rotation, groups.into_iter().map(|group| group.1).collect()))
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_varint(self.components() as u64);
        out.put_array(&self.units);
        out.put_array(&self.weights);
    }

    pub fn read(fields: &mut Fields, dimension: usize) -> Option<Self> {
        let count = fields.varint().filter(|count| (1..=dimension).contains(count))?;
        Some(Self { units: fields.array(count)?, weights: fields.array(count * dimension)? })
    }

    pub fn components(&self) -> usize {
        self.units.len()
    }

    pub fn ram_bytes(&self) -> usize {
        self.weights.len() + size_of_val(&self.units[..])
    }

    /// Fills `out` with the components of `point`. `rounded` is working space.
    pub fn apply(&self, point: &[f32], rounded: &mut Vec<i16>, out: &mut Vec<f32>) {
        rounded.resize(point.len(), 0);
        out.resize(self.components(), 0.0);
        Isa::best().run(
            #[inline(always)]
            || {
                let step = (largest(point) / MAX_ROUNDED).max(1e-30);
                let per_step = step.recip();
                for (rounded, value) in rounded.iter_mut().zip(point) {
                    // Adding 1.5 × 2²³ leaves the rounded value in the low bits.
                    *rounded = (value * per_step + 12_582_912.0).to_bits() as i16;
                }
                let rows = self.weights.chunks_exact(point.len()).zip(&self.units);
                for (out, (weights, unit)) in out.iter_mut().zip(rows) {
                    *out = simd::dot_i8(weights, rounded) as f32 * unit * step;
                }
            },
        );
    }
}

#[inline(always)]
fn largest(values: &[f32]) -> f32 {
    f32::from_bits(values.iter().fold(0, |most, value| most.max(value.abs().to_bits())))
}

/// Up to a common factor. `None` if every row is zero.
fn covariances(sample: &Sample) -> Option<Vec<Vec<f32>>> {
    let dimension = sample.space.dimension;
    let rows = sample.spread(ROWS.max(2 * MIN_ROWS_A_DIMENSION * dimension));
    let column = |at| rows.clone().map(|row| sample.scaled(row, at)).collect::<Vec<f32>>();
    let mut columns: Vec<_> = (0..dimension).into_par_iter().map(column).collect();
    let most = columns.iter().map(|column| largest(column)).fold(0.0, f32::max);
    most.is_normal().then_some(())?;
    columns.iter_mut().flatten().for_each(|value| *value /= most);
    // A few columns at a time stay in the cache while the others stream past.
    const BLOCK: usize = 16;
    let below_diagonal = |(block, own): (usize, &[Vec<f32>])| {
        let mut rows = vec![vec![0.0; dimension]; own.len()];
        for (at, other) in columns[..block * BLOCK + own.len()].iter().enumerate() {
            yield_point();
            rows.iter_mut().zip(own).for_each(|(row, own)| row[at] = dot(own, other));
        }
        rows
    };
    let mut matrix: Vec<Vec<f32>> =
        columns.par_chunks(BLOCK).enumerate().flat_map_iter(below_diagonal).collect();
    // The ridge keeps the iteration's vectors apart where the rows span few dimensions.
    let ridge = (0..dimension).map(|at| matrix[at][at]).sum::<f32>() * 1e-6;
    for row in 0..dimension {
        let (own, later) = matrix[row..].split_first_mut()?;
        own[row + 1..].iter_mut().zip(later).for_each(|(value, other)| *value = other[row]);
        own[row] += ridge;
    }
    Some(matrix)
}

/// The first `count` eigenvectors and their eigenvalues, by orthogonal iteration. It leaves those
/// of nearly equal eigenvalues mixed, which does a code no harm.
fn eigenvectors(matrix: &[Vec<f32>], count: usize) -> (Vec<Vec<f32>>, Vec<f32>) {
    let multiply = |vector: &Vec<f32>| {
        yield_point();
        matrix.iter().map(|row| dot(row, vector)).collect::<Vec<f32>>()
    };
    let mut random = SmallRng::seed_from_u64(0);
    let mut any_vector = |_| matrix.iter().map(|_| random.random::<f32>() - 0.5).collect();
    let mut vectors: Vec<Vec<f32>> = (0..count).map(&mut any_vector).collect();
    for _ in 0..ITERATIONS {
        vectors = vectors.par_iter().map(multiply).collect();
        orthonormalize(&mut vectors);
    }
    // The second pass removes what rounding left of the first.
    orthonormalize(&mut vectors);
    let with_value = |vector: Vec<f32>| {
        let value = dot(&vector, &multiply(&vector));
        (vector, value.max(f32::MIN_POSITIVE))
    };
    let mut pairs: Vec<_> = vectors.into_par_iter().map(with_value).collect();
    pairs.sort_by(|a, b| b.1.total_cmp(&a.1));
    pairs.into_iter().unzip()
}

/// By Gram and Schmidt.
fn orthonormalize(mut vectors: &mut [Vec<f32>]) {
    while let Some(first) = vectors.split_off_first_mut() {
        yield_point();
        normalize(first);
        Isa::best().run(
            #[inline(always)]
            || {
                for later in vectors.iter_mut() {
                    let shared = simd::dot(later, first);
                    later.iter_mut().zip(&*first).for_each(|(value, of)| *value -= shared * of);
                }
            },
        );
    }
}

/// Reverse water-filling: the bits for each of the falling `variances` that leave the least error.
fn share_bits(variances: &[f32], total: f32) -> Vec<f32> {
    let halves: Vec<f32> = variances.iter().map(|variance| variance.log2() / 2.0).collect();
    let level_of = |count: usize| (halves[..count].iter().sum::<f32>() - total) / count as f32;
    let count = (1..=halves.len()).rfind(|&count| halves[count - 1] >= level_of(count));
    let level = level_of(count.unwrap_or(1));
    halves.iter().map(|half| (half - level).max(0.0)).collect()
}
