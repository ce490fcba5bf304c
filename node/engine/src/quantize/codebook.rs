//! The product quantizer: groups of dimensions, each with 256 centroids.
//!
//! ```text
//! code bytes: varint | each group's size: u16 | the dimension at each position: u16
//! | each position's middle and unit: 2 × f32 | each position's 256 levels: i16
//! ```

use std::ops::Range;

use rayon::prelude::*;

use super::grouping::Groups;
use super::sample::quantile;
use super::{Centroids, Distances, Sample};
use crate::codec::bytes::{Fields, Put};
use crate::distance::squared_l2;
use crate::simd::{self, COLUMNS, Column, Isa};
use crate::yielding::yield_point;

/// How thoroughly a codebook is trained.
#[derive(Clone, Copy)]
pub(super) struct Training {
    rows: usize,
    rounds: usize,
}

impl Training {
    pub const FULL: Self = Self { rows: 65_536, rounds: 12 };
    /// Enough to compare two ways of coding.
    pub const TRIAL: Self = Self { rows: 2048, rounds: 3 };
}

/// One group's training points are thinned to stay within this.
const GROUP_SAMPLE_BYTES: usize = 4 << 20;

type Levels = [Column<i16>; 256 / COLUMNS];

pub(crate) struct Codebook {
    /// Where each group starts, and where the last ends.
    bounds: Vec<usize>,
    /// The dimension at each position of code space.
    order: Vec<u16>,
    /// At each position, a centroid's value is `middle + unit × level`. Sixteen bits halve the
    /// memory that every query streams through.
    scales: Vec<[f32; 2]>,
    levels: Vec<Levels>,
}

impl Codebook {
    pub(super) fn train(sample: &Sample, groups: &Groups, training: Training) -> Self {
        let limits = limits(sample);
        let trained = groups.par_iter().enumerate().flat_map_iter(|(seed, group)| {
            let rows = sample.spread(training.rows.min(GROUP_SAMPLE_BYTES / 4 / group.len()));
            let mut points = vec![0.0; rows.clone().count() * group.len()];
            for (at, &dimension) in group.iter().enumerate() {
                let [least, most] = limits[usize::from(dimension)];
                for (row, point) in rows.clone().zip(points.chunks_exact_mut(group.len())) {
                    point[at] = sample.scaled(row, dimension.into()).clamp(least, most);
                }
            }
            let centroids =
                Centroids::train(&points, group.len(), 256, training.rounds, seed as u64);
            let values: Vec<Vec<f32>> =
                (0..256).map(|code| centroids.get(code).collect()).collect();
            (0..group.len()).map(move |at| to_levels(std::array::from_fn(|code| values[code][at])))
        });
        let (scales, levels) = trained.unzip();
        let bounds = bounds(groups.iter().map(Vec::len));
        Self { bounds, order: groups.concat(), scales, levels }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_varint(self.code_bytes() as u64);
        self.groups().for_each(|group| out.put_array(&[group.len() as u16]));
        out.put_array(&self.order);
        out.put_array(&self.scales);
        out.put_array(&self.levels);
    }

    pub fn read(fields: &mut Fields, dimension: usize) -> Option<Self> {
        let code_bytes = fields.varint().filter(|bytes| (1..=256).contains(bytes))?;
        let sizes = fields.array::<u16>(code_bytes).filter(|sizes| !sizes.contains(&0))?;
        let bounds = bounds(sizes.into_iter().map(usize::from));
        let order: Vec<u16> = fields.array(dimension)?;
        let mut sorted = order.clone();
        sorted.sort_unstable();
        let whole = sorted.into_iter().eq(0..dimension as u16);
        (whole && bounds[code_bytes] == dimension).then_some(())?;
        let (scales, levels) = (fields.array(dimension)?, fields.array(dimension)?);
        Some(Self { bounds, order, scales, levels })
    }

    pub fn code_bytes(&self) -> usize {
        self.bounds.len() - 1
    }

    pub fn ram_bytes(&self) -> usize {
        size_of_val(&self.levels[..]) + size_of_val(&self.scales[..])
    }

    /// The positions that each code byte stands for.
    pub fn groups(&self) -> impl Iterator<Item = Range<usize>> + Clone {
        self.bounds.windows(2).map(|pair| pair[0]..pair[1])
    }

