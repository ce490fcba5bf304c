//! One query's distance to every centroid, exactly and in the eight bits that the scan takes.

use crate::simd::{self, Isa, Lookup};

/// A code's distance is `factor × (outside + the sum of its entries)`.
#[derive(Default)]
pub(crate) struct Distances {
    /// By code byte and its value.
    pub(super) entries: Vec<[f32; 256]>,
    pub(super) factor: f32,
    pub(super) outside: f32,
}

impl Distances {
    pub fn code_bytes(&self) -> usize {
        self.entries.len()
    }

    /// The code that is nearest to the query.
    pub fn nearest_code(&self) -> Vec<u8> {
        self.entries.iter().map(|entries| simd::argmin(entries) as u8).collect()
    }
}

/// A code's distance is `base + step × the sum of its lookups`.
#[derive(Default)]
pub(crate) struct Table {
    lookups: Vec<Lookup>,
    base: f32,
    step: f32,
}

/// Non-negative floats order as their bits do, and integer minima vectorise.
#[inline(always)]
fn extremes(distances: &[f32; 256]) -> (f32, f32) {
    let bits = distances.iter().map(|distance| distance.to_bits());
    let (least, most) =
        bits.fold((u32::MAX, 0), |(least, most), bits| (least.min(bits), most.max(bits)));
    (f32::from_bits(least), f32::from_bits(most))
}

/// Below this sum, rounding decides between codes. Its noise grows with the root of the number of
/// lookups.
fn least_sum(distances: &Distances) -> f32 {
    12.0 * (distances.code_bytes() as f32).sqrt()
}

impl Table {
    /// Rounds `distances` to multiples of `step`. Without one, it takes the finest step at which no
    /// entry is cut off at 255.
    pub fn fill(&mut self, distances: &Distances, step: Option<f32>) {
        Lookup::resize(&mut self.lookups, distances.entries.len());
        Isa::best().run(
            #[inline(always)]
            || {
                let (mut floors, mut widest) = ([0.0; 256], 0f32);
                for (distances, floor) in distances.entries.iter().zip(&mut floors) {
                    let (least, most) = extremes(distances);
                    (*floor, widest) = (least, widest.max(most - least));
                }
                let Distances { factor, outside, .. } = *distances;
                self.base =
                    factor * (outside + floors[..distances.code_bytes()].iter().sum::<f32>());
                self.step = step.unwrap_or(factor * widest / 255.0).max(1e-36);
                let per_step = factor / self.step;
                for ((distances, floor), lookup) in
                    distances.entries.iter().zip(floors).zip(&mut self.lookups)
                {
                    for (entry, distance) in lookup.0.iter_mut().zip(distances) {
                        // Adding 2²³ leaves the rounded value in the low bits.
                        const SHIFT: f32 = 8_388_608.0;
                        let shifted = ((distance - floor) * per_step + SHIFT).to_bits();
                        *entry = shifted.min(SHIFT.to_bits() + 255) as u8;
                    }
                }
            },
        );
    }

    /// Takes a finer step if codes at about `distance` are too close for this one to tell apart,
    /// and says whether it did.
    pub fn refine(&mut self, distances: &Distances, distance: f32) -> bool {
        self.refine_below(1.0, distances, distance)
    }

    /// As [`Table::refine`], for codes that may be several times nearer than `distance`.
    pub fn refine_ahead(&mut self, distances: &Distances, distance: f32) -> bool {
        self.refine_below(3.0, distances, distance)
    }

    pub fn is_coarse_at(&self, distances: &Distances, distance: f32) -> bool {
        f32::from(self.sum_within(distance)) < least_sum(distances)
    }

    fn refine_below(&mut self, margin: f32, distances: &Distances, distance: f32) -> bool {
        let (sum, least_sum) = (f32::from(self.sum_within(distance)), least_sum(distances));
        let is_coarse = sum < margin * least_sum;
        if is_coarse {
            self.fill(distances, Some(self.step * (sum + least_sum / 12.0) / (5.0 * least_sum)));
        }
        is_coarse
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.lookups.clone_from(&other.lookups);
        (self.base, self.step) = (other.base, other.step);
    }

    pub fn lookups(&self) -> &[Lookup] {
        &self.lookups
    }

    pub fn step(&self) -> f32 {
        self.step
    }

    #[inline]
    pub fn distance(&self, sum: u16) -> f32 {
        self.base + self.step * f32::from(sum)
    }

    /// A sum that every code within `distance` stays within.
    #[inline]
    pub fn sum_within(&self, distance: f32) -> u16 {
        ((distance * 1.00001 - self.base) / self.step + 1.0) as u16
    }
}
