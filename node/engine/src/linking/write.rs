//! Sorts edges on disk, and streams out the graph that they make, one bucket of slots at a time.

use dvs_shared::{Codecs, Result};
use rayon::prelude::*;

use crate::codec::bytes::{Fields, Put};
use crate::codec::gaps::GapCodec;
use crate::generation::Layout;
use crate::graph::{ListCodec, Pruner};
use crate::io::{FileId, Folder, PAGE_BYTES, RecordWriter, Spill};
use crate::job::{JobContext, Phase};
use crate::quantize::Sketcher;
use crate::slot::{Slot, SlotRange};
use crate::yielding::yield_point;

/// Each slot's list is what `inherit` puts there plus its `edges`, pruned if that is too many.
pub(crate) fn write_graph(
    (folder, id): (&Folder, FileId),
    (layout, sketcher): (&Layout, &Sketcher),
    edges: &Edges,
    phase: Phase,
    mut inherit: impl FnMut(SlotRange, &mut [Vec<Slot>]) -> Result<()>,
) -> Result<()> {
    let (slots, degree) = (layout.slots(), layout.model.degree);
    let mut file = RecordWriter::create(folder, id, PAGE_BYTES)?;
    let (mut codec, mut lists) = (None, Vec::<Vec<Slot>>::new());
    for bucket in edges.buckets() {
        phase.reached(bucket.start.0 as usize, slots as usize)?;
        lists.iter_mut().for_each(Vec::clear);
        lists.resize(bucket.len(), Vec::new());
        inherit(bucket, &mut lists)?;
        edges.read(bucket, &mut lists)?;
        let numbered = lists.par_iter_mut().zip(bucket.par_iter()).with_min_len(64);
        numbered.for_each_init(Pruner::default, |pruner, (list, slot)| {
            yield_point();
            list.sort_unstable();
            list.dedup();
            list.retain(|&neighbour| neighbour != slot);
            if list.len() > degree {
                pruner.prune(sketcher, layout, slot, list, degree);
                list.sort_unstable();
                list.shrink_to(2 * degree);
            }
        });
        let codec = codec.get_or_insert_with(|| choose(layout, &lists));
        let records = lists.par_iter().zip(bucket.par_iter()).map(|(list, slot)| {
            yield_point();
            codec.encode(slot, list, slots)
        });
        records.collect::<Vec<_>>().iter().try_for_each(|record| file.push(record))?;
    }
    file.finish(&codec.unwrap_or(ListCodec::EliasFano).tables())
}

/// The smaller codec for the lists of the first slots.
fn choose(layout: &Layout, lists: &[Vec<Slot>]) -> ListCodec {
    if layout.model.codecs == Codecs::Paper {
        return ListCodec::EliasFano;
    }
    let sample = || (0..).map(Slot).zip(lists.iter().map(Vec::as_slice)).inspect(|_| yield_point());
    let size_bytes = |codec: &ListCodec| {
        let sizes =
            sample().map(|(slot, list)| codec.encode(slot, list, layout.slots()).len() as u64);
        sizes.sum::<u64>() * u64::from(layout.slots()) / lists.len() as u64
            + codec.tables().len() as u64
    };
    let gaps = ListCodec::Gaps(GapCodec::train(
        sample().map(|(slot, list)| (slot.0, bytemuck::cast_slice(list))),
    ));
    std::cmp::min_by_key(ListCodec::EliasFano, gaps, size_bytes)
}

/// The lists in a bucket have room for about this many edges.
const BUCKET_EDGES: usize = 1 << 19;

/// Edges on their way into a new graph, held on disk by the range of slots that they leave from.
///
/// An entry is a varint and a list of slots. Twice a slot, and the list is its neighbours. One more,
/// and the list is those in this bucket that are offered an edge to it.
pub(crate) struct Edges {
    spill: Spill,
    bucket_slots: u32,
    slots: u32,
    most_offered: usize,
    entry: Vec<u8>,
}

impl Edges {
    pub fn new(folder: &Folder, slots: u32, degree: usize, job: &JobContext) -> Self {
        let bucket_slots = Self::bucket_slots(slots.into(), degree) as u32;
        let spill =
            Spill::new(folder, slots.div_ceil(bucket_slots) as usize).with_ram(job.sort_bytes);
        Self { spill, bucket_slots, slots, most_offered: 4 * degree, entry: Vec::new() }
    }

    /// Buckets grow once there are 4,096, since each holds a block in memory.
    pub fn bucket_slots(slots: u64, degree: usize) -> u64 {
        ((BUCKET_EDGES / degree.max(16)) as u64).max(slots.div_ceil(4096))
    }

    /// Adds edges, and leaves `to` sorted.
    pub fn add_list(&mut self, from: Slot, to: &mut [Slot]) -> Result<()> {
        to.sort_unstable();
        self.push(from, 2 * u64::from(from.0), to)
    }

    /// Offers each of the sorted slots `from` an edge. A hub takes only so many, which bounds the
    /// memory of its bucket.
    pub fn offer(&mut self, from: &[Slot], to: Slot) -> Result<()> {
        let size = self.bucket_slots;
        from.chunk_by(|a, b| a.0 / size == b.0 / size)
            .try_for_each(|from| self.push(from[0], 2 * u64::from(to.0) + 1, from))
    }

    fn push(&mut self, from: Slot, head: u64, list: &[Slot]) -> Result<()> {
        self.entry.clear();
        self.entry.put_varint(head);
        self.entry.put_rises(bytemuck::cast_slice(list));
        self.spill.push((from.0 / self.bucket_slots) as usize, &self.entry)
    }

    fn buckets(&self) -> impl Iterator<Item = SlotRange> + use<> {
        let (size, slots) = (self.bucket_slots, self.slots);
        (0..slots)
            .step_by(size as usize)
            .map(move |start| SlotRange::of_rows(Slot(start), 0..size.min(slots - start)))
    }

    /// Appends the edges of one of [`Edges::buckets`] to its `lists`.
    fn read(&self, bucket: SlotRange, lists: &mut [Vec<Slot>]) -> Result<()> {
        self.spill.read((bucket.start.0 / self.bucket_slots) as usize, |block| {
            let mut fields = Fields(block);
            while let Some(head) = fields.varint::<u64>() {
                let (slot, is_offer) = (Slot((head / 2) as u32), head % 2 == 1);
                fields.rises(|other| {
                    let (from, to) =
                        if is_offer { (Slot(other), slot) } else { (slot, Slot(other)) };
                    let list = &mut lists[(from - bucket.start) as usize];
                    if !is_offer || list.len() < self.most_offered {
                        list.push(to);
                    }
                });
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
            let mut edges = Edges::new(&folder, slots, 32, &JobContext::default());
            edges.add_list(Slot(slots - 1), &mut [slots - 2, 0].map(Slot)).unwrap();
            edges.offer(&[Slot(slots - 1)], Slot(slots - 3)).unwrap();
            let last = edges.buckets().last().unwrap();
            assert!(edges.buckets().count() <= 4096 && last.end == Slot(slots));
            let mut lists = vec![Vec::new(); last.len()];
            edges.read(last, &mut lists).unwrap();
            assert_eq!(lists.pop().unwrap(), [0, slots - 2, slots - 3].map(Slot));
        }
    }
}
