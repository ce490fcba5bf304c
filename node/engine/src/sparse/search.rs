//! MAXSCORE, a window of rows at a time.
//!
//! The lists whose bounds together stay below the k-th best score cannot bring a row in by
//! themselves. The others, the *essential* ones, are summed over the window. The rows that can
//! still pass are then looked up in the rest.

use dvs_shared::{Result, SparseVector};

use super::cursor::Cursor;
use super::file::Postings;
use crate::slot::Slot;
use crate::top_k::TopSlots;

const WINDOW_ROWS: usize = 4096;

struct List<'a> {
    cursor: Cursor<'a>,
    /// The query's value.
    factor: f64,
    /// The bounds of the lists before it together, and those with its own.
    bound_before: f64,
    bound_through: f64,
}

/// Offers `best` each row that `is_allowed`, shares an index with `query`, and may be among the best.
///
/// Products of two `f32` are exact in `f64`, so the order of the sum hardly ever shows in a score.
pub(crate) fn search(
    (first, postings): (Slot, &Postings),
    (position, query): (u8, &SparseVector),
    is_allowed: impl Fn(Slot) -> bool,
    best: &mut TopSlots,
) -> Result<()> {
    let indices = query.entries().iter().map(|entry| entry.0);
    let found = postings.look_up(position, indices, |entry| Cursor::new(postings, entry))?;
    let mut lists: Vec<List> = (found.into_iter())
        .map(|(at, cursor)| {
            let factor = f64::from(query.entries()[at].1);
            List { bound_before: 0.0, bound_through: cursor.bound(factor), cursor, factor }
        })
        .collect();
    lists.sort_by(|a, b| a.bound_through.total_cmp(&b.bound_through));
    let mut sum = 0.0;
    for list in &mut lists {
        list.bound_before = sum;
        sum += list.bound_through;
        list.bound_through = sum;
    }

    let (mut scores, mut touched) = (vec![0.0f64; WINDOW_ROWS], [0u64; WINDOW_ROWS / 64]);
    let (mut candidates, mut end) = (Vec::new(), 0);
    loop {
        // A score just below the k-th may round to it, and then wins or loses by its id.
        let least = f64::from(best.least().next_down());
        let split = lists.partition_point(|list| list.bound_through < least);
        let (others, essential) = lists.split_at_mut(split);
        let mut start = u32::MAX;
        for list in essential.iter_mut() {
            start = start.min(list.cursor.seek(end)?.unwrap_or(u32::MAX));
        }
        if start == u32::MAX {
            return Ok(());
        }
        end = start + WINDOW_ROWS as u32;
        for List { cursor, factor, .. } in essential {
            cursor.drain_below(end, |row, weight| {
                let at = (row - start) as usize % WINDOW_ROWS;
                scores[at] += *factor * f64::from(weight);
                touched[at / 64] |= 1 << (at % 64);
            })?;
        }
        let rest = others.last().map_or(0.0, |list| list.bound_through);
        for (word, bits) in touched.iter_mut().enumerate() {
            while *bits != 0 {
                let at = 64 * word + bits.trailing_zeros() as usize;
                *bits &= *bits - 1;
                let score = std::mem::take(&mut scores[at]);
                if score + rest >= least {
                    candidates.push((start + at as u32, score));
                }
            }
        }
        for list in others.iter_mut().rev() {
            list.add_to(&mut candidates, least)?;
        }
        for (row, score) in candidates.drain(..).filter(|(row, _)| is_allowed(first + *row)) {
            best.offer(first + row, score as f32);
        }
    }
}

impl List<'_> {
    /// Adds its products to the scores of `candidates`, and drops those that cannot reach `least`.
    fn add_to(&mut self, candidates: &mut Vec<(u32, f64)>, least: f64) -> Result<()> {
        let (needed, mut kept) = (least - self.bound_before, 0);
        for at in 0..candidates.len() {
            let (row, mut score) = candidates[at];
            if score + self.cursor.block_bound(row, self.factor) < needed {
                continue;
            }
            if self.cursor.seek(row)? == Some(row) {
                score += self.factor * f64::from(self.cursor.weight());
            }
            candidates[kept] = (row, score);
            kept += usize::from(score >= needed);
        }
        candidates.truncate(kept);
        Ok(())
    }
}
