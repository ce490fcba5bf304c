//! Exact distances. Buffer, index and exact search all use these, so equal points tie exactly.

use dvs_shared::{Element, Metric, Space};

use crate::simd::{self, Isa};

/// Values are widened this many at a time, on the stack.
const BLOCK: usize = 256;

/// Below this, a sum of squares has lost too much to underflow.
const TINY: f32 = 1e-30;

/// A query, ready to be compared with stored vectors.
pub(crate) struct Query {
    space: Space,
    /// Of unit length under cosine.
    values: Vec<f32>,
}

impl Query {
    pub fn new(space: Space, values: &[f32]) -> Self {
        Self::from_vec(space, values.to_vec())
    }

    pub fn from_vec(space: Space, mut values: Vec<f32>) -> Self {
        if space.metric == Metric::Cosine {
            normalize(&mut values);
        }
        Self { space, values }
    }

    pub fn values(&self) -> &[f32] {
        &self.values
    }

    pub fn distance(&self, stored: &[u8]) -> f32 {
        let Space { element, metric, .. } = self.space;
        let (sum, squares) = Isa::best().run(
            #[inline(always)]
            || {
                let (mut sums, mut block) = ((0.0, 0.0), [0.0; BLOCK]);
                let blocks = stored.chunks(BLOCK * element.size_bytes());
                for (query, bytes) in self.values.chunks(BLOCK).zip(blocks) {
                    let values = &mut block[..query.len()];
                    element.widen(bytes, values);
                    accumulate(metric, query, values, &mut sums);
                }
                sums
            },
        );
        match metric {
            Metric::L2 => sum,
            Metric::Dot => 0.0 - sum,
            Metric::Cosine if squares >= TINY => (1.0 - sum / squares.sqrt()).clamp(0.0, 2.0),
            Metric::Cosine => self.tiny_cosine(element, stored),
        }
    }

    #[cold]
    fn tiny_cosine(&self, element: Element, stored: &[u8]) -> f32 {
        let (mut sum, mut squares, mut value) = (0.0, 0.0, [0.0]);
        for (&query, bytes) in self.values.iter().zip(stored.chunks(element.size_bytes())) {
            element.widen(bytes, &mut value);
            sum += f64::from(query) * f64::from(value[0]);
            squares += f64::from(value[0]).powi(2);
        }
        if squares == 0.0 { 1.0 } else { (1.0 - sum / squares.sqrt()).clamp(0.0, 2.0) as f32 }
    }
}

#[inline(always)]
fn accumulate(metric: Metric, query: &[f32], values: &[f32], (sum, squares): &mut (f32, f32)) {
    match metric {
        Metric::L2 => *sum += simd::squared_l2(query, values),
        Metric::Dot => *sum += simd::dot(query, values),
        Metric::Cosine => {
            *sum += simd::dot(query, values);
            *squares += simd::dot(values, values);
        }
    }
}

/// Scales `values` to unit length, and gives the length that they had. Zero stays zero.
pub(crate) fn normalize(values: &mut [f32]) -> f32 {
    let squares = dot(values, values);
    let length = match squares >= TINY {
        true => f64::from(squares).sqrt(),
        false => values.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>().sqrt(),
    };
    if length > 0.0 {
        let factor = length.recip();
        values.iter_mut().for_each(|value| *value = (f64::from(*value) * factor) as f32);
    }
    length as f32
}

pub(crate) fn squared_l2(a: &[f32], b: &[f32]) -> f32 {
    Isa::best().run(
        #[inline(always)]
        || simd::squared_l2(a, b),
    )
}

pub(crate) fn manhattan(a: &[f32], b: &[f32]) -> f32 {
    Isa::best().run(
        #[inline(always)]
        || simd::manhattan(a, b),
    )
}

pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
    Isa::best().run(
        #[inline(always)]
        || simd::dot(a, b),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn distance(metric: Metric, element: Element, query: &[f32], point: &[f32]) -> f32 {
        let space = Space { dimension: query.len(), element, metric };
        Query::new(space, query).distance(&element.narrow(point).unwrap())
    }

    #[test]
    fn each_metric_has_its_stated_value_for_every_element_type() {
        for element in [Element::F32, Element::F16, Element::U8, Element::I8] {
            let (query, point) = ([0.0, 2.0].repeat(300), [3.0, 4.0].repeat(300));
            assert_eq!(distance(Metric::L2, element, &query, &point), 3900.0);
            assert_eq!(distance(Metric::Dot, element, &query, &point), -2400.0);
            assert!((distance(Metric::Cosine, element, &query, &point) - 0.2).abs() < 1e-5);
        }
    }

    #[test]
    fn cosine_survives_zero_and_tiny_vectors() {
        let cosine =
            |query: &[f32], point: &[f32]| distance(Metric::Cosine, Element::F32, query, point);
        assert_eq!(cosine(&[1.0, 0.0], &[0.0, 0.0]), 1.0);
        assert_eq!(cosine(&[0.0, 0.0], &[1.0, 0.0]), 1.0);
        assert_eq!(cosine(&[1e-40, 0.0], &[1e-35, 0.0]), 0.0);
    }
}
