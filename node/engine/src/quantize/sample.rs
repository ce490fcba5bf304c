//! The vectors that a model is trained on.

use dvs_shared::{Metric, Space};

use crate::codec::form::{Form, Forms};
use crate::distance::normalize;

/// Rows are held in blocks of this many, so that a column is as cheap to read as a row.
const BLOCK_ROWS: usize = 64;

/// Stored vectors, kept in their own element type so that a large sample stays small.
pub(crate) struct Sample {
    pub space: Space,
    /// The memory that training may take for copies of it.
    pub spare_bytes: u64,
    /// By block, then dimension, then row.
    stored: Vec<u8>,
    /// What takes each vector to the length that it has in code space.
    factors: Vec<f32>,
}

impl Sample {
    pub fn with_capacity(space: Space, vectors: usize) -> Self {
        let stored =
            Vec::with_capacity(vectors.next_multiple_of(BLOCK_ROWS) * space.vector_bytes());
        Self { space, spare_bytes: u64::MAX, stored, factors: Vec::new() }
    }

    pub fn push(&mut self, stored: &[u8]) {
        let row = self.len();
        self.stored.resize((row + 1).next_multiple_of(BLOCK_ROWS) * stored.len(), 0);
        for (dimension, value) in stored.chunks(self.space.element.size_bytes()).enumerate() {
            let offset = self.offset(row, dimension);
            self.stored[offset..].iter_mut().zip(value).for_each(|(to, from)| *to = *from);
        }
        let factor = match self.space.metric {
            Metric::L2 => 1.0,
            Metric::Cosine | Metric::Dot => normalize(&mut self.space.widen(stored)).recip(),
        };
        self.factors.push(if factor.is_finite() { factor } else { 0.0 });
    }

    pub fn len(&self) -> usize {
        self.factors.len()
    }

    #[inline(always)]
    fn offset(&self, row: usize, dimension: usize) -> usize {
        let column = row / BLOCK_ROWS * self.space.dimension + dimension;
        (column * BLOCK_ROWS + row % BLOCK_ROWS) * self.space.element.size_bytes()
    }

    /// One vector's values, as they are stored.
    pub fn row(&self, row: usize) -> Vec<f32> {
        (0..self.space.dimension).map(|dimension| self.raw(row, dimension)).collect()
    }

    /// One vector's values, at its length in code space.
    pub fn scaled_row(&self, row: usize) -> Vec<f32> {
        (0..self.space.dimension).map(|dimension| self.scaled(row, dimension)).collect()
    }

    /// The middle of the scaled vectors, which no few of them can move.
    pub fn medians(&self) -> Vec<f32> {
        let column = |at| self.spread(1024).map(|row| self.scaled(row, at)).collect();
        (0..self.space.dimension).map(|at| quantile(column(at), 0.5)).collect()
    }

    /// The narrowest form that is likely to hold all values.
    pub fn form(&self) -> Form {
        let mut forms = Forms::of(self.space.element);
        self.spread(1024).for_each(|row| forms.restrict(&self.row(row)));
        forms.narrowest()
    }

    /// One value, as it is stored.
    #[inline(always)]
    pub fn raw(&self, row: usize, dimension: usize) -> f32 {
        let mut value = [0.0];
        self.space.element.widen(&self.stored[self.offset(row, dimension)..], &mut value);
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

/// The value that `share` of `values` do not exceed. There must be at least one.
pub(super) fn quantile(mut values: Vec<f32>, share: f32) -> f32 {
    let rank = ((values.len() - 1) as f32 * share) as usize;
    *values.select_nth_unstable_by(rank, f32::total_cmp).1
}
