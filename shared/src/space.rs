//! The shape of a collection's vectors, and the checks that keep bad ones out.

use std::fmt;
use std::str::FromStr;

use half::f16;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// The most values in one vector.
pub const MAX_DIMENSION: usize = 16_384;

/// The largest magnitude of one value. Up to it, every distance is a finite `f32`.
pub const MAX_MAGNITUDE: f32 = 1e16;

/// The type of a stored vector's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Element {
    /// IEEE 754 single precision.
    F32,
    /// IEEE 754 half precision.
    F16,
    /// Integers from 0 to 255.
    U8,
    /// Integers from -128 to 127.
    I8,
}

impl Element {
    /// The size of one value.
    pub fn size_bytes(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F16 => 2,
            Self::U8 | Self::I8 => 1,
        }
    }

    /// Converts little-endian values to `f32`, which is exact for every element type.
    #[inline(always)]
    pub fn widen(self, stored: &[u8], out: &mut [f32]) {
        #[inline(always)]
        fn each<const N: usize>(stored: &[u8], out: &mut [f32], widen: impl Fn([u8; N]) -> f32) {
            out.iter_mut().zip(stored.as_chunks().0).for_each(|(out, bytes)| *out = widen(*bytes));
        }
        match self {
            Self::F32 => each(stored, out, f32::from_le_bytes),
            Self::F16 => each(stored, out, |bytes| widen_f16(u16::from_le_bytes(bytes))),
            Self::U8 => each(stored, out, |[byte]| f32::from(byte)),
            Self::I8 => each(stored, out, |[byte]| f32::from(byte as i8)),
        }
    }

    /// Converts values to their stored form. `F16` rounds to the nearest value that it has; a
    /// value that the type cannot hold at all, such as 1.5 or 300 for `U8`, is refused.
    pub fn narrow(self, values: &[f32]) -> Result<Vec<u8>> {
        if self == Self::F32 {
            return Ok(values.iter().flat_map(|value| value.to_le_bytes()).collect());
        }
        let mut stored = Vec::with_capacity(values.len() * self.size_bytes());
        for (column, &value) in values.iter().enumerate() {
            match self {
                Self::F16 if f16::from_f32(value).is_finite() => {
                    stored.extend(f16::from_f32(value).to_le_bytes());
                }
                Self::U8 if f32::from(value as u8) == value => stored.push(value as u8),
                Self::I8 if f32::from(value as i8) == value => stored.push(value as i8 as u8),
                _ => {
                    return Err(Error::invalid(format_args!(
                        "column {column} is {value}, which the element type {self} cannot hold"
                    )));
                }
            }
        }
        Ok(stored)
    }
}

/// The value of an `f16`'s bits. Unlike `half`'s conversion it has no branch, so loops vectorise.
#[doc(hidden)]
#[inline(always)]
pub fn widen_f16(bits: u16) -> f32 {
    const REBIAS: f32 = (1u128 << 112) as f32;
    let (sign, magnitude) = (u32::from(bits & 0x8000) << 16, u32::from(bits & 0x7fff) << 13);
    let not_finite = if bits & 0x7c00 == 0x7c00 { 0x7f80_0000 } else { 0 };
    f32::from_bits((f32::from_bits(magnitude) * REBIAS).to_bits() | sign | not_finite)
}

impl fmt::Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::F32 => "f32",
            Self::F16 => "f16",
            Self::U8 => "u8",
            Self::I8 => "i8",
        })
    }
}

impl FromStr for Element {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let all = [Self::F32, Self::F16, Self::U8, Self::I8];
        all.into_iter().find(|element| element.to_string() == text).ok_or_else(|| {
            Error::invalid(format_args!("element type {text:?} is not f32, f16, u8 or i8"))
        })
    }
}

/// How nearness is measured. A distance is always smaller for a nearer point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Metric {
    /// The squared Euclidean distance.
    L2,
    /// One minus the cosine similarity. A zero vector has similarity 0 with everything.
    Cosine,
    /// The negated dot product.
    Dot,
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::L2 => "l2",
            Self::Cosine => "cosine",
            Self::Dot => "dot",
        })
    }
}

impl FromStr for Metric {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let all = [Self::L2, Self::Cosine, Self::Dot];
        all.into_iter()
            .find(|metric| metric.to_string() == text)
            .ok_or_else(|| Error::invalid(format_args!("metric {text:?} is not l2, cosine or dot")))
    }
}

/// What all the vectors of one collection have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// Values in each vector, from 1 to [`MAX_DIMENSION`].
    pub dimension: usize,
    /// The type of each value.
    pub element: Element,
    /// How nearness is measured.
    pub metric: Metric,
}

impl Space {
    /// Stands in where a space is needed and there is no dense vector.
    #[doc(hidden)]
    pub const PLACEHOLDER: Self = Self { dimension: 1, element: Element::U8, metric: Metric::L2 };

    /// Refuses a dimension outside the limits.
    #[doc(hidden)]
    pub fn check(&self) -> Result<()> {
        if (1..=MAX_DIMENSION).contains(&self.dimension) {
            return Ok(());
        }
        Err(Error::invalid(format_args!(
            "dimension {} is not between 1 and {MAX_DIMENSION}",
            self.dimension
        )))
    }

    /// The size of one uncompressed vector.
    pub fn vector_bytes(&self) -> usize {
        self.dimension * self.element.size_bytes()
    }

    /// A stored vector's values as `f32`.
    pub fn widen(&self, stored: &[u8]) -> Vec<f32> {
        let mut values = vec![0.0; stored.len() / self.element.size_bytes()];
        self.element.widen(stored, &mut values);
        values
    }

    /// Refuses a stored vector of the wrong length, or with a value that is not finite or is
    /// beyond [`MAX_MAGNITUDE`]. The caller adds the row with [`Error::at`].
    #[doc(hidden)]
    pub fn check_vector(&self, stored: &[u8]) -> Result<()> {
        if !stored.len().is_multiple_of(self.element.size_bytes()) {
            return Err(Error::invalid(format_args!(
                "{} bytes are not a whole number of {} values",
                stored.len(),
                self.element
            )));
        }
        match self.element {
            Element::U8 | Element::I8 => self.check_length(stored.len()),
            Element::F32 | Element::F16 => self.check_query(&self.widen(stored)),
        }
    }

    /// As [`Space::check_vector`], for a query. Queries are `f32` whatever the element type.
    #[doc(hidden)]
    pub fn check_query(&self, values: &[f32]) -> Result<()> {
        self.check_length(values.len())?;
        let is_sound = |value: &f32| value.abs() <= MAX_MAGNITUDE;
        // Without an early exit, it vectorises.
        if values.iter().fold(true, |all, value| all & is_sound(value)) {
            return Ok(());
        }
        match values.iter().position(|value| !is_sound(value)) {
            None => Ok(()),
            Some(column) => Err(Error::invalid(format_args!(
                "column {column} is {:e}; values must be finite and within ±{MAX_MAGNITUDE:e}",
                values[column]
            ))),
        }
    }

    fn check_length(&self, values: usize) -> Result<()> {
        if values == self.dimension {
            return Ok(());
        }
        Err(Error::invalid(format_args!(
            "the vector has dimension {values}, but the collection has dimension {}",
            self.dimension
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_f16_widens_to_its_value() {
        for bits in 0..=u16::MAX {
            let (ours, theirs) = (widen_f16(bits), f16::from_bits(bits).to_f32());
            assert!(
                ours.to_bits() == theirs.to_bits() || ours.is_nan() && theirs.is_nan(),
                "{bits}"
            );
        }
    }
}
