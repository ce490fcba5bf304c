//! The DecoupleVS vector codec: XOR against a base vector for each chunk, then one Huffman code for
//! the segment.
//!
//! ```text
//! vectors a chunk: varint | 256 code lengths | each chunk's base: a varint length, then the bytes
//! ```
//!
//! A chunk that XOR would not help has an empty base.

use crate::codec::bits::{BitReader, BitWriter};
use crate::codec::bytes::{Fields, Put};
use crate::codec::huffman::Huffman;
use crate::point::VectorRow;
use crate::yielding::yield_point;

const LONGEST_CODE: u8 = 12;

/// β: the RAM that chunk metadata may take, as a share of the raw vectors.
const METADATA_RATIO: f64 = 0.001;

pub(crate) struct PaperCodec {
    chunk_vectors: u32,
    bases: Vec<Vec<u8>>,
    code: Huffman,
}

/// Solves the paper's β = (V + 12) / C + α / 1024 for the chunk size C, with α = 1 (no saving).
fn chunk_vectors(vector_bytes: usize) -> u32 {
    let chunk_bytes = (vector_bytes + 12) as f64 / (METADATA_RATIO - 1.0 / 1024.0);
    (chunk_bytes / vector_bytes as f64) as u32
}

fn xor<'a>(stored: &'a [u8], base: &'a [u8]) -> impl Iterator<Item = u8> + 'a {
    stored.iter().zip(base.iter().chain(std::iter::repeat(&0))).map(|(byte, base)| byte ^ base)
}

fn histogram(bytes: impl Iterator<Item = u8>) -> [u64; 256] {
    let mut counts = [0; 256];
    bytes.for_each(|byte| counts[usize::from(byte)] += 1);
    counts
}

fn entropy_bits(counts: &[u64; 256]) -> f64 {
    let total = counts.iter().sum::<u64>() as f64;
    let seen = counts.iter().filter(|&&count| count > 0).map(|&count| count as f64);
    seen.map(|count| count * (total / count).log2()).sum()
}

impl PaperCodec {
    /// `sample` is in slot order.
    pub fn train(vector_bytes: usize, slots: u32, sample: &[VectorRow]) -> Self {
        let chunk_vectors = chunk_vectors(vector_bytes);
        let mut bases = vec![Vec::new(); slots.div_ceil(chunk_vectors) as usize];
        let mut counts = [0; 256];
        for rows in sample.chunk_by(|a, b| a.number / chunk_vectors == b.number / chunk_vectors) {
            let commonest = |at: usize| {
                yield_point();
                let counts = histogram(rows.iter().map(|row| row.stored[at]));
                (0..=255).max_by_key(|&byte: &u8| counts[usize::from(byte)]).unwrap_or(0)
            };
            let base: Vec<u8> = (0..vector_bytes).map(commonest).collect();
            let under = |base| {
                histogram(
                    rows.iter().inspect(|_| yield_point()).flat_map(|row| xor(row.stored, base)),
                )
            };
            let (mut chosen, deltas) = (under(&[]), under(&base));
            if entropy_bits(&deltas) < entropy_bits(&chosen) {
                (chosen, bases[(rows[0].number / chunk_vectors) as usize]) = (deltas, base);
            }
            counts.iter_mut().zip(chosen).for_each(|(count, more)| *count += more);
        }
        Self { chunk_vectors, bases, code: Huffman::train(&counts, LONGEST_CODE) }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_varint(self.chunk_vectors.into());
        out.extend(self.code.lengths());
        self.bases.iter().for_each(|base| out.put_bytes(base));
    }

    pub fn read(fields: &mut Fields, vector_bytes: usize, slots: u32) -> Option<Self> {
        let chunk_vectors = fields.varint().filter(|&vectors: &u32| vectors > 0)?;
        let code = Huffman::from_lengths(fields.take(256)?, LONGEST_CODE)?;
        let base = |_| {
            fields.bytes().filter(|base| [0, vector_bytes].contains(&base.len())).map(Vec::from)
        };
        let bases = (0..slots.div_ceil(chunk_vectors)).map(base).collect::<Option<_>>()?;
        Some(Self { chunk_vectors, bases, code })
    }

    pub fn ram_bytes(&self) -> usize {
        self.bases.iter().map(Vec::len).sum::<usize>() + (2 << LONGEST_CODE)
    }

    pub fn encode(&self, row: u32, stored: &[u8], out: &mut Vec<u8>) {
        let mut bits = BitWriter::new(out);
        let base = &self.bases[(row / self.chunk_vectors) as usize];
        xor(stored, base).for_each(|byte| self.code.encode(byte, &mut bits));
        bits.finish();
    }

    pub fn decode(&self, row: u32, coded: &[u8], stored: &mut [u8]) -> Option<()> {
        let mut bits = BitReader::new(coded);
        stored.fill_with(|| self.code.decode(&mut bits));
        let base = self.bases.get((row / self.chunk_vectors) as usize)?;
        stored.iter_mut().zip(base).for_each(|(byte, base)| *byte ^= base);
        (bits.bytes_read()? == coded.len()).then_some(())
    }
}
