//! `f32` vectors whose codes do not predict them. Only the exponents are worth coding, and that is
//! done in a way that a few vector instructions undo.
//!
//! ```text
//! tables   each dimension's usual exponent, u8 | the 256 offsets from it, most common first
//! vector   each value's low 2 bytes | each one's sign and other 7 bits of fraction
//!          | for each 32 values: the low bits of their ranks, u32, and the high bits, u32
//!          | for each rank from 3 on: that many zero bits less 3, and a one
//! ```
//!
//! A rank is the place of a value's offset in the tables, and its two bits hold at most 3. A vector
//! that this would not shrink is stored as it is, which its length shows.

use crate::codec::bits::BitWriter;
use crate::codec::bytes::{Fields, Put};
use crate::point::VectorRow;
use crate::simd::Isa;

const BLOCK: usize = 32;

#[derive(Clone)]
pub(crate) struct FloatCodec {
    /// Padded to whole blocks.
    usual: Vec<u8>,
    offsets: [u8; 256],
    ranks: [u8; 256],
}

fn words(stored: &[u8]) -> impl Iterator<Item = u32> + Clone {
    stored.as_chunks().0.iter().map(|bytes| u32::from_le_bytes(*bytes))
}

fn exponent(word: u32) -> u8 {
    (word >> 23) as u8
}

impl FloatCodec {
    pub fn train(dimension: usize, sample: &[VectorRow]) -> Self {
        let mut counts = vec![[0u32; 256]; dimension];
        for row in sample {
            let values = words(row.stored).zip(&mut counts);
            values.for_each(|(word, counts)| counts[usize::from(exponent(word))] += 1);
        }
        // The middle of the three neighbouring exponents that hold the most values.
        let usual_of = |counts: &[u32; 256]| {
            let around = |&at: &usize| counts[at - 1..=at + 1].iter().sum::<u32>();
            (1..255).max_by_key(around).unwrap_or(0) as u8
        };
        let usual: Vec<u8> = counts.iter().map(usual_of).collect();
        let mut offsets: [u8; 256] = std::array::from_fn(|offset| offset as u8);
        offsets.sort_by_cached_key(|&offset| {
            let at = |usual: &u8| usize::from(usual.wrapping_add(offset));
            let count: u32 = counts.iter().zip(&usual).map(|(of, usual)| of[at(usual)]).sum();
            (std::cmp::Reverse(count), (offset as i8).unsigned_abs())
        });
        Self::new(usual, offsets)
    }

