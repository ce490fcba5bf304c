//! Translates between the slots in memory and the slots that files name.
//!
//! GC takes dead points out of a segment, codes and all, and rewrites no other file. So the graph,
//! the id map and the runs keep their numbers, with gaps, until the next consolidation. In memory
//! the slots stay dense, which is what a scan of codes needs.

use sucds::Serializable;
use sucds::bit_vectors::{Access, BitVector, Rank, Rank9Sel, Select};

use crate::slot::{Slot, StoredSlot};

#[derive(Default)]
pub(crate) struct Gaps {
    /// A bit for each stored slot up to the last gap, set at the gaps.
    bits: Option<Rank9Sel>,
    end: u32,
    count: u32,
}

impl Gaps {
    pub fn new(gaps: &[StoredSlot]) -> Self {
        let Some(end) = gaps.iter().max().map(|last| last.0 + 1) else { return Self::default() };
        let mut bits = BitVector::from_bit(false, end as usize);
        for gap in gaps {
            bits.set_bit(gap.0 as usize, true).expect("it is not past the last");
        }
        let bits = Rank9Sel::new(bits).select0_hints();
        Self { end, count: bits.num_ones() as u32, bits: Some(bits) }
    }

    #[inline]
    pub fn len(&self) -> u32 {
        self.count
    }

    pub fn ram_bytes(&self) -> usize {
        self.bits.as_ref().map_or(0, Rank9Sel::size_in_bytes)
    }

    /// `None` at a gap.
    #[inline]
    pub fn slot(&self, stored: StoredSlot) -> Option<Slot> {
        let is_gap = self.bits.as_ref().and_then(|bits| bits.access(stored.0 as usize));
        (is_gap != Some(true)).then(|| self.slot_from(stored))
    }

    /// The first slot that is stored at `stored` or later.
    #[inline]
    pub fn slot_from(&self, stored: StoredSlot) -> Slot {
        let before = self.bits.as_ref().and_then(|bits| bits.rank1(stored.0 as usize));
        Slot(stored.0 - before.map_or(self.count, |before| before as u32))
    }

    #[inline]
    pub fn stored(&self, slot: Slot) -> StoredSlot {
        let bits = self.bits.as_ref().filter(|_| slot.0 < self.end - self.count);
        let found = bits.and_then(|bits| bits.select0(slot.0 as usize));
        StoredSlot(found.map_or(slot.0 + self.count, |stored| stored as u32))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, ..crate::codec::seeded() })]

        #[test]
        fn slots_count_the_stored_slots_that_are_no_gaps(
            gaps in prop::collection::btree_set(prop_oneof![0..40u32, 0..3000u32], 0..2000),
        ) {
            let numbering = Gaps::new(&gaps.iter().copied().map(StoredSlot).collect::<Vec<_>>());
            let mut next = Slot(0);
            for stored in (0..3100).map(StoredSlot) {
                prop_assert_eq!(numbering.slot_from(stored), next);
                prop_assert_eq!(numbering.slot(stored), (!gaps.contains(&stored.0)).then_some(next));
                if !gaps.contains(&stored.0) {
                    prop_assert_eq!(numbering.stored(next), stored);
                    next = next + 1;
                }
            }
        }
    }
}
