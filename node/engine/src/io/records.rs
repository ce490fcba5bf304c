//! A file of numbered records of any size, each fetched with one read. Vectors, neighbour lists,
//! payloads and the id map are all stored so.
//!
//! ```text
//! page 0      header | records u32 | last record page u32 | trailer bytes u64 | zeros | CRC-32C u32
//! pages 1..   the records, in order (see `page`)
//! the rest    the trailer, as one piece a page: the sparse index, then the owner's tables
//! ```
//!
//! The sparse index has a key for each page: twice the number of its first record, plus one if that
//! record began on an earlier page. On disk the keys are varint differences; in RAM they are an
//! Elias-Fano sequence of about nine bits a page.

use dvs_shared::{Error, Result};
use sucds::Serializable;
use sucds::mii_sequences::{EliasFano, EliasFanoBuilder};

use super::page::{self, Page};
use super::{
    Access, Aligned, FileId, FileKind, Folder, Handle, PAGE_BYTES, PageNo, header, stream,
};
use crate::codec::bytes::Fields;
use crate::yielding::give_way;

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

pub(crate) struct RecordFile {
    file: Handle,
    kind: FileKind,
    records: u32,
    keys: EliasFano,
    /// The most pages that one record touches.
    longest_span: u32,
    pages: u32,
}

impl RecordFile {
    /// Opens the file, for direct or cached reads, and gives its owner's tables.
    pub fn open(folder: &Folder, id: FileId, access: Access) -> Result<(Self, Vec<u8>)> {
        let file = match access {
            Access::Direct => folder.direct_file(&id.name())?,
            _ => folder.file(&id.name(), access)?,
        };
        let (records, record_pages, trailer_bytes) = read_head(&file, id.kind)?;
        let trailer_pages = trailer_bytes.div_ceil(super::record_writer::TRAILER_PIECE as u64);
        let pages = u32::try_from(1 + u64::from(record_pages) + trailer_pages).ok();
        let size_bytes = file.size_bytes()?;
        let pages = pages.filter(|&pages| PageNo(pages).offset() == size_bytes);
        let pages = pages.ok_or_else(|| file.damaged("its size is not the one that it states"))?;

        let mut trailer = Vec::new();
        let span = Span { first: PageNo(1 + record_pages), pages: trailer_pages as u32 };
        for_each_page(&file, span, |page| {
            trailer.extend(page.piece(0).ok_or_else(|| file.damaged("its trailer is malformed"))?);
            Ok(())
        })?;
        let mut fields = Fields(&trailer);
        let (keys, longest_span) = read_keys(&mut fields, records, record_pages)
            .ok_or_else(|| file.damaged("its page index is malformed"))?;
        let tables = fields.0.to_vec();
        Ok((Self { file, kind: id.kind, records, keys, longest_span, pages }, tables))
    }

    pub fn handle(&self) -> &Handle {
        &self.file
    }

    pub fn records(&self) -> u32 {
        self.records
    }

    pub fn size_bytes(&self) -> u64 {
        PageNo(self.pages).offset()
    }

    pub fn ram_bytes(&self) -> usize {
        self.keys.size_in_bytes()
    }

    pub fn longest_span(&self) -> u32 {
        self.longest_span
    }

    /// The error for a record whose page is intact, but which its owner cannot decode.
    pub fn malformed(&self, record: u32) -> Error {
        self.file.damaged(format_args!("record {record} is malformed"))
    }

    /// The pages that hold `record`.
    #[inline]
    pub fn span(&self, record: u32) -> Span {
        let pages_below = |key| self.keys.rank(key).unwrap_or(self.keys.len()) as u32;
        let key = 2 * u64::from(record);
        let first = pages_below(key + 1);
        let last = if self.longest_span > 1 { pages_below(key + 2) } else { first };
        Span { first: PageNo(first), pages: last - first + 1 }
    }

    /// Checks the pages of `span`, which were read into `bytes`.
    #[inline]
    pub fn check(&self, span: Span, bytes: &[u8]) -> Result<()> {
        let mut pages = bytes[..span.size_bytes()].chunks(PAGE_BYTES).zip(span.first.0..);
        pages.try_for_each(|(page, number)| checked(&self.file, page, PageNo(number)).map(drop))
    }

    /// The records that have a piece in one checked page.
    pub fn records_in(page: &[u8]) -> std::ops::Range<u32> {
        Page::parse(page).map_or(0..0, |page| page.records)
    }

