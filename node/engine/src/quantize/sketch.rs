//! Codes expanded to small integers. Clustering and pruning compare points by these sketches, so
//! neither reads a vector.

use super::{Codebook, Expander};
use crate::simd::{self, Isa};

pub(crate) struct Sketcher {
    values: Expander<i16>,
    /// A position of code space is its middle + `unit` × the sketch's value.
    middles: Vec<f32>,
    unit: f32,
}

impl Sketcher {
    pub fn new(codebook: &Codebook) -> Self {
        let range = |position| {
            let values = (0..=255).map(|code| codebook.value(position, code));
            values.fold((f32::MAX, f32::MIN), |(least, most), value| {
                (least.min(value), most.max(value))
            })
        };
        let ranges: Vec<_> = (0..codebook.order().len()).map(range).collect();
        let middles: Vec<f32> = ranges.iter().map(|(least, most)| least.midpoint(*most)).collect();
        // The two farthest corners are 30,000 units apart, so a difference fits an i16, and a
        // squared distance an i32.
        let diagonal =
            ranges.iter().map(|(least, most)| f64::from(most - least).powi(2)).sum::<f64>();
        let unit = ((diagonal.sqrt() / 30_000.0) as f32).max(f32::MIN_POSITIVE);
        let value = |at, code| ((codebook.value(at, code) - middles[at]) / unit).round() as i16;
        Self { values: Expander::new(codebook.groups(), value), middles, unit }
    }

    pub fn dimension(&self) -> usize {
        self.middles.len()
    }

    /// Appends a code's sketch.
    #[inline]
    pub fn push(&self, code: &[u8], sketches: &mut Vec<i16>) {
        self.values.push(code, sketches);
    }

    /// One of the sketches that lie back to back in `sketches`.
    #[inline(always)]
    pub fn nth<'a>(&self, sketches: &'a [i16], index: usize) -> &'a [i16] {
        &sketches[index * self.dimension()..][..self.dimension()]
    }

    /// The squared distance of two sketches, in their own units.
    #[inline]
    pub fn distance(a: &[i16], b: &[i16]) -> f32 {
        Isa::best().run(
            #[inline(always)]
            || simd::l2_i16(a, b) as f32,
        )
    }

    /// A squared distance between sketches, as one of code space.
    pub fn to_code_space(&self, distance: f32) -> f32 {
        distance * self.unit * self.unit
    }

    /// A point among the sketches, such as their mean, as a point of code space.
    pub fn project(&self, point: &[f32]) -> Vec<f32> {
        point.iter().zip(&self.middles).map(|(value, middle)| middle + self.unit * value).collect()
    }
}
