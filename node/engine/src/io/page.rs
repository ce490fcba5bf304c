//! The page: 4 KiB, the unit of I/O and of checksums.
//!
//! ```text
//! checksum u32 | first record u32 | pieces u16 | each piece's length | the pieces | zeros
//! ```
//!
//! Piece *i* is record `first + i`, or the part of it that lies in this page. Lengths take one
//! byte, or two if the top bit of `pieces` is set. The checksum is the CRC-32C of all that follows
//! it, XOR the page's number, so a page in the wrong place fails too.

use std::ops::{Deref, DerefMut, Range};

use dvs_shared::{Error, Result};
use memmap2::{Advice, MmapMut};

use super::header::checksum;

pub(crate) const PAGE_BYTES: usize = 4096;
pub(super) const HEAD_BYTES: usize = 10;
const WIDE: u16 = 1 << 15;

/// A page's position in its file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PageNo(pub u32);

impl PageNo {
    pub fn offset(self) -> u64 {
        u64::from(self.0) * PAGE_BYTES as u64
    }
}

/// Consecutive pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span {
    pub first: PageNo,
    pub pages: u32,
}

impl Span {
    pub fn size_bytes(self) -> usize {
        self.pages as usize * PAGE_BYTES
    }

    pub fn end(self) -> PageNo {
        PageNo(self.first.0 + self.pages)
    }

    pub fn covers(self, other: Self) -> bool {
        self.first <= other.first && other.end() <= self.end()
    }
}

/// Zeroed memory that is aligned for direct I/O, and lies in huge pages where the system has them.
pub(crate) struct Aligned(MmapMut);

impl Aligned {
    pub fn new(size_bytes: usize) -> Result<Self> {
        let memory = MmapMut::map_anon(size_bytes.max(1)).map_err(|cause| {
            Error::unavailable(format_args!("cannot take {size_bytes} bytes of memory: {cause}"))
        })?;
        // Only a hint: scattered reads of codes miss the TLB less.
        let _ = memory.advise(Advice::HugePage);
        Ok(Self(memory))
    }
}

impl Deref for Aligned {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Aligned {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

/// Appends a page to `out`. `pieces` holds pieces of the given `lengths`, back to back.
pub(super) fn encode(
    number: PageNo,
    first: u32,
    lengths: &[u16],
    pieces: &[u8],
    out: &mut Vec<u8>,
) {
    let start = out.len();
    let wide = lengths.iter().any(|&length| length > 255);
    out.extend([0; 4].iter().chain(&first.to_le_bytes()));
    out.extend((lengths.len() as u16 | if wide { WIDE } else { 0 }).to_le_bytes());
    lengths.iter().for_each(|length| out.extend(&length.to_le_bytes()[..1 + usize::from(wide)]));
    out.extend(pieces);
    assert!(out.len() - start <= PAGE_BYTES);
    out.resize(start + PAGE_BYTES, 0);
    let sum = checksum(&out[start + 4..]) ^ number.0;
    out[start..start + 4].copy_from_slice(&sum.to_le_bytes());
}

pub(super) fn is_intact(page: &[u8], number: PageNo) -> bool {
    page.len() == PAGE_BYTES && page[..4] == (checksum(&page[4..]) ^ number.0).to_le_bytes()
}

/// The pieces of one page.
pub(super) struct Page<'a> {
    pub records: Range<u32>,
    wide: bool,
    lengths: &'a [u8],
    body: &'a [u8],
}

impl<'a> Page<'a> {
    #[inline]
    pub fn parse(page: &'a [u8]) -> Option<Self> {
        let (head, rest) = page.split_first_chunk::<HEAD_BYTES>()?;
        let first = u32::from_le_bytes([head[4], head[5], head[6], head[7]]);
        let pieces = u16::from_le_bytes([head[8], head[9]]);
        let (wide, pieces) = (pieces & WIDE != 0, pieces & !WIDE);
        let (lengths, body) = rest.split_at_checked(usize::from(pieces) << u8::from(wide))?;
        Some(Self { records: first..first.checked_add(pieces.into())?, wide, lengths, body })
    }

    /// The sum of the lengths of a range of pieces.
    #[inline]
    fn length(&self, pieces: Range<usize>) -> usize {
        if self.wide {
            let lengths = self.lengths.as_chunks().0[pieces].iter();
            lengths.map(|&length| usize::from(u16::from_le_bytes(length))).sum()
        } else {
            self.lengths[pieces].iter().map(|&length| u32::from(length)).sum::<u32>() as usize
        }
    }

    #[inline]
    pub fn piece(&self, record: u32) -> Option<&'a [u8]> {
        let index = self.records.contains(&record).then(|| record - self.records.start)? as usize;
        self.body.get(self.length(0..index)..)?.get(..self.length(index..index + 1))
    }

    pub fn pieces(self) -> impl Iterator<Item = Option<(u32, &'a [u8])>> {
        let mut body = self.body;
        self.records.clone().enumerate().map(move |(index, record)| {
            Some((record, body.split_off(..self.length(index..index + 1))?))
        })
    }
}
