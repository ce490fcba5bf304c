//! What a search asks for, and what it answers.

use std::cmp::Ordering;
use std::ops::{AddAssign, RangeInclusive};

use serde::{Deserialize, Serialize};

use crate::{Error, PointId, Result};

/// The most hits that one query can ask for.
pub const MAX_K: u32 = 10_000;

/// The largest list size.
pub const MAX_LIST: u32 = 100_000;

/// The recalls that a search can ask for.
pub const RECALL_RANGE: RangeInclusive<f32> = 0.5..=0.999;

/// An index that measures a lower recall than this is reported.
pub const LOW_RECALL: f32 = 0.95;

/// A wanted recall. It is compared by its bits, so that [`SearchParams`] stays `Eq`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Recall(pub f32);

impl PartialEq for Recall {
    fn eq(&self, other: &Self) -> bool {
        self.0.to_bits() == other.0.to_bits()
    }
}

impl Eq for Recall {}

/// Which candidates have their full vectors read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[doc(hidden)]
pub enum Rerank {
    /// Those on pages that are likely to change the answer.
    #[default]
    Likely,
    /// The DecoupleVS rule: batches in list order, until a batch changes nothing.
    Paper,
}

/// How to search.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SearchParams {
    /// Hits wanted, from 1 to [`MAX_K`].
    pub k: u32,
    /// Trades speed for recall, from 1 to [`MAX_LIST`]. `None` takes a default that suits `k`.
    pub list: Option<u32>,
    /// Compares the query with every vector.
    pub exact: bool,
    /// Which candidates have their full vectors read.
    #[doc(hidden)]
    pub rerank: Rerank,
    /// Scans the codes of the cells near the query before the graph is walked.
    #[doc(hidden)]
    pub scan: bool,
    /// The number of shards that share the top `k`. Above 1, a shard sizes its work by its likely
    /// share, and may return fewer than `k` hits although it has more points.
    #[doc(hidden)]
    pub shards: u32,
    #[serde(default)]
    pub(crate) recall: Option<Recall>,
    /// Which of the dense vectors is searched, counted among those alone.
    #[doc(hidden)]
    #[serde(default)]
    pub column: u8,
}

impl SearchParams {
    /// The default search for `k` hits.
    pub fn top(k: u32) -> Self {
        let rerank = Rerank::default();
        Self { k, list: None, exact: false, rerank, scan: true, shards: 1, recall: None, column: 0 }
    }

    /// The same search, with another [`list`](Self::list) size.
    #[must_use]
    pub fn with_list(self, list: u32) -> Self {
        Self { list: Some(list), ..self }
    }

    /// The same search, with the list size at which each shard's index expects to find this share
    /// of the true neighbours. The search is refused if `recall` is outside [`RECALL_RANGE`], or
    /// if it has a [`list`](Self::list) size too.
    #[must_use]
    pub fn with_recall(self, recall: f32) -> Self {
        Self { recall: Some(Recall(recall)), ..self }
    }

    /// The recall that [`with_recall`](Self::with_recall) asked for.
    pub fn recall(&self) -> Option<f32> {
        self.recall.map(|recall| recall.0)
    }

    /// The same search, [`exact`](Self::exact) or not.
    #[must_use]
    pub fn with_exact(self, exact: bool) -> Self {
        Self { exact, ..self }
    }

    /// The same search, for one of this many shards.
    #[doc(hidden)]
    #[must_use]
    pub fn with_shards(self, shards: u32) -> Self {
        Self { shards, ..self }
    }

    /// The same search, with some of its techniques turned off.
    #[doc(hidden)]
    #[must_use]
    pub fn with_techniques(self, rerank: Rerank, scan: bool) -> Self {
        Self { rerank, scan, ..self }
    }

    /// Refuses a `k`, a list size or a recall outside the limits.
    #[doc(hidden)]
    pub fn check(&self) -> Result<()> {
        let within = |name: &str, value: u32, most: u32| {
            if (1..=most).contains(&value) {
                return Ok(());
            }
            Err(Error::invalid(format_args!("{name} is {value}; it must be from 1 to {most}")))
        };
        within("k", self.k, MAX_K)?;
        within("the list size", self.list.unwrap_or(1), MAX_LIST)?;
        within("the number of shards", self.shards, u32::MAX)?;
        match self.recall() {
            Some(recall) if !RECALL_RANGE.contains(&recall) => Err(Error::invalid(format_args!(
                "the recall is {recall}; it must be from {} to {}, and an exact search gives 1",
                RECALL_RANGE.start(),
                RECALL_RANGE.end()
            ))),
            Some(_) if self.list.is_some() => {
                Err(Error::invalid("a search takes a recall or a list size, not both"))
            }
            _ => Ok(()),
        }
    }
}

/// A point found, and its exact distance from the query.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hit {
    /// The point.
    pub id: PointId,
    /// See [`Metric`](crate::Metric).
    pub distance: f32,
}

impl Hit {
    /// The order of every result list: by distance, then by id.
    #[doc(hidden)]
    pub fn order(&self, other: &Self) -> Ordering {
        self.distance.total_cmp(&other.distance).then_with(|| self.id.cmp(&other.id))
    }
}

/// The work that a search took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SearchCost {
    /// 4 KiB graph pages read from the device.
    pub graph_pages: u64,
    /// 4 KiB vector pages read from the device, wasted prefetches included.
    pub vector_pages: u64,
    /// 4 KiB graph and vector pages found in the cache.
    pub cache_hits: u64,
    /// Codes compared with the query.
    pub codes_scored: u64,
}

impl AddAssign for SearchCost {
    fn add_assign(&mut self, other: Self) {
        self.graph_pages += other.graph_pages;
        self.vector_pages += other.vector_pages;
        self.cache_hits += other.cache_hits;
        self.codes_scored += other.codes_scored;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recall_must_be_in_range_and_come_without_a_list_size() {
        let wanting = |recall| SearchParams::top(10).with_recall(recall);
        assert_eq!([0.5, 0.999].map(|recall| wanting(recall).check()), [Ok(()), Ok(())]);
        for recall in [0.49, 1.0, 95.0, -0.9, f32::NAN] {
            let refusal = wanting(recall).check().unwrap_err().to_string();
            assert!(refusal.contains("from 0.5 to 0.999"), "{refusal}");
        }
        assert!(wanting(0.9).with_list(40).check().unwrap_err().to_string().contains("not both"));
    }
}
