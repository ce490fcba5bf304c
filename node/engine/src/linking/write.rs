//! Streams out a graph, one bucket of slots at a time.

use std::ops::Range;

use dvs_shared::{Codecs, Result};
use rayon::prelude::*;

use super::Edges;
use crate::codec::gaps::GapCodec;
use crate::generation::Layout;
use crate::graph::{ListCodec, Pruner};
use crate::io::{FileId, Folder, PAGE_BYTES, RecordWriter};
use crate::quantize::Sketcher;
use crate::work::Phase;
use crate::yielding::give_way;

/// Each slot's list is what `inherit` puts there plus its `edges`, pruned if that is too many.
pub(crate) fn write_graph(
    (folder, id): (&Folder, FileId),
    (layout, sketcher): (&Layout, &Sketcher),
    edges: &Edges,
    phase: Phase,
    mut inherit: impl FnMut(Range<u32>, &mut [Vec<u32>]) -> Result<()>,
) -> Result<()> {
    let (slots, degree) = (layout.slots(), layout.model.degree);
    let mut file = RecordWriter::create(folder, id, PAGE_BYTES)?;
    let (mut codec, mut lists) = (None, Vec::<Vec<u32>>::new());
    for bucket in edges.buckets() {
        phase.reached(bucket.start as usize, slots as usize)?;
        lists.iter_mut().for_each(Vec::clear);
        lists.resize(bucket.len(), Vec::new());
        inherit(bucket.clone(), &mut lists)?;
        edges.read(bucket.clone(), &mut lists)?;
        let numbered = lists.par_iter_mut().zip(bucket.clone()).with_min_len(64);
        numbered.for_each_init(Pruner::default, |pruner, (list, slot)| {
            give_way();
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
        let records = lists.par_iter().zip(bucket).map(|(list, slot)| {
            give_way();
            codec.encode(slot, list, slots)
        });
        records.collect::<Vec<_>>().iter().try_for_each(|record| file.push(record))?;
    }
    file.finish(&codec.unwrap_or(ListCodec::EliasFano).tables())
}

/// The smaller codec for the lists of the first slots.
fn choose(layout: &Layout, lists: &[Vec<u32>]) -> ListCodec {
    if layout.model.codecs == Codecs::Paper {
        return ListCodec::EliasFano;
    }
    let sample = || (0..).zip(lists.iter().map(Vec::as_slice)).inspect(|_| give_way());
    let size_bytes = |codec: &ListCodec| {
        let sizes =
            sample().map(|(slot, list)| codec.encode(slot, list, layout.slots()).len() as u64);
        sizes.sum::<u64>() * u64::from(layout.slots()) / lists.len() as u64
            + codec.tables().len() as u64
    };
    let gaps = ListCodec::Gaps(GapCodec::train(sample()));
    std::cmp::min_by_key(ListCodec::EliasFano, gaps, size_bytes)
}
