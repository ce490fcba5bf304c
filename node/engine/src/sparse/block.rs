//! Up to 128 postings of one index: ascending rows, each with the code of its weight.
//!
//! ```text
//! block   the bits of a rise: u8 | the lowest code: varint | the bits of a code beyond it: u8
//!         | each row's rise from the one before | each code beyond the lowest
//! ```
//!
//! A full block has its rises in the layout of `BitPacker4x`, and any other one after the other.

use bitpacking::{BitPacker, BitPacker4x};

use crate::codec::bits::{BitReader, BitWriter, bit_length};
use crate::codec::bytes::{Fields, Put};

pub(super) const BLOCK_POSTINGS: usize = BitPacker4x::BLOCK_LEN;

/// Appends `postings`, whose first row rises from `before`.
pub(super) fn encode(before: u32, postings: &[(u32, u32)], out: &mut Vec<u8>) {
    let (rows, codes): (Vec<u32>, Vec<u32>) = postings.iter().copied().unzip();
    let rises =
        || rows.iter().zip([&before].into_iter().chain(&rows)).map(|(row, last)| row - last);
    let lowest = codes.iter().copied().min().unwrap_or(0);
    let rise_bits = rises().map(bit_length).max().unwrap_or(0);
    let code_bits = codes.iter().map(|code| bit_length(code - lowest)).max().unwrap_or(0);
    out.push(rise_bits as u8);
    out.put_varint(lowest.into());
    out.push(code_bits as u8);
    let is_full = rows.len() == BLOCK_POSTINGS;
    if is_full {
        let mut packed = [0; 4 * BLOCK_POSTINGS];
        let size = BitPacker4x::new().compress_sorted(before, &rows, &mut packed, rise_bits as u8);
        out.extend(&packed[..size]);
    }
    let mut bits = BitWriter::new(out);
    rises().filter(|_| !is_full).for_each(|rise| bits.put(rise, rise_bits));
    codes.iter().for_each(|code| bits.put(code - lowest, code_bits));
    bits.finish();
}

/// A block's rows. Its codes stay packed, since a search looks at few of them.
#[derive(Default)]
pub(super) struct Block {
    pub rows: Vec<u32>,
    lowest: u32,
    code_bits: u32,
    /// Where the first code is in `bits`.
    first_bit: u32,
    bits: Vec<u8>,
}

impl Block {
    /// Takes a block of `count` postings, whose rows are below `end`.
    pub fn decode(&mut self, bytes: &[u8], count: usize, (before, end): (u32, u32)) -> Option<()> {
        let mut fields = Fields(bytes);
        let rise_bits: u8 = fields.value().filter(|bits| *bits <= 32)?;
        self.lowest = fields.varint()?;
        self.code_bits = fields.value::<u8>().filter(|bits| *bits <= 32)?.into();
        self.rows.resize(count, 0);
        if count == BLOCK_POSTINGS {
            let packed = fields.take(BitPacker4x::compressed_block_size(rise_bits))?;
            BitPacker4x::new().decompress_sorted(before, packed, &mut self.rows, rise_bits);
            self.first_bit = 0;
        } else {
            let (mut bits, mut row) = (BitReader::new(fields.0), before);
            for out in &mut self.rows {
                row = row.wrapping_add(bits.take(rise_bits.into()));
                *out = row;
            }
            self.first_bit = count as u32 * u32::from(rise_bits);
        }
        self.bits.clear();
        self.bits.extend(fields.0);
        let size = (self.first_bit + count as u32 * self.code_bits).div_ceil(8);
        let (first, rest) = self.rows.split_first()?;
        // Without an early exit, this is a few vector instructions.
        let ascends = self.rows.iter().zip(rest).fold(true, |all, (a, b)| all & (a < b));
        let fits = *first >= before && self.rows[count - 1] < end;
        (ascends && fits && size as usize == self.bits.len()).then_some(())
    }

    #[inline]
    pub fn code(&self, at: usize) -> u32 {
        let mut bits = BitReader::new(&self.bits);
        bits.skip(self.first_bit + at as u32 * self.code_bits);
        self.lowest.wrapping_add(bits.take(self.code_bits))
    }
}
