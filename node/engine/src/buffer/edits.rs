//! New payloads for points that are in the index, until they are flushed.

use std::sync::Arc;

use dvs_shared::{Filter, Point, PointId, Result};

use super::Buffer;
use crate::slot::{Slot, SlotSet};

/// As with a [`Buffer`], a clone is cheap and never changes.
#[derive(Clone)]
pub(crate) struct Edits {
    /// Their vectors are only extras with empty parts, which say what vectors the points have.
    pub rows: Buffer,
    slot_of_row: Arc<boxcar::Vec<Slot>>,
    /// Those of the live rows.
    pub slots: Arc<SlotSet>,
}

impl Edits {
    pub fn new() -> Self {
        Self { rows: Buffer::new(0, None), slot_of_row: Arc::default(), slots: Arc::default() }
    }

    pub fn set(&mut self, slot: Slot, point: Point) {
        self.slot_of_row.push(slot);
        self.rows.upsert(vec![point]);
        Arc::make_mut(&mut self.slots).insert(slot);
    }

    /// Forgets the edit of a point that was deleted or replaced.
    pub fn remove(&mut self, id: PointId, slot: Slot) {
        if self.slots.contains(slot) {
            self.rows.delete(&[id]);
            Arc::make_mut(&mut self.slots).remove(slot);
        }
    }

    /// Gives a point of the index its edited payload, if it has one.
    pub fn apply(&self, point: &mut Point) {
        if let Some(edited) = (!self.slots.is_empty()).then(|| self.rows.get(point.id)).flatten() {
            point.payload.clone_from(&edited.payload);
        }
    }

    /// In slot order.
    pub fn sorted(&self) -> Vec<(Slot, &Point)> {
        let edit = |row| (self.slot_of_row[row as usize], self.rows.shared.rows.point(row));
        let mut edits: Vec<_> = self.rows.live_rows().map(edit).collect();
        edits.sort_unstable_by_key(|edit| edit.0);
        edits
    }

    /// The slots whose edited payloads match.
    pub fn matching(&self, filter: &Filter) -> Result<SlotSet> {
        Ok(self.rows.matching(filter)?.iter().map(|row| self.slot_of_row[row as usize]).collect())
    }
}
