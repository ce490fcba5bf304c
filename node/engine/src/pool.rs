//! The best candidates so far, by their codes' distances.
//!
//! Nothing records which codes were scored already. Scoring one again costs less than looking it
//! up, and gives the same entry, which merges with the first.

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

    /// Whether the entry of this rank is like those that found no room: it is in the last of so
    /// many `parts`, or has the score of many.
    #[inline]
    pub fn is_marginal(&self, rank: usize, parts: usize) -> bool {
        rank >= self.capacity - self.capacity / parts
            || self.entries[rank].0 >> 36 == self.crowded_out.0 >> 36
    }

    /// Takes in the entries of `other`, each with one more mark.
    pub fn absorb(&mut self, other: &Self, mark: Mark) {
        self.entries.extend(other.entries.iter().map(|entry| Entry(entry.0 | mark as u64)));
        self.crowded_out = self.crowded_out.min(other.crowded_out);
        self.settle();
    }

    /// Scores the codes that `feed` pushes, keeps the best, and tells how many there were.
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

    fn settle(&mut self) {
        let (old, new) = self.entries.split_at_mut(self.settled);
        if new.is_empty() {
            return;
        }
        new.sort_unstable();
        // Which list comes next is not predictable, so this loop has no branch on it.
        self.merged.clear();
        let (mut i, mut j) = (0, 0);
        while i < old.len() && j < new.len() {
            let is_old = old[i] <= new[j];
            self.merged.push(std::hint::select_unpredictable(is_old, old[i], new[j]));
            (i, j) = (i + usize::from(is_old), j + usize::from(!is_old));
        }
        self.merged.extend(old[i..].iter().chain(&new[j..]));
        // Copies of one vector may take half of the pool, and no more.
        let (merged, half, mut kept) = (&mut self.merged[..], self.capacity.div_ceil(2), 1);
        for at in 1..merged.len() {
            let next = merged[at];
            if merged[kept - 1].unmarked() == next.unmarked() {
                merged[kept - 1].0 |= next.0;
            } else if kept == self.capacity {
                break;
            } else if kept >= half && merged[kept - half].0 >> 36 == next.0 >> 36 {
                self.crowded_out = self.crowded_out.min(next);
            } else {
                merged[kept] = next;
                kept += 1;
            }
        }
        self.merged.truncate(kept);
        std::mem::swap(&mut self.entries, &mut self.merged);
        self.settled = self.entries.len();
        self.bound = self.entries.get(self.capacity - 1).copied().unwrap_or(self.ceiling);
    }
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
            if pool.entries.len() >= pool.settled + pool.capacity.max(64) {
                pool.settle();
                self.limit = pool.limit(self.table, self.scoring);
            }
        }
    }
}

impl<S> Drop for Collector<'_, S> {
    fn drop(&mut self) {
        self.pool.settle();
    }
}
