//! Adds the buffer's nearest points to those that the index found.
//!
//! The oldest rows may be in the graph, and are walked. The next may have codes, and are scanned by
//! those. The newest are compared one by one.

use dvs_shared::{Hit, SearchParams};
use roaring::RoaringBitmap;

use super::Buffer;
use crate::best::Best;
use crate::distance::Query;

/// The shortest list for a walk, beyond `k`.
const LIST_MARGIN: usize = 24;

/// A walk compares about this many rows for each place in its list.
const ROWS_PER_PLACE: u64 = 20;

/// A scan of codes costs as much as comparing this many rows, for its table...
const TABLE_ROWS: u64 = 128;
/// ...and one more for this many codes.
const CODES_PER_ROW: u64 = 16;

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
        let offer = |best: &mut Best, row: u32| {
            let point = self.shared.point(row);
            best.offer(Hit { id: point.id, distance: query.distance(&point.vector) });
        };
        let offer_live = |best: &mut Best, row: u32| {
            if live(row) {
                offer(best, row);
            }
        };
        let candidates = allowed.map_or(self.points(), RoaringBitmap::len);
        let scan = |best: &mut Best, mut first: u32| {
            let encoded = u64::from(self.encoded().saturating_sub(first));
            let codes_pay = candidates.min(encoded) > TABLE_ROWS + encoded / CODES_PER_ROW;
            if let Some(model) = self.shared.model.as_ref().filter(|_| codes_pay && !params.exact) {
                first = self.scan_codes(model, query, first, best, offer_live);
            }
            match allowed {
                Some(allowed) => allowed.range(first..).for_each(|row| offer(best, row)),
                None => (first..self.rows).for_each(|row| offer_live(best, row)),
            }
        };

        let linked = self.shared.linked();
        let list = (params.list.unwrap_or(0) as usize).max(k + LIST_MARGIN);
        if !params.exact && candidates.min(linked.into()) > list as u64 * ROWS_PER_PLACE {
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
