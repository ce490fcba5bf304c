//! The postings of one segment: for each index of each sparse vector, the rows that have it and
//! their weights. It also says which rows have each of the collection's other vectors.
//!
//! RAM holds the root of a tree of three levels, which is one key for about 128 KiB of leaves.
//!
//! ```text
//! key        the index times 0x9e3779b1, modulo 2³², then 5 bits of the vector's position
//! leaf       entries: the key's rise from the one before: varint | its postings: varint | after its
//!            size, their block if they are at most 128, and otherwise their first record: varint
//! long list  a record for each block, and then one with each block's last row's rise, its lowest
//!            code and its range of codes, as varints
//! directory  up to 256 leaves: each one's first key, u64 | its record, u32
//! tables     the directories, in the same form, after their size | the palette, u32 each, after its
//!            size | for each vector: its position, u8 | its rows: a roaring bitmap after its size
//! ```
//!
//! A weight's *ordinal* is its bits, changed to sort as the weights do. Its code is its place in the
//! palette of all the ordinals, or the ordinal itself if there are too many for one.

use dvs_shared::Result;
use roaring::RoaringBitmap;

use super::block::BLOCK_POSTINGS;
use super::cursor::Cursor;
use crate::codec::bytes::Fields;
use crate::io::{Access, FileId, Folder, RecordFile, RecordReader};

/// Keys are below 2 to this power.
pub(super) const KEY_BITS: u32 = 37;

/// A key, and the record in which the keys from it on are.
pub(super) type Pointer = [u8; 12];

/// The multiplication spreads the keys evenly, so that a writer can sort them in buckets.
pub(crate) fn key(position: u8, index: u32) -> u64 {
    const { assert!(dvs_shared::MAX_VECTORS <= 1 << (KEY_BITS - 32)) };
    u64::from(index.wrapping_mul(0x9e37_79b1)) << (KEY_BITS - 32) | u64::from(position)
}

pub(super) fn ordinal(weight: f32) -> u32 {
    let bits = weight.to_bits();
    if bits >> 31 == 0 { bits | 1 << 31 } else { !bits }
}

fn weight_of(ordinal: u32) -> f32 {
    f32::from_bits(if ordinal >> 31 == 1 { ordinal & !(1 << 31) } else { !ordinal })
}

fn split(pointer: &Pointer) -> (u64, u32) {
    let (key, record) = pointer.split_at(8);
    (bytemuck::pod_read_unaligned(key), bytemuck::pod_read_unaligned(record))
}

/// The record that has `key`, if any does.
fn follow(pointers: &[Pointer], key: u64) -> Option<u32> {
    let after = pointers.partition_point(|pointer| split(pointer).0 <= key);
    pointers[..after].last().map(|pointer| split(pointer).1)
}

pub(crate) struct Postings {
    pub file: RecordFile,
    pub(super) rows: u32,
    root: Vec<Pointer>,
    palette: Vec<f32>,
    having: Vec<(u8, RoaringBitmap)>,
}

/// What a leaf says of one key.
pub(super) struct Entry<'a> {
    pub postings: u32,
    pub body: &'a [u8],
    /// The record that it is in.
    pub leaf: u32,
}

impl Postings {
    /// Opens those of a segment of so many `rows`.
    pub fn open(folder: &Folder, id: FileId, rows: u32) -> Result<Self> {
        let (file, tables) = RecordFile::open(folder, id, Access::Read)?;
        let read = |tables: &mut Fields| {
            let root = tables.bytes()?.as_chunks().0.to_vec();
            let ordinals = tables.bytes()?.as_chunks().0.iter().copied().map(u32::from_le_bytes);
            let (palette, mut having) = (ordinals.map(weight_of).collect(), Vec::new());
            while let Some(position) = tables.value() {
                let set = RoaringBitmap::deserialize_from(tables.bytes()?).ok()?;
                having.push((position, Some(set).filter(|set| set.max() < Some(rows))?));
            }
            Some((root, palette, having))
        };
        match read(&mut Fields(&tables)) {
            Some((root, palette, having)) => Ok(Self { file, rows, root, palette, having }),
            None => Err(file.handle().damaged("it does not hold this segment's postings")),
        }
    }

    pub fn ram_bytes(&self) -> usize {
        let having: usize = self.having.iter().map(|(_, rows)| rows.serialized_size()).sum();
        self.file.ram_bytes() + size_of_val(&self.root[..]) + 4 * self.palette.len() + having
    }

    /// The rows whose extras have a part at `position`.
    pub fn having(&self, position: u8) -> Option<&RoaringBitmap> {
        self.having.iter().find(|(known, _)| *known == position).map(|(_, rows)| rows)
    }

