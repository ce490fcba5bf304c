//! Which file holds each slot's payload: its segment's, unless it was edited since.

use std::sync::Arc;

use dvs_shared::Result;
use roaring::RoaringBitmap;

use super::{Gaps, SlotList};
use crate::segment::{PayloadReader, Payloads, Unpacker};
use crate::slot::{Slot, SlotRange, SlotSet};

pub(crate) struct PayloadStore {
    /// The segments' files in slot order, and then the edits, oldest first.
    sources: Vec<Source>,
    segments: usize,
    /// The slots whose payloads are not in their segments.
    pub edited: SlotSet,
    gaps: Arc<Gaps>,
}

/// One file of payloads, and the slots for which it has the last word.
pub(crate) struct Source {
    pub payloads: Arc<Payloads>,
    rows: Rows,
}

enum Rows {
    Segment(SlotRange),
    Edits { list: Arc<SlotList>, slots: SlotSet },
}

impl PayloadStore {
    pub(super) fn new(segments: Vec<(SlotRange, Arc<Payloads>)>, gaps: Arc<Gaps>) -> Self {
        let source = |(slots, payloads)| Source { payloads, rows: Rows::Segment(slots) };
        let sources: Vec<_> = segments.into_iter().map(source).collect();
        Self { segments: sources.len(), sources, edited: SlotSet::new(), gaps }
    }

    /// Lays edits over all that it has. Only those of `slots` count.
    pub(super) fn push_edits(
        &mut self,
        list: Arc<SlotList>,
        payloads: Arc<Payloads>,
        slots: SlotSet,
    ) {
        for source in &mut self.sources[self.segments..] {
            if let Rows::Edits { slots: older, .. } = &mut source.rows {
                *older = std::mem::take(older) - &slots;
            }
        }
        self.edited |= slots.clone();
        self.sources.push(Source { payloads, rows: Rows::Edits { list, slots } });
    }

    pub fn sources(&self) -> &[Source] {
        &self.sources
    }

    pub fn files(&self) -> impl Iterator<Item = &Arc<Payloads>> {
        self.sources.iter().map(|source| &source.payloads)
    }

    /// The lists of the edits' slots.
    pub(super) fn lists(&self) -> impl Iterator<Item = &SlotList> {
        self.sources.iter().filter_map(|source| match &source.rows {
            Rows::Segment(_) => None,
            Rows::Edits { list, .. } => Some(&**list),
        })
    }

    pub fn ram_bytes(&self) -> usize {
        let files: usize = self.files().map(|payloads| payloads.ram_bytes()).sum();
        files + self.lists().map(SlotList::ram_bytes).sum::<usize>() + 2 * self.edited.size_bytes()
    }

    /// The source and the row of a slot's record. `None` if its segment has no payloads.
    pub fn locate(&self, slot: Slot) -> Option<(usize, u32)> {
        let row_in = |at: usize| match &self.sources.get(at)?.rows {
            Rows::Segment(slots) => slots.numbers().contains(&slot.0).then(|| slot - slots.start),
            Rows::Edits { list, slots } => {
                slots.contains(slot).then(|| list.position(self.gaps.stored(slot)))?
            }
        };
        let find = |at: usize| Some((at, row_in(at)?));
        if self.edited.contains(slot) {
            return (self.segments..self.sources.len()).find_map(find);
        }
        let ends_before = |it: &Source| matches!(it.rows, Rows::Segment(all) if all.end <= slot);
        find(self.sources[..self.segments].partition_point(ends_before))
    }

    /// The slots whose payloads are these rows of `source`.
    pub fn slots_of(&self, source: &Source, rows: &RoaringBitmap) -> SlotSet {
        match &source.rows {
            Rows::Segment(slots) => SlotSet::of_rows(slots.start, rows) - &self.edited,
            Rows::Edits { list, slots } => {
                let stored = rows.iter().filter_map(|row| list.slots.get(row as usize));
                stored.filter_map(|&stored| self.gaps.slot(stored)).collect::<SlotSet>() & slots
            }
        }
    }

    /// Those of `slots` whose payloads `source` holds.
    pub fn among(&self, source: &Source, slots: &SlotSet) -> SlotSet {
        match &source.rows {
            Rows::Segment(all) => (SlotSet::from(*all) & slots) - &self.edited,
            Rows::Edits { slots: own, .. } => own & slots,
        }
    }

    /// It bypasses the cache, as work that goes through many payloads should.
    pub fn cursor(&self) -> PayloadCursor<'_> {
        let readers = std::iter::repeat_with(|| None).take(self.sources.len()).collect();
        PayloadCursor { store: self, readers, unpacker: Unpacker::default() }
    }

    /// The payloads of `slots`, in that order, by blocking reads.
    pub fn read(&self, slots: &[Slot]) -> Result<Vec<Option<Vec<u8>>>> {
        let mut order: Vec<usize> = (0..slots.len()).collect();
        order.sort_unstable_by_key(|&at| slots[at]);
        let (mut payloads, mut cursor) = (vec![None; slots.len()], self.cursor());
        for at in order {
            payloads[at] = cursor.get(slots[at])?;
        }
        Ok(payloads)
    }
}

/// Fetches payloads with blocking reads. In slot order, it reads a segment's pages once.
pub(crate) struct PayloadCursor<'a> {
    store: &'a PayloadStore,
    readers: Vec<Option<PayloadReader<'a>>>,
    unpacker: Unpacker,
}

impl PayloadCursor<'_> {
    pub fn get(&mut self, slot: Slot) -> Result<Option<Vec<u8>>> {
        let Some((source, row)) = self.store.locate(slot) else { return Ok(None) };
        let payloads = &self.store.sources[source].payloads;
        self.readers[source].get_or_insert_with(|| payloads.reader()).get(row, &mut self.unpacker)
    }
}
