//! Adds the buffer's nearest points to those that the index found.

use dvs_shared::{Hit, SearchParams};
use roaring::RoaringBitmap;

use super::Buffer;
use crate::distance::Query;

/// The shortest list for a walk, beyond `k`.
const LIST_MARGIN: usize = 24;

/// A walk compares about this many rows for each place in its list.
const ROWS_PER_PLACE: u64 = 20;

impl Buffer {
    /// The best `k` of `found` and the `allowed` live rows (by default all), best first.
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
        let scan = |best: &mut Best, first: u32| {
            let offer = |row: u32| {
                let point = self.shared.point(row);
                best.offer(Hit { id: point.id, distance: query.distance(&point.vector) });
            };
            match allowed {
                Some(allowed) => allowed.range(first..).for_each(offer),
                None => (first..self.rows).filter(|&row| live(row)).for_each(offer),
            }
        };

        let linked = self.shared.linked();
        let list = (params.list.unwrap_or(0) as usize).max(k + LIST_MARGIN);
        let candidates = allowed.map_or(self.points(), RoaringBitmap::len).min(linked.into());
        if !params.exact && candidates > list as u64 * ROWS_PER_PLACE {
            let near = self.shared.walk(query, linked, list);
            let mut best = Best::new(k, found);
            for near in near.iter().filter(|near| live(near.row)) {
                best.offer(Hit { id: self.shared.point(near.row).id, distance: near.distance });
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
        let mut best = Best::new(k, found);
        scan(&mut best, 0);
        best.finish()
    }
}

/// The best `k` hits offered.
struct Best {
    k: usize,
    hits: Vec<Hit>,
    /// `k` hits are known to be at least this near.
    bound: f32,
}

impl Best {
    /// `found` is sorted.
    fn new(k: usize, found: &[Hit]) -> Self {
        let bound = found.get(k - 1).map_or(f32::INFINITY, |hit| hit.distance);
        Self { k, hits: found.to_vec(), bound }
    }

    fn offer(&mut self, hit: Hit) {
        if hit.distance > self.bound {
            return;
        }
        self.hits.push(hit);
        if self.hits.len() >= 2 * self.k {
            self.bound = self.hits.select_nth_unstable_by(self.k - 1, Hit::order).1.distance;
            self.hits.truncate(self.k);
        }
    }

    fn finish(mut self) -> Vec<Hit> {
        self.hits.sort_unstable_by(Hit::order);
        self.hits.truncate(self.k);
        self.hits
    }
}
