//! Moves forward through the postings of one index, and reads only the blocks that it stops in.

use dvs_shared::Result;

use super::block::{BLOCK_POSTINGS, Block};
use super::file::{Entry, Postings};
use crate::codec::bytes::Fields;
use crate::io::RecordReader;

/// What is known of a block without reading it.
#[derive(Clone, Copy)]
struct Summary {
    last_row: u32,
    /// The lowest and the highest.
    weights: [f32; 2],
}

pub(super) struct Cursor<'a> {
    postings: &'a Postings,
    reader: RecordReader<'a>,
    count: u32,
    first_record: u32,
    summaries: Vec<Summary>,
    /// The block that it is in, or their number at the end.
    current: usize,
    /// Whether `block` is that one.
    is_read: bool,
    block: Block,
    at: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(postings: &'a Postings, entry: Entry) -> Result<Self> {
        let malformed = || postings.file.malformed(entry.leaf);
        let (mut reader, mut block) = (postings.file.cached_reader(), Block::default());
        let (count, blocks) = (entry.postings, entry.blocks());
        let summary = |last_row, codes: [u32; 2]| Summary {
            last_row,
            weights: codes.map(|code| postings.weight(code)),
        };
        let (first_record, summaries) = if blocks == 1 {
            block.decode(entry.body, count as usize, (0, postings.rows)).ok_or_else(malformed)?;
            let codes = (0..count as usize).map(|at| block.code(at));
            let codes = codes.fold([u32::MAX, 0], |[low, high], it| [low.min(it), high.max(it)]);
            (0, vec![summary(block.rows[count as usize - 1], codes)])
        } else {
            let exists = |first: &u32| first.saturating_add(blocks) < postings.file.records();
            let first = Fields(entry.body).varint().filter(exists).ok_or_else(malformed)?;
            let (mut fields, mut row) = (Fields(reader.get(first + blocks)?), 0u32);
            let summaries = (0..blocks).map(|_| {
                row = row.checked_add(fields.varint()?)?;
                let lowest: u32 = fields.varint()?;
                Some(summary(row, [lowest, lowest.checked_add(fields.varint()?)?]))
            });
            (first, summaries.collect::<Option<_>>().ok_or_else(malformed)?)
        };
        let is_read = blocks == 1;
        Ok(Self {
            postings,
            reader,
            count,
            first_record,
            summaries,
            current: 0,
            is_read,
            block,
            at: 0,
        })
    }

    /// The most that `factor` times any of its weights can add to a score.
    pub fn bound(&self, factor: f64) -> f64 {
        self.summaries.iter().map(|summary| summary.bound(factor)).fold(0.0, f64::max)
    }

    /// Moves to the block that would have `row`, without reading it, and gives that block's bound.
    #[inline]
    pub fn block_bound(&mut self, row: u32, factor: f64) -> f64 {
        self.skip_blocks(row).map_or(0.0, |summary| summary.bound(factor))
    }

    #[inline]
    fn skip_blocks(&mut self, row: u32) -> Option<Summary> {
        while self.summaries.get(self.current)?.last_row < row {
            (self.current, self.is_read) = (self.current + 1, false);
        }
        Some(self.summaries[self.current])
    }

    fn read(&mut self) -> Result<()> {
        let (current, record) = (self.current, self.first_record + self.current as u32);
        let before = current.checked_sub(1).map_or(0, |before| self.summaries[before].last_row);
        let count = (self.count as usize - current * BLOCK_POSTINGS).min(BLOCK_POSTINGS);
        let decoded =
            self.block.decode(self.reader.get(record)?, count, (before, self.postings.rows));
        if decoded.is_none() || self.block.rows[count - 1] != self.summaries[current].last_row {
            return Err(self.postings.file.malformed(record));
        }
        (self.is_read, self.at) = (true, 0);
        Ok(())
    }

    /// Moves to the first row from `row` on, and gives it.
    #[inline]
    pub fn seek(&mut self, row: u32) -> Result<Option<u32>> {
        if self.skip_blocks(row).is_none() {
            return Ok(None);
        }
        if !self.is_read {
            self.read()?;
        }
        if self.block.rows[self.at] < row {
            self.at += self.block.rows[self.at..].partition_point(|it| *it < row);
        }
        Ok(Some(self.block.rows[self.at]))
    }

    /// That of the row that [`Cursor::seek`] gave.
    #[inline]
    pub fn weight(&self) -> f32 {
        self.postings.weight(self.block.code(self.at))
    }

    /// Hands over the rows from where it is up to `end`, with their weights.
    #[inline]
    pub fn drain_below(&mut self, end: u32, mut each: impl FnMut(u32, f32)) -> Result<()> {
        while self.current < self.summaries.len() {
            if !self.is_read {
                self.read()?;
            }
            for (at, &row) in self.block.rows.iter().enumerate().skip(self.at) {
                if row >= end {
                    self.at = at;
                    return Ok(());
                }
                each(row, self.postings.weight(self.block.code(at)));
            }
            (self.current, self.is_read) = (self.current + 1, false);
        }
        Ok(())
    }
}

impl Summary {
    #[inline]
    fn bound(self, factor: f64) -> f64 {
        let [low, high] = self.weights.map(|weight| factor * f64::from(weight));
        low.max(high).max(0.0)
    }
}
