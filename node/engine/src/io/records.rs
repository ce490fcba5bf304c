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

use super::cache::{FileCache, Pin};
use super::page::{self, HEAD_BYTES, Page};
use super::{
    Access, Aligned, FileId, FileKind, Folder, Handle, PAGE_BYTES, PageNo, Span, header, stream,
};
use crate::codec::bytes::{Fields, Put};
use crate::yielding::yield_point;

pub(crate) struct RecordFile {
    file: Handle,
    kind: FileKind,
    records: u32,
    keys: EliasFano,
    /// The most pages that one record touches.
    longest_span: u32,
    pages: u32,
    pub(super) cache: FileCache,
}

impl RecordFile {
    /// Opens the file, for direct or cached reads, and gives its owner's tables.
    pub fn open(folder: &Folder, id: FileId, access: Access) -> Result<(Self, Vec<u8>)> {
        let file = match access {
            Access::Direct => folder.direct_file(&id.name())?,
            _ => folder.file(&id.name(), access)?,
        };
        let (records, record_pages, trailer_bytes) = read_head(&file, id.kind)?;
        let trailer_pages = trailer_bytes.div_ceil(TRAILER_PIECE as u64);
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
        let cache = FileCache::new(folder.cache(), id.kind, 1 + record_pages);
        Ok((Self { file, kind: id.kind, records, keys, longest_span, pages, cache }, tables))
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
        self.keys.size_in_bytes() + self.cache.ram_bytes()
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
    pub(super) fn check(&self, span: Span, bytes: &[u8]) -> Result<()> {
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
        self.join(record, pages.chunks(PAGE_BYTES), joined)
    }

    #[inline]
    pub(super) fn join<'a>(
        &self,
        record: u32,
        mut pages: impl ExactSizeIterator<Item = &'a [u8]>,
        joined: &'a mut Vec<u8>,
    ) -> Result<&'a [u8]> {
        let piece = |page| {
            Page::parse(page)
                .and_then(|page| page.piece(record))
                .ok_or_else(|| self.malformed(record))
        };
        if pages.len() == 1 {
            return piece(pages.next().unwrap_or_default());
        }
        joined.clear();
        for page in pages {
            joined.extend(piece(page)?);
        }
        Ok(joined)
    }

    /// A reader that bypasses the cache, for work that goes through much of the file.
    pub fn reader(&self) -> RecordReader<'_> {
        let (held, buffer, joined) = Default::default();
        RecordReader { file: self, is_cached: false, held, buffer, joined }
    }

    /// A reader that looks in the cache first, and offers it what it reads.
    pub fn cached_reader(&self) -> RecordReader<'_> {
        RecordReader { is_cached: true, ..self.reader() }
    }

    /// Copies `span` to `out`, if all of it is in the cache.
    fn copy_cached(&self, span: Span, out: &mut [u8]) -> bool {
        let mut pin = Pin::default();
        out.chunks_mut(PAGE_BYTES).zip(span.first.0..).all(|(out, page)| {
            self.cache.get(PageNo(page), &mut pin).map(|page| out.copy_from_slice(page)).is_some()
        })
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
                    yield_point();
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
    is_cached: bool,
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
            if !(self.is_cached && self.file.copy_cached(span, pages)) {
                self.file.file.read_at(pages, span.first.offset())?;
                self.file.check(span, pages)?;
                if self.is_cached {
                    self.file.cache.offer(span.first, pages);
                }
            }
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

/// The most bytes of one piece.
const TRAILER_PIECE: usize = PAGE_BYTES - HEAD_BYTES - 2;

const FLUSH_BYTES: usize = 256 << 10;

/// Dirty pages are synced this often, so that no one sync floods the device under searches.
const SYNC_BYTES: u64 = 1 << 20;

pub(crate) struct RecordWriter {
    file: Handle,
    kind: FileKind,
    most_padding: usize,
    records: u32,
    /// The open page: its number, its key, and its pieces.
    number: PageNo,
    key: u64,
    lengths: Vec<u16>,
    wide: bool,
    pieces: Vec<u8>,
    keys: Vec<u8>,
    last_key: u64,
    unwritten: Vec<u8>,
    unsynced_bytes: u64,
}

impl RecordWriter {
    /// A record that does not fit the open page starts a new one if that wastes at most
    /// `most_padding` bytes. Otherwise it is split, and its one read is a page longer.
    pub fn create(folder: &Folder, id: FileId, most_padding: usize) -> Result<Self> {
        Ok(Self {
            file: folder.file(&id.name(), Access::Create)?,
            kind: id.kind,
            most_padding,
            records: 0,
            number: PageNo(1),
            key: 0,
            lengths: Vec::new(),
            wide: false,
            pieces: Vec::new(),
            keys: Vec::new(),
            last_key: 0,
            unwritten: Vec::new(),
            unsynced_bytes: 0,
        })
    }

    pub fn push(&mut self, mut record: &[u8]) -> Result<()> {
        yield_point();
        let key = 2 * u64::from(self.records);
        let fits = |room: Option<usize>, piece: &[u8]| room.is_some_and(|room| piece.len() <= room);
        let room = self.room(record.len());
        if !fits(room, record) && room.unwrap_or(0) <= self.most_padding && !self.lengths.is_empty()
        {
            self.close_page(key)?;
        }
        while !fits(self.room(record.len()), record) {
            let (piece, rest) = record.split_at(self.room(record.len()).unwrap_or(0));
            self.add(piece);
            self.close_page(key + 1)?;
            record = rest;
        }
        self.add(record);
        self.records += 1;
        Ok(())
    }

    /// Writes the index and the owner's `tables`, and syncs. There must be at least one record.
    pub fn finish(mut self, tables: &[u8]) -> Result<()> {
        self.close_page(0)?;
        let mut head = header::encode(self.kind.format(), self.kind).to_vec();
        let mut trailer = std::mem::take(&mut self.keys);
        trailer.extend(tables);
        head.put_array(&[self.records, self.number.0 - 1]);
        head.put_array(&[trailer.len() as u64]);
        head.resize(PAGE_BYTES - 4, 0);
        head.extend(header::checksum(&head).to_le_bytes());
        for piece in trailer.chunks(TRAILER_PIECE) {
            self.add(piece);
            self.write_page(0)?;
        }
        self.flush()?;
        self.file.write_at(&head, 0)?;
        self.file.sync()
    }

    /// The bytes left in the open page for a piece of up to `length`.
    fn room(&self, length: usize) -> Option<usize> {
        let lengths_bytes = (self.lengths.len() + 1) << u8::from(self.wide || length > 255);
        PAGE_BYTES.checked_sub(HEAD_BYTES + lengths_bytes + self.pieces.len())
    }

    fn add(&mut self, piece: &[u8]) {
        self.wide |= piece.len() > 255;
        self.lengths.push(piece.len() as u16);
        self.pieces.extend(piece);
    }

    fn close_page(&mut self, next_key: u64) -> Result<()> {
        self.keys.put_varint(self.key - self.last_key);
        self.last_key = std::mem::replace(&mut self.key, next_key);
        self.write_page((self.last_key / 2) as u32)
    }

    fn write_page(&mut self, first: u32) -> Result<()> {
        page::encode(self.number, first, &self.lengths, &self.pieces, &mut self.unwritten);
        self.number.0 = self.number.0.checked_add(1).ok_or_else(|| {
            Error::invalid(format_args!("{} would pass 16 TiB", self.file.path().display()))
        })?;
        self.lengths.clear();
        self.pieces.clear();
        self.wide = false;
        if self.unwritten.len() >= FLUSH_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let size_bytes = self.unwritten.len() as u64;
        self.file.write_at(&self.unwritten, self.number.offset() - size_bytes)?;
        self.unwritten.clear();
        self.unsynced_bytes += size_bytes;
        if self.unsynced_bytes >= SYNC_BYTES {
            self.unsynced_bytes = 0;
            self.file.sync()?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use proptest::prelude::*;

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
        let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
        let (file, kind) = (folder.scratch_file().unwrap(), FileKind::Ids);
        let cache = FileCache::new(folder.cache(), kind, pages);
        let file = RecordFile { file, kind, records, keys, longest_span, pages, cache };
        for record in [0, 49, 50, 1 << 29, records - 1] {
            assert_eq!(file.span(record), Span { first: PageNo(1 + record / 50), pages: 1 });
        }
        assert_eq!(file.span(records - 1).first.offset(), 81_920_000_000);
        assert!(file.ram_bytes() * 8 < 11 * pages as usize, "{} bytes", file.ram_bytes());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, ..crate::codec::seeded() })]

        #[test]
        fn records_of_any_size_come_back_singly_and_streamed(
            sizes in prop::collection::vec(prop_oneof![0..3usize, 0..300usize, 4000..4200usize, 0..20_000usize], 1..300),
            most_padding in prop_oneof![Just(0), Just(300), Just(PAGE_BYTES)],
            tables in prop::collection::vec(any::<u8>(), 0..9000),
        ) {
            let directory = tempfile::tempdir().unwrap();
            let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
            let id = folder.allocate(FileKind::Vectors);
            let record = |(i, &size): (usize, &usize)| (0..size).map(|j| (i + j / 7) as u8).collect();
            let records: Vec<Vec<u8>> = sizes.iter().enumerate().map(record).collect();
            let mut writer = RecordWriter::create(&folder, id, most_padding).unwrap();
            records.iter().for_each(|record| writer.push(record).unwrap());
            writer.finish(&tables).unwrap();

            let (file, stored_tables) = RecordFile::open(&folder, id, Access::Direct).unwrap();
            prop_assert_eq!(stored_tables, tables);
            file.verify().unwrap();
            let mut reader = file.reader();
            for (number, record) in (0..).zip(&records) {
                prop_assert_eq!(reader.get(number).unwrap(), record);
                prop_assert!(file.span(number).pages <= file.longest_span());
                if most_padding == PAGE_BYTES && record.len() <= TRAILER_PIECE {
                    prop_assert_eq!(file.span(number).pages, 1);
                }
            }
            let (from, mut streamed) = (records.len() / 3, Vec::new());
            file.for_each(from as u32..file.records(), |_, record| {
                streamed.push(record.to_vec());
                Ok(())
            })
            .unwrap();
            prop_assert_eq!(streamed, &records[from..]);
        }
    }
}
