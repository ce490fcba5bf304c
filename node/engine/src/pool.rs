//! The best candidates so far, by their codes' distances.
//!
//! Nothing records which codes were scored already. Scoring one again costs less than looking it
//! up, and gives the same entry, which merges with the first.

use std::hint::select_unpredictable;

use crate::quantize::{Distances, Table};
use crate::simd::{Isa, Scanner, Sink};
use crate::slot::Slot;

/// A candidate, packed so that entries sort by score and then by label.
///
/// ```text
/// score, 28 bits | label, 32 bits | marks, 4 bits
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry(u64);

/// What has been done about an entry.
#[derive(Clone, Copy)]
pub(crate) enum Mark {
    /// It was met as a neighbour.
    Linked = 0,
    /// It is in a cell that was scanned.
    Scanned = 1,
    /// Its neighbour list was asked for.
    Requested = 2,
    /// Its neighbours were scored.
    Expanded = 4,
}

impl Entry {
    const LAST: Self = Self(u64::MAX);

    #[inline]
    pub fn new(score: f32, label: u32, mark: Mark) -> Self {
        let bits = score.to_bits();
        let ordered = if bits >> 31 == 0 { bits | 1 << 31 } else { !bits };
        Self(u64::from(ordered >> 4) << 36 | u64::from(label) << 4 | mark as u64)
    }

    #[inline]
    pub fn score(self) -> f32 {
        let ordered = (self.0 >> 36 << 4) as u32 | 15;
        f32::from_bits(if ordered >> 31 == 1 { ordered & !(1 << 31) } else { !ordered })
    }

    /// The label, in a pool of points.
    #[inline]
    pub fn slot(self) -> Slot {
        Slot(self.label())
    }

    /// The number of a slot or of a cell, as the scan kernels carry it.
    #[inline]
    pub fn label(self) -> u32 {
        (self.0 >> 4) as u32
    }

    #[inline]
    pub fn is(self, mark: Mark) -> bool {
        self.0 & mark as u64 != 0
    }

    #[inline]
    pub fn mark(&mut self, mark: Mark) {
        self.0 |= mark as u64;
    }

    pub fn relabel(&mut self, label: u32) {
        self.0 ^= u64::from(self.label() ^ label) << 4;
    }

    #[inline]
    fn unmarked(self) -> u64 {
        self.0 >> 4
    }

    #[inline]
    fn score_bits(self) -> u32 {
        (self.0 >> 36) as u32
    }
}

/// Turns a code's distance into a score, where lower is better.
pub(crate) trait Scoring: Copy {
    /// `None` keeps the label out of the pool.
    fn score(self, label: u32, distance: f32) -> Option<f32>;
    /// A distance that no code with a score of at most `score` exceeds.
    fn reach(self, score: f32) -> f32;
}

/// The distance is the score.
#[derive(Clone, Copy)]
pub(crate) struct ByDistance;

impl Scoring for ByDistance {
    #[inline]
    fn score(self, _: u32, distance: f32) -> Option<f32> {
        Some(distance)
    }

    #[inline]
    fn reach(self, score: f32) -> f32 {
        score
    }
}

pub(crate) struct Pool {
    /// The first `settled` are sorted and distinct. The rest are new.
    entries: Vec<Entry>,
    settled: usize,
    capacity: usize,
    /// The worst entry, once the pool is full.
    bound: Entry,
    /// The bound until then.
    ceiling: Entry,
    /// The best entry that was left out for having the score of too many others.
    crowded_out: Entry,
    merged: Vec<Entry>,
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            settled: 0,
            capacity: 1,
            bound: Entry::LAST,
            ceiling: Entry::LAST,
            crowded_out: Entry::LAST,
            merged: Vec::new(),
        }
    }
}

impl Pool {
    pub fn reset(&mut self, capacity: usize) {
        self.entries.clear();
        self.entries.reserve(2 * capacity + 64);
        self.merged.clear();
        self.merged.reserve(2 * capacity + 64);
        (self.settled, self.capacity) = (0, capacity.max(1));
        (self.bound, self.ceiling, self.crowded_out) = (Entry::LAST, Entry::LAST, Entry::LAST);
    }

    /// As [`Pool::reset`], and whatever is worse than `ceiling` stays out.
    pub fn reset_below(&mut self, capacity: usize, ceiling: Option<Entry>) {
        self.reset(capacity);
        self.ceiling = ceiling.unwrap_or(Entry::LAST);
        self.bound = self.ceiling;
    }

