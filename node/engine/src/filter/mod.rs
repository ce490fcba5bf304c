//! Turns a filter into the bitmap of a generation's slots that match it.
//!
//! Everything here is derived from immutable segments, so nothing is ever invalidated or stored:
//! a segment's payload indexes are built in RAM when a filter first needs them, and after a merge
//! only the new segment is read.

mod cache;
mod evaluate;
mod field_index;
mod segments;

use std::sync::Arc;

use dvs_shared::{Filter, PayloadIndex, Result};
use parking_lot::Mutex;

use self::cache::Cache;
use self::segments::SegmentFilters;
use crate::generation::{Generation, GenerationFiles};
use crate::slot::SlotSet;

/// The most RAM for the answers to whole filters. Scans of segments get as much again.
const CACHE_BYTES: usize = 16 << 20;

/// The slots that matched, and the generation whose slots they are.
type Answer = (GenerationFiles, Arc<SlotSet>);

/// The payload indexes and the recent filters of one partition.
pub(crate) struct Filters {
    /// By the filter's text.
    answers: Mutex<Cache<Box<str>, Answer>>,
    segments: SegmentFilters,
}

impl Default for Filters {
    fn default() -> Self {
        Self {
            answers: Mutex::new(Cache::new(CACHE_BYTES)),
            segments: SegmentFilters::new(CACHE_BYTES),
        }
    }
}

impl Filters {
    /// Names the fields to index, in place of the earlier ones. It changes no answer.
    pub fn set_indexes(&self, indexes: Vec<PayloadIndex>) {
        self.segments.set_fields(indexes.into_iter().map(|index| index.field).collect());
    }

    /// The answer of [`Filters::matching`] if it is known already. It never waits for the disk.
    fn cached(&self, generation: &Generation, filter: &Filter) -> Option<Arc<SlotSet>> {
        let mut answers = self.answers.lock();
        let (files, slots) = answers.get(filter.as_json())?;
        (*files == *generation.files()).then(|| Arc::clone(slots))
    }

    /// The generation's live slots that match. It blocks, and may read every payload.
    pub fn matching(&self, generation: &Generation, filter: &Filter) -> Result<Arc<SlotSet>> {
        if let Some(slots) = self.cached(generation, filter) {
            return Ok(slots);
        }
        let slots = Arc::new(evaluate::matching(&self.segments, generation, filter.condition())?);
        let answer = (generation.files().clone(), Arc::clone(&slots));
        let size_bytes = filter.as_json().len() + slots.size_bytes();
        self.answers.lock().insert(filter.as_json().into(), answer, size_bytes);
        Ok(slots)
    }

    /// The RAM that the indexes and the cached answers take.
    pub fn ram_bytes(&self) -> u64 {
        (self.answers.lock().size_bytes() + self.segments.size_bytes()) as u64
    }
}
