//! Counts the points that have each value of a field.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use dvs_shared::{Error, Filter, Leaf, MAX_FACET_VALUES, PayloadPath, Result, Scalar};

use super::Runner;
use crate::routing::Route;

/// Each shard sends all its values, since one that is rare in each may be common in all.
pub(crate) async fn facet(
    route: Route<'_>,
    field: PayloadPath,
    filter: Option<Filter>,
    limit: u32,
) -> Result<Vec<(Scalar, u64)>> {
    if !(1..=MAX_FACET_VALUES).contains(&(limit as usize)) {
        return Err(Error::invalid(format_args!(
            "the limit is {limit}; it must be from 1 to {MAX_FACET_VALUES}"
        )));
    }
    let answers = Runner::new(route).ask(filter, |_| Some(Leaf::Facet(field.clone()))).await?;
    let mut sums = BTreeMap::new();
    for (value, count) in answers.into_iter().flat_map(|answer| answer.counts) {
        *sums.entry(value).or_default() += count;
    }
    let mut counts: Vec<(Scalar, u64)> = sums.into_iter().collect();
    counts.sort_by_key(|(_, count)| Reverse(*count));
    counts.truncate(limit as usize);
    Ok(counts)
}