    /// A record out of the checked pages of its span. Pieces are put together in `joined`.
    #[inline]
    pub fn extract<'a>(
        &self,
        record: u32,
        pages: &'a [u8],
        joined: &'a mut Vec<u8>,
    ) -> Result<&'a [u8]> {
        let piece = |page| {
            Page::parse(page)
                .and_then(|page| page.piece(record))
                .ok_or_else(|| self.malformed(record))
        };
        if pages.len() == PAGE_BYTES {
            return piece(pages);
        }
        joined.clear();
        for page in pages.chunks(PAGE_BYTES) {
            joined.extend(piece(page)?);
        }
        Ok(joined)
    }

    pub fn reader(&self) -> RecordReader<'_> {
        RecordReader { file: self, held: Span::default(), buffer: Vec::new(), joined: Vec::new() }
    }

    /// Streams the records of a range, in order.
    pub fn for_each(
        &self,
        records: std::ops::Range<u32>,
        mut each: impl FnMut(u32, &[u8]) -> Result<()>,
    ) -> Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        let first = self.span(records.start).first;
        let span = Span { first, pages: self.span(records.end - 1).end().0 - first.0 };
        // A record is whole once a piece of the next one is seen.
        let (mut current, mut joined) = (records.start, Vec::new());
        for_each_page(&self.file, span, |page| {
            for piece in page.pieces() {
                let (record, piece) = piece.ok_or_else(|| self.malformed(current))?;
                if !records.contains(&record) {
                    continue;
                }
                if record == current + 1 {
                    give_way();
                    each(current, &joined)?;
                    joined.clear();
                    current = record;
                } else if record != current {
                    return Err(self.malformed(record));
                }
                joined.extend(piece);
            }
            Ok(())
        })?;
        if current + 1 == records.end {
            each(current, &joined)
        } else {
            Err(self.malformed(current))
        }
    }

    /// Checks every page.
    pub fn verify(&self) -> Result<()> {
        read_head(&self.file, self.kind)?;
        for_each_page(&self.file, Span { first: PageNo(1), pages: self.pages - 1 }, |_| Ok(()))
    }
}

/// Fetches single records with blocking reads, and keeps the pages that it read last.
pub(crate) struct RecordReader<'a> {
    file: &'a RecordFile,
    held: Span,
    buffer: Vec<u8>,
    joined: Vec<u8>,
}

impl RecordReader<'_> {
    pub fn get(&mut self, record: u32) -> Result<&[u8]> {
        let span = self.file.span(record);
        if self.buffer.len() < span.size_bytes() + PAGE_BYTES {
            (self.buffer, self.held) = (vec![0; span.size_bytes() + PAGE_BYTES], Span::default());
        }
        let padding = self.buffer.as_ptr().align_offset(PAGE_BYTES);
        let pages = &mut self.buffer[padding..][..span.size_bytes()];
        if self.held != span {
            self.held = Span::default();
            self.file.file.read_at(pages, span.first.offset())?;
            self.file.check(span, pages)?;
            self.held = span;
        }
        self.file.extract(record, pages, &mut self.joined)
    }
}

#[inline]
fn checked<'a>(file: &Handle, page: &'a [u8], number: PageNo) -> Result<Page<'a>> {
    let page = page::is_intact(page, number).then(|| Page::parse(page)).flatten();
    page.ok_or_else(|| file.damaged(format_args!("page {} fails its checksum", number.0)))
}

fn for_each_page(
    file: &Handle,
    span: Span,
    mut each: impl FnMut(Page) -> Result<()>,
) -> Result<()> {
    let mut number = span.first;
    stream::read(file, span, |pages| {
        pages.chunks(PAGE_BYTES).try_for_each(|page| {
            let page = checked(file, page, number)?;
            number.0 += 1;
            each(page)
        })
    })
}

fn read_head(file: &Handle, kind: FileKind) -> Result<(u32, u32, u64)> {
    let mut page = Aligned::new(PAGE_BYTES)?;
    file.read_at(&mut page, 0)?;
    header::check(file.path(), &page, kind)?;
    let (body, sum) = page.split_at(PAGE_BYTES - 4);
    let mut fields = Fields(&body[header::BYTES..]);
    let head = (|| Some((fields.value()?, fields.value()?, fields.value()?)))();
    head.filter(|_| sum == header::checksum(body).to_le_bytes())
        .ok_or_else(|| file.damaged("page 0 fails its checksum"))
}

fn read_keys(fields: &mut Fields, records: u32, pages: u32) -> Option<(EliasFano, u32)> {
    let mut keys = EliasFanoBuilder::new(2 * u64::from(records) + 2, pages as usize).ok()?;
    let (mut key, mut span, mut longest_span) = (0u64, 1, 1);
    for page in 0..pages {
        let rise: u64 = fields.varint().filter(|&rise| page > 0 || rise == 0)?;
        key = key.checked_add(rise)?;
        span = match (key % 2, rise) {
            (0, _) => 1,
            (_, 0) => span + 1,
            _ => 2,
        };
        longest_span = longest_span.max(span);
        keys.push(key).ok()?;
    }
    Some((keys.build().enable_rank(), longest_span))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::io::Disk;

    #[test]
    fn a_billion_records_are_found_by_about_ten_bits_a_page() {
        let (records, pages) = (1_000_000_000, 20_000_000);
        // Each page has 50 records, so its key rises by 100.
        let mut rises = vec![100; pages as usize];
        rises[0] = 0;
        let (keys, longest_span) = read_keys(&mut Fields(&rises), records, pages).unwrap();
        let directory = tempfile::tempdir().unwrap();
        let file = Folder::open(Arc::new(Disk), directory.path()).unwrap().scratch_file().unwrap();
        let file = RecordFile { file, kind: FileKind::Graph, records, keys, longest_span, pages };
        for record in [0, 49, 50, 1 << 29, records - 1] {
            assert_eq!(file.span(record), Span { first: PageNo(1 + record / 50), pages: 1 });
        }
        assert_eq!(file.span(records - 1).first.offset(), 81_920_000_000);
        assert!(file.ram_bytes() * 8 < 11 * pages as usize, "{} bytes", file.ram_bytes());
    }
}
