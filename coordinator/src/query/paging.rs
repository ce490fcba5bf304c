//! Finds a later page of a query, so that its pages neither repeat nor skip a point.
//!
//! A deeper search finds points that a shallower one missed, and picks others among equals. So the
//! tail of one search for `offset + limit` points does not continue the pages before it. Instead,
//! all pages are cut from one ranking that is made in tiers. Each tier is a search of a depth that
//! does not depend on the page, and adds its best new hits until the ranking is that deep.
//!
//! The first tier is the first page's own search, so a query that is never paged pays nothing.
//! Nothing is kept between requests, and any coordinator can serve any page.

use std::collections::HashSet;

use dvs_shared::{Hit, MAX_K};

/// The depths of the later tiers. Together, the tiers cost a third more than the last alone.
const DEPTHS: [usize; 5] = [40, 160, 640, 2560, MAX_K as usize];

/// The ranking behind one page.
pub(super) struct Tiers {
    offset: usize,
    limit: usize,
    /// Of the last tier, or 0.
    depth: usize,
    hits: Vec<Hit>,
}

impl Tiers {
    pub fn new(offset: usize, limit: usize) -> Self {
        Self { offset, limit, depth: 0, hits: Vec::new() }
    }

    /// Starts the next tier and gives its depth, unless the page is covered.
    pub fn next_tier(&mut self) -> Option<usize> {
        self.depth = match self.depth {
            // The first page is what is left after stepping back a page at a time.
            0 => (self.offset + self.limit - 1) % self.limit + 1,
            depth if depth >= self.offset + self.limit => return None,
            depth => DEPTHS.into_iter().find(|&next| next >= (2 * depth).min(MAX_K as usize))?,
        };
        Some(self.depth)
    }

    /// Takes the tier's hits, best first. Those that do not fit come again in the next tier.
    pub fn extend(&mut self, hits: impl Iterator<Item = Hit>) {
        let ranked: HashSet<_> = self.hits.iter().map(|hit| hit.id).collect();
        let room = self.depth - self.hits.len();
        self.hits.extend(hits.filter(|hit| !ranked.contains(&hit.id)).take(room));
    }

    /// Best first, although it may span two tiers.
    pub fn page(self) -> Vec<Hit> {
        let mut page: Vec<_> = self.hits.into_iter().skip(self.offset).take(self.limit).collect();
        page.sort_unstable_by(Hit::order);
        page
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    /// Misses a fifth of the points, and other ones at each depth. Points come in tied threes.
    fn search(points: u64, depth: usize) -> Vec<Hit> {
        let mut random = StdRng::seed_from_u64(depth as u64);
        let mut ids: Vec<_> = (0..points).collect();
        ids.sort_by_cached_key(|_| random.random_bool(0.2));
        ids.truncate(depth);
        ids.sort_unstable();
        ids.into_iter().map(|id| Hit { id: id.into(), distance: (id / 3) as f32 }).collect()
    }

    fn page(points: u64, offset: usize, limit: usize) -> Vec<Hit> {
        let mut ranking = Tiers::new(offset, limit);
        while let Some(depth) = ranking.next_tier() {
            ranking.extend(search(points, depth).into_iter());
        }
        ranking.page()
    }

    #[test]
    fn the_pages_hold_every_point_once_and_the_first_is_a_plain_search() {
        for (points, first, limit) in
            [(90, 1, 1), (200, 7, 7), (200, 3, 10), (700, 40, 40), (10_000, 2500, 2500)]
        {
            let mut all = search(points, first);
            assert_eq!(page(points, 0, first), all);
            for offset in (first..points as usize).step_by(limit) {
                let page = page(points, offset, limit);
                assert!(page.is_sorted_by(|a, b| a.order(b).is_lt()));
                all.extend(page);
            }
            all.sort_unstable_by(Hit::order);
            assert!(all == search(points, points as usize), "{first}, then {limit} a page");
        }
    }

    #[test]
    fn a_page_is_empty_beyond_the_last_point_and_no_tier_is_deeper_than_the_limit() {
        assert_eq!([page(25, 20, 10).len(), page(25, 30, 10).len()], [5, 0]);
        let depths = |offset, limit| {
            let mut ranking = Tiers::new(offset, limit);
            std::iter::from_fn(|| ranking.next_tier()).collect::<Vec<_>>()
        };
        assert_eq!(depths(40, 10), [10, 40, 160]);
        assert_eq!(depths(4000, 6000), [4000, 10_000]);
        assert_eq!(depths(9999, 1), [1, 40, 160, 640, 2560, 10_000]);
    }
}
