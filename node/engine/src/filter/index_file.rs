//! The index of one file of payloads: for each key of each indexed field, the rows that have it.
//!
//! It is a tree of three levels. Only the root is in RAM, at about one key in ten thousand.
//!
//! ```text
//! leaf       entries, in key order: the bytes shared with the key before: varint | the rest of the
//!            key, after its size | the rows, after their size
//! key        the field's number, u16, highest byte first | a key of `keys.rs`
//! rows       0, their count and their rises, as varints | 1, a roaring bitmap
//! directory  the separators of 64 leaves, each after its size. These records follow the leaves
//! separator  the first 64 bytes of a leaf's first key
//! tables     leaves: varint | fields: varint | each field's path and text options, or none, after
//!            their sizes | each directory's first separator
//! ```

use dvs_shared::{PayloadKeys, Result, TextOptions};
use roaring::RoaringBitmap;

use super::field::{IndexedField, Postings};
use super::keys::KeyRange;
use super::sorter::Sorter;
use crate::codec::bytes::{Fields, Put};
use crate::io::{Access, FileId, Folder, PAGE_BYTES, RecordFile, RecordReader, RecordWriter};
use crate::job::Phase;
use crate::segment::Payloads;
use crate::slot::bitmap_of;

const LEAF_BYTES: usize = PAGE_BYTES / 2;
const DIRECTORY_LEAVES: usize = 64;
const SEPARATOR_BYTES: usize = 64;

/// The keys and rows that a build holds before it spills them to a scratch file.
const SORT_BYTES: usize = 64 << 20;

/// A key stores its rows as a bitmap if they are more than this, and more than one in so many. A
/// sparse bitmap is slower to unite with others than a list.
const MAX_LISTED_ROWS: usize = 512;
const DENSE_ONE_IN: usize = 16;

pub(crate) struct IndexFile {
    pub id: FileId,
    pub file: RecordFile,
    pub(super) fields: Vec<IndexedField>,
    leaves: u32,
    root: Vec<Box<[u8]>>,
    rows: u32,
}

impl IndexFile {
    /// Opens the index of `payloads`.
    pub fn open(folder: &Folder, id: FileId, payloads: &Payloads) -> Result<Self> {
        let (file, tables) = RecordFile::open(folder, id, Access::Read)?;
        let read = |table: &mut Fields| {
            let leaves: u32 = table.varint().filter(|&leaves| leaves > 0)?;
            let fields =
                (0..table.varint::<u16>()?).map(|_| field(table)).collect::<Option<_>>()?;
            let directories = leaves.div_ceil(DIRECTORY_LEAVES as u32);
            (leaves.checked_add(directories)? == file.records()).then_some(())?;
            let root =
                (0..directories).map(|_| table.bytes().map(Box::from)).collect::<Option<_>>()?;
            table.end((leaves, fields, root))
        };
        match read(&mut Fields(&tables)) {
            Some((leaves, fields, root)) => {
                Ok(Self { id, file, fields, leaves, root, rows: payloads.file.records() })
            }
            None => Err(file.handle().damaged("it is not a payload index")),
        }
    }

    /// Reads all of `payloads`, and writes their index.
    pub fn write(
        (folder, id): (&Folder, FileId),
        payloads: &Payloads,
        fields: &[IndexedField],
        phase: Phase,
    ) -> Result<()> {
        let wanted = PayloadKeys::of(fields.iter().map(|field| &field.path));
        let (mut sorter, mut whole) = (Sorter::new(folder, SORT_BYTES), Vec::new());
        payloads.for_each(|row, payload| {
            if row.is_multiple_of(4096) {
                phase.reached(row as usize, payloads.file.records() as usize)?;
            }
            let payload = wanted.parse(Some(payload));
            for (field, number) in fields.iter().zip(0..=u16::MAX) {
                field.for_each_key(&payload, |key| {
                    whole.clear();
                    whole.extend(number.to_be_bytes());
                    whole.extend(key);
                    sorter.push(&whole, row);
                });
            }
            sorter.spill_if_full()
        })?;
        let mut file = RecordWriter::create(folder, id, 0)?;
        let separators = write_leaves(sorter, &mut file)?;
        let mut tables = Vec::new();
        tables.put_varint(separators.len() as u64);
        tables.put_varint(fields.len() as u64);
        for IndexedField { path, text } in fields {
            tables.put_bytes(path.to_string().as_bytes());
            tables.put_bytes(text.as_ref().map_or("", TextOptions::as_json).as_bytes());
        }
        for separators in separators.chunks(DIRECTORY_LEAVES) {
            let mut directory = Vec::new();
            separators.iter().for_each(|separator| directory.put_bytes(separator));
            file.push(&directory)?;
            tables.put_bytes(&separators[0]);
        }
        file.finish(&tables)
    }

