//! Turns a filter into the bitmap of the slots, or of the buffer's rows, that match it.
//!
//! Each file of payloads has an index of its own. Both are immutable, so nothing is ever
//! invalidated, and after a flush only the new run is indexed.

mod cache;
mod evaluate;
mod field;
mod index_file;
mod keys;
mod row_index;
mod sorter;
mod stored;
#[cfg(test)]
mod tests;
mod values;

use std::sync::{Arc, Weak};

use arc_swap::{ArcSwap, ArcSwapOption};
use dvs_shared::{
    FieldCondition, Filter, PayloadIndex, PayloadPath, PayloadType, Result, TextOptions,
};
use parking_lot::Mutex;
use roaring::RoaringBitmap;

use self::cache::Cache;
use self::stored::StoredPoints;
use crate::generation::Generation;
use crate::io::{FileId, Folder};
use crate::slot::{Slot, SlotRange, SlotSet};

pub(crate) use evaluate::{PayloadMatcher, Points, matching};
pub(crate) use field::{Found, IndexedField, is_exact};
pub(crate) use index_file::IndexFile;
pub(crate) use row_index::RowIndex;
pub(crate) use stored::{Indexes, build_index};

/// The most RAM for the answers to whole filters. Scans of payloads get as much again.
const CACHE_BYTES: usize = 16 << 20;

/// A parsed filter takes about so many times the bytes of its text.
const PARSED_PER_BYTE: usize = 8;

/// With indexes, a new filter of this size over this many slots takes some milliseconds at most.
const MAX_QUICK_FILTER_BYTES: usize = 4096;
const MAX_QUICK_SLOTS: u32 = 1 << 20;

/// The slots that matched, and the generation whose slots they are.
type Answer = (Weak<Generation>, Arc<SlotSet>);

/// The indexed fields and the recent filters of one column.
pub(crate) struct Filters {
    folder: Folder,
    /// Sorted. `None` until the partition's owner has named them.
    fields: ArcSwapOption<Vec<IndexedField>>,
    /// The options of the text indexes that do not have the default ones.
    text: ArcSwap<Vec<(PayloadPath, TextOptions)>>,
    /// The names of the vectors, and the position of the one that all these points have.
    vectors: ArcSwap<(Vec<String>, Option<u8>)>,
    answers: Mutex<Cache<Filter, Answer>>,
    scans: Mutex<Cache<(FileId, FieldCondition), Arc<RoaringBitmap>>>,
    /// Held while payloads are read, so that queries that arrive together read them once.
    reading: Mutex<()>,
}

impl Filters {
    pub fn new(folder: &Folder) -> Self {
        let (answers, scans) = (Cache::new(CACHE_BYTES).into(), Cache::new(CACHE_BYTES).into());
        let (fields, text, vectors, reading) = Default::default();
        Self { folder: folder.clone(), fields, text, vectors, answers, scans, reading }
    }

    /// Names the fields to index, and tells whether they replace others. `text` has the options of
    /// the text indexes among them, and one that it leaves out has the default ones.
    pub fn set_fields(
        &self,
        indexes: Vec<PayloadIndex>,
        text: Vec<(PayloadPath, TextOptions)>,
    ) -> bool {
        let (mut fields, mut bound) = (Vec::new(), Vec::new());
        for PayloadIndex { field: path, kind } in indexes.into_iter().take(u16::MAX.into()) {
            let is_text = kind == PayloadType::Text;
            let own = text.iter().find(|(field, _)| is_text && *field == path);
            let own = own.filter(|(_, options)| !options.are_like_default());
            bound.extend(own.cloned());
            let text = is_text.then(|| own.map(|(_, it)| it.clone()).unwrap_or_default());
            fields.push(IndexedField { path, text });
        }
        fields.sort_by_cached_key(|field| (field.path.to_string(), field.text.is_some()));
        fields.dedup();
        self.text.store(Arc::new(bound));
        self.fields.swap(Some(Arc::new(fields.clone()))).is_some_and(|earlier| *earlier != fields)
    }

    /// Names the vectors by their positions. `own` is in no point's extras, since all have it.
    pub fn set_vectors(&self, names: Vec<String>, own: Option<u8>) {
        self.vectors.store(Arc::new((names, own)));
    }

