//! Reads a generation around its damage.
//!
//! An id is stored twice, in the id map and in its vector's record, so each stands in for the other.
//! Any read that fails counts as damage here: a bad sector gives an I/O error, not a bad checksum.

use std::collections::BTreeSet;
use std::sync::Arc;

use dvs_shared::{Point, PointId, Result};
use itertools::Itertools;

use super::Generation;
use super::id_maps::PlacedIds;
use crate::point::PointRef;
use crate::segment::Decoding;
use crate::slot::{Slot, SlotSet};

/// The most ids that are held in memory in place of unreadable blocks of the id map.
const MAX_RECOVERED_IDS: usize = 1 << 22;

/// Rows are streamed this many at a time. After damage, the rest of them are read one by one.
const STREAMED_ROWS: u32 = 1 << 14;

/// What the vectors' records tell of one id map's unreadable blocks.
#[derive(Default)]
pub(super) struct RecoveredIds {
    blocks: BTreeSet<u32>,
    /// In id order.
    entries: Vec<(PointId, Slot)>,
    unidentified: SlotSet,
}

impl Generation {
    /// As [`Generation::ids_from`], without the points whose ids cannot be read anywhere.
    pub fn salvage_ids_from(
        &self,
        first: Option<PointId>,
    ) -> impl Iterator<Item = (PointId, Slot)> {
        let maps = self.id_maps().map(move |map| {
            map.ids.blocks_from(first).flat_map(move |(block, entries)| match entries {
                Ok(entries) => {
                    let live = |(id, number)| Some((id, map.live_slot(number)?));
                    entries.into_iter().filter_map(live).collect()
                }
                Err(_) => {
                    let all = &self.recover_ids(map, block).entries;
                    let start = |block| all.partition_point(|it| map.ids.block_of(it.0) < block);
                    all[start(block)..start(block + 1)].to_vec()
                }
            })
        });
        maps.kmerge().filter(move |entry| Some(entry.0) >= first)
    }

    /// How many points outside `deleted` [`Generation::salvage_ids_from`] is known to leave out.
    pub fn unidentified(&self, deleted: &SlotSet) -> u64 {
        self.recovered_ids.lock().values().map(|it| it.unidentified.difference_len(deleted)).sum()
    }

    /// Reads a whole id map to learn which slots it lacks, unless `block` is known to be bad.
    fn recover_ids(&self, map: PlacedIds, block: u32) -> Arc<RecoveredIds> {
        let mut all = self.recovered_ids.lock();
        let known = all.entry(map.slots.start).or_default();
        if known.blocks.contains(&block) {
            return known.clone();
        }
        let mut found = RecoveredIds { blocks: known.blocks.clone(), ..RecoveredIds::default() };
        found.blocks.insert(block);
        let mut listed = SlotSet::new();
        for (block, entries) in map.ids.blocks_from(None) {
            match entries.ok().filter(|_| !found.blocks.contains(&block)) {
                Some(entries) => {
                    entries
                        .into_iter()
                        .filter_map(|it| map.slot(it.1))
                        .for_each(|it| listed.insert(it));
                }
                None => drop(found.blocks.insert(block)),
            }
        }
        for slot in (self.live() - &listed).range(map.slots) {
            let has_room = found.entries.len() < MAX_RECOVERED_IDS;
            match has_room.then(|| self.read(&[slot], false).ok()?.pop()).flatten() {
                Some(point) => found.entries.push((point.id, slot)),
                None => found.unidentified.insert(slot),
            }
        }
        found.entries.sort_unstable();
        *known = Arc::new(found);
        known.clone()
    }

    /// As [`Generation::for_each_point`], but gives the slots that it cannot read, and fails only
    /// if `each` does.
    pub fn for_each_readable(
        &self,
        deleted: &SlotSet,
        mut each: impl FnMut(Point) -> Result<()>,
    ) -> Result<SlotSet> {
        let (mut unreadable, mut decoding) = (SlotSet::new(), Decoding::default());
        for (first, segment) in self.segments() {
            let (mut payloads, mut extras) = (self.payloads.cursor(), segment.extras_cursor());
            let mut take = |row: u32, record: Option<&[u8]>| {
                if deleted.contains(first + row) || self.dead.contains(first + row) {
                    return Ok(());
                }
                let point = record.and_then(|record| {
                    let (id, vector) =
                        segment.decode(&self.layout.model, row, record, &mut decoding).ok()?;
                    let (payload, extras) = (payloads.get(first + row).ok()?, &extras(row).ok()?);
                    Some(PointRef { id, vector, extras, payload: payload.as_deref() }.to_point())
                });
                if point.is_none() {
                    unreadable.insert(first + row);
                }
                point.map_or(Ok(()), &mut each)
            };
            for start in (0..segment.slots()).step_by(STREAMED_ROWS as usize) {
                let (end, mut next) = (segment.slots().min(start + STREAMED_ROWS), start);
                let mut taken = Ok(());
                let _ = segment.vectors.for_each(start..end, |row, record| {
                    (taken, next) = (take(row, Some(record)), row + 1);
                    taken.clone()
                });
                taken?;
                let mut reader = segment.vectors.reader();
                (next..end).try_for_each(|row| take(row, reader.get(row).ok()))?;
            }
        }
        Ok(unreadable)
    }
}
