//! The points that are not merged yet, in memory.
//!
//! Rows are only ever appended, so a reader needs no lock: it knows how many rows its view has, and
//! which of them were deleted or replaced by then.

mod codes;
mod graph;
mod search;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use dvs_shared::{Filter, Point, PointId, Space};
use parking_lot::{Mutex, RwLock};
use roaring::RoaringBitmap;

use crate::model::Model;
use codes::Block;
use graph::Graph;

/// The RAM that a row takes beyond its vector and payload: itself, its code, its edges, its id.
pub(crate) const ROW_OVERHEAD_BYTES: u64 = 320;

/// Filters whose matching rows are remembered.
const REMEMBERED_FILTERS: usize = 32;

/// What all views of a buffer share.
struct Rows {
    space: Space,
    rows: boxcar::Vec<Row>,
    /// The newest row of each id.
    newest: RwLock<BTreeMap<PointId, u32>>,
    /// That of the index beside this buffer. Without one, rows get no codes.
    model: Option<Arc<Model>>,
    codes: boxcar::Vec<Block>,
    graph: Graph,
    /// Least recently used first.
    matches: Mutex<VecDeque<Matches>>,
}

struct Row {
    point: Point,
    /// The row that held this id before.
    previous: Option<u32>,
}

/// The rows that a filter matches, among the first `tested`.
#[derive(Clone)]
struct Matches {
    filter: Filter,
    tested: u32,
    rows: Arc<RoaringBitmap>,
}

impl Rows {
    fn point(&self, row: u32) -> &Point {
        &self.rows[row as usize].point
    }
}

/// The buffer at one moment. A clone is cheap, and never changes. Only the newest is written to.
#[derive(Clone)]
pub(crate) struct Buffer {
    shared: Arc<Rows>,
    rows: u32,
    dead: Arc<RoaringBitmap>,
}

impl Buffer {
    pub fn new(space: Space, model: Option<Arc<Model>>) -> Self {
        let shared = Rows {
            space,
            rows: boxcar::Vec::new(),
            newest: RwLock::default(),
            model,
            codes: boxcar::Vec::new(),
            graph: Graph::default(),
            matches: Mutex::default(),
        };
        Self { shared: Arc::new(shared), rows: 0, dead: Arc::default() }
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
            self.shared.rows.push(Row { point, previous });
            self.rows += 1;
            if let Some(row) = previous {
                Arc::make_mut(&mut self.dead).insert(row);
            }
        }
        drop(newest);
        while self.encode_block() {}
    }

    pub fn delete(&mut self, ids: &[PointId]) {
        let newest = self.shared.newest.read();
        for &row in ids.iter().filter_map(|id| newest.get(id)) {
            Arc::make_mut(&mut self.dead).insert(row);
        }
    }

    pub fn get(&self, id: PointId) -> Option<&Point> {
        let newest = *self.shared.newest.read().get(&id)?;
        self.live_row(newest).map(|row| self.shared.point(row))
    }

    /// The row that stands, in this view, for the id whose newest row is `row`.
    fn live_row(&self, mut row: u32) -> Option<u32> {
        while row >= self.rows {
            row = self.shared.rows[row as usize].previous?;
        }
        (!self.dead.contains(row)).then_some(row)
    }

    /// The live points, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Point> {
        (0..self.rows).filter(|&row| !self.dead.contains(row)).map(|row| self.shared.point(row))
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
            .map(|row| self.shared.point(row))
            .collect()
    }

    /// The live rows that match. A filter that was used lately tests only the rows added since.
    pub fn matching(&self, filter: &Filter) -> RoaringBitmap {
        let same = |known: &Matches| known.filter.as_json() == filter.as_json();
        let known = self.shared.matches.lock().iter().find(|known| same(known)).cloned();
        let mut matches = known.unwrap_or_else(|| Matches {
            filter: filter.clone(),
            tested: 0,
            rows: Arc::default(),
        });
        for row in matches.tested..self.rows {
            let point = self.shared.point(row);
            if filter.matches(point.id, point.payload.as_deref()) {
                Arc::make_mut(&mut matches.rows).insert(row);
            }
        }
        matches.tested = matches.tested.max(self.rows);
        let mut live = &*matches.rows - &*self.dead;
        live.remove_range(self.rows..);

        let mut remembered = self.shared.matches.lock();
        remembered.retain(|known| !same(known));
        if remembered.len() == REMEMBERED_FILTERS {
            remembered.pop_front();
        }
        remembered.push_back(matches);
        live
    }
}
