//! Finds the buffer's rows that match a filter, without parsing each payload for each filter.

use std::sync::Arc;

use dvs_shared::{FieldCondition, Filter, PointId, Result, Slice};
use itertools::Itertools;
use roaring::RoaringBitmap;

use super::Buffer;
use crate::filter::{self, Found, IndexedField, PayloadMatcher, Points, is_exact};

/// Filters whose matching rows are remembered.
const REMEMBERED_FILTERS: usize = 32;

/// A field that a filter names is indexed too, until the buffer has indexes of this many.
const MAX_INDEXED_FIELDS: usize = 8;

/// So few payloads are parsed sooner than an index is asked.
const FEW_ROWS: u32 = 64;

/// The rows that a filter matches, among the first `tested`.
#[derive(Clone)]
pub(super) struct Remembered {
    filter: Filter,
    tested: u32,
    rows: Arc<RoaringBitmap>,
}

impl Buffer {
    /// Brings the indexes of these fields up to date.
    pub fn index(&self, fields: &[&IndexedField]) {
        if !fields.iter().all(|field| self.has_index(field)) {
            let payload_of = |row| self.shared.rows.point(row).payload.as_deref();
            self.shared.index.write().extend(fields, self.rows, payload_of);
        }
    }

    fn has_index(&self, field: &IndexedField) -> bool {
        self.shared.index.read().rows(field).unwrap_or(0) >= self.rows
    }

    fn remembered(&self, filter: &Filter) -> Option<Remembered> {
        self.shared.remembered.lock().iter().find(|known| known.filter == *filter).cloned()
    }

    /// Whether [`Buffer::matching`] parses few payloads.
    pub fn is_quick(&self, filter: &Filter) -> bool {
        let tested = self.remembered(filter).map_or(0, |known| known.tested);
        self.rows <= tested + FEW_ROWS
            || filter.condition().fields().into_iter().all(|it| self.is_answered(it))
    }

    /// The live rows that match. A filter that was used lately tests only the rows added since.
    pub fn matching(&self, filter: &Filter) -> Result<RoaringBitmap> {
        if self.rows == 0 {
            return Ok(RoaringBitmap::new());
        }
        let new = || Remembered { filter: filter.clone(), tested: 0, rows: Arc::default() };
        let mut known = self.remembered(filter).unwrap_or_else(new);
        if known.tested < self.rows {
            *Arc::make_mut(&mut known.rows) |= self.matching_from(known.tested, filter)?;
            known.tested = self.rows;
        }
        let mut live = &*known.rows - &*self.dead;
        live.remove_range(self.rows..);

        let mut remembered = self.shared.remembered.lock();
        remembered.retain(|known| known.filter != *filter);
        if remembered.len() == REMEMBERED_FILTERS {
            remembered.pop_front();
        }
        remembered.push_back(known);
        Ok(live)
    }

    fn matching_from(&self, first: u32, filter: &Filter) -> Result<RoaringBitmap> {
        if self.rows - first <= FEW_ROWS {
            let matches = |&row: &u32| filter.matches_row(self.point(row), self.split(row).1);
            return Ok((first..self.rows).filter(matches).collect());
        }
        let needed = filter.condition().fields().into_iter().filter_map(IndexedField::answering);
        let (index, mut rows) = (self.shared.index.read(), RoaringBitmap::new());
        let (mut fields, new): (Vec<_>, Vec<_>) =
            needed.unique().partition(|field| index.rows(field).is_some());
        fields.extend(new.into_iter().take(MAX_INDEXED_FIELDS.saturating_sub(index.fields())));
        drop(index);
        self.index(&Vec::from_iter(&fields));
        rows.insert_range(first..self.rows);
        // Another thread may index more meanwhile, and an evaluation must see one state.
        filter::matching(&IndexedRows { buffer: self, fields }, filter.condition(), rows)
    }

    /// Whether an index answers it without any payload.
    fn is_answered(&self, field: &FieldCondition) -> bool {
        is_exact(&field.test)
            && IndexedField::answering(field).is_some_and(|it| self.has_index(&it))
    }
}

struct IndexedRows<'a> {
    buffer: &'a Buffer,
    fields: Vec<IndexedField>,
}

impl Points for IndexedRows<'_> {
    fn is_indexed(&self, field: &FieldCondition) -> bool {
        IndexedField::answering(field).is_some_and(|needed| self.fields.contains(&needed))
    }

    fn look_up(&self, field: &FieldCondition) -> Result<Found> {
        self.buffer.shared.index.read().look_up(field)
    }

    fn confirm(&self, field: &FieldCondition, candidates: RoaringBitmap) -> Result<RoaringBitmap> {
        Ok(self.read_payloads(&[field], &candidates)?.swap_remove(0))
    }

    fn in_slice(&self, slice: Slice, candidates: &RoaringBitmap) -> Result<RoaringBitmap> {
        let rows = &self.buffer.shared.rows;
        Ok(candidates.iter().filter(|&row| slice.contains(rows.point(row).id)).collect())
    }

    fn with_extra(&self, position: u8) -> RoaringBitmap {
        self.buffer.having(position)
    }

    /// The answer is remembered for all views, so it has the rows that were replaced too.
    fn with_ids(&self, ids: &[PointId]) -> Result<RoaringBitmap> {
        let (newest, rows) = (self.buffer.shared.newest.read(), &self.buffer.shared.rows);
        let all = |id| std::iter::successors(newest.get(id).copied(), |&row| rows.previous(row));
        Ok(ids.iter().flat_map(all).collect())
    }

    fn read_payloads(
        &self,
        fields: &[&FieldCondition],
        candidates: &RoaringBitmap,
    ) -> Result<Vec<RoaringBitmap>> {
        let (mut matcher, rows) = (PayloadMatcher::new(fields), &self.buffer.shared.rows);
        candidates.iter().for_each(|row| matcher.test(row, rows.point(row).payload.as_deref()));
        Ok(matcher.found)
    }
}