    /// Those of the parts in a row's extras.
    pub fn positions(&self, row: u32) -> impl Iterator<Item = u8> {
        self.having
            .iter()
            .filter(move |(_, rows)| rows.contains(row))
            .map(|(position, _)| *position)
    }

    #[inline]
    pub(super) fn weight(&self, code: u32) -> f32 {
        self.palette.get(code as usize).copied().unwrap_or_else(|| weight_of(code))
    }

    fn record<'r>(&self, reader: &'r mut RecordReader, number: u32) -> Result<&'r [u8]> {
        if number < self.file.records() {
            reader.get(number)
        } else {
            Err(self.file.malformed(number))
        }
    }

    /// Calls `each` with the entries of a leaf, until it has an answer.
    fn scan_leaf<T>(
        &self,
        reader: &mut RecordReader,
        leaf: u32,
        mut each: impl FnMut(u64, Entry) -> Option<T>,
    ) -> Result<Option<T>> {
        let (mut fields, mut key) = (Fields(self.record(reader, leaf)?), 0u64);
        while !fields.0.is_empty() {
            let mut read = || {
                key = key.checked_add(fields.varint()?)?;
                let postings = fields.varint().filter(|count| (1..=self.rows).contains(count))?;
                Some(Entry { postings, body: fields.bytes()?, leaf })
            };
            let entry = read().ok_or_else(|| self.file.malformed(leaf))?;
            if let Some(answer) = each(key, entry) {
                return Ok(Some(answer));
            }
        }
        Ok(None)
    }

    /// What `read` makes of the entry of each of `indices` that has one, after its place there.
    pub(super) fn look_up<T>(
        &self,
        position: u8,
        indices: impl Iterator<Item = u32>,
        mut read: impl FnMut(Entry) -> Result<T>,
    ) -> Result<Vec<(usize, T)>> {
        let (mut directories, mut leaves) = (self.file.cached_reader(), self.file.cached_reader());
        let mut found = Vec::new();
        for (at, wanted) in indices.map(|index| key(position, index)).enumerate() {
            let Some(directory) = follow(&self.root, wanted) else { continue };
            let pointers = self.record(&mut directories, directory)?.as_chunks().0;
            let Some(leaf) = follow(pointers, wanted) else { continue };
            let stop =
                |key, entry: Entry| (key >= wanted).then(|| (key == wanted).then(|| read(entry)));
            let value = self.scan_leaf(&mut leaves, leaf, stop)?.flatten().transpose()?;
            found.extend(value.map(|value| (at, value)));
        }
        Ok(found)
    }

    /// For each of `indices`, how many rows have it: of all, or of those in `among`, which are
    /// counted from `first`.
    pub fn frequencies(
        &self,
        position: u8,
        indices: &[u32],
        among: Option<(&RoaringBitmap, u32)>,
    ) -> Result<Vec<(usize, u64)>> {
        self.look_up(position, indices.iter().copied(), |entry| {
            let Some((among, first)) = among else { return Ok(entry.postings.into()) };
            let (mut cursor, mut count) = (Cursor::new(self, entry)?, 0);
            let mut wanted = among.range(first..first + self.rows);
            while let Some(row) = wanted.next().map(|number| number - first) {
                match cursor.seek(row)? {
                    None => break,
                    Some(next) if next == row => count += 1,
                    Some(next) => wanted.advance_to(first + next),
                }
            }
            Ok(count)
        })
    }

    /// Checks every page, decodes every posting, and sums what `hash` makes of each key, row and
    /// weight.
    pub fn verify(&self, hash: impl Fn(u64, u32, f32) -> u64) -> Result<u64> {
        self.file.verify()?;
        let (mut directories, mut leaves, mut sum) = (self.file.reader(), self.file.reader(), 0u64);
        for (_, directory) in self.root.iter().map(split) {
            for (_, leaf) in
                self.record(&mut directories, directory)?.as_chunks().0.iter().map(split)
            {
                let mut add = |key, entry: Entry| {
                    let add = |row, weight| sum = sum.wrapping_add(hash(key, row, weight));
                    Cursor::new(self, entry)?.drain_below(u32::MAX, add)
                };
                let failure =
                    self.scan_leaf(&mut leaves, leaf, |key, entry| add(key, entry).err())?;
                failure.map_or(Ok(()), Err)?;
            }
        }
        Ok(sum)
    }
}

impl Entry<'_> {
    pub fn blocks(&self) -> u32 {
        self.postings.div_ceil(BLOCK_POSTINGS as u32)
    }
}
