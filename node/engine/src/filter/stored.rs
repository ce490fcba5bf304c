//! Answers tests of payload fields for a generation: from each file's index, or by reading it all.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use dvs_shared::{FieldCondition, PayloadKeys, PointId, Result, Slice};
use roaring::RoaringBitmap;

use super::Filters;
use super::evaluate::{PayloadMatcher, Points};
use super::field::{self, Found, IndexedField};
use super::index_file::{FieldReader, IndexFile};
use crate::generation::Generation;
use crate::io::{FileKind, Output};
use crate::job::JobContext;
use crate::segment::Payloads;
use crate::slot::{Slot, SlotSet};

/// Reading one payload by itself costs about as much as this many in a scan.
pub(super) const SCANNED_PER_READ: u64 = 64;

/// The indexes of one file of payloads. They follow from it, so losing one loses nothing.
#[derive(Default)]
pub(crate) struct Indexes {
    /// The manifest names it.
    stored: ArcSwapOption<IndexFile>,
    /// A filter made it for want of a stored one. Its file has no name.
    temporary: ArcSwapOption<IndexFile>,
}

impl Indexes {
    pub fn stored(&self) -> Option<Arc<IndexFile>> {
        self.stored.load_full()
    }

    pub fn set_stored(&self, index: Option<IndexFile>) {
        self.stored.store(index.map(Arc::new));
        self.temporary.store(None);
    }

    /// Whether the stored index is for just these fields.
    pub fn are_stored_for(&self, fields: &[IndexedField]) -> bool {
        self.stored.load().as_ref().map_or(&[][..], |index| &index.fields) == fields
    }

    pub fn ram_bytes(&self) -> usize {
        self.all().map(|index| index.ram_bytes()).sum()
    }

    pub(super) fn of(&self, field: &IndexedField) -> Option<Arc<IndexFile>> {
        self.all().find(|index| index.fields.contains(field))
    }

    fn all(&self) -> impl Iterator<Item = Arc<IndexFile>> {
        [&self.stored, &self.temporary].into_iter().filter_map(ArcSwapOption::load_full)
    }
}

/// Writes the index of `payloads`, unless there are no `fields`.
pub(crate) fn build_index(
    output: &mut Output,
    payloads: &Payloads,
    fields: &[IndexedField],
    job: &JobContext,
) -> Result<Option<IndexFile>> {
    if fields.is_empty() {
        return Ok(None);
    }
    let (folder, id) = (output.folder, output.allocate(FileKind::PayloadIndex));
    IndexFile::write((folder, id), payloads, fields, job.phase("indexing payloads", 0.0, 1.0))?;
    IndexFile::open(folder, id, payloads).map(Some)
}

pub(super) struct StoredPoints<'a> {
    pub filters: &'a Filters,
    pub generation: &'a Generation,
    /// The fields that are declared as indexed.
    pub fields: &'a [IndexedField],
}

impl Points for StoredPoints<'_> {
    fn is_indexed(&self, field: &FieldCondition) -> bool {
        IndexedField::answering(field).is_some_and(|needed| self.fields.contains(&needed))
    }

    fn look_up(&self, field: &FieldCondition) -> Result<Found> {
        let (store, needed) = (&self.generation.payloads, IndexedField::answering(field));
        let (mut passing, mut unsure) = (SlotSet::new(), SlotSet::new());
        for source in store.sources() {
            let look_up = |index: &mut FieldReader| field::look_up(index, &field.test);
            match needed.as_ref().and_then(|it| self.with_index(&source.payloads, it, look_up)) {
                Some(rows) => {
                    passing |= store.slots_of(source, &rows.passing);
                    unsure |= store.slots_of(source, &rows.unsure);
                }
                None => {
                    passing |= store.slots_of(source, &self.scan(&source.payloads, &[field])?[0])
                }
            }
        }
        Ok(Found { passing: passing.into_numbers(), unsure: unsure.into_numbers() })
    }

    fn confirm(&self, field: &FieldCondition, candidates: RoaringBitmap) -> Result<RoaringBitmap> {
        let (keys, mut passing) = (PayloadKeys::of([&field.path]), SlotSet::new());
        self.for_each_payload(&SlotSet::of_numbers(candidates), |slot, payload| {
            if field.holds(&keys.parse(payload)) {
                passing.insert(slot);
            }
            Ok(())
        })?;
        Ok(passing.into_numbers())
    }

    fn in_slice(&self, slice: Slice, _: &RoaringBitmap) -> Result<RoaringBitmap> {
        let mut slots = SlotSet::new();
        for next in self.generation.ids_from(None) {
            let (id, slot) = next?;
            if slice.contains(id) {
                slots.insert(slot);
            }
        }
        Ok(slots.into_numbers())
    }

    fn with_extra(&self, position: u8) -> RoaringBitmap {
        self.generation.having(position).numbers().clone()
    }

    fn with_ids(&self, ids: &[PointId]) -> Result<RoaringBitmap> {
        Ok(self.generation.lookup(ids)?.into_iter().flatten().collect::<SlotSet>().into_numbers())
    }

    fn read_payloads(
        &self,
        fields: &[&FieldCondition],
        candidates: &RoaringBitmap,
    ) -> Result<Vec<RoaringBitmap>> {
        let (store, candidates) =
            (&self.generation.payloads, SlotSet::of_numbers(candidates.clone()));
        let (mut found, mut matcher) =
            (vec![SlotSet::new(); fields.len()], PayloadMatcher::new(fields));
        for source in store.sources() {
            let (own, payloads) = (store.among(source, &candidates), &source.payloads);
            let scanned = match own.len() * SCANNED_PER_READ < payloads.file.records().into() {
                true => self.scanned(payloads, fields),
                false => Some(self.scan(payloads, fields)?),
            };
            match scanned {
                Some(scanned) => (found.iter_mut().zip(scanned))
                    .for_each(|(found, rows)| *found |= store.slots_of(source, &rows)),
                None => self.for_each_payload(&own, |Slot(number), payload| {
                    matcher.test(number, payload);
                    Ok(())
                })?,
            }
        }
        Ok(found
            .into_iter()
            .zip(matcher.found)
            .map(|(found, read)| found.into_numbers() | read)
            .collect())
    }
}

