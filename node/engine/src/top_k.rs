//! The best `k` of many hits or slots whose exact distances or scores are known.

use dvs_shared::Hit;

use crate::slot::{Slot, SlotSet};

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

/// The slots with the highest scores. Ties go by id, which takes a read, so all are kept that tie
/// with the `k`-th.
pub(crate) struct TopSlots {
    k: usize,
    /// Those above `least`.
    better: Vec<(Slot, f32)>,
    least: f32,
    tied: SlotSet,
}

impl TopSlots {
    pub fn new(k: usize) -> Self {
        Self { k, better: Vec::new(), least: f32::NEG_INFINITY, tied: SlotSet::new() }
    }

    /// No lower score is among the best.
    pub fn least(&mut self) -> f32 {
        if self.better.len() >= self.k {
            let kth = self.better.select_nth_unstable_by(self.k - 1, |a, b| b.1.total_cmp(&a.1));
            self.least = kth.1.1;
            self.tied = self.better.iter().filter(|it| it.1 == self.least).map(|it| it.0).collect();
            self.better.retain(|it| it.1 > self.least);
        }
        self.least
    }

    #[inline]
    pub fn offer(&mut self, slot: Slot, score: f32) {
        if score > self.least {
            self.better.push((slot, score));
            if self.better.len() >= 2 * self.k {
                self.least();
            }
        } else if score == self.least {
            self.tied.insert(slot);
        }
    }

    /// Fewer than `k` slots in their order, and then the next score with all the slots that have it.
    pub fn finish(mut self) -> (Vec<(Slot, f32)>, (f32, SlotSet)) {
        let least = self.least();
        self.better.sort_unstable_by_key(|it| it.0);
        (self.better, (least, self.tied))
    }
}
