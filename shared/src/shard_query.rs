//! The leaves of a query tree, as one shard answers them.

use crate::{
    Filter, Hit, OrderBy, OrderValue, PayloadPath, PointId, Scalar, SearchCost, SearchParams,
    Target,
};

/// The most different values that one shard counts for a facet.
pub const MAX_FACET_VALUES: usize = 1_000_000;

/// What is asked of a shard's points that match a filter.
#[derive(Clone, Debug, PartialEq)]
pub struct ShardQuery {
    /// `None` matches all.
    pub filter: Option<Filter>,
    /// The question.
    pub leaf: Leaf,
}

/// The question in a [`ShardQuery`].
#[derive(Clone, Debug, PartialEq)]
pub enum Leaf {
    /// The best points by one vector. A hit's distance is the negated score, but for the nearest
    /// dense vectors, where it is as in a search.
    Vector {
        /// The vector's position.
        position: u8,
        /// It has no example that is an id, and is no average.
        target: Target,
        /// How many, and how to search.
        params: SearchParams,
        /// Just these points are scored, whatever the filter.
        among: Option<Vec<PointId>>,
        /// The shard weighs the examples by its own frequencies, as the only one can.
        idf: bool,
    },
    /// How many points have the sparse vector at `position`, and how many each of `indices` in it.
    Frequencies {
        /// The vector's position.
        position: u8,
        /// In any order.
        indices: Vec<u32>,
    },
    /// The first so many in an order.
    Order(OrderBy, u32),
    /// So many at random. Their distances are such that the nearest of all shards are a fair sample.
    Sample(u32),
    /// How many points have each value.
    Facet(PayloadPath),
}

/// The answer to a [`ShardQuery`]. What its leaf does not ask for is empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ShardAnswer {
    /// Best first.
    pub hits: Vec<Hit>,
    /// The points that have the vector, and then the frequency of each index.
    pub frequencies: Vec<u64>,
    /// In order.
    pub ordered: Vec<(OrderValue, PointId)>,
    /// In the order of the values.
    pub counts: Vec<(Scalar, u64)>,
    /// The work that searches of dense vectors took.
    pub cost: SearchCost,
}

/// The first `limit` of some values in `order`, and of equal ones those with the lowest ids.
pub fn first_in_order(
    order: &OrderBy,
    mut values: Vec<(OrderValue, PointId)>,
    limit: usize,
) -> Vec<(OrderValue, PointId)> {
    values.sort_unstable_by(|a, b| {
        if order.descending { b.0.cmp(&a.0) } else { a.0.cmp(&b.0) }.then(a.1.cmp(&b.1))
    });
    values.dedup();
    values.truncate(limit);
    values
}
