//! The vectors that a model is trained on.

use dvs_shared::{Metric, Space};

use crate::distance::normalize;

/// Stored vectors, kept in their own element type so that a large sample stays small.
pub(crate) struct Sample {
    pub space: Space,
    stored: Vec<u8>,
    /// What takes each vector to the length that it has in code space.
    factors: Vec<f32>,
}

impl Sample {
    pub fn with_capacity(space: Space, vectors: usize) -> Self {
        Self {
            space,
            stored: Vec::with_capacity(vectors * space.vector_bytes()),
            factors: Vec::new(),
        }
    }

    pub fn push(&mut self, stored: &[u8]) {
        self.stored.extend(stored);
        let factor = match self.space.metric {
            Metric::L2 => 1.0,
            Metric::Cosine | Metric::Dot => normalize(&mut self.space.widen(stored)).recip(),
        };
        self.factors.push(if factor.is_finite() { factor } else { 0.0 });
    }

    pub fn len(&self) -> usize {
        self.factors.len()
    }

    pub fn stored(&self, row: usize) -> &[u8] {
        &self.stored[row * self.space.vector_bytes()..][..self.space.vector_bytes()]
    }

    /// One value, as it is stored.
    #[inline]
    pub fn raw(&self, row: usize, dimension: usize) -> f32 {
        let (size, mut value) = (self.space.element.size_bytes(), [0.0]);
        self.space.element.widen(&self.stored(row)[dimension * size..][..size], &mut value);
        value[0]
    }

    /// One value, at its length in code space.
    #[inline]
    pub fn scaled(&self, row: usize, dimension: usize) -> f32 {
        self.raw(row, dimension) * self.factors[row]
    }

    /// At most `most` rows, evenly spread.
    pub fn spread(&self, most: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        (0..self.len()).step_by(self.len().div_ceil(most).max(1))
    }
}