    /// Best first.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn entries_mut(&mut self) -> &mut [Entry] {
        &mut self.entries
    }

    pub fn is_full(&self) -> bool {
        self.settled == self.capacity
    }

    /// Whether entries were left out for having the score of too many others.
    pub fn is_crowded(&self) -> bool {
        self.crowded_out != Entry::LAST
    }

    /// Whether the entry of this rank is like those that found no room: it is in the last of so
    /// many `parts`, or has the score of many.
    #[inline]
    pub fn is_marginal(&self, rank: usize, parts: usize) -> bool {
        rank >= self.capacity - self.capacity / parts
            || self.entries[rank].score_bits() == self.crowded_out.score_bits()
    }

    /// Takes in the entries of `other`, each with one more mark.
    pub fn absorb(&mut self, other: &Self, mark: Mark) {
        self.entries.extend(other.entries.iter().map(|entry| Entry(entry.0 | mark as u64)));
        self.crowded_out = self.crowded_out.min(other.crowded_out);
        self.settle();
    }

    /// Scores the codes that `feed` pushes, keeps the best, and tells how many there were. An empty
    /// pool must not be fed a label twice.
    #[inline]
    pub fn scan<'a, S: Scoring>(
        &'a mut self,
        table: &'a Table,
        scoring: S,
        mark: Mark,
        feed: impl FnOnce(&mut Scanner<'a, Collector<'a, S>>),
    ) -> u64 {
        let limit = self.limit(table, scoring);
        let collector = Collector { pool: self, table, scoring, mark, limit };
        let mut scanner = Scanner::new(Isa::best(), table.lookups(), collector);
        feed(&mut scanner);
        scanner.finish()
    }

    /// Runs `fill` on the emptied pool, and again with a finer table while the entries are too close
    /// for eight bits to tell apart. That happens in few dimensions, and in tight clusters.
    pub fn fill_finely(
        &mut self,
        capacity: usize,
        (distances, table): (&Distances, &mut Table),
        scoring: impl Scoring,
        mut fill: impl FnMut(&mut Self, &Table),
    ) {
        const MAX_ATTEMPTS: usize = 4;
        for attempt in 1.. {
            self.reset(capacity);
            fill(self, table);
            let reach = (self.bound != Entry::LAST).then(|| scoring.reach(self.bound.score()));
            if attempt == MAX_ATTEMPTS || !reach.is_some_and(|reach| table.refine(distances, reach))
            {
                return;
            }
        }
    }

    fn limit(&self, table: &Table, scoring: impl Scoring) -> u16 {
        if self.bound != Entry::LAST {
            table.sum_within(scoring.reach(self.bound.score()))
        } else {
            u16::MAX
        }
    }

    /// Copies of one vector may take this many places, and no more.
    fn most_ties(&self) -> usize {
        self.capacity.div_ceil(2)
    }

    /// Drops the worst of a first scan's entries, which needs no sort, and says whether it could.
    fn trim(&mut self) -> bool {
        if self.settled > 0 || self.entries.len() <= self.capacity {
            return false;
        }
        let bound = *self.entries.select_nth_unstable(self.capacity - 1).1;
        if majority_count(&self.entries[..self.capacity]) > self.most_ties() {
            return false;
        }
        self.entries.truncate(self.capacity);
        self.bound = bound;
        true
    }

    fn settle(&mut self) {
        let (old, new) = self.entries.split_at_mut(self.settled);
        if new.is_empty() {
            return;
        }
        new.sort_unstable();
        if !old.is_empty() {
            merge(old, new, &mut self.merged);
            std::mem::swap(&mut self.entries, &mut self.merged);
        }
        let most = self.most_ties();
        let pairs = self.entries.iter().zip(self.entries.get(most..).unwrap_or_default());
        if pairs.fold(false, |any, (first, last)| any | (first.score_bits() == last.score_bits())) {
            self.drop_ties();
        }
        self.entries.truncate(self.capacity);
        self.settled = self.entries.len();
        self.bound = self.entries.get(self.capacity - 1).copied().unwrap_or(self.ceiling);
    }

    #[cold]
    fn drop_ties(&mut self) {
        let (most, mut kept) = (self.most_ties(), 0);
        for at in 0..self.entries.len() {
            let next = self.entries[at];
            if kept == self.capacity {
                break;
            } else if kept >= most && self.entries[kept - most].score_bits() == next.score_bits() {
                self.crowded_out = self.crowded_out.min(next);
            } else {
                self.entries[kept] = next;
                kept += 1;
            }
        }
        self.entries.truncate(kept);
    }
}

