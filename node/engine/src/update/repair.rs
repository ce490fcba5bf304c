//! Mends the graph around deleted points. Each edge to one is replaced by an edge to whichever of
//! its closest neighbours is nearest, so no list grows and none needs pruning.

use std::ops::Range;

use dvs_shared::Result;
use rayon::prelude::*;
use roaring::RoaringBitmap;

use crate::generation::{Generation, Layout};
use crate::graph::Pruner;
use crate::quantize::Sketcher;
use crate::yielding::give_way;

const HEIRS: usize = 7;
const NO_HEIR: u32 = u32::MAX;

/// Deleted slots this close together are fetched in one run of pages.
const NEAR_SLOTS: u32 = 1024;

pub(super) struct Repairs<'a> {
    layout: &'a Layout,
    sketcher: &'a Sketcher,
    deleted: &'a RoaringBitmap,
    /// Deleted slots, ascending, each with its closest live neighbours.
    heirs: Vec<(u32, [u32; HEIRS])>,
}

impl<'a> Repairs<'a> {
    /// `dead` includes `deleted`. Deleted slots beyond what `memory_bytes` holds get no heirs: their
    /// edges just go, and their neighbours stay reachable through the cells.
    pub fn gather(
        old: &'a Generation,
        sketcher: &'a Sketcher,
        deleted: &'a RoaringBitmap,
        dead: &RoaringBitmap,
        memory_bytes: u64,
    ) -> Result<Self> {
        let most = usize::try_from(memory_bytes).unwrap_or(usize::MAX) / (4 * HEIRS + 8);
        let slots: Vec<u32> = deleted.iter().take(most).collect();
        let (mut heirs, mut pruner, mut live) =
            (Vec::with_capacity(slots.len()), Pruner::default(), Vec::new());
        for run in slots.chunk_by(|a, b| b - a < NEAR_SLOTS) {
            old.graph.for_each(run[0]..run[run.len() - 1] + 1, |slot, list| {
                if deleted.contains(slot) {
                    live.clear();
                    live.extend(list.iter().filter(|&&neighbour| !dead.contains(neighbour)));
                    pruner.keep_nearest(sketcher, &old.layout, slot, &mut live, HEIRS);
                    heirs.push((
                        slot,
                        std::array::from_fn(|i| live.get(i).copied().unwrap_or(NO_HEIR)),
                    ));
                }
                Ok(())
            })?;
        }
        Ok(Self { layout: &old.layout, sketcher, deleted, heirs })
    }

    /// Takes the deleted slots out of the lists of `slots`.
    pub fn apply(&self, slots: Range<u32>, lists: &mut [Vec<u32>]) {
        if self.deleted.is_empty() {
            return;
        }
        let numbered = lists.par_iter_mut().zip(slots).with_min_len(256);
        numbered.for_each_init(<(Pruner, Vec<u32>)>::default, |(pruner, offered), (list, slot)| {
            give_way();
            let mut lost = 0;
            offered.clear();
            list.retain(|neighbour| {
                let is_deleted = self.deleted.contains(*neighbour);
                if is_deleted {
                    lost += 1;
                    let found = self.heirs.binary_search_by_key(neighbour, |heirs| heirs.0);
                    offered.extend(found.iter().flat_map(|&at| self.heirs[at].1));
                }
                !is_deleted
            });
            offered.sort_unstable();
            offered.dedup();
            offered.retain(|successor| {
                *successor != NO_HEIR && list.binary_search(successor).is_err()
            });
            if !offered.is_empty() {
                pruner.keep_nearest(self.sketcher, self.layout, slot, offered, lost);
                list.append(offered);
            }
        });
    }
}
