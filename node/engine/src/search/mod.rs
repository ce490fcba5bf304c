//! Approximate search of one generation.
//!
//! 1. [`seed`]: scan the codes of the cells nearest to the query. This reads nothing.
//! 2. [`walk`]: read the neighbour lists of the best few candidates, until they stay the best.
//! 3. [`rerank`]: read the vectors that are likely to be in the answer, for their exact distances.
//!
//! A [`query`] is a state machine over these steps, and each of the [`threads`] interleaves many.
//! Reads are taken up in the order in which they were started, so the answer depends neither on
//! timing nor on the cache. Buffers are reused from query to query: the loop allocates nothing.

mod effort;
mod query;
mod rerank;
mod seed;
mod threads;
mod walk;

use std::sync::Arc;

use dvs_shared::{Hit, Result, SearchCost, SearchParams};

pub(crate) use seed::{Admitted, Seeder};
pub use threads::SearchThreads;

use crate::generation::{Generation, Scope};

/// Receives a search's hits, best first, on the search thread.
pub(crate) type Done = Box<dyn FnOnce(Result<(&[Hit], SearchCost)>) + Send>;

/// One query, which has passed [`dvs_shared::Space::check_query`].
pub(crate) struct Job {
    pub generation: Arc<Generation>,
    pub scope: Scope,
    pub query: Vec<f32>,
    pub params: SearchParams,
    pub done: Done,
}

#[cfg(test)]
mod tests;