    pub fn order(&self) -> &[u16] {
        &self.order
    }

    /// A centroid's value at one position.
    #[inline]
    pub fn value(&self, position: usize, code: u8) -> f32 {
        let [middle, unit] = self.scales[position];
        middle + unit * f32::from(self.levels[position].as_flattened()[usize::from(code)])
    }

    /// What a code stands for, in code space.
    pub fn decode(&self, code: &[u8], out: &mut Vec<f32>) {
        out.clear();
        for (group, &byte) in self.groups().zip(code) {
            out.extend(group.map(|position| self.value(position, byte)));
        }
    }

    /// Puts `values` in the order of code space.
    pub(super) fn arrange(&self, values: &[f32], out: &mut Vec<f32>) {
        out.clear();
        out.extend(self.order.iter().map(|&dimension| values[usize::from(dimension)]));
    }

    /// The squared distance between a point of code space and its code.
    pub(super) fn error(&self, projected: &[f32]) -> f32 {
        let (mut code, mut decoded) = (vec![0; self.code_bytes()], Vec::new());
        self.encode(projected, &mut code);
        self.decode(&code, &mut decoded);
        squared_l2(projected, &decoded)
    }

    pub fn encode(&self, projected: &[f32], code: &mut [u8]) {
        yield_point();
        Isa::best().run(
            #[inline(always)]
            || {
                let mut distances = [0.0; 256];
                for (group, byte) in self.groups().zip(code) {
                    self.measure_group(group, projected, &mut distances);
                    *byte = simd::argmin(&distances) as u8;
                }
            },
        );
    }

    /// The distance from a point of code space to every centroid.
    pub fn measure(&self, projected: &[f32], distances: &mut Distances) {
        yield_point();
        distances.entries.resize(self.code_bytes(), [0.0; 256]);
        (distances.factor, distances.outside) = (1.0, 0.0);
        Isa::best().run(
            #[inline(always)]
            || {
                for (group, out) in self.groups().zip(&mut distances.entries) {
                    self.measure_group(group, projected, out);
                }
            },
        );
    }

    #[inline(always)]
    fn measure_group(&self, group: Range<usize>, projected: &[f32], out: &mut [f32; 256]) {
        let (values, scales) = (&projected[group.clone()], &self.scales[group.clone()]);
        let levels = &self.levels[group];
        for (block, out) in out.as_chunks_mut::<COLUMNS>().0.iter_mut().enumerate() {
            let mut sums = [0.0; COLUMNS];
            for ((value, [middle, unit]), levels) in values.iter().zip(scales).zip(levels) {
                let (centred, column) = (value - middle, &levels[block]);
                for lane in 0..COLUMNS {
                    let difference = centred - unit * f32::from(column[lane]);
                    sums[lane] += difference * difference;
                }
            }
            *out = sums;
        }
    }
}

fn bounds(sizes: impl Iterator<Item = usize>) -> Vec<usize> {
    let mut bounds = vec![0];
    sizes.for_each(|size| bounds.push(bounds[bounds.len() - 1] + size));
    bounds
}

fn to_levels(values: [f32; 256]) -> ([f32; 2], Levels) {
    let least = values.into_iter().fold(f32::MAX, f32::min);
    let most = values.into_iter().fold(f32::MIN, f32::max);
    let (middle, unit) = (least.midpoint(most), (most - least) / 65_000.0);
    let level = |value: f32| if unit > 0.0 { ((value - middle) / unit).round() as i16 } else { 0 };
    ([middle, unit], bytemuck::cast(values.map(level)))
}

/// The range that training keeps each dimension within. Without it, one wild point would stretch
/// the levels until all other centroids were equal.
fn limits(sample: &Sample) -> Vec<[f32; 2]> {
    let rows: Vec<usize> = sample.spread(1024).collect();
    let medians = sample.medians();
    let farthest = |&row: &usize| {
        let offsets =
            medians.iter().enumerate().map(|(at, median)| sample.scaled(row, at) - median);
        offsets.map(f32::abs).fold(0.0, f32::max)
    };
    let reach = 16.0 * quantile(rows.iter().map(farthest).collect(), 0.99);
    let reach = if reach > 0.0 { reach } else { f32::INFINITY };
    medians.iter().map(|median| [median - reach, median + reach]).collect()
}
