//! Entropy-coded gaps between a point's neighbours, which locality order makes small.
//!
//! The list is walked outwards from the point's own slot, first down and then up. Each gap is its
//! bit length, in a Huffman code chosen by the length before it, then its bits below the top one.
//! Length 0 ends a direction. The empty list takes no bytes.

use super::bits::{BitReader, BitWriter, bit_length};
use super::bytes::Fields;
use super::huffman::Huffman;

/// Bit lengths 0 to 32. Length 0 is also the context of each direction's first gap.
const SYMBOLS: usize = 33;
const LONGEST_CODE: u8 = 8;

pub(crate) struct GapCodec {
    after: Vec<Huffman>,
}

/// Calls `each(length before, gap)` for every gap and both end marks, which are gaps of 0.
fn walk(own: u32, sorted: &[u32], mut each: impl FnMut(usize, u32)) {
    let (below, above) = sorted.split_at(sorted.partition_point(|&slot| slot < own));
    let mut direction = |slots: &mut dyn Iterator<Item = &u32>| {
        let (mut last, mut context) = (own, 0);
        for &slot in slots {
            each(context, slot.abs_diff(last));
            (context, last) = (bit_length(slot.abs_diff(last)) as usize, slot);
        }
        each(context, 0);
    };
    direction(&mut below.iter().rev());
    direction(&mut above.iter());
}

impl GapCodec {
    /// Fits the codes to a sample of `(slot, neighbours)`. Any list can be encoded with them.
    pub fn train<'a>(sample: impl Iterator<Item = (u32, &'a [u32])>) -> Self {
        let mut counts = [[0; SYMBOLS]; SYMBOLS];
        for (own, sorted) in sample {
            walk(own, sorted, |context, gap| counts[context][bit_length(gap) as usize] += 1);
        }
        Self { after: counts.iter().map(|counts| Huffman::train(counts, LONGEST_CODE)).collect() }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        self.after.iter().for_each(|code| out.extend(code.lengths()));
    }

    pub fn read(fields: &mut Fields) -> Option<Self> {
        let lengths = fields.take(SYMBOLS * SYMBOLS)?.chunks(SYMBOLS);
        let codes = lengths.map(|lengths| Huffman::from_lengths(lengths, LONGEST_CODE));
        Some(Self { after: codes.collect::<Option<_>>()? })
    }

    /// `sorted` strictly ascends, and does not hold `own`.
    pub fn encode(&self, own: u32, sorted: &[u32], out: &mut Vec<u8>) {
        if sorted.is_empty() {
            return;
        }
        let mut bits = BitWriter::new(out);
        walk(own, sorted, |context, gap| {
            let length = bit_length(gap);
            self.after[context].encode(length as u8, &mut bits);
            bits.put(gap, length.saturating_sub(1));
        });
        bits.finish();
    }

    /// Appends the neighbours to `out`, ascending. All are below `universe`.
    pub fn decode(&self, own: u32, bytes: &[u8], universe: u32, out: &mut Vec<u32>) -> Option<()> {
        if bytes.is_empty() {
            return Some(());
        }
        let (mut bits, start) = (BitReader::new(bytes), out.len());
        for upwards in [false, true] {
            let (mut slot, mut length) = (own, 0);
            loop {
                length = self.after[usize::from(length)].decode(&mut bits);
                let Some(low) = u32::from(length).checked_sub(1) else { break };
                let gap = 1 << low | bits.take(low);
                let next = if upwards { slot.checked_add(gap) } else { slot.checked_sub(gap) };
                slot = next.filter(|&slot| slot < universe)?;
                bits.bytes_read()?;
                out.push(slot);
            }
            if !upwards {
                out[start..].reverse();
            }
        }
        (bits.bytes_read()? == bytes.len()).then_some(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::codec::seeded())]

        #[test]
        fn lists_unlike_the_sample_come_back(
            own in 0..u32::MAX,
            picks in prop::collection::vec((any::<u32>(), 0..32u32, any::<bool>()), 0..256),
        ) {
            let near = |&(gap, shift, up): &(u32, u32, bool)| match up {
                true => own.wrapping_add(gap >> shift),
                false => own.wrapping_sub(gap >> shift),
            };
            let mut list: Vec<u32> = picks.iter().map(near).collect();
            list.retain(|&slot| slot != own && slot != u32::MAX);
            list.sort_unstable();
            list.dedup();
            let (mut tables, mut bytes, mut decoded) = (Vec::new(), Vec::new(), Vec::new());
            let trained = GapCodec::train([(5, &[1, 4, 6, 900][..]); 999].into_iter());
            trained.write(&mut tables);
            trained.encode(own, &list, &mut bytes);
            let stored = GapCodec::read(&mut Fields(&tables)).unwrap();
            prop_assert!(stored.decode(own, &bytes, u32::MAX, &mut decoded).is_some());
            prop_assert_eq!(decoded, list);
        }

        #[test]
        fn noise_decodes_inside_the_universe_or_not_at_all(bytes: Vec<u8>, own: u32, universe: u32) {
            let mut decoded = Vec::new();
            let _ = GapCodec::train(std::iter::empty()).decode(own, &bytes, universe, &mut decoded);
            prop_assert!(decoded.iter().all(|&slot| slot < universe));
        }
    }
}