    /// The filter whose text conditions follow the options of the text indexes, and which names
    /// vectors as the extras do.
    pub fn bind(&self, filter: &Filter) -> Filter {
        let (names, own) = &**self.vectors.load();
        filter.bind(&self.text.load()).bind_vectors(names, *own)
    }

    pub fn folder(&self) -> &Folder {
        &self.folder
    }

    pub fn fields(&self) -> Option<Arc<Vec<IndexedField>>> {
        self.fields.load_full()
    }

    /// The answer of [`Filters::matching`] if it is known already. It never waits for the disk.
    fn cached(&self, generation: &Arc<Generation>, filter: &Filter) -> Option<Arc<SlotSet>> {
        let mut answers = self.answers.lock();
        let (of, slots) = answers.get(filter)?;
        (of.as_ptr() == Arc::as_ptr(generation)).then(|| Arc::clone(slots))
    }

    /// Whether [`Filters::matching`] reads no more than a few pages of indexes.
    pub fn is_quick(&self, generation: &Arc<Generation>, filter: &Filter) -> bool {
        let declared = self.fields().unwrap_or_default();
        let is_indexed = |field: &FieldCondition| {
            let mut files = generation.payloads.files();
            let needed = IndexedField::answering(field).filter(|it| declared.contains(it));
            is_exact(&field.test)
                && needed.is_some_and(|it| files.all(|file| file.indexes.of(&it).is_some()))
        };
        self.cached(generation, filter).is_some()
            || (generation.slots() <= MAX_QUICK_SLOTS
                && filter.as_json().len() <= MAX_QUICK_FILTER_BYTES
                && !filter.condition().has_slice()
                && filter.condition().fields().into_iter().all(is_indexed))
    }

    /// The generation's live slots that match. It blocks, and may read every payload.
    pub fn matching(&self, generation: &Arc<Generation>, filter: &Filter) -> Result<Arc<SlotSet>> {
        if let Some(slots) = self.cached(generation, filter) {
            return Ok(slots);
        }
        let points =
            StoredPoints { filters: self, generation, fields: &self.fields().unwrap_or_default() };
        let found = matching(&points, filter.condition(), generation.live().into_numbers())?;
        let slots = Arc::new(SlotSet::of_numbers(found));
        let answer = (Arc::downgrade(generation), Arc::clone(&slots));
        let size_bytes = PARSED_PER_BYTE * filter.as_json().len() + slots.size_bytes();
        self.answers.lock().insert(filter.clone(), answer, size_bytes);
        Ok(slots)
    }

    /// The RAM that the cached answers take.
    pub fn ram_bytes(&self) -> u64 {
        (self.answers.lock().size_bytes() + self.scans.lock().size_bytes()) as u64
    }
}

/// The slots that match a filter: a generation's answer, which is shared and may be large, and the
/// few slots for which later edits have changed it.
pub(crate) struct Matches {
    stored: Arc<SlotSet>,
    flipped: SlotSet,
    len: u64,
}

impl Matches {
    /// Of the slots `edited`, just those in `passing` match now.
    pub fn new(stored: Arc<SlotSet>, edited: &SlotSet, passing: &SlotSet) -> Self {
        let passed = edited & &*stored;
        Self { len: stored.len() - passed.len() + passing.len(), flipped: passed ^ passing, stored }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn to_set(&self) -> SlotSet {
        &*self.stored ^ &self.flipped
    }

    /// How many are not `deleted`, of which none is edited.
    pub fn len_without(&self, deleted: &SlotSet) -> u64 {
        self.len + self.stored.difference_len(deleted) - self.stored.len()
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.stored.contains(slot) != self.flipped.contains(slot)
    }

    /// In no particular order.
    #[inline]
    pub fn range(&self, slots: SlotRange) -> impl Iterator<Item = Slot> {
        let gained = (!self.flipped.is_empty()).then(|| self.flipped.range(slots));
        let gained = gained.into_iter().flatten().filter(|slot| !self.stored.contains(*slot));
        self.stored.range(slots).filter(|slot| !self.flipped.contains(*slot)).chain(gained)
    }
}
