//! Lloyd's k-means, for up to 256 centroids.

use rand::prelude::*;

use crate::simd::{self, COLUMNS, Column, Isa};
use crate::yielding::yield_point;

/// Farther than any real distance, yet finite when squared and summed.
const FAR: f32 = 1e17;

/// A round takes at least this many points for each centroid, if there are so many.
const LEAST_POINTS: usize = 24;

/// Centroids in blocks of 64, a column a dimension, so that one point meets 64 at a time.
pub(crate) struct Centroids {
    dimension: usize,
    count: usize,
    columns: Vec<Column<f32>>,
}

impl Centroids {
    pub fn new(dimension: usize, count: usize) -> Self {
        assert!((1..=256).contains(&count));
        Self {
            dimension,
            count,
            columns: vec![[FAR; COLUMNS]; dimension * count.div_ceil(COLUMNS)],
        }
    }

    pub fn set(&mut self, index: usize, values: impl IntoIterator<Item = f32>) {
        let block = &mut self.columns[index / COLUMNS * self.dimension..][..self.dimension];
        block.iter_mut().zip(values).for_each(|(column, value)| column[index % COLUMNS] = value);
    }

    pub fn get(&self, index: usize) -> impl Iterator<Item = f32> {
        let block = &self.columns[index / COLUMNS * self.dimension..][..self.dimension];
        block.iter().map(move |column| column[index % COLUMNS])
    }

    /// The squared distance of each centroid, and whatever after the last.
    #[inline(always)]
    fn measure(&self, point: &[f32]) -> [f32; 256] {
        let mut distances = [[0.0; COLUMNS]; 256 / COLUMNS];
        for (block, out) in self.columns.chunks_exact(self.dimension).zip(&mut distances) {
            let mut sums = [0.0; COLUMNS];
            for (column, &value) in block.iter().zip(point) {
                for lane in 0..COLUMNS {
                    sums[lane] += (column[lane] - value) * (column[lane] - value);
                }
            }
            *out = sums;
        }
        bytemuck::cast(distances)
    }

    /// Fills `out` with the squared distances of the first centroids.
    pub fn distances(&self, point: &[f32], out: &mut [f32]) {
        yield_point();
        Isa::best().run(
            #[inline(always)]
            || out.copy_from_slice(&self.measure(point)[..out.len()]),
        );
    }

    /// The nearest centroid, the first among equals, and its squared distance.
    #[inline]
    pub fn nearest(&self, point: &[f32]) -> (usize, f32) {
        yield_point();
        Isa::best().run(
            #[inline(always)]
            || {
                let distances = &self.measure(point)[..self.count];
                let nearest = simd::argmin(distances);
                (nearest, distances[nearest])
            },
        )
    }

    /// Clusters `points`, which lie back to back. There must be at least one.
    pub fn train(points: &[f32], dimension: usize, count: usize, rounds: usize, seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let point = |index: usize| &points[index * dimension..][..dimension];
        let total = points.len() / dimension;
        let mut centroids = Self::new(dimension, count);
        for index in 0..count {
            centroids.set(index, point(random.random_range(0..total)).iter().copied());
        }
        let mut errors_so_far = Vec::new();
        for rounds_left in (0..rounds).rev() {
            // The early rounds move the centroids far, and a part of the points shows where to.
            let step = (1 + rounds_left).min(total / count / LEAST_POINTS).max(1);
            errors_so_far.resize(total.div_ceil(step), 0.0);
            let (mut sums, mut members) = (vec![0.0; count * dimension], vec![0u32; count]);
            let mut error = 0.0;
            for (point, so_far) in
                points.chunks_exact(dimension).step_by(step).zip(&mut errors_so_far)
            {
                let (nearest, distance) = centroids.nearest(point);
                let sum = sums[nearest * dimension..].iter_mut();
                sum.zip(point).for_each(|(sum, &value)| *sum += f64::from(value));
                members[nearest] += 1;
                error += f64::from(distance);
                *so_far = error;
            }
            for (index, (sum, &members)) in sums.chunks(dimension).zip(&members).enumerate() {
                if members > 0 {
                    centroids.set(index, sum.iter().map(|sum| (sum / f64::from(members)) as f32));
                    continue;
                }
                // An idle centroid moves to a point picked in proportion to its error.
                let pick = random.random::<f64>() * error;
                let picked = errors_so_far.partition_point(|&so_far| so_far <= pick);
                let picked = (picked * step).min(total - 1);
                centroids.set(index, point(picked).iter().copied());
            }
        }
        centroids
    }
}