    pub fn ram_bytes(&self) -> usize {
        self.file.ram_bytes() + self.root.iter().map(|key| key.len() + 16).sum::<usize>()
    }

    /// Checks every page, and decodes every entry.
    pub fn verify(&self) -> Result<()> {
        self.file.verify()?;
        self.file.for_each(0..self.leaves, |number, leaf| {
            let mut rows = Rows::default();
            let all = Vec::new()..vec![u8::MAX; 3];
            let scanned = scan_leaf(leaf, &all, |_, encoded| rows.add(encoded));
            scanned.map(drop).ok_or_else(|| self.file.malformed(number))
        })
    }

    /// `None` if the field is not indexed here.
    pub(super) fn reader(&self, field: &IndexedField) -> Option<FieldReader<'_>> {
        let field = (self.fields.iter().position(|known| known == field)? as u16).to_be_bytes();
        let (directories, leaves) = (self.file.cached_reader(), self.file.cached_reader());
        Some(FieldReader { index: self, field, directories, leaves })
    }

    fn checked(&self, rows: Rows) -> Result<RoaringBitmap> {
        if rows.listed.iter().copied().max().max(rows.united.max()) >= Some(self.rows) {
            return Err(self.file.handle().damaged("it is not the index of these payloads"));
        }
        Ok(rows.united | bitmap_of(rows.listed))
    }
}

fn field(table: &mut Fields) -> Option<IndexedField> {
    let path = str::from_utf8(table.bytes()?).ok()?.parse().ok()?;
    let text = match str::from_utf8(table.bytes()?).ok()? {
        "" => None,
        json => Some(TextOptions::from_json(json).ok()?),
    };
    Some(IndexedField { path, text })
}

/// Reads the keys of one field, through the page cache.
pub(super) struct FieldReader<'a> {
    index: &'a IndexFile,
    field: [u8; 2],
    directories: RecordReader<'a>,
    leaves: RecordReader<'a>,
}

