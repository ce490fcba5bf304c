//! Finds points by id: in the id map of the graph's slots, and in that of each run.
//!
//! An id may be in several, but at most one of its slots is live.

use dvs_shared::{PointId, Result};
use itertools::Itertools;

use super::Generation;
use crate::ids::IdMap;
use crate::slot::{Slot, SlotRange, StoredSlot};

/// One id map, with the slots that it is for.
#[derive(Clone, Copy)]
pub(super) struct PlacedIds<'a> {
    generation: &'a Generation,
    pub ids: &'a IdMap,
    pub slots: SlotRange,
    /// Its numbers count from here.
    first: StoredSlot,
}

impl PlacedIds<'_> {
    /// The slot of one of its numbers, dead or not.
    pub fn slot(self, number: Slot) -> Option<Slot> {
        self.generation.gaps.slot(StoredSlot(self.first.0 + number.0))
    }

    pub fn live_slot(self, number: Slot) -> Option<Slot> {
        self.slot(number).filter(|slot| !self.generation.dead.contains(*slot))
    }
}

impl Generation {
    /// Oldest first.
    pub(super) fn id_maps(&self) -> impl DoubleEndedIterator<Item = PlacedIds<'_>> {
        let (generation, slots) = (self, SlotRange { start: Slot(0), end: self.linked });
        let of_runs = self.runs.iter().filter_map(move |run| {
            let (ids, first) = (run.ids.as_deref()?, self.gaps.stored(run.slots.start));
            Some(PlacedIds { generation, ids, slots: run.slots, first })
        });
        [PlacedIds { generation, ids: &self.ids, slots, first: StoredSlot(0) }]
            .into_iter()
            .chain(of_runs)
    }

    /// The live slot of each id.
    pub fn lookup(&self, ids: &[PointId]) -> Result<Vec<Option<Slot>>> {
        let (mut slots, mut missing) = (vec![None; ids.len()], (0..ids.len()).collect::<Vec<_>>());
        for map in self.id_maps().rev() {
            let found = map.ids.lookup(&missing.iter().map(|&at| ids[at]).collect::<Vec<_>>())?;
            let mut found = found.into_iter();
            // An older map can only have a slot that this one has replaced.
            missing.retain(|&at| {
                let number = found.next().flatten();
                slots[at] = number.and_then(|number| map.live_slot(number));
                number.is_none()
            });
        }
        Ok(slots)
    }

    /// The live points in id order, from `first` on.
    pub fn ids_from(
        &self,
        first: Option<PointId>,
    ) -> impl Iterator<Item = Result<(PointId, Slot)>> {
        self.ids_among(Slot(0), first)
    }

    /// As [`Generation::ids_from`], for the slots from `start` on, which is 0 or a run's first.
    pub fn ids_among(
        &self,
        start: Slot,
        first: Option<PointId>,
    ) -> impl Iterator<Item = Result<(PointId, Slot)>> {
        let maps = self.id_maps().filter(move |map| map.slots.start >= start).map(move |map| {
            let entries = map.ids.entries_from(first);
            entries.filter_map_ok(move |(id, number)| Some((id, map.live_slot(number)?)))
        });
        // An error comes first, since it may hide any id.
        maps.kmerge_by(|a, b| a.as_ref().ok() < b.as_ref().ok())
    }
}
