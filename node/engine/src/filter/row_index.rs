//! The payload index of the buffer: the same keys as in a file, in a tree in memory.

use std::collections::{BTreeMap, HashMap};

use dvs_shared::{FieldCondition, PayloadKeys, PayloadPath};
use roaring::RoaringBitmap;

use super::keys;
use crate::slot::bitmap_of;

#[derive(Default)]
pub(crate) struct RowIndex(HashMap<PayloadPath, Field>);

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

    /// The rows that are indexed under `path`, if any.
    pub fn rows(&self, path: &PayloadPath) -> Option<u32> {
        self.0.get(path).map(|field| field.rows)
    }

    /// Indexes `paths` up to row `end`. It parses each payload once.
    pub fn extend<'a>(
        &mut self,
        paths: &[&PayloadPath],
        end: u32,
        payload_of: impl Fn(u32) -> Option<&'a [u8]>,
    ) {
        paths.iter().for_each(|&path| _ = self.0.entry(path.clone()).or_default());
        let mut fields: Vec<_> =
            self.0.iter_mut().filter(|(path, _)| paths.contains(path)).collect();
        let wanted = PayloadKeys::of(paths.iter().copied());
        for row in fields.iter().map(|(_, field)| field.rows).min().unwrap_or(end)..end {
            let payload = wanted.parse(payload_of(row));
            for (path, field) in fields.iter_mut().filter(|(_, field)| field.rows == row) {
                keys::for_each_key(path, &payload, |key| match field.postings.get_mut(key) {
                    Some(rows) => rows.push(row),
                    None => _ = field.postings.insert(key.into(), vec![row]),
                });
                field.rows += 1;
            }
        }
    }

    /// The indexed rows for which `condition` holds.
    pub fn look_up(&self, condition: &FieldCondition) -> RoaringBitmap {
        let (Some(field), mut found) = (self.0.get(&condition.path), Vec::new()) else {
            return RoaringBitmap::new();
        };
        for range in keys::ranges(&condition.test) {
            let postings = field.postings.range(Box::from(range.start)..Box::from(range.end));
            postings.for_each(|(_, rows)| found.extend(rows));
        }
        bitmap_of(found)
    }
}
