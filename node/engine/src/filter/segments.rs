//! Answers tests of payload fields for one segment: from an index, or by reading every payload.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use dvs_shared::{FieldCondition, PayloadKeys, PayloadPath, Result};
use parking_lot::Mutex;
use roaring::RoaringBitmap;

use super::cache::Cache;
use super::field_index::{FieldIndex, FieldIndexBuilder};
use crate::generation::Segment;
use crate::io::FileId;

#[derive(Default)]
struct Indexes {
    fields: Vec<PayloadPath>,
    built: HashMap<(FileId, PayloadPath), (Weak<Segment>, Arc<FieldIndex>)>,
}

pub(super) struct SegmentFilters {
    indexes: Mutex<Indexes>,
    scans: Mutex<Cache<(FileId, FieldCondition), Arc<RoaringBitmap>>>,
    /// Held while payloads are read, so that queries that arrive together read them once.
    reading: Mutex<()>,
}

impl SegmentFilters {
    pub fn new(cache_bytes: usize) -> Self {
        let scans = Mutex::new(Cache::new(cache_bytes));
        Self { indexes: Mutex::default(), scans, reading: Mutex::default() }
    }

    pub fn set_fields(&self, fields: Vec<PayloadPath>) {
        let mut indexes = self.indexes.lock();
        indexes.built.retain(|(_, field), _| fields.contains(field));
        indexes.fields = fields;
    }

    pub fn size_bytes(&self) -> usize {
        let mut indexes = self.indexes.lock();
        indexes.built.retain(|_, (segment, _)| segment.strong_count() > 0);
        let indexed: usize = indexes.built.values().map(|(_, index)| index.size_bytes()).sum();
        indexed + self.scans.lock().size_bytes()
    }

    pub fn is_indexed(&self, field: &FieldCondition) -> bool {
        FieldIndex::can_answer(&field.test) && self.indexes.lock().fields.contains(&field.path)
    }

    /// The segment's index of `field`, which is built if need be.
    pub fn index(&self, segment: &Arc<Segment>, field: &PayloadPath) -> Result<Arc<FieldIndex>> {
        let key = (segment.key(), field.clone());
        let built = || self.indexes.lock().built.get(&key).map(|(_, index)| Arc::clone(index));
        if let Some(index) = built() {
            return Ok(index);
        }
        let _reading = self.reading.lock();
        if let Some(index) = built() {
            return Ok(index);
        }
        let (keys, mut builder) = (PayloadKeys::of([field]), FieldIndexBuilder::default());
        segment.for_each_payload(|row, payload| {
            field.any(&keys.parse(Some(payload)), |value| {
                builder.push(row, value);
                false
            });
            Ok(())
        })?;
        let index = Arc::new(builder.finish());
        let mut indexes = self.indexes.lock();
        indexes.built.retain(|_, (segment, _)| segment.strong_count() > 0);
        if indexes.fields.contains(field) {
            indexes.built.insert(key, (Arc::downgrade(segment), Arc::clone(&index)));
        }
        Ok(index)
    }

    /// What [`SegmentFilters::scan`] would answer, if it has done so lately.
    pub fn scanned(
        &self,
        segment: &Segment,
        fields: &[&FieldCondition],
    ) -> Option<Vec<Arc<RoaringBitmap>>> {
        let mut scans = self.scans.lock();
        fields.iter().map(|&field| scans.get(&(segment.key(), field.clone())).cloned()).collect()
    }

    /// For each of `fields`, the rows of the segment for which it holds, from one pass.
    pub fn scan(
        &self,
        segment: &Segment,
        fields: &[&FieldCondition],
    ) -> Result<Vec<Arc<RoaringBitmap>>> {
        if let Some(known) = self.scanned(segment, fields) {
            return Ok(known);
        }
        let _reading = self.reading.lock();
        if let Some(known) = self.scanned(segment, fields) {
            return Ok(known);
        }
        let matcher = PayloadMatcher::new(fields);
        let mut found = vec![RoaringBitmap::new(); fields.len()];
        segment.for_each_payload(|row, payload| {
            matcher.test(payload, |at| _ = found[at].insert(row));
            Ok(())
        })?;
        let found: Vec<_> = found.into_iter().map(Arc::new).collect();
        for (&field, rows) in fields.iter().zip(&found) {
            let size_bytes = rows.serialized_size() + format!("{field:?}").len();
            self.scans.lock().insert((segment.key(), field.clone()), Arc::clone(rows), size_bytes);
        }
        Ok(found)
    }
}

/// Tests payloads, one after the other, against several conditions.
pub(super) struct PayloadMatcher<'a> {
    fields: &'a [&'a FieldCondition],
    keys: PayloadKeys,
}

impl<'a> PayloadMatcher<'a> {
    pub fn new(fields: &'a [&'a FieldCondition]) -> Self {
        let keys = PayloadKeys::of(fields.iter().map(|field| &field.path));
        Self { fields, keys }
    }

    /// Calls `holds` with the index of each condition that holds for `payload`.
    pub fn test(&self, payload: &[u8], holds: impl FnMut(usize)) {
        let payload = self.keys.parse(Some(payload));
        (0..self.fields.len()).filter(|&at| self.fields[at].holds(&payload)).for_each(holds);
    }
}
