//! Writes the file that [`super::records`] describes.

use dvs_shared::{Error, Result};

use super::page::{self, HEAD_BYTES};
use super::{Access, FileId, FileKind, Folder, Handle, PAGE_BYTES, PageNo, header};
use crate::codec::bytes::Put;
use crate::yielding::give_way;

/// The most bytes of one piece.
pub(super) const TRAILER_PIECE: usize = PAGE_BYTES - HEAD_BYTES - 2;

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
        give_way();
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
        let mut head = header::encode(self.kind).to_vec();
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
    use crate::io::{Disk, RecordFile};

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
