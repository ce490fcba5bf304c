//! Sorts more data than fits in memory into buckets, through one scratch file.

use dvs_shared::Result;

use super::{Folder, Handle, header};
use crate::yielding::yield_point;

const BLOCK_BYTES: usize = 64 << 10;

struct Block {
    offset: u64,
    size_bytes: u32,
    checksum: u32,
}

#[derive(Default)]
struct Bucket {
    blocks: Vec<Block>,
    tail: Vec<u8>,
}

/// Buckets of entries. Each keeps [`Spill::BUCKET_RAM_BYTES`] in memory, and the rest on disk.
pub(crate) struct Spill {
    folder: Folder,
    file: Option<Handle>,
    size_bytes: u64,
    buckets: Vec<Bucket>,
}

impl Spill {
    pub const BUCKET_RAM_BYTES: usize = BLOCK_BYTES;

    pub fn new(folder: &Folder, buckets: usize) -> Self {
        let buckets = std::iter::repeat_with(Bucket::default).take(buckets).collect();
        Self { folder: folder.clone(), file: None, size_bytes: 0, buckets }
    }

    /// Appends an entry. It is never split between two blocks.
    #[inline]
    pub fn push(&mut self, bucket: usize, entry: &[u8]) -> Result<()> {
        if self.buckets[bucket].tail.len() + entry.len() > BLOCK_BYTES {
            self.write_block(bucket)?;
        }
        self.buckets[bucket].tail.extend_from_slice(entry);
        Ok(())
    }

    #[cold]
    fn write_block(&mut self, bucket: usize) -> Result<()> {
        yield_point();
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(self.folder.scratch_file()?),
        };
        let Bucket { blocks, tail } = &mut self.buckets[bucket];
        file.write_at(tail, self.size_bytes)?;
        let (size_bytes, checksum) = (tail.len() as u32, header::checksum(tail));
        blocks.push(Block { offset: self.size_bytes, size_bytes, checksum });
        self.size_bytes += u64::from(size_bytes);
        tail.clear();
        tail.shrink_to(BLOCK_BYTES);
        Ok(())
    }

    /// Hands over a bucket's entries in the order they came, a block at a time.
    pub fn read(&self, bucket: usize, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let Bucket { blocks, tail } = &self.buckets[bucket];
        if let Some(file) = &self.file {
            let mut bytes = Vec::new();
            for block in blocks {
                yield_point();
                bytes.resize(block.size_bytes as usize, 0);
                file.read_at(&mut bytes, block.offset)?;
                if header::checksum(&bytes) != block.checksum {
                    return Err(file.damaged("a block fails its checksum"));
                }
                each(&bytes)?;
            }
        }
        each(tail)
    }
}
