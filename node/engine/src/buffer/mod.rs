//! The points that are not flushed yet, in memory.
//!
//! Rows are only ever appended, so a reader needs no lock: it knows how many rows its view has, and
//! which of them were deleted or replaced by then.

mod codes;
mod edits;
mod extras;
mod filter;
mod rows;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use dvs_shared::{Hit, Point, PointId, SearchParams};
use parking_lot::{Mutex, RwLock};
use roaring::RoaringBitmap;

use crate::distance::Query;
use crate::filter::RowIndex;
use crate::model::Model;
use crate::top_k::TopK;
use codes::Codes;
pub(crate) use edits::Edits;
use extras::ExtrasIndex;
use filter::Remembered;
use rows::Rows;

/// The RAM that a row takes beyond its vector and payload: itself, its code, its id, its indexed values.
pub(crate) const ROW_OVERHEAD_BYTES: u64 = 320;

/// What all views of a buffer share.
struct Shared {
    rows: Rows,
    /// What a row has beyond so many bytes are its extras.
    vector_bytes: usize,
    extras: RwLock<ExtrasIndex>,
    /// The newest row of each id.
    newest: RwLock<BTreeMap<PointId, u32>>,
    /// That of the index beside this buffer. Without one, rows get no codes.
    model: Option<Arc<Model>>,
    codes: Codes,
    index: RwLock<RowIndex>,
    /// Least recently used first.
    remembered: Mutex<VecDeque<Remembered>>,
}

/// The buffer at one moment. A clone is cheap, and never changes. Only the newest is written to.
#[derive(Clone)]
pub(crate) struct Buffer {
    shared: Arc<Shared>,
    rows: u32,
    dead: Arc<RoaringBitmap>,
}

impl Buffer {
    pub fn new(vector_bytes: usize, model: Option<Arc<Model>>) -> Self {
        let shared = Shared {
            rows: Rows::default(),
            vector_bytes,
            extras: RwLock::default(),
            newest: RwLock::default(),
            model,
            codes: Codes::default(),
            index: RwLock::default(),
            remembered: Mutex::default(),
        };
        Self { shared: Arc::new(shared), rows: 0, dead: Arc::default() }
    }

    /// Points that were written, those that are gone again included.
    pub fn rows(&self) -> u64 {
        self.rows.into()
    }

    /// Live points.
    pub fn points(&self) -> u64 {
        u64::from(self.rows) - self.dead.len()
    }

    pub fn upsert(&mut self, points: Vec<Point>) {
        assert_eq!(self.rows as usize, self.shared.rows.count(), "an old view was written to");
        let mut newest = self.shared.newest.write();
        for point in points {
            let previous = newest.insert(point.id, self.rows);
            self.shared.rows.push(point, previous);
            self.rows += 1;
            if let Some(row) = previous {
                Arc::make_mut(&mut self.dead).insert(row);
            }
        }
        drop(newest);
        if let Some(model) = &self.shared.model {
            while self.shared.codes.encode_block(model, &self.shared.rows) {}
        }
    }

    /// As [`Buffer::upsert`], but a point with an empty vector deletes its id.
    pub fn replace(&mut self, points: Vec<Point>) {
        let mut stored = Vec::with_capacity(points.len());
        for point in points {
            if point.vector.is_empty() {
                self.upsert(std::mem::take(&mut stored));
                self.delete(&[point.id]);
            } else {
                stored.push(point);
            }
        }
        self.upsert(stored);
    }

    pub fn delete(&mut self, ids: &[PointId]) {
        let newest = self.shared.newest.read();
        for &row in ids.iter().filter_map(|id| newest.get(id)) {
            Arc::make_mut(&mut self.dead).insert(row);
        }
    }

    pub fn get(&self, id: PointId) -> Option<&Point> {
        let newest = *self.shared.newest.read().get(&id)?;
        self.live_row(newest).map(|row| self.shared.rows.point(row))
    }

    /// The row that stands, in this view, for the id whose newest row is `row`.
    fn live_row(&self, mut row: u32) -> Option<u32> {
        while row >= self.rows {
            row = self.shared.rows.previous(row)?;
        }
        (!self.dead.contains(row)).then_some(row)
    }

    /// The live points, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Point> {
        self.live_rows().map(|row| self.shared.rows.point(row))
    }

    pub fn point(&self, row: u32) -> &Point {
        self.shared.rows.point(row)
    }

    /// The numbers of the live rows.
    pub fn live(&self) -> RoaringBitmap {
        let mut rows = RoaringBitmap::new();
        rows.insert_range(0..self.rows);
        rows - &*self.dead
    }

    fn live_rows(&self) -> impl Iterator<Item = u32> {
        (0..self.rows).filter(|&row| !self.dead.contains(row))
    }

    /// Up to `limit` live points in id order from `first`, among the `allowed` rows.
    pub fn ascending(
        &self,
        first: Option<PointId>,
        allowed: Option<&RoaringBitmap>,
        limit: usize,
    ) -> Vec<&Point> {
        let newest = self.shared.newest.read();
        let rows = newest.range(first.unwrap_or(PointId::Number(0))..);
        rows.filter_map(|(_, &row)| self.live_row(row))
            .filter(|&row| allowed.is_none_or(|allowed| allowed.contains(row)))
            .take(limit)
            .map(|row| self.shared.rows.point(row))
            .collect()
    }
}

/// A scan of codes costs as much as comparing this many rows, for its table...
const TABLE_ROWS: u64 = 128;
/// ...and one more for this many codes.
const CODES_PER_ROW: u64 = 16;

impl Buffer {
    /// The best `k` of `found` and the `allowed` live rows (by default all), best first.
    ///
    /// The older rows may have codes, and are scanned by those. The newest are compared one by one.
    pub fn search(
        &self,
        query: &Query,
        params: &SearchParams,
        allowed: Option<&RoaringBitmap>,
        found: &[Hit],
    ) -> Vec<Hit> {
        let live = |row: u32| match allowed {
            Some(allowed) => allowed.contains(row),
            None => row < self.rows && !self.dead.contains(row),
        };
        let hit_of = |row: u32| {
            live(row).then(|| Hit {
                id: self.point(row).id,
                distance: query.distance(self.split(row).0),
            })
        };
        let candidates = allowed.map_or(self.points(), RoaringBitmap::len);
        let (mut best, mut first) = (TopK::new(params.k as usize, found), 0);
        let encoded = u64::from(self.shared.codes.encoded());
        let codes_pay = candidates.min(encoded) > TABLE_ROWS + encoded / CODES_PER_ROW;
        if let Some(model) = self.shared.model.as_ref().filter(|_| codes_pay && !params.exact) {
            first = self.shared.codes.scan(model, (query, params), &mut best, hit_of);
        }
        match allowed {
            Some(allowed) => {
                allowed.range(first..).filter_map(hit_of).for_each(|hit| best.offer(hit))
            }
            None => (first..self.rows).filter_map(hit_of).for_each(|hit| best.offer(hit)),
        }
        best.finish()
    }
}
