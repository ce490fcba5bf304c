//! Turns the extras of a segment's rows into its [postings](super::file), sorting them on disk.

use std::collections::{BTreeMap, HashSet};

use dvs_shared::{Parts, Result, SparseVector};
use roaring::RoaringBitmap;

use super::block::{self, BLOCK_POSTINGS};
use super::file::{KEY_BITS, key, ordinal};
use crate::codec::bytes::Put;
use crate::io::{FileId, Folder, RecordWriter, Spill};
use crate::segment::SegmentsWriter;

const LEAF_BYTES: usize = 512;
const DIRECTORY_LEAVES: usize = 256;

/// BM25 makes a few thousand different weights, and a learned model nearly as many as postings.
const MAX_PALETTE: usize = 1 << 14;

/// The high and the low half of a key, a row, and a weight's ordinal. They sort as they are.
type Posting = [u32; 4];

pub(crate) struct PostingsWriter {
    spill: Spill,
    buckets: u64,
    /// It stops growing once it is too large.
    ordinals: HashSet<u32>,
    having: BTreeMap<u8, RoaringBitmap>,
}

impl PostingsWriter {
    /// For rows whose sparse vectors take `sparse_bytes` in all.
    pub fn new(folder: &Folder, sparse_bytes: u64) -> Self {
        // A stored value takes from 5 bytes.
        let total_bytes = sparse_bytes / 5 * size_of::<Posting>() as u64;
        let buckets = total_bytes / SegmentsWriter::bucket_bytes(total_bytes) + 1;
        let (ordinals, having) = Default::default();
        Self { spill: Spill::new(folder, buckets as usize), buckets, ordinals, having }
    }

    pub fn push(&mut self, row: u32, extras: &[u8]) -> Result<()> {
        for part in Parts(extras) {
            self.having.entry(part.position).or_default().insert(row);
            if !part.is_sparse || part.bytes.is_empty() {
                continue;
            }
            for &(index, weight) in SparseVector::from_stored(part.bytes)?.entries() {
                let (key, ordinal) = (key(part.position, index), ordinal(weight));
                if self.ordinals.len() <= MAX_PALETTE {
                    self.ordinals.insert(ordinal);
                }
                let posting: Posting = [(key >> 32) as u32, key as u32, row, ordinal];
                let bucket = ((key * self.buckets) >> KEY_BITS).min(self.buckets - 1);
                self.spill.push(bucket as usize, bytemuck::bytes_of(&posting))?;
            }
        }
        Ok(())
    }

    pub fn finish(self, folder: &Folder, id: FileId) -> Result<()> {
        let fits = self.ordinals.len() <= MAX_PALETTE;
        let mut palette: Vec<u32> = self.ordinals.into_iter().filter(|_| fits).collect();
        palette.sort_unstable();
        let code = |ordinal| palette.binary_search(&ordinal).map_or(ordinal, |at| at as u32);
        let mut tree = Tree::create(folder, id)?;
        for bucket in 0..self.buckets as usize {
            let mut postings: Vec<Posting> = Vec::new();
            self.spill.read(bucket, |block| {
                let all = block.chunks_exact(size_of::<Posting>());
                postings.extend(all.map(bytemuck::pod_read_unaligned::<Posting>));
                Ok(())
            })?;
            postings.sort_unstable();
            for list in postings.chunk_by(|a, b| a[..2] == b[..2]) {
                let key = u64::from(list[0][0]) << 32 | u64::from(list[0][1]);
                tree.push(key, &list.iter().map(|it| (it[2], code(it[3]))).collect::<Vec<_>>())?;
            }
        }
        tree.end_leaf()?;
        tree.end_directory()?;
        let mut tables = Vec::new();
        tables.put_bytes(&tree.root);
        tables.put_bytes(bytemuck::cast_slice(&palette));
        for (position, mut rows) in self.having {
            let mut bytes = Vec::new();
            rows.optimize();
            rows.serialize_into(&mut bytes).expect("writing to a vector cannot fail");
            tables.push(position);
            tables.put_bytes(&bytes);
        }
        tree.file.finish(&tables)
    }
}

/// The file's records, as they are written in the order of their keys.
struct Tree {
    file: RecordWriter,
    records: u32,
    /// The open leaf, with its first key and its last.
    leaf: Vec<u8>,
    keys: [u64; 2],
    directory: Vec<u8>,
    root: Vec<u8>,
}

impl Tree {
    fn create(folder: &Folder, id: FileId) -> Result<Self> {
        let (file, (leaf, directory, root)) =
            (RecordWriter::create(folder, id, 64)?, Default::default());
        Ok(Self { file, records: 0, leaf, keys: [0; 2], directory, root })
    }

    /// Gives the record's number.
    fn write(&mut self, record: &[u8]) -> Result<u32> {
        self.records += 1;
        self.file.push(record).map(|()| self.records - 1)
    }

    fn push(&mut self, key: u64, postings: &[(u32, u32)]) -> Result<()> {
        if self.leaf.len() >= LEAF_BYTES {
            self.end_leaf()?;
            self.keys = [key, 0];
        }
        let mut body = Vec::new();
        if postings.len() <= BLOCK_POSTINGS {
            block::encode(0, postings, &mut body);
        } else {
            body.put_varint(self.records.into());
            self.write_blocks(postings)?;
        }
        self.leaf.put_varint(key - std::mem::replace(&mut self.keys[1], key));
        self.leaf.put_varint(postings.len() as u64);
        self.leaf.put_bytes(&body);
        Ok(())
    }

    fn write_blocks(&mut self, postings: &[(u32, u32)]) -> Result<()> {
        let (mut summaries, mut before) = (Vec::new(), 0);
        for postings in postings.chunks(BLOCK_POSTINGS) {
            let mut record = Vec::new();
            block::encode(before, postings, &mut record);
            self.write(&record)?;
            let (last, codes) = (postings[postings.len() - 1].0, postings.iter().map(|it| it.1));
            let [low, high] =
                codes.fold([u32::MAX, 0], |[low, high], it| [low.min(it), high.max(it)]);
            [last - before, low, high - low]
                .map(u64::from)
                .into_iter()
                .for_each(|it| summaries.put_varint(it));
            before = last;
        }
        self.write(&summaries).map(drop)
    }

    fn end_leaf(&mut self) -> Result<()> {
        if self.directory.len() == DIRECTORY_LEAVES * size_of::<super::file::Pointer>() {
            self.end_directory()?;
        }
        let leaf = std::mem::take(&mut self.leaf);
        let record = self.write(&leaf)?;
        self.directory.extend(self.keys[0].to_le_bytes().into_iter().chain(record.to_le_bytes()));
        Ok(())
    }

    fn end_directory(&mut self) -> Result<()> {
        let directory = std::mem::take(&mut self.directory);
        let record = self.write(&directory)?;
        self.root.extend(directory[..8].iter().chain(&record.to_le_bytes()));
        Ok(())
    }
}
