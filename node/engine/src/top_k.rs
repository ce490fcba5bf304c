//! The best `k` of many hits whose exact distances are known.

use dvs_shared::Hit;

pub(crate) struct TopK {
    k: usize,
    hits: Vec<Hit>,
    bound: f32,
}

impl TopK {
    /// Starts from `found`, which is sorted. `k` is at least 1.
    pub fn new(k: usize, found: &[Hit]) -> Self {
        let bound = found.get(k - 1).map_or(f32::INFINITY, |hit| hit.distance);
        Self { k, hits: found.to_vec(), bound }
    }

    /// `k` hits are known to be at least this near.
    pub fn bound(&self) -> f32 {
        self.bound
    }

    #[inline]
    pub fn offer(&mut self, hit: Hit) {
        if hit.distance > self.bound {
            return;
        }
        self.hits.push(hit);
        if self.hits.len() >= 2 * self.k {
            self.bound = self.hits.select_nth_unstable_by(self.k - 1, Hit::order).1.distance;
            self.hits.truncate(self.k);
        }
    }

    /// Best first.
    pub fn finish(mut self) -> Vec<Hit> {
        self.hits.sort_unstable_by(Hit::order);
        self.hits.truncate(self.k);
        self.hits
    }
}
