//! What the extras of all segments say together: who has which vector, and the sparse ones' scores.

use std::sync::Arc;

use dvs_shared::{Part, Parts, Result, SparseVector};
use lru::LruCache;

use super::Generation;
use crate::segment::Extras;
use crate::slot::{Slot, SlotSet};
use crate::sparse;
use crate::top_k::TopSlots;

/// The frequencies that a generation remembers.
const MAX_FREQUENCIES: usize = 1 << 15;

/// What has been worked out of a generation's extras so far.
pub(super) struct Remembered {
    having: Vec<(u8, Arc<SlotSet>)>,
    frequencies: LruCache<(u8, u32), u64>,
}

impl Default for Remembered {
    fn default() -> Self {
        Self { having: Vec::new(), frequencies: LruCache::unbounded() }
    }
}

impl Generation {
    /// Those of each segment that has any, with its first slot.
    pub fn extras(&self) -> impl Iterator<Item = (Slot, &Extras)> {
        self.segments().filter_map(|(first, segment)| Some((first, segment.extras.as_ref()?)))
    }

    /// The slots that are not dead, and whose extras have a part at `position`.
    pub fn having(&self, position: u8) -> Arc<SlotSet> {
        let mut remembered = self.remembered.lock();
        if let Some((_, slots)) = remembered.having.iter().find(|known| known.0 == position) {
            return slots.clone();
        }
        let mut slots = SlotSet::new();
        for (first, extras) in self.extras() {
            extras
                .postings
                .having(position)
                .into_iter()
                .for_each(|rows| slots.add_rows(first, rows));
        }
        let slots = Arc::new(slots - &self.dead);
        remembered.having.push((position, slots.clone()));
        slots
    }

    /// A slot's extras, with every part empty. It reads nothing.
    pub fn empty_extras(&self, slot: Slot) -> Vec<u8> {
        let ((first, segment), mut extras) = (self.layout.locate(slot), Vec::new());
        for position in segment.extras.iter().flat_map(|it| it.postings.positions(slot - first)) {
            Part { position, is_sparse: false, bytes: &[] }.write(&mut extras);
        }
        extras
    }

    /// Streams the vector at `position` of each slot whose extras have it, dead or not.
    pub fn for_each_extra(
        &self,
        position: u8,
        mut each: impl FnMut(Slot, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut all = self.extras().filter(|(_, it)| it.postings.having(position).is_some());
        all.try_for_each(|(first, extras)| {
            extras.records.for_each(|row, extras| {
                let part = Parts(extras).find(|it| it.position == position && !it.bytes.is_empty());
                part.map_or(Ok(()), |part| each(first + row, part.bytes))
            })
        })
    }

    /// Offers `best` the slots that `is_allowed` and that are not dead, by their products with `query`.
    pub fn search_sparse(
        &self,
        query: (u8, &SparseVector),
        is_allowed: impl Fn(Slot) -> bool,
        best: &mut TopSlots,
    ) -> Result<()> {
        let is_allowed = |slot| !self.dead.contains(slot) && is_allowed(slot);
        self.extras().try_for_each(|(first, extras)| {
            sparse::search((first, &extras.postings), query, is_allowed, best)
        })
    }

    /// For each of `indices`, how many of the slots that are not dead have it.
    pub fn frequencies(&self, position: u8, indices: &[u32]) -> Result<Vec<u64>> {
        let mut remembered = self.remembered.lock();
        let known = indices.iter().map(|&it| remembered.frequencies.get(&(position, it)).copied());
        let known: Vec<_> = known.collect();
        drop(remembered);
        let new = indices.iter().zip(&known).filter(|(_, known)| known.is_none());
        let new: Vec<u32> = new.map(|(index, _)| *index).collect();
        let all = self.frequencies_among(position, &new, None)?;
        let dead = self.frequencies_among(position, &new, Some(&self.dead))?;
        let counts = all.into_iter().zip(dead).map(|(all, dead)| all.saturating_sub(dead));

        let frequencies = &mut self.remembered.lock().frequencies;
        let mut counts = new.into_iter().zip(counts).map(|(index, count)| {
            frequencies.put((position, index), count);
            if frequencies.len() > MAX_FREQUENCIES {
                frequencies.pop_lru();
            }
            count
        });
        Ok(known.into_iter().filter_map(|known| known.or_else(|| counts.next())).collect())
    }

    /// For each of `indices`, how many of `slots` have it. Without any, dead ones count too.
    pub fn frequencies_among(
        &self,
        position: u8,
        indices: &[u32],
        slots: Option<&SlotSet>,
    ) -> Result<Vec<u64>> {
        let mut counts = vec![0; indices.len()];
        for (first, segment) in self.segments().filter(|_| !indices.is_empty()) {
            let has_any = slots.is_none_or(|slots| slots.range_len(segment.slots_from(first)) > 0);
            let Some(extras) = segment.extras.as_ref().filter(|_| has_any) else { continue };
            let among = slots.map(|slots| (slots.numbers(), first.0));
            for (at, count) in extras.postings.frequencies(position, indices, among)? {
                counts[at] += count;
            }
        }
        Ok(counts)
    }
}
