//! Bit streams, least significant bit first.

/// Appends bits to a byte vector. [`BitWriter::finish`] pads the last byte with zeros.
pub(crate) struct BitWriter<'a> {
    out: &'a mut Vec<u8>,
    pending: u64,
    pending_bits: u32,
}

impl<'a> BitWriter<'a> {
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Self { out, pending: 0, pending_bits: 0 }
    }

    /// Writes the low `bits` bits of `value`, at most 32.
    #[inline]
    pub fn put(&mut self, value: u32, bits: u32) {
        self.pending |= low_bits(u64::from(value), bits) << self.pending_bits;
        self.pending_bits += bits;
        if self.pending_bits >= 32 {
            self.out.extend((self.pending as u32).to_le_bytes());
            self.pending >>= 32;
            self.pending_bits -= 32;
        }
    }

    pub fn finish(self) {
        self.out.extend(&self.pending.to_le_bytes()[..self.pending_bits.div_ceil(8) as usize]);
    }
}

/// Reads bits. Past the end it reads zeros, so a decoder checks [`BitReader::bytes_read`] once.
pub(crate) struct BitReader<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl<'a> BitReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0 }
    }

    /// The next 57 bits or more.
    #[inline(always)]
    pub fn peek(&self) -> u64 {
        let start = self.position / 8;
        let word = match self.bytes.get(start..start + 8) {
            Some(word) => u64::from_le_bytes(word.try_into().unwrap_or_default()),
            None => last_bytes(self.bytes, start),
        };
        word >> (self.position % 8)
    }

    #[inline(always)]
    pub fn skip(&mut self, bits: u32) {
        self.position += bits as usize;
    }

    /// Reads at most 32 bits.
    #[inline(always)]
    pub fn take(&mut self, bits: u32) -> u32 {
        let value = low_bits(self.peek(), bits);
        self.skip(bits);
        value as u32
    }

    /// The whole bytes used so far, or `None` if there were not that many.
    pub fn bytes_read(&self) -> Option<usize> {
        Some(self.position.div_ceil(8)).filter(|&read| read <= self.bytes.len())
    }
}

#[inline(always)]
fn last_bytes(bytes: &[u8], start: usize) -> u64 {
    match bytes.last_chunk::<8>() {
        _ if start >= bytes.len() => 0,
        Some(last) => u64::from_le_bytes(*last) >> (8 * (start + 8 - bytes.len())),
        None => bytes[start..].iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

#[inline(always)]
pub(crate) fn low_bits(value: u64, bits: u32) -> u64 {
    value & ((1 << bits) - 1)
}

/// The bits that `value` takes without leading zeros.
#[inline(always)]
pub(crate) fn bit_length(value: u32) -> u32 {
    u32::BITS - value.leading_zeros()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::codec::seeded())]

        #[test]
        fn bits_come_back(fields in prop::collection::vec((any::<u32>(), 0..=32u32), 0..40)) {
            let mut bytes = Vec::new();
            let mut writer = BitWriter::new(&mut bytes);
            fields.iter().for_each(|&(value, bits)| writer.put(value, bits));
            writer.finish();
            let mut reader = BitReader::new(&bytes);
            for &(value, bits) in &fields {
                prop_assert_eq!(u64::from(reader.take(bits)), low_bits(value.into(), bits));
            }
            prop_assert_eq!(reader.bytes_read(), Some(bytes.len()));
            reader.skip(8);
            prop_assert_eq!((reader.peek(), reader.bytes_read()), (0, None));
        }
    }
}
