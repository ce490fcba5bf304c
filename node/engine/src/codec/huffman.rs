//! Canonical Huffman codes of limited length, in which every symbol has a code.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::bits::{BitReader, BitWriter, low_bits};

/// A code for up to 256 symbols. Its code lengths are all that needs storing.
pub(crate) struct Huffman {
    lengths: Vec<u8>,
    codes: Vec<u16>,
    /// `(symbol, length)`, indexed by the next `longest` bits.
    decoder: Vec<(u8, u8)>,
    longest: u32,
}

impl Huffman {
    /// The code for symbols seen `counts` times, with no code longer than `limit` bits.
    pub fn train(counts: &[u64], limit: u8) -> Self {
        assert!(counts.len() >= 2 && counts.len() <= 256.min(1 << limit));
        // Raising the rarest counts flattens the tree, until it fits.
        let mut floor = 1;
        loop {
            let lengths = depths(counts.iter().map(|&count| count.max(floor)));
            if let Some(code) = Self::from_lengths(&lengths, limit) {
                return code;
            }
            floor *= 2;
        }
    }

    /// `None` unless the lengths are those of a complete code within `limit`.
    pub fn from_lengths(lengths: &[u8], limit: u8) -> Option<Self> {
        let longest = u32::from(*lengths.iter().max().filter(|&&longest| longest <= limit)?);
        let space: u32 = lengths.iter().map(|&length| 1 << (longest - u32::from(length))).sum();
        if space != 1 << longest || lengths.contains(&0) || lengths.len() > 256 {
            return None;
        }
        let mut symbols: Vec<usize> = (0..lengths.len()).collect();
        symbols.sort_by_key(|&symbol| lengths[symbol]);
        let (mut codes, mut decoder) = (vec![0; lengths.len()], vec![(0, 0); 1 << longest]);
        let mut used = 0u32;
        for symbol in symbols {
            let length = lengths[symbol];
            let code = used.reverse_bits() >> (32 - longest);
            codes[symbol] = code as u16;
            let entries = decoder[code as usize..].iter_mut().step_by(1 << length);
            entries.for_each(|entry| *entry = (symbol as u8, length));
            used += 1 << (longest - u32::from(length));
        }
        Some(Self { lengths: lengths.to_vec(), codes, decoder, longest })
    }

    pub fn lengths(&self) -> &[u8] {
        &self.lengths
    }

    #[inline]
    pub fn encode(&self, symbol: u8, out: &mut BitWriter) {
        let symbol = usize::from(symbol);
        out.put(self.codes[symbol].into(), self.lengths[symbol].into());
    }

    #[inline(always)]
    pub fn decode(&self, bits: &mut BitReader) -> u8 {
        let (symbol, length) = self.decoder[low_bits(bits.peek(), self.longest) as usize];
        bits.skip(length.into());
        symbol
    }
}

/// Each leaf's depth in Huffman's tree.
fn depths(counts: impl Iterator<Item = u64>) -> Vec<u8> {
    let mut roots: BinaryHeap<_> = counts.zip(0usize..).map(Reverse).collect();
    let leaves = roots.len();
    let mut parents = vec![0; 2 * leaves - 1];
    let mut next = leaves;
    while let (Some(Reverse(a)), Some(Reverse(b))) = (roots.pop(), roots.pop()) {
        (parents[a.1], parents[b.1]) = (next, next);
        roots.push(Reverse((a.0 + b.0, next)));
        next += 1;
    }
    let mut depths = vec![0u8; parents.len()];
    for node in (0..parents.len() - 1).rev() {
        depths[node] = depths[parents[node]] + 1;
    }
    depths.truncate(leaves);
    depths
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn lengths_follow_the_counts() {
        assert_eq!(Huffman::train(&[8, 4, 2, 1, 1], 12).lengths(), [1, 2, 3, 4, 4]);
        assert!(Huffman::from_lengths(&[1, 1, 1], 12).is_none());
        assert!(Huffman::from_lengths(&[1, 2], 12).is_none());
    }

    proptest! {
        #![proptest_config(crate::codec::seeded())]

        #[test]
        fn any_symbols_come_back_under_any_counts(
            powers in prop::collection::vec(0..40u32, 256),
            symbols: Vec<u8>,
        ) {
            let counts: Vec<u64> = powers.iter().map(|power| (1 << power) - 1).collect();
            let trained = Huffman::train(&counts, 12);
            let mut bytes = Vec::new();
            let mut writer = BitWriter::new(&mut bytes);
            symbols.iter().for_each(|&symbol| trained.encode(symbol, &mut writer));
            writer.finish();
            let stored = Huffman::from_lengths(trained.lengths(), 12).unwrap();
            let mut reader = BitReader::new(&bytes);
            let decoded: Vec<u8> = symbols.iter().map(|_| stored.decode(&mut reader)).collect();
            prop_assert_eq!(decoded, symbols);
            prop_assert_eq!(reader.bytes_read(), Some(bytes.len()));
        }
    }
}
