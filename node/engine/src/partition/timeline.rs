//! The committed view, and one more for each entry that may yet be taken back.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use dvs_shared::{Change, Entry, Point, PointId, Result, Seq};

use super::view::View;
use crate::buffer::ROW_OVERHEAD_BYTES;
use crate::slot::Slot;

/// What an entry and a deleted id count against the buffer's limit. Neither takes much RAM, but
/// both lengthen the log, and so the next start.
const ENTRY_WEIGHT_BYTES: u64 = 64;
const ID_WEIGHT_BYTES: u64 = 16;

pub(super) struct Timeline {
    committed: Arc<View>,
    pending: VecDeque<Arc<View>>,
}

/// Where the index holds the ids that some entries name.
pub(super) struct Slots(HashMap<PointId, Slot>);

/// What a change counts against the buffer's limit.
pub(super) fn weight_bytes(change: &Change) -> u64 {
    let items = match change {
        Change::Upsert(points) | Change::SetPayloads(points) => points
            .iter()
            .map(|point| point.vector.len() + point.payload.as_ref().map_or(0, Vec::len))
            .map(|size_bytes| size_bytes as u64 + ROW_OVERHEAD_BYTES)
            .sum(),
        Change::Delete(ids) => ids.len() as u64 * ID_WEIGHT_BYTES,
    };
    ENTRY_WEIGHT_BYTES + items
}

fn for_each_id(change: &Change, each: impl FnMut(PointId)) {
    match change {
        Change::Upsert(points) | Change::SetPayloads(points) => {
            points.iter().map(|point| point.id).for_each(each)
        }
        Change::Delete(ids) => ids.iter().copied().for_each(each),
    }
}

fn apply(view: &mut View, change: Change, slots: &Slots) {
    if !matches!(change, Change::SetPayloads(_)) {
        for_each_id(&change, |id| {
            if let Some(&slot) = slots.0.get(&id) {
                Arc::make_mut(&mut view.deleted).insert(slot);
                view.edits.remove(id, slot);
            }
        });
    }
    match change {
        Change::Upsert(points) => view.buffer.upsert(points),
        Change::Delete(ids) => view.buffer.delete(&ids),
        Change::SetPayloads(points) => {
            let mut buffered = Vec::new();
            for point in points {
                if let Some(known) = view.buffer.get(point.id) {
                    view.weight_bytes += known.vector.len() as u64;
                    buffered.push(Point { vector: known.vector.clone(), ..point });
                } else if let Some(&slot) =
                    slots.0.get(&point.id).filter(|it| !view.deleted.contains(**it))
                {
                    view.edits.set(slot, point);
                }
            }
            view.buffer.upsert(buffered);
        }
    }
    view.index_buffer();
}

impl Timeline {
    pub fn new(start: View) -> Self {
        Self { committed: Arc::new(start), pending: VecDeque::new() }
    }

    pub fn committed(&self) -> &Arc<View> {
        &self.committed
    }

    pub fn latest(&self) -> &Arc<View> {
        self.pending.back().unwrap_or(&self.committed)
    }

    pub fn uncommitted_entries(&self) -> usize {
        self.pending.len()
    }

    /// The part of applying entries that reads the disk, and so can fail.
    pub fn locate(&self, entries: &[Entry]) -> Result<Slots> {
        let Some(generation) = &self.committed.generation else { return Ok(Slots(HashMap::new())) };
        let mut ids = Vec::new();
        entries.iter().for_each(|entry| for_each_id(&entry.change, |id| ids.push(id)));
        ids.sort_unstable();
        ids.dedup();
        let slots = generation.lookup(&ids)?;
        Ok(Slots(ids.into_iter().zip(slots).filter_map(|(id, slot)| Some((id, slot?))).collect()))
    }

    /// Applies the entries that follow the latest, and commits up to `committed`.
    pub fn apply(&mut self, entries: Vec<Entry>, slots: &Slots, committed: Seq) {
        self.commit(committed);
        for Entry { position, change, .. } in entries {
            if position.seq > committed {
                self.pending.push_back(self.latest().clone());
            }
            let view = Arc::make_mut(self.pending.back_mut().unwrap_or(&mut self.committed));
            view.position = position;
            view.weight_bytes += weight_bytes(&change);
            apply(view, change, slots);
        }
    }

    pub fn commit(&mut self, seq: Seq) {
        while let Some(view) = self.pending.pop_front_if(|view| view.position.seq <= seq) {
            self.committed = view;
        }
    }

    /// Hides the entries after `keep`. Their rows stay in the buffer, so no more can be applied.
    pub fn hide_after(&mut self, keep: Seq) {
        self.pending.retain(|view| view.position.seq <= keep);
    }
}
