//! Edges on their way into a new graph, held on disk by the range of slots that they leave from.
//!
//! An entry is `slot | SINGLE, neighbour`, or `slot, count, neighbours…`, in words of 32 bits.

use std::ops::Range;

use dvs_shared::Result;

use crate::io::{Folder, Spill};

/// Slots have 31 bits.
const SINGLE: u32 = 1 << 31;

/// The lists in a bucket have room for about this many edges.
const BUCKET_EDGES: usize = 1 << 19;

pub(crate) struct Edges {
    spill: Spill,
    bucket_slots: u32,
    slots: u32,
    most_singles: usize,
    entry: Vec<u32>,
}

impl Edges {
    pub fn new(folder: &Folder, slots: u32, degree: usize) -> Self {
        let bucket_slots = Self::bucket_slots(slots.into(), degree) as u32;
        let spill = Spill::new(folder, slots.div_ceil(bucket_slots) as usize);
        Self { spill, bucket_slots, slots, most_singles: 4 * degree, entry: Vec::new() }
    }

    /// Buckets grow once there are 4,096, since each holds a block in memory.
    pub fn bucket_slots(slots: u64, degree: usize) -> u64 {
        ((BUCKET_EDGES / degree.max(16)) as u64).max(slots.div_ceil(4096))
    }

    pub fn add_list(&mut self, from: u32, to: impl IntoIterator<Item = u32>) -> Result<()> {
        self.entry.clear();
        self.entry.extend([from, 0].into_iter().chain(to));
        self.entry[1] = self.entry.len() as u32 - 2;
        self.spill.push((from / self.bucket_slots) as usize, bytemuck::cast_slice(&self.entry))
    }

    /// Offers one edge. A hub takes only so many, which bounds the memory of its bucket.
    pub fn offer(&mut self, from: u32, to: u32) -> Result<()> {
        self.spill
            .push((from / self.bucket_slots) as usize, bytemuck::bytes_of(&[from | SINGLE, to]))
    }

    pub(super) fn buckets(&self) -> impl Iterator<Item = Range<u32>> + use<> {
        let (size, slots) = (self.bucket_slots, self.slots);
        (0..slots).step_by(size as usize).map(move |start| start..slots.min(start + size))
    }

    /// Appends the edges of one of [`Edges::buckets`] to its `lists`.
    pub(super) fn read(&self, bucket: Range<u32>, lists: &mut [Vec<u32>]) -> Result<()> {
        self.spill.read((bucket.start / self.bucket_slots) as usize, |block| {
            let mut words = block.as_chunks().0.iter().map(|word| u32::from_ne_bytes(*word));
            while let (Some(from), Some(second)) = (words.next(), words.next()) {
                let list = &mut lists[((from & !SINGLE) - bucket.start) as usize];
                if from & SINGLE == 0 {
                    list.extend(words.by_ref().take(second as usize));
                } else if list.len() < self.most_singles {
                    list.push(second);
                }
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::io::Disk;
    use crate::slot::MAX_SHARD_POINTS;

    #[test]
    fn the_last_slot_of_a_billion_and_of_the_largest_shard_keeps_its_edges() {
        let directory = tempfile::tempdir().unwrap();
        let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
        for slots in [1_000_000_000, MAX_SHARD_POINTS as u32] {
            let mut edges = Edges::new(&folder, slots, 32);
            edges.add_list(slots - 1, [0, slots - 2]).unwrap();
            edges.offer(slots - 1, slots - 3).unwrap();
            let last = edges.buckets().last().unwrap();
            assert!(edges.buckets().count() <= 4096 && last.end == slots);
            let mut lists = vec![Vec::new(); last.len()];
            edges.read(last, &mut lists).unwrap();
            assert_eq!(lists.pop().unwrap(), [0, slots - 2, slots - 3]);
        }
    }
}
