//! Approximate search of one generation.
//!
//! 1. [`seed`]: scan the codes of the cells nearest to the query. This reads nothing.
//! 2. [`walk`]: read the neighbour lists of the best few candidates, until they stay the best.
//! 3. [`rerank`]: read the vectors that are likely to be in the answer, for their exact distances.
//! 4. [`fetch`]: read the payloads of the hits, if they are wanted.
//!
//! How far each step goes follows from one list size, and [`measure`] finds the recall of each.
//!
//! Among many shards, a query stops before the reads of step 3, and a later one does those: see [`Goal`].
//!
//! A query is a state machine over these steps, and each of the [`threads`] interleaves many.
//! Reads are taken up in the order in which they were started, so the answer depends neither on
//! timing nor on the cache. Buffers are reused from query to query: a search for ids allocates nothing.

mod context;
mod fetch;
mod measure;
mod rerank;
mod seed;
mod threads;
mod walk;

pub(crate) use context::{EXACT_POINTS, Goal};
pub(crate) use measure::{is_worth_measuring, measure_recall};
pub(crate) use seed::{Seeder, SlotFilter};
pub use threads::SearchThreads;
pub(crate) use threads::{Found, QueryTask};

#[cfg(test)]
mod tests;