/// How many of `entries` share one score, if most do. Otherwise at most half their number.
fn majority_count(entries: &[Entry]) -> usize {
    // Boyer and Moore's vote.
    let (mut leader, mut lead) = (0, 0);
    for score in entries.iter().map(|entry| entry.score_bits()) {
        leader = select_unpredictable(lead == 0, score, leader);
        lead += select_unpredictable(score == leader, 1, -1);
    }
    entries.iter().filter(|entry| entry.score_bits() == leader).count()
}

/// Merges sorted lists, and the marks of equal entries. `new` is usually far the shorter.
fn merge(old: &[Entry], new: &[Entry], out: &mut Vec<Entry>) {
    out.clear();
    let mut copied = 0;
    for &entry in new {
        // A search of the whole list need not wait for the search before it.
        let end = old.partition_point(|other| other.unmarked() <= entry.unmarked());
        out.extend_from_slice(&old[std::mem::replace(&mut copied, end)..end]);
        match out.last_mut().filter(|last| last.unmarked() == entry.unmarked()) {
            Some(last) => last.0 |= entry.0,
            None => out.push(entry),
        }
    }
    out.extend_from_slice(&old[copied..]);
}

/// The pool's end of a scan.
pub(crate) struct Collector<'a, S> {
    pool: &'a mut Pool,
    table: &'a Table,
    scoring: S,
    mark: Mark,
    limit: u16,
}

impl<S: Scoring> Sink for Collector<'_, S> {
    #[inline]
    fn limit(&self) -> u16 {
        self.limit
    }

    #[inline]
    fn accept(&mut self, label: u32, sum: u16) {
        let Some(score) = self.scoring.score(label, self.table.distance(sum)) else { return };
        let (entry, pool) = (Entry::new(score, label, self.mark), &mut *self.pool);
        if entry.unmarked() <= pool.bound.unmarked() {
            pool.entries.push(entry);
            if pool.entries.len() >= pool.capacity + pool.capacity.max(64) {
                if !pool.trim() {
                    pool.settle();
                }
                self.limit = pool.limit(self.table, self.scoring);
            }
        }
    }
}

impl<S> Drop for Collector<'_, S> {
    fn drop(&mut self) {
        self.pool.trim();
        self.pool.settle();
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;
    use rand::prelude::*;

    use super::*;

    /// Offers labels with their sums, as one scan.
    fn offer(pool: &mut Pool, table: &Table, mark: Mark, codes: &[(u32, u16)]) {
        let limit = pool.limit(table, ByDistance);
        let mut collector = Collector { pool, table, scoring: ByDistance, mark, limit };
        for &(label, sum) in codes {
            if sum <= collector.limit() {
                collector.accept(label, sum);
            }
        }
    }

    #[test]
    fn the_pool_keeps_the_best_once_each_and_at_most_half_with_one_score() {
        let (mut random, mut table) = (StdRng::seed_from_u64(6), Table::default());
        table.fill(&Distances::default(), Some(1.0));
        for (capacity, scores) in [1, 2, 7, 76, 300].into_iter().cartesian_product([1, 3, 9, 900]) {
            let codes: Vec<_> = (0..2000).map(|at| (at, random.random_range(0..scores))).collect();
            let mut pool = Pool::default();
            pool.reset(capacity);
            offer(&mut pool, &table, Mark::Scanned, &codes[500..]);
            offer(&mut pool, &table, Mark::Linked, &[&codes[..900], &codes[..900]].concat());

            let by_sum = codes.iter().sorted_by_key(|(label, sum)| (sum, label));
            let by_sum = by_sum.chunk_by(|code| code.1);
            let best = by_sum.into_iter().flat_map(|(_, ties)| ties.take(capacity.div_ceil(2)));
            let best: Vec<_> = best.take(capacity).map(|code| (code.0, code.0 >= 500)).collect();
            let kept = pool.entries().iter().map(|entry| (entry.label(), entry.is(Mark::Scanned)));
            assert_eq!(kept.collect::<Vec<_>>(), best, "{capacity} places, {scores} scores");
        }
    }
}
