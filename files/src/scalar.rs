//! The number types that data files hold, which are more than a collection can.

use anyhow::{Result, bail, ensure};
use dvs_shared::Element;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scalar {
    /// The upper half of an `f32`.
    BF16,
    F16,
    F32,
    F64,
    U8,
    U16,
    U32,
    U64,
    I8,
    I16,
    I32,
    I64,
}

impl Scalar {
    /// From NumPy's letter for the kind (`f`, `u` or `i`) and a size.
    pub fn new(kind: char, size_bytes: usize) -> Option<Self> {
        use Scalar::*;
        let all = [F16, F32, F64, U8, U16, U32, U64, I8, I16, I32, I64];
        all.into_iter().find(|scalar| (scalar.kind(), scalar.size_bytes()) == (kind, size_bytes))
    }

    pub fn of(element: Element) -> Self {
        match element {
            Element::F32 => Self::F32,
            Element::F16 => Self::F16,
            Element::U8 => Self::U8,
            Element::I8 => Self::I8,
        }
    }

    pub fn kind(self) -> char {
        match self {
            Self::BF16 | Self::F16 | Self::F32 | Self::F64 => 'f',
            Self::U8 | Self::U16 | Self::U32 | Self::U64 => 'u',
            Self::I8 | Self::I16 | Self::I32 | Self::I64 => 'i',
        }
    }

    pub fn size_bytes(self) -> usize {
        match self {
            Self::U8 | Self::I8 => 1,
            Self::BF16 | Self::F16 | Self::U16 | Self::I16 => 2,
            Self::F32 | Self::U32 | Self::I32 => 4,
            Self::F64 | Self::U64 | Self::I64 => 8,
        }
    }

    /// The element type that vectors of this type become.
    pub fn element(self) -> Element {
        match self {
            Self::F16 => Element::F16,
            Self::U8 => Element::U8,
            Self::I8 => Element::I8,
            _ => Element::F32,
        }
    }

    /// The value of a little-endian integer of this type.
    pub fn integer(self, bytes: &[u8]) -> i128 {
        let negative = self.kind() == 'i' && bytes.last().is_some_and(|top| *top >= 0x80);
        let mut wide = [if negative { 0xff } else { 0 }; 16];
        wide[..bytes.len()].copy_from_slice(bytes);
        i128::from_le_bytes(wide)
    }

    /// The value of a little-endian number of this type. Only integers above 2⁵³ are rounded.
    pub fn float(self, bytes: &[u8]) -> f64 {
        let bits = Self::U64.integer(bytes) as u64;
        match self {
            Self::BF16 => f32::from_bits((bits as u32) << 16).into(),
            Self::F16 => widen(Element::F16, bytes)[0].into(),
            Self::F32 => f32::from_bits(bits as u32).into(),
            Self::F64 => f64::from_bits(bits),
            _ => self.integer(bytes) as f64,
        }
    }

    /// Converts a little-endian row to [`Scalar::element`]. Only `F64` is rounded.
    pub fn to_vector(self, row: Vec<u8>) -> Result<Vec<u8>> {
        if Self::of(self.element()) == self {
            return Ok(row);
        }
        if self == Self::BF16 {
            return Ok(row
                .as_chunks()
                .0
                .iter()
                .flat_map(|&[low, high]| [0, 0, low, high])
                .collect());
        }
        let mut vector = Vec::with_capacity(row.len() / self.size_bytes() * 4);
        for (column, bytes) in row.chunks_exact(self.size_bytes()).enumerate() {
            let value = if self == Self::F64 {
                let wide = f64::from_le_bytes(bytes.try_into()?);
                if wide.is_finite() && (wide as f32).is_infinite() {
                    bail!("column {column} is {wide:e}, which is too large for f32");
                }
                wide as f32
            } else {
                let whole = self.integer(bytes);
                let exact = whole as f32 as i128 == whole;
                ensure!(exact, "column {column} is {whole}, which f32 cannot hold exactly");
                whole as f32
            };
            vector.extend(value.to_le_bytes());
        }
        Ok(vector)
    }
}

/// A stored vector's values, exactly.
pub fn widen(element: Element, stored: &[u8]) -> Vec<f32> {
    let mut values = vec![0.0; stored.len() / element.size_bytes()];
    element.widen(stored, &mut values);
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_keep_their_sign() {
        assert_eq!(Scalar::I16.integer(&(-2i16).to_le_bytes()), -2);
        assert_eq!(Scalar::U64.integer(&u64::MAX.to_le_bytes()), u64::MAX.into());
    }

    #[test]
    fn every_bf16_is_widened_exactly() {
        let row = (0..=u16::MAX).flat_map(u16::to_le_bytes).collect();
        let values = widen(Element::F32, &Scalar::BF16.to_vector(row).unwrap());
        assert_eq!((values[0x3fc0], values[0xc2f7]), (1.5, -123.5));
        assert!((0..).zip(values).all(|(bits, value)| value.to_bits() == bits << 16));
    }

    #[test]
    fn an_integer_is_never_rounded() {
        let row = |value: i32| Scalar::I32.to_vector(value.to_le_bytes().into());
        assert_eq!(row(-(1 << 24)).unwrap(), (-16_777_216f32).to_le_bytes());
        assert!(row((1 << 24) + 1).unwrap_err().to_string().contains("16777217"));
    }
}
