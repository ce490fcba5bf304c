//! A column's committed view, and one more for each entry that may yet be taken back.

use std::borrow::Cow;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use dvs_shared::{Change, Entry, Point, PointId, Position, Result, Seq};

use super::column_view::ColumnView;
use crate::buffer::ROW_OVERHEAD_BYTES;
use crate::slot::Slot;

/// What an entry and a deleted id count against the buffer's limit. Neither takes much RAM, but
/// both lengthen the log, and so the next start.
const ENTRY_WEIGHT_BYTES: u64 = 64;
const ID_WEIGHT_BYTES: u64 = 16;

pub(super) struct Timeline {
    committed: Arc<ColumnView>,
    pending: VecDeque<Arc<ColumnView>>,
}

/// Where the index holds the ids that some entries name.
pub(super) struct Slots(HashMap<PointId, Slot>);

/// What a change counts against the buffer's limit, in a column whose dense vectors have this size.
pub(super) fn weight_bytes(change: &Change, vector_bytes: usize) -> u64 {
    // Extras count twice, since the buffer may come to hold postings of them too.
    let row = |row: &Point| {
        let extras_bytes = row.vector.len().saturating_sub(vector_bytes);
        (row.size_bytes() + extras_bytes) as u64 + ROW_OVERHEAD_BYTES
    };
    let items = match change {
        Change::Upsert(rows) => {
            rows.iter().map(|it| if it.vector.is_empty() { ID_WEIGHT_BYTES } else { row(it) }).sum()
        }
        Change::SetPayloads(rows) => rows.iter().map(row).sum(),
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

fn apply(view: &mut ColumnView, change: Change, slots: &Slots) {
    view.weight_bytes += weight_bytes(&change, view.shape.space.vector_bytes());
    if !matches!(change, Change::SetPayloads(_)) {
        for_each_id(&change, |id| {
            if let Some(&slot) = slots.0.get(&id) {
                Arc::make_mut(&mut view.deleted).insert(slot);
                view.edits.remove(id, slot);
            }
        });
    }
    match change {
        Change::Upsert(rows) => view.buffer.replace(rows),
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
                    let vector =
                        view.generation.iter().flat_map(|it| it.empty_extras(slot)).collect();
                    view.edits.set(slot, Point { vector, ..point });
                }
            }
            view.buffer.upsert(buffered);
        }
    }
    view.index_buffer();
}

/// The part of applying entries that reads the disk, and so can fail.
pub(super) fn locate(timelines: &[Timeline], entries: &[Entry]) -> Result<Vec<Slots>> {
    let mut ids = Vec::new();
    if timelines.iter().any(|timeline| timeline.committed.generation.is_some()) {
        entries.iter().for_each(|entry| for_each_id(&entry.change, |id| ids.push(id)));
        ids.sort_unstable();
        ids.dedup();
    }
    let slots = |timeline: &Timeline| {
        let generation = timeline.committed.generation.as_ref();
        let slots = generation.map_or(Ok(Vec::new()), |generation| generation.lookup(&ids))?;
        Ok(Slots(ids.iter().zip(slots).filter_map(|(id, slot)| Some((*id, slot?))).collect()))
    };
    timelines.iter().map(slots).collect()
}

/// Gives each timeline those of `entries` that follow its latest, and commits up to `committed`.
pub(super) fn advance(
    timelines: &mut [Timeline],
    entries: Vec<Entry>,
    slots: &[Slots],
    committed: Seq,
) {
    timelines.iter_mut().for_each(|timeline| timeline.commit(committed));
    let Some((first, others)) = timelines.split_first_mut() else { return };
    for Entry { position, change, .. } in entries {
        for (timeline, slots) in others.iter_mut().zip(&slots[1..]) {
            timeline.apply(position, Cow::Borrowed(&change), slots, committed);
        }
        first.apply(position, Cow::Owned(change), &slots[0], committed);
    }
}

impl Timeline {
    pub fn new(start: ColumnView) -> Self {
        Self { committed: Arc::new(start), pending: VecDeque::new() }
    }

    pub fn committed(&self) -> &Arc<ColumnView> {
        &self.committed
    }

    pub fn latest(&self) -> &Arc<ColumnView> {
        self.pending.back().unwrap_or(&self.committed)
    }

    pub fn uncommitted_entries(&self) -> usize {
        self.pending.len()
    }

    fn apply(&mut self, position: Position, change: Cow<Change>, slots: &Slots, committed: Seq) {
        if position.seq <= self.latest().position.seq {
            return;
        }
        if position.seq > committed {
            self.pending.push_back(self.latest().clone());
        }
        let view = Arc::make_mut(self.pending.back_mut().unwrap_or(&mut self.committed));
        view.position = position;
        // The first column counts every entry, so that the log is trimmed whatever it holds.
        if view.shape.at == 0 || !view.is_vacant() || view.shape.gains_by(&change) {
            let change = view.shape.project(change);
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
