//! Elias-Fano coding of one short sorted list. sucds has the same code, but its select structures
//! double the size of a list this short.
//!
//! ```text
//! count: varint | for each value: the rise of its high part in unary, then its low bits
//! ```
//!
//! The empty list takes no bytes.

use super::bits::{BitReader, BitWriter};
use super::bytes::{Fields, Put};

fn low_width(universe: u32, count: usize) -> u32 {
    (universe as usize / count).checked_ilog2().unwrap_or(0)
}

/// `values` ascend, and are below `universe`.
pub(crate) fn encode(values: &[u32], universe: u32, out: &mut Vec<u8>) {
    if values.is_empty() {
        return;
    }
    out.put_varint(values.len() as u64);
    let width = low_width(universe, values.len());
    let (mut bits, mut high) = (BitWriter::new(out), 0);
    for &value in values {
        let rise = (value >> width) - high;
        (0..rise / 32).for_each(|_| bits.put(0, 32));
        bits.put(1 << (rise % 32), rise % 32 + 1);
        bits.put(value, width);
        high += rise;
    }
    bits.finish();
}

/// Appends the values to `out`.
pub(crate) fn decode(bytes: &[u8], universe: u32, out: &mut Vec<u32>) -> Option<()> {
    if bytes.is_empty() {
        return Some(());
    }
    let mut fields = Fields(bytes);
    let count = fields.varint().filter(|count| (1..=bytes.len() * 8).contains(count))?;
    let width = low_width(universe, count);
    let (mut bits, mut high) = (BitReader::new(fields.0), 0u64);
    for _ in 0..count {
        while bits.peek() as u32 == 0 {
            bits.skip(32);
            bits.bytes_read()?;
            high += 32;
        }
        let rise = bits.peek().trailing_zeros();
        bits.skip(rise + 1);
        high += u64::from(rise);
        let value = high << width | u64::from(bits.take(width));
        out.push(u32::try_from(value).ok().filter(|&value| value < universe)?);
    }
    (bits.bytes_read()? == fields.0.len()).then_some(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use sucds::mii_sequences::EliasFanoBuilder;

    use super::*;

    proptest! {
        #![proptest_config(crate::codec::seeded())]

        #[test]
        fn agrees_with_sucds_within_the_bound(
            picks in prop::collection::vec(any::<u32>(), 1..256),
            universe in prop_oneof![1..300u32, 300..=u32::MAX],
        ) {
            let mut values: Vec<u32> = picks.iter().map(|pick| pick % universe).collect();
            values.sort_unstable();
            values.dedup();
            let (mut bytes, mut decoded) = (Vec::new(), Vec::new());
            encode(&values, universe, &mut bytes);
            prop_assert!(decode(&bytes, universe, &mut decoded).is_some());

            let mut reference = EliasFanoBuilder::new(universe.into(), values.len()).unwrap();
            reference.extend(values.iter().map(|&value| value.into())).unwrap();
            prop_assert!(reference.build().iter(0).eq(decoded.into_iter().map(u64::from)));
            let count = values.len() as f64;
            let bound_bits = count * (2.0 + (f64::from(universe) / count).log2().ceil());
            prop_assert!(bytes.len() as f64 <= bound_bits / 8.0 + 4.0);
        }

        #[test]
        fn noise_decodes_inside_the_universe_or_not_at_all(bytes: Vec<u8>, universe: u32) {
            let mut decoded = Vec::new();
            let _ = decode(&bytes, universe, &mut decoded);
            prop_assert!(decoded.iter().all(|&value| value < universe));
        }
    }
}
