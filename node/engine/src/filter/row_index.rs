//! The payload index of the buffer: the same keys as in a file, in a tree in memory.

use std::collections::{BTreeMap, HashMap};

use dvs_shared::{FieldCondition, PayloadKeys, Result};
use roaring::RoaringBitmap;

use super::field::{self, Found, IndexedField, Postings};
use super::keys::KeyRange;
use crate::slot::bitmap_of;

#[derive(Default)]
pub(crate) struct RowIndex(HashMap<IndexedField, Field>);

#[derive(Default)]
struct Field {
    /// The rows before this one are indexed.
    rows: u32,
    postings: BTreeMap<Box<[u8]>, Vec<u32>>,
}

impl RowIndex {
    pub fn fields(&self) -> usize {
        self.0.len()
    }

    /// The rows that are indexed under `field`, if any.
    pub fn rows(&self, field: &IndexedField) -> Option<u32> {
        self.0.get(field).map(|field| field.rows)
    }

    /// Indexes `wanted` up to row `end`. It parses each payload once.
    pub fn extend<'a>(
        &mut self,
        wanted: &[&IndexedField],
        end: u32,
        payload_of: impl Fn(u32) -> Option<&'a [u8]>,
    ) {
        wanted.iter().for_each(|&name| _ = self.0.entry(name.clone()).or_default());
        let mut fields: Vec<_> =
            self.0.iter_mut().filter(|(name, _)| wanted.contains(name)).collect();
        let keys = PayloadKeys::of(wanted.iter().map(|name| &name.path));
        for row in fields.iter().map(|(_, field)| field.rows).min().unwrap_or(end)..end {
            let payload = keys.parse(payload_of(row));
            for (name, field) in fields.iter_mut().filter(|(_, field)| field.rows == row) {
                name.for_each_key(&payload, |key| match field.postings.get_mut(key) {
                    Some(rows) if rows.last() == Some(&row) => {}
                    Some(rows) => rows.push(row),
                    None => _ = field.postings.insert(key.into(), vec![row]),
                });
                field.rows += 1;
            }
        }
    }

    /// What it knows of `condition`, for the indexed rows.
    pub fn look_up(&self, condition: &FieldCondition) -> Result<Found> {
        match IndexedField::answering(condition).and_then(|name| self.0.get(&name)) {
            Some(mut indexed) => field::look_up(&mut indexed, &condition.test),
            None => Ok(Found::default()),
        }
    }
}

impl Postings for &Field {
    fn rows(
        &mut self,
        ranges: &[KeyRange],
        accept: &dyn Fn(&[u8]) -> bool,
    ) -> Result<RoaringBitmap> {
        let mut found = Vec::new();
        for range in ranges {
            let postings =
                self.postings.range(Box::from(&range.start[..])..Box::from(&range.end[..]));
            postings.filter(|(key, _)| accept(key)).for_each(|(_, rows)| found.extend(rows));
        }
        Ok(bitmap_of(found))
    }
}