impl StoredPoints<'_> {
    pub fn for_each_payload(
        &self,
        slots: &SlotSet,
        mut each: impl FnMut(Slot, Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        let mut cursor = self.generation.payloads.cursor();
        slots.iter().try_for_each(|slot| each(slot, cursor.get(slot)?.as_deref()))
    }

    /// What `read` finds in the index of `field`. `None` if the payloads have to be read instead.
    pub fn with_index<T>(
        &self,
        payloads: &Payloads,
        field: &IndexedField,
        read: impl FnOnce(&mut FieldReader) -> Result<T>,
    ) -> Option<T> {
        self.fields.contains(field).then_some(())?;
        let index = payloads.indexes.of(field).or_else(|| self.build(payloads, field))?;
        let found = read(&mut index.reader(field)?).inspect_err(|error| {
            tracing::warn!(%error, "a payload index cannot be read, and will be built again");
            payloads.indexes.set_stored(None);
        });
        found.ok()
    }

    /// Makes a temporary index, which costs about as much as one scan. That serves a partition
    /// that may store none, and one whose upkeep has not come to it yet.
    fn build(&self, payloads: &Payloads, field: &IndexedField) -> Option<Arc<IndexFile>> {
        let _reading = self.filters.reading.lock();
        payloads.indexes.of(field).or_else(|| {
            let folder = &self.filters.folder;
            // The output is not kept, so the file loses its name.
            let built = build_index(
                &mut Output::new(folder),
                payloads,
                self.fields,
                &JobContext::default(),
            );
            let built =
                built.inspect_err(|error| tracing::debug!(%error, "scanning without an index"));
            let index = built.ok().flatten().map(Arc::new);
            payloads.indexes.temporary.store(index.clone());
            index
        })
    }

    /// What [`StoredPoints::scan`] would answer, if it has done so lately.
    fn scanned(
        &self,
        payloads: &Payloads,
        fields: &[&FieldCondition],
    ) -> Option<Vec<Arc<RoaringBitmap>>> {
        let mut scans = self.filters.scans.lock();
        fields.iter().map(|&field| scans.get(&(payloads.id, field.clone())).cloned()).collect()
    }

    /// For each of `fields`, the rows for which it holds, from one pass.
    fn scan(
        &self,
        payloads: &Payloads,
        fields: &[&FieldCondition],
    ) -> Result<Vec<Arc<RoaringBitmap>>> {
        if let Some(known) = self.scanned(payloads, fields) {
            return Ok(known);
        }
        let _reading = self.filters.reading.lock();
        if let Some(known) = self.scanned(payloads, fields) {
            return Ok(known);
        }
        let mut matcher = PayloadMatcher::new(fields);
        payloads.for_each(|row, payload| {
            matcher.test(row, Some(payload));
            Ok(())
        })?;
        let found: Vec<_> = matcher.found.into_iter().map(Arc::new).collect();
        for (&field, rows) in fields.iter().zip(&found) {
            let size_bytes = rows.serialized_size() + format!("{field:?}").len();
            self.filters.scans.lock().insert(
                (payloads.id, field.clone()),
                Arc::clone(rows),
                size_bytes,
            );
        }
        Ok(found)
    }
}
