//! The points that are not merged yet, in memory.
//!
//! Rows are only ever appended, so a reader needs no lock: it knows how many rows its view has, and
//! which of them were deleted or replaced by then.

mod codes;
mod graph;
mod rows;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use dvs_shared::{Filter, Hit, Point, PointId, SearchParams, Space};
use parking_lot::{Mutex, RwLock};
use roaring::RoaringBitmap;

use crate::distance::Query;
use crate::model::Model;
use crate::top_k::TopK;
use codes::Codes;
use graph::Graph;
use rows::Rows;

/// The RAM that a row takes beyond its vector and payload: itself, its code, its edges, its id.
pub(crate) const ROW_OVERHEAD_BYTES: u64 = 320;

/// Filters whose matching rows are remembered.
const REMEMBERED_FILTERS: usize = 32;

/// What all views of a buffer share.
struct Shared {
    rows: Rows,
    /// The newest row of each id.
    newest: RwLock<BTreeMap<PointId, u32>>,
    /// That of the index beside this buffer. Without one, rows get no codes.
    model: Option<Arc<Model>>,
    codes: Codes,
    graph: Graph,
    /// Least recently used first.
    matches: Mutex<VecDeque<Matches>>,
}

/// The rows that a filter matches, among the first `tested`.
#[derive(Clone)]
struct Matches {
    filter: Filter,
    tested: u32,
    rows: Arc<RoaringBitmap>,
}

/// The buffer at one moment. A clone is cheap, and never changes. Only the newest is written to.
#[derive(Clone)]
pub(crate) struct Buffer {
    shared: Arc<Shared>,
    rows: u32,
    dead: Arc<RoaringBitmap>,
}

impl Buffer {
    pub fn new(space: Space, model: Option<Arc<Model>>) -> Self {
        let shared = Shared {
            rows: Rows::new(space),
            newest: RwLock::default(),
            model,
            codes: Codes::default(),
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
        (0..self.rows)
            .filter(|&row| !self.dead.contains(row))
            .map(|row| self.shared.rows.point(row))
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
            let point = self.shared.rows.point(row);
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

/// The shortest list for a walk, beyond `k`.
const LIST_MARGIN: usize = 24;

/// A walk compares about this many rows for each place in its list.
const ROWS_PER_PLACE: u64 = 20;

/// A scan of codes costs as much as comparing this many rows, for its table...
const TABLE_ROWS: u64 = 128;
/// ...and one more for this many codes.
const CODES_PER_ROW: u64 = 16;

impl Buffer {
    /// Whether searches scan rows that they had better walk.
    pub fn wants_linking(&self) -> bool {
        self.shared.graph.wants_linking(self.shared.model.as_deref(), self.rows)
    }

    /// Links the next few rows, which takes some milliseconds.
    pub fn link_some(&self) {
        self.shared.graph.link_some(&self.shared.rows, self.rows);
    }

    /// The best `k` of `found` and the `allowed` live rows (by default all), best first.
    ///
    /// The oldest rows may be in the graph, and are walked. The next may have codes, and are scanned by
    /// those. The newest are compared one by one.
    pub fn search(
        &self,
        query: &Query,
        params: &SearchParams,
        allowed: Option<&RoaringBitmap>,
        found: &[Hit],
    ) -> Vec<Hit> {
        let k = params.k as usize;
        let live = |row: u32| match allowed {
            Some(allowed) => allowed.contains(row),
            None => row < self.rows && !self.dead.contains(row),
        };
        let offer = |best: &mut TopK, row: u32| {
            let point = self.shared.rows.point(row);
            best.offer(Hit { id: point.id, distance: query.distance(&point.vector) });
        };
        let offer_live = |best: &mut TopK, row: u32| {
            if live(row) {
                offer(best, row);
            }
        };
        let candidates = allowed.map_or(self.points(), RoaringBitmap::len);
        let scan = |best: &mut TopK, mut first: u32| {
            let encoded = u64::from(self.shared.codes.encoded().saturating_sub(first));
            let codes_pay = candidates.min(encoded) > TABLE_ROWS + encoded / CODES_PER_ROW;
            if let Some(model) = self.shared.model.as_ref().filter(|_| codes_pay && !params.exact) {
                first = self.shared.codes.scan(model, query, first, best, offer_live);
            }
            match allowed {
                Some(allowed) => allowed.range(first..).for_each(|row| offer(best, row)),
                None => (first..self.rows).for_each(|row| offer_live(best, row)),
            }
        };

        let linked = self.shared.graph.linked();
        let list = (params.list.unwrap_or(0) as usize).max(k + LIST_MARGIN);
        if !params.exact && candidates.min(linked.into()) > list as u64 * ROWS_PER_PLACE {
            let near = self.shared.graph.walk(&self.shared.rows, query, linked, list);
            let mut best = TopK::new(k, found);
            for near in near.iter().filter(|near| live(near.row)) {
                best.offer(Hit {
                    id: self.shared.rows.point(near.row).id,
                    distance: near.distance,
                });
            }
            scan(&mut best, linked);
            // Dead and filtered rows can crowd the list. Then it says nothing of those beyond it.
            let hits = best.finish();
            if hits
                .get(k - 1)
                .zip(near.last())
                .is_some_and(|(hit, end)| hit.distance < end.distance)
            {
                return hits;
            }
        }
        let mut best = TopK::new(k, found);
        scan(&mut best, 0);
        best.finish()
    }
}
