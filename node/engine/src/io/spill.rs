//! Sorts more data than fits in memory into buckets, through one scratch file.

use dvs_shared::Result;

use super::{Folder, Handle, header};
use crate::yielding::yield_point;

const BLOCK_BYTES: usize = 64 << 10;

enum Block {
    InMemory(Vec<u8>),
    OnDisk { offset: u64, size_bytes: u32, checksum: u32 },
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
    /// What full blocks may still take in memory.
    spare_ram_bytes: u64,
    buckets: Vec<Bucket>,
}

impl Spill {
    pub const BUCKET_RAM_BYTES: usize = BLOCK_BYTES;

    pub fn new(folder: &Folder, buckets: usize) -> Self {
        let buckets = std::iter::repeat_with(Bucket::default).take(buckets).collect();
        Self { folder: folder.clone(), file: None, size_bytes: 0, spare_ram_bytes: 0, buckets }
    }

    /// Keeps this much more in memory before anything goes to the disk.
    pub fn with_ram(self, spare_ram_bytes: u64) -> Self {
        Self { spare_ram_bytes, ..self }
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
        let Bucket { blocks, tail } = &mut self.buckets[bucket];
        if let Some(left_bytes) = self.spare_ram_bytes.checked_sub(tail.len() as u64) {
            self.spare_ram_bytes = left_bytes;
            blocks.push(Block::InMemory(tail.clone()));
            tail.clear();
            return Ok(());
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(self.folder.scratch_file()?),
        };
        file.write_at(tail, self.size_bytes)?;
        let (size_bytes, checksum) = (tail.len() as u32, header::checksum(tail));
        blocks.push(Block::OnDisk { offset: self.size_bytes, size_bytes, checksum });
        self.size_bytes += u64::from(size_bytes);
        tail.clear();
        tail.shrink_to(BLOCK_BYTES);
        Ok(())
    }

    /// Hands over a bucket's entries in the order they came, a block at a time.
    pub fn read(&self, bucket: usize, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let Bucket { blocks, tail } = &self.buckets[bucket];
        let mut buffer = Vec::new();
        blocks.iter().try_for_each(|block| each(self.load(block, &mut buffer)?))?;
        each(tail)
    }

    /// Hands over the blocks of the only bucket, last first, and frees the room of each.
    pub fn drain_backwards(self, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        const FREED_BLOCKS: usize = 64;
        assert_eq!(self.buckets.len(), 1);
        let (Bucket { blocks, tail }, mut buffer) = (&self.buckets[0], Vec::new());
        each(tail)?;
        for blocks in blocks.rchunks(FREED_BLOCKS) {
            blocks.iter().rev().try_for_each(|block| each(self.load(block, &mut buffer)?))?;
            if let (Some(file), Block::OnDisk { offset, .. }) = (&self.file, &blocks[0]) {
                file.resize(*offset)?;
            }
        }
        Ok(())
    }

    fn load<'a>(&self, block: &'a Block, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        yield_point();
        let (offset, size_bytes, checksum) = match *block {
            Block::InMemory(ref bytes) => return Ok(bytes),
            Block::OnDisk { offset, size_bytes, checksum } => (offset, size_bytes, checksum),
        };
        let file = self.file.as_ref().expect("a block was written to it");
        buffer.resize(size_bytes as usize, 0);
        file.read_at(buffer, offset)?;
        if header::checksum(buffer) != checksum {
            return Err(file.damaged("a block fails its checksum"));
        }
        Ok(buffer)
    }
}
