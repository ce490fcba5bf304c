//! The stages of a search over several shards, as one shard answers them.
//!
//! A shard keeps nothing between stages. It names its candidates by their slots in one immutable
//! generation, and is later asked for some of those slots.

use crate::{Answer, Error, Result, Search};

/// What is asked of one shard, for some queries of a [`Search`].
#[derive(Clone, Debug, PartialEq)]
pub struct ShardSearch {
    /// The queries' places in the search.
    pub rows: Vec<u32>,
    /// The question.
    pub stage: Stage,
}

/// The question in a [`ShardSearch`]. Its lists have an item for each query.
#[derive(Clone, Debug, PartialEq)]
pub enum Stage {
    /// The hits.
    Whole,
    /// The candidates, for which no vector is read, and the hits among the buffered points. A shard
    /// that has no estimates to give answers with its `k` hits.
    Shortlist,
    /// The exact distances of some candidates. Any other generation answers with no findings.
    Rerank {
        /// That of the shortlists.
        generation: u64,
        /// The candidates.
        picks: Vec<Picks>,
    },
    /// The hits, found as if this were the only shard, except that those beyond these distances
    /// may be left out.
    Within(Vec<f32>),
}

/// The candidates of one query that are worth decoding.
#[derive(Clone, Debug, PartialEq)]
pub struct Picks {
    /// Each slot, with its chance of being in the answer.
    pub slots: Vec<(u32, f32)>,
    /// A page is read if the chances on it add up to this.
    pub least_gain: f32,
}

/// The answer to a [`ShardSearch`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Findings {
    /// Tells the index that was searched from every other, on any replica.
    pub generation: u64,
    /// The list size that it took.
    pub list: f32,
    /// One for each query.
    pub queries: Vec<Finding>,
}

/// What one query found. What its stage does not ask for is empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Finding {
    /// After [`Stage::Rerank`] its hits are in no order.
    pub answer: Answer,
    /// At most [`shortlist_len`].
    pub candidates: Vec<Candidate>,
    /// The place of each hit among the [`Picks`].
    pub picked: Vec<u32>,
}

/// A point whose distance is known only by its code.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    /// Its place in the generation.
    pub slot: u32,
    /// In the units of the answer.
    pub estimate: f32,
    /// How far that is likely to be off.
    pub spread: f32,
    /// Its code fits far worse than the model expects.
    pub is_untypical: bool,
    /// It is like the points that found no room on the shortlist.
    pub is_marginal: bool,
    /// The estimate may not hold, so it is read whatever its chance.
    pub must_be_read: bool,
}

impl ShardSearch {
    /// The search of just its queries.
    pub fn narrow(&self, search: &Search) -> Result<Search> {
        let query = |&row: &u32| search.queries.get(row as usize).cloned();
        let queries = match self.rows.len() <= search.queries.len() {
            true => self.rows.iter().map(query).collect(),
            false => None,
        };
        let queries =
            queries.ok_or_else(|| Error::invalid("a shard is asked for a query that is absent"))?;
        Ok(Search { queries, filter: search.filter.clone(), ..*search })
    }
}

impl Findings {
    /// Those of [`Stage::Whole`].
    pub fn of(answers: Vec<Answer>) -> Self {
        let finding = |answer| Finding { answer, ..Finding::default() };
        Self { queries: answers.into_iter().map(finding).collect(), ..Self::default() }
    }

    /// One for each query.
    pub fn into_answers(self) -> Vec<Answer> {
        self.queries.into_iter().map(|finding| finding.answer).collect()
    }
}

/// Ids are hashed to shards, so a shard's share of `k` hits is binomial, and seldom more than this.
pub fn largest_share(k: u32, shards: u32) -> usize {
    let mean = k as f32 / shards as f32;
    let deviation = (mean * (1.0 - (shards as f32).recip())).sqrt();
    ((mean + 4.0 * deviation) as usize + 1).min(k as usize)
}

/// The most candidates that a shard gives for one query.
pub fn shortlist_len(k: u32, shards: u32) -> usize {
    4 * largest_share(k, shards) + 32
}