    fn new(mut usual: Vec<u8>, offsets: [u8; 256]) -> Self {
        usual.resize(usual.len().next_multiple_of(BLOCK), 0);
        let mut ranks = [0; 256];
        offsets.iter().zip(0..=255).for_each(|(&offset, rank)| ranks[usize::from(offset)] = rank);
        Self { usual, offsets, ranks }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.usual.iter().chain(&self.offsets));
    }

    pub fn read(fields: &mut Fields, dimension: usize) -> Option<Self> {
        Some(Self::new(fields.array(dimension.next_multiple_of(BLOCK))?, fields.value()?))
    }

    pub fn ram_bytes(&self) -> usize {
        self.usual.len() + size_of::<Self>()
    }

    pub fn encode(&self, stored: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(words(stored).flat_map(|word| (word as u16).to_le_bytes()));
        out.extend(words(stored).map(|word| (word >> 24) as u8 & 0x80 | (word >> 16) as u8 & 0x7f));
        let rank = |(word, usual): (u32, &u8)| {
            u32::from(self.ranks[usize::from(exponent(word).wrapping_sub(*usual))])
        };
        let ranks: Vec<u32> = words(stored).zip(&self.usual).map(rank).collect();
        for block in ranks.chunks(BLOCK) {
            let plane = |bit: u32| {
                block.iter().rfold(0, |plane, rank| plane << 1 | (*rank).min(3) >> bit & 1)
            };
            out.put_array(&[plane(0), plane(1)]);
        }
        let mut bits = BitWriter::new(out);
        for zeros in ranks.iter().filter_map(|rank| rank.checked_sub(3)) {
            (0..zeros / 32).for_each(|_| bits.put(0, 32));
            bits.put(1 << (zeros % 32), zeros % 32 + 1);
        }
        bits.finish();
        if out.len() - start >= stored.len() {
            out.truncate(start);
            out.extend(stored);
        }
    }

    /// Fills `stored`, which has the size of one vector. `exponents` is working space.
    pub fn decode(&self, coded: &[u8], exponents: &mut Vec<u8>, stored: &mut [u8]) -> Option<()> {
        if coded.len() == stored.len() {
            stored.copy_from_slice(coded);
            return Some(());
        }
        let (mut fields, dimension) = (Fields(coded), stored.len() / 4);
        let (lows, highs) = (fields.take(2 * dimension)?, fields.take(dimension)?);
        let planes = fields.take(self.usual.len() / BLOCK * 8)?.as_chunks::<8>().0;
        exponents.resize(self.usual.len(), 0);
        Isa::best().run(
            #[inline(always)]
            || {
                self.decode_exponents(planes, fields.0, exponents)?;
                let parts = lows.as_chunks().0.iter().zip(highs).zip(&*exponents);
                for (out, ((low, &high), &exponent)) in
                    stored.as_chunks_mut().0.iter_mut().zip(parts)
                {
                    let (high, exponent) = (u32::from(high), u32::from(exponent));
                    let top = (high & 0x80) << 24 | exponent << 23 | (high & 0x7f) << 16;
                    *out = (top | u32::from(u16::from_le_bytes(*low))).to_le_bytes();
                }
                Some(())
            },
        )
    }

    #[inline(always)]
    fn decode_exponents(&self, planes: &[[u8; 8]], rest: &[u8], out: &mut [u8]) -> Option<()> {
        let [first, second, third, ..] = self.offsets;
        let mut ones = Ones { rest, word: 0, base: 0, next: 0 };
        let blocks = out.as_chunks_mut::<BLOCK>().0.iter_mut().zip(self.usual.as_chunks().0);
        for ((out, usual), planes) in blocks.zip(planes) {
            let usual: &[u8; BLOCK] = usual;
            let planes = u64::from_le_bytes(*planes);
            let (low, high) = (planes as u32, (planes >> 32) as u32);
            for lane in 0..BLOCK {
                let offset = if low & 1 << lane != 0 { second } else { first };
                let offset = if high & 1 << lane != 0 { third } else { offset };
                out[lane] = usual[lane].wrapping_add(offset);
            }
            let mut rare = low & high;
            while rare != 0 {
                let lane = rare.trailing_zeros() as usize;
                out[lane] = usual[lane].wrapping_add(self.offsets[(3 + ones.zeros()?) % 256]);
                rare &= rare - 1;
            }
        }
        (ones.next.div_ceil(8) == rest.len()).then_some(())
    }
}

/// The one bits of a stream.
struct Ones<'a> {
    rest: &'a [u8],
    /// The ones that are left of the 64 bits before bit `base`.
    word: u64,
    base: usize,
    /// The bit after the last one.
    next: usize,
}

impl Ones<'_> {
    /// How many zeros come before the next one.
    #[inline(always)]
    fn zeros(&mut self) -> Option<usize> {
        while self.word == 0 {
            let bytes = self.rest.split_off(..self.rest.len().clamp(1, 8))?;
            self.word = match bytes.first_chunk() {
                Some(whole) => u64::from_le_bytes(*whole),
                None => bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
            };
            self.base += 64;
        }
        let at = self.base - 64 + self.word.trailing_zeros() as usize;
        self.word &= self.word - 1;
        Some(at - std::mem::replace(&mut self.next, at + 1))
    }
}
