//! Takes deleted points out of the graph.

use dvs_shared::Result;
use rayon::prelude::*;

use crate::generation::Generation;
use crate::graph::Pruner;
use crate::quantize::Sketcher;
use crate::slot::{Slot, SlotRange, SlotSet};
use crate::yielding::yield_point;

const SUBSTITUTES: usize = 7;
const NO_SUBSTITUTE: Slot = Slot(u32::MAX);

/// Deleted slots this close together are fetched in one run of pages.
const NEAR_SLOTS: u32 = 1024;

/// Mends the graph around deleted points. Each edge to one is replaced by an edge to whichever of
/// its closest neighbours is nearest, so no list grows and none needs pruning.
pub(super) struct Repairs<'a> {
    old: &'a Generation,
    sketcher: &'a Sketcher,
    deleted: &'a SlotSet,
    /// Deleted slots, ascending, each with its closest live neighbours.
    substitutes: Vec<(Slot, [Slot; SUBSTITUTES])>,
}

impl<'a> Repairs<'a> {
    /// Deleted slots beyond what `memory_bytes` holds get no substitutes: their edges just go, and
    /// their neighbours stay reachable through the cells.
    pub fn gather(
        old: &'a Generation,
        sketcher: &'a Sketcher,
        deleted: &'a SlotSet,
        memory_bytes: u64,
    ) -> Result<Self> {
        let most = usize::try_from(memory_bytes).unwrap_or(usize::MAX) / (4 * SUBSTITUTES + 8);
        let slots: Vec<Slot> = deleted.iter().take(most).collect();
        let (mut substitutes, mut pruner, mut live) =
            (Vec::with_capacity(slots.len()), Pruner::default(), Vec::new());
        for run in slots.chunk_by(|&a, &b| b - a < NEAR_SLOTS) {
            old.for_each_list(
                SlotRange { start: run[0], end: run[run.len() - 1] + 1 },
                |slot, list| {
                    if deleted.contains(slot) {
                        live.clear();
                        live.extend(
                            list.iter().filter(|&&neighbour| !old.dead.contains(neighbour)),
                        );
                        pruner.keep_nearest(sketcher, &old.layout, slot, &mut live, SUBSTITUTES);
                        substitutes.push((
                            slot,
                            std::array::from_fn(|i| live.get(i).copied().unwrap_or(NO_SUBSTITUTE)),
                        ));
                    }
                    Ok(())
                },
            )?;
        }
        Ok(Self { old, sketcher, deleted, substitutes })
    }

    /// Fills the empty `lists` with those of `slots`, without the deleted ones.
    pub fn read_lists(&self, slots: SlotRange, lists: &mut [Vec<Slot>]) -> Result<()> {
        self.old.for_each_list(slots, |slot, list| {
            if !self.deleted.contains(slot) {
                lists[(slot - slots.start) as usize].extend(list);
            }
            Ok(())
        })?;
        if !self.deleted.is_empty() {
            self.substitute(slots, lists);
        }
        Ok(())
    }

    fn substitute(&self, slots: SlotRange, lists: &mut [Vec<Slot>]) {
        let numbered = lists.par_iter_mut().zip(slots.par_iter()).with_min_len(256);
        numbered.for_each_init(
            <(Pruner<Slot>, Vec<Slot>)>::default,
            |(pruner, offered), (list, slot)| {
                yield_point();
                let mut lost = 0;
                offered.clear();
                list.retain(|neighbour| {
                    let is_deleted = self.deleted.contains(*neighbour);
                    if is_deleted {
                        lost += 1;
                        let found = self
                            .substitutes
                            .binary_search_by_key(neighbour, |substitutes| substitutes.0);
                        offered.extend(found.iter().flat_map(|&at| self.substitutes[at].1));
                    }
                    !is_deleted
                });
                offered.sort_unstable();
                offered.dedup();
                offered.retain(|substitute| {
                    *substitute != NO_SUBSTITUTE && list.binary_search(substitute).is_err()
                });
                if !offered.is_empty() {
                    pruner.keep_nearest(self.sketcher, &self.old.layout, slot, offered, lost);
                    list.append(offered);
                }
            },
        );
    }
}