impl FieldReader<'_> {
    fn whole(&self, range: &KeyRange) -> KeyRange {
        [&self.field, &range.start[..]].concat()..[&self.field, &range.end[..]].concat()
    }

    /// No earlier leaf has this key or a later one. If the key is shorter than a separator, no
    /// later leaf has an earlier one.
    fn leaf_of(&mut self, key: &[u8]) -> Result<u32> {
        // A separator that was cut short says nothing about a key that starts with it.
        let start = separator(key);
        let is_before = |it: &[u8]| it < start || (it == start && it.len() < SEPARATOR_BYTES);
        let directory = self.index.root.partition_point(|it| is_before(it)).saturating_sub(1);
        let mut separators = Fields(self.directories.get(self.index.leaves + directory as u32)?);
        let before =
            std::iter::from_fn(|| separators.bytes()).take_while(|it| is_before(it)).count();
        Ok((directory * DIRECTORY_LEAVES + before.saturating_sub(1)) as u32)
    }

    /// Calls `each` with the keys in `range` and their rows, in order, until it answers `false`.
    /// The range's bounds are shorter than a separator.
    pub fn walk(
        &mut self,
        range: &KeyRange,
        descending: bool,
        mut each: impl FnMut(&[u8], RoaringBitmap) -> bool,
    ) -> Result<()> {
        let (index, range) = (self.index, self.whole(range));
        let mut leaves = self.leaf_of(&range.start)?..=self.leaf_of(&range.end)?;
        while let Some(leaf) = if descending { leaves.next_back() } else { leaves.next() } {
            let (mut entries, malformed) = (Vec::new(), || index.file.malformed(leaf));
            let scanned = scan_leaf(self.leaves.get(leaf)?, &range, |key, encoded| {
                entries.push((key.to_vec(), encoded));
                Some(())
            });
            scanned.ok_or_else(malformed)?;
            if descending {
                entries.reverse();
            }
            for (key, encoded) in entries {
                let mut rows = Rows::default();
                rows.add(encoded).ok_or_else(malformed)?;
                if !each(&key[self.field.len()..], index.checked(rows)?) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

impl Postings for FieldReader<'_> {
    fn rows(
        &mut self,
        ranges: &[KeyRange],
        accept: &dyn Fn(&[u8]) -> bool,
    ) -> Result<RoaringBitmap> {
        let (mut rows, field_bytes) = (Rows::default(), self.field.len());
        for range in ranges {
            let range = self.whole(range);
            for leaf in self.leaf_of(&range.start)?..self.index.leaves {
                let has_ended = scan_leaf(self.leaves.get(leaf)?, &range, |key, encoded| {
                    if accept(&key[field_bytes..]) { rows.add(encoded) } else { Some(()) }
                });
                if has_ended.ok_or_else(|| self.index.file.malformed(leaf))? {
                    break;
                }
            }
        }
        self.index.checked(rows)
    }
}

fn separator(key: &[u8]) -> &[u8] {
    &key[..key.len().min(SEPARATOR_BYTES)]
}

/// Calls `each` with a leaf's keys in `range` and their encoded rows, and tells whether it has a
/// later key. `None` if it is malformed.
fn scan_leaf<'a>(
    leaf: &'a [u8],
    range: &KeyRange,
    mut each: impl FnMut(&[u8], &'a [u8]) -> Option<()>,
) -> Option<bool> {
    let (mut fields, mut key) = (Fields(leaf), Vec::new());
    while !fields.0.is_empty() {
        key.truncate(fields.varint()?);
        key.extend(fields.bytes()?);
        if key >= range.end {
            return Some(true);
        }
        let encoded = fields.bytes()?;
        if key >= range.start {
            each(&key, encoded)?;
        }
    }
    Some(false)
}

/// The rows that a lookup has found so far.
#[derive(Default)]
struct Rows {
    listed: Vec<u32>,
    united: RoaringBitmap,
}

impl Rows {
    fn add(&mut self, encoded: &[u8]) -> Option<()> {
        match encoded.split_first()? {
            (0, rises) => Fields(rises).rises(|row| self.listed.push(row))?,
            (1, bitmap) => self.united |= RoaringBitmap::deserialize_from(bitmap).ok()?,
            _ => return None,
        }
        Some(())
    }
}

/// Writes at least one leaf, and gives the separator of each.
fn write_leaves(sorter: Sorter, file: &mut RecordWriter) -> Result<Vec<Vec<u8>>> {
    let (mut separators, mut leaf, mut before) = (vec![Vec::new()], Vec::new(), Vec::new());
    sorter.finish(|key, rows| {
        let rows = encode(rows);
        if !leaf.is_empty() && leaf.len() + key.len() + rows.len() > LEAF_BYTES {
            file.push(&std::mem::take(&mut leaf))?;
            separators.push(separator(key).to_vec());
            before.clear();
        }
        let shared = key.iter().zip(&before).take_while(|(a, b)| a == b).count();
        leaf.put_varint(shared as u64);
        leaf.put_bytes(&key[shared..]);
        leaf.put_bytes(&rows);
        key.clone_into(&mut before);
        Ok(())
    })?;
    file.push(&leaf).map(|()| separators)
}

fn encode(sorted: Vec<u32>) -> Vec<u8> {
    let span = (sorted[sorted.len() - 1] - sorted[0]) as usize;
    let is_dense = sorted.len() > MAX_LISTED_ROWS.max(span / DENSE_ONE_IN);
    let mut bytes = vec![u8::from(is_dense)];
    if is_dense {
        let mut bitmap = bitmap_of(sorted);
        bitmap.optimize();
        bitmap.serialize_into(&mut bytes).expect("writing to a vector cannot fail");
    } else {
        bytes.put_rises(&sorted);
    }
    bytes
}
