//! A vector that lists only its values that are not zero.
//!
//! ```text
//! stored   count: varint | each index's rise from the one before: varint | the values, f32
//! ```

use std::cmp::Ordering;

use crate::parts::{put_varint, take_varint};
use crate::{Error, MAX_MAGNITUDE, Result};

/// The most values in one sparse vector.
pub const MAX_SPARSE_VALUES: usize = 65_536;

/// Weights for some of 2³² indices, such as those of a text's words. Two are compared by their dot
/// product.
///
/// ```
/// use dvs_shared::SparseVector;
///
/// let vector = SparseVector::new(vec![(70, 0.5), (3, 2.0)])?;
/// assert_eq!(vector.entries(), [(3, 2.0), (70, 0.5)]);
/// # Ok::<(), dvs_shared::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SparseVector(Vec<(u32, f32)>);

impl SparseVector {
    /// Takes indices with their values, in any order. No index may come twice.
    pub fn new(mut entries: Vec<(u32, f32)>) -> Result<Self> {
        if entries.len() > MAX_SPARSE_VALUES {
            return Err(Error::invalid(format_args!(
                "the sparse vector has {} values, and the limit is {MAX_SPARSE_VALUES}",
                entries.len()
            )));
        }
        entries.sort_unstable_by_key(|entry| entry.0);
        if let Some(pair) = entries.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(Error::invalid(format_args!("index {} comes twice", pair[0].0)));
        }
        match entries.iter().find(|(_, value)| value.is_nan() || value.abs() > MAX_MAGNITUDE) {
            None => Ok(Self(entries)),
            Some((index, value)) => Err(Error::invalid(format_args!(
                "index {index} has {value:e}; values must be finite and within ±{MAX_MAGNITUDE:e}"
            ))),
        }
    }

    /// In the order of their indices.
    pub fn entries(&self) -> &[(u32, f32)] {
        &self.0
    }

    /// `None` if they share no index.
    #[doc(hidden)]
    pub fn dot(&self, other: &Self) -> Option<f32> {
        let (mut left, mut right, mut sum) = (&self.0[..], &other.0[..], None);
        while let ([a, after_a @ ..], [b, after_b @ ..]) = (left, right) {
            match a.0.cmp(&b.0) {
                Ordering::Less => left = after_a,
                Ordering::Greater => right = after_b,
                Ordering::Equal => {
                    *sum.get_or_insert(0.0) += f64::from(a.1) * f64::from(b.1);
                    (left, right) = (after_a, after_b);
                }
            }
        }
        sum.map(|sum| sum as f32)
    }

    /// Multiplies each value by its index's inverse document frequency, among `points` of which
    /// `frequency` have that index.
    pub(crate) fn weigh_by_idf(&mut self, points: u64, frequency: impl Fn(u32) -> u64) {
        for (index, value) in &mut self.0 {
            let (points, having) = (points as f64, frequency(*index) as f64);
            let idf = ((points - having + 0.5) / (having + 0.5)).ln_1p();
            *value = ((f64::from(*value) * idf) as f32).clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE);
        }
    }

    #[doc(hidden)]
    pub fn to_stored(&self) -> Vec<u8> {
        let (mut stored, mut before) = (Vec::with_capacity(8 * self.0.len() + 4), 0);
        put_varint(&mut stored, self.0.len() as u32);
        for &(index, _) in &self.0 {
            put_varint(&mut stored, index - std::mem::replace(&mut before, index));
        }
        stored.extend(self.0.iter().flat_map(|entry| entry.1.to_le_bytes()));
        stored
    }

    #[doc(hidden)]
    pub fn from_stored(mut stored: &[u8]) -> Result<Self> {
        let mut read = || {
            let count = take_varint(&mut stored)? as usize;
            let (mut rises, values) = stored.split_at(stored.len().checked_sub(4 * count)?);
            let (mut entries, mut index) = (Vec::with_capacity(count), 0u32);
            for value in values.as_chunks().0 {
                index = index.checked_add(take_varint(&mut rises)?)?;
                entries.push((index, f32::from_le_bytes(*value)));
            }
            rises.is_empty().then_some(entries)
        };
        Self::new(read().ok_or_else(|| Error::invalid("the sparse vector is malformed"))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vector_comes_back_bit_for_bit_and_a_cut_one_is_refused() {
        let vector = SparseVector::new(vec![(u32::MAX, -0.0), (0, 1e-40), (300, -2.5)]).unwrap();
        let stored = vector.to_stored();
        assert_eq!(SparseVector::from_stored(&stored).unwrap().to_stored(), stored);
        assert_eq!(stored[..4], [3, 0, 172, 2]);
        assert!((0..stored.len()).all(|end| SparseVector::from_stored(&stored[..end]).is_err()));
    }

    #[test]
    fn only_vectors_that_share_an_index_have_a_product() {
        let of = |entries: &[(u32, f32)]| SparseVector::new(entries.to_vec()).unwrap();
        let vector = of(&[(1, 2.0), (5, 3.0), (9, 0.0)]);
        assert_eq!(vector.dot(&of(&[(0, 7.0), (1, 0.5), (5, -1.0)])), Some(-2.0));
        assert_eq!(vector.dot(&of(&[(9, 1.0)])), Some(0.0));
        assert_eq!(vector.dot(&of(&[(2, 1.0)])), None);
        assert!(SparseVector::new(vec![(1, 1.0), (1, 2.0)]).is_err());
        assert!(SparseVector::new(vec![(1, f32::NAN)]).is_err());
    }
}
