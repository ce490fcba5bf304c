//! Answers tests of payload fields for a generation: from each file's index, or by reading it all.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use dvs_shared::{FieldCondition, PayloadPath, PointId, Result};
use roaring::RoaringBitmap;

use super::evaluate::{PayloadMatcher, Points};
use super::index_file::IndexFile;
use super::{Filters, keys};
use crate::generation::Generation;
use crate::io::{FileKind, Output};
use crate::job::JobContext;
use crate::segment::Payloads;
use crate::slot::{Slot, SlotSet};

/// Reading one payload by itself costs about as much as this many in a scan.
const SCANNED_PER_READ: u64 = 64;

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
    pub fn are_stored_for(&self, fields: &[PayloadPath]) -> bool {
        self.stored.load().as_ref().map_or(&[][..], |index| &index.fields) == fields
    }

    pub fn ram_bytes(&self) -> usize {
        self.all().map(|index| index.ram_bytes()).sum()
    }

    pub(super) fn of(&self, path: &PayloadPath) -> Option<Arc<IndexFile>> {
        self.all().find(|index| index.fields.contains(path))
    }

    fn all(&self) -> impl Iterator<Item = Arc<IndexFile>> {
        [&self.stored, &self.temporary].into_iter().filter_map(ArcSwapOption::load_full)
    }
}

/// Writes the index of `payloads`, unless there are no `fields`.
pub(crate) fn build_index(
    output: &mut Output,
    payloads: &Payloads,
    fields: &[PayloadPath],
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
    pub fields: &'a [PayloadPath],
}

impl Points for StoredPoints<'_> {
    fn is_indexed(&self, field: &FieldCondition) -> bool {
        keys::can_answer(&field.test) && self.fields.contains(&field.path)
    }

    fn look_up(&self, field: &FieldCondition) -> Result<RoaringBitmap> {
        let (store, ranges) = (&self.generation.payloads, keys::ranges(&field.test));
        let mut slots = SlotSet::new();
        for source in store.sources() {
            let payloads = &source.payloads;
            let index =
                payloads.indexes.of(&field.path).or_else(|| self.build(payloads, &field.path));
            let rows = match index.and_then(|index| index.rows(&field.path, &ranges)) {
                Some(Ok(rows)) => Arc::new(rows),
                Some(Err(error)) => {
                    tracing::warn!(%error, "a payload index cannot be read, and will be built again");
                    payloads.indexes.set_stored(None);
                    self.scan(payloads, &[field])?.swap_remove(0)
                }
                None => self.scan(payloads, &[field])?.swap_remove(0),
            };
            slots |= store.slots_of(source, &rows);
        }
        Ok(slots.into_numbers())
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
        let mut cursor = store.cursor();
        for source in store.sources() {
            let (own, payloads) = (store.among(source, &candidates), &source.payloads);
            let scanned = match own.len() * SCANNED_PER_READ < payloads.file.records().into() {
                true => self.scanned(payloads, fields),
                false => Some(self.scan(payloads, fields)?),
            };
            match scanned {
                Some(scanned) => (found.iter_mut().zip(scanned))
                    .for_each(|(found, rows)| *found |= store.slots_of(source, &rows)),
                None => own.iter().try_for_each(|slot @ Slot(number)| {
                    cursor.get(slot).map(|payload| matcher.test(number, payload.as_deref()))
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
    /// Makes a temporary index, which costs about as much as one scan. That serves a partition
    /// that may store none, and one whose upkeep has not come to it yet.
    fn build(&self, payloads: &Payloads, path: &PayloadPath) -> Option<Arc<IndexFile>> {
        let _reading = self.filters.reading.lock();
        payloads.indexes.of(path).or_else(|| {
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
