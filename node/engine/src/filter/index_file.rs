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
//! tables     leaves: varint | fields: varint | each field's path | each directory's first separator
//! ```

use dvs_shared::{PayloadKeys, PayloadPath, Result};
use roaring::RoaringBitmap;

use super::keys::{self, KeyRange};
use crate::codec::bytes::{Fields, Put};
use crate::io::{Access, FileId, Folder, PAGE_BYTES, RecordFile, RecordWriter};
use crate::job::Phase;
use crate::segment::Payloads;
use crate::slot::bitmap_of;
use crate::yielding::yield_point;

const LEAF_BYTES: usize = PAGE_BYTES / 2;
const DIRECTORY_LEAVES: usize = 64;
const SEPARATOR_BYTES: usize = 64;

/// A key stores its rows as a bitmap if they are more than this, and more than one in so many. A
/// sparse bitmap is slower to unite with others than a list.
const MAX_LISTED_ROWS: usize = 512;
const DENSE_ONE_IN: usize = 16;

pub(crate) struct IndexFile {
    pub id: FileId,
    pub file: RecordFile,
    pub(super) fields: Vec<PayloadPath>,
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
            let path = |table: &mut Fields| str::from_utf8(table.bytes()?).ok()?.parse().ok();
            let fields = (0..table.varint::<u16>()?).map(|_| path(table)).collect::<Option<_>>()?;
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

    /// Reads all of `payloads`, and writes their index. It holds the indexed values in memory.
    pub fn write(
        (folder, id): (&Folder, FileId),
        payloads: &Payloads,
        fields: &[PayloadPath],
        phase: Phase,
    ) -> Result<()> {
        let (wanted, mut postings) = (PayloadKeys::of(fields), Postings::default());
        payloads.for_each(|row, payload| {
            if row.is_multiple_of(4096) {
                phase.reached(row as usize, payloads.file.records() as usize)?;
            }
            let payload = wanted.parse(Some(payload));
            for (path, field) in fields.iter().zip(0..=u16::MAX) {
                keys::for_each_key(path, &payload, |key| postings.push(field, key, row));
            }
            Ok(())
        })?;
        let mut file = RecordWriter::create(folder, id, 0)?;
        let separators = postings.write_leaves(&mut file)?;
        let mut tables = Vec::new();
        tables.put_varint(separators.len() as u64);
        tables.put_varint(fields.len() as u64);
        fields.iter().for_each(|path| tables.put_bytes(path.to_string().as_bytes()));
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
            let scanned = Rows::default().take_from(leaf, &(Vec::new()..vec![u8::MAX; 3]));
            scanned.map(drop).ok_or_else(|| self.file.malformed(number))
        })
    }

    /// The rows that have a key in `ranges`. `None` if the field is not indexed here.
    pub(super) fn rows(
        &self,
        path: &PayloadPath,
        ranges: &[KeyRange],
    ) -> Option<Result<RoaringBitmap>> {
        let field = (self.fields.iter().position(|known| known == path)? as u16).to_be_bytes();
        let whole = |key: &[u8]| [&field, key].concat();
        Some(self.read(ranges.iter().map(|range| whole(&range.start)..whole(&range.end))))
    }

    fn read(&self, ranges: impl Iterator<Item = KeyRange>) -> Result<RoaringBitmap> {
        let (mut directories, mut leaves, mut rows) =
            (self.file.cached_reader(), self.file.cached_reader(), Rows::default());
        for range in ranges {
            // A separator that was cut short says nothing about a key that starts with it.
            let start = separator(&range.start);
            let is_before = |it: &[u8]| it < start || (it == start && it.len() < SEPARATOR_BYTES);
            let directory = self.root.partition_point(|it| is_before(it)).saturating_sub(1);
            let mut separators = Fields(directories.get(self.leaves + directory as u32)?);
            let before =
                std::iter::from_fn(|| separators.bytes()).take_while(|it| is_before(it)).count();
            for leaf in
                (directory * DIRECTORY_LEAVES + before.saturating_sub(1)) as u32..self.leaves
            {
                let has_ended = rows.take_from(leaves.get(leaf)?, &range);
                if has_ended.ok_or_else(|| self.file.malformed(leaf))? {
                    break;
                }
            }
        }
        if rows.listed.iter().copied().max().max(rows.united.max()) >= Some(self.rows) {
            return Err(self.file.handle().damaged("it is not the index of these payloads"));
        }
        Ok(rows.united | bitmap_of(rows.listed))
    }
}

fn separator(key: &[u8]) -> &[u8] {
    &key[..key.len().min(SEPARATOR_BYTES)]
}

/// The rows that a lookup has found so far.
#[derive(Default)]
struct Rows {
    listed: Vec<u32>,
    united: RoaringBitmap,
}

impl Rows {
    /// Takes the rows of a leaf's keys in `range`, and tells whether it has a later key.
    fn take_from(&mut self, leaf: &[u8], range: &KeyRange) -> Option<bool> {
        let (mut fields, mut key) = (Fields(leaf), Vec::new());
        while !fields.0.is_empty() {
            key.truncate(fields.varint()?);
            key.extend(fields.bytes()?);
            if key >= range.end {
                return Some(true);
            }
            match fields.bytes()?.split_first()? {
                _ if key < range.start => {}
                (0, rises) => Fields(rises).rises(|row| self.listed.push(row))?,
                (1, bitmap) => self.united |= RoaringBitmap::deserialize_from(bitmap).ok()?,
                _ => return None,
            }
        }
        Some(false)
    }
}

/// Keys and rows in the order in which they came.
#[derive(Default)]
struct Postings {
    keys: Vec<u8>,
    /// Where a key starts in `keys`, its size, and its row.
    entries: Vec<(usize, u32, u32)>,
}

impl Postings {
    fn push(&mut self, field: u16, key: &[u8], row: u32) {
        self.entries.push((self.keys.len(), key.len() as u32 + 2, row));
        self.keys.extend(field.to_be_bytes().iter().chain(key));
    }

    /// Writes at least one leaf, and gives the separator of each.
    fn write_leaves(self, file: &mut RecordWriter) -> Result<Vec<Vec<u8>>> {
        let Self { keys, mut entries } = self;
        let key_of = |&(start, size, _): &(usize, u32, u32)| &keys[start..][..size as usize];
        let mut compared = 0u8;
        entries.sort_unstable_by(|a, b| {
            compared = compared.wrapping_add(1);
            if compared == 0 {
                yield_point();
            }
            key_of(a).cmp(key_of(b)).then(a.2.cmp(&b.2))
        });
        let (mut separators, mut leaf, mut before) = (vec![Vec::new()], Vec::new(), &[][..]);
        for entries in entries.chunk_by(|a, b| key_of(a) == key_of(b)) {
            let (key, rows) =
                (key_of(&entries[0]), encode(entries.iter().map(|entry| entry.2).collect()));
            if !leaf.is_empty() && leaf.len() + key.len() + rows.len() > LEAF_BYTES {
                file.push(&std::mem::take(&mut leaf))?;
                separators.push(separator(key).to_vec());
                before = &[];
            }
            let shared = key.iter().zip(before).take_while(|(a, b)| a == b).count();
            leaf.put_varint(shared as u64);
            leaf.put_bytes(&key[shared..]);
            leaf.put_bytes(&rows);
            before = key;
        }
        file.push(&leaf).map(|()| separators)
    }
}

fn encode(mut sorted: Vec<u32>) -> Vec<u8> {
    sorted.dedup();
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
