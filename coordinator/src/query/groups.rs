//! Groups a query's hits by a payload field.
//!
//! One group may own the best million hits, so searching deeper is no way to find the next. Each
//! further round leaves out the groups that are known, and a group that is short of hits is then
//! searched by itself. Filters would change the ranks in a fusion, so a query with prefetches has
//! only one round, over all that they find.

use std::collections::HashMap;

use dvs_shared::{
    Error, Filter, Group, GroupsRequest, MAX_K, PayloadPath, Query, Result, Scalar, facet_values,
};
use futures::{StreamExt, TryStreamExt};
use serde_json::{Value, json};

use super::{QUERIES_AT_ONCE, Ranked, Runner, Scope, check_hits};
use crate::routing::Route;

/// The most searches for further groups.
const MAX_ROUNDS: u32 = 32;

struct Found {
    value: Scalar,
    hits: Vec<Ranked>,
    /// No other point has its value.
    is_whole: bool,
}

pub(crate) async fn groups(route: Route<'_>, request: GroupsRequest) -> Result<Vec<Group>> {
    let GroupsRequest { mut query, by, size, fields, .. } = request;
    query.check()?;
    let wanted = query.params.k;
    if !(1..=MAX_K).contains(&wanted.saturating_mul(size)) {
        return Err(Error::invalid(format_args!(
            "{wanted} groups of {size} are not from 1 to {MAX_K} points"
        )));
    }
    widen_prefetches(&mut query, size);
    check_hits(query.check()?)?;
    let runner = &Runner::new(route);
    let found = runner.find_groups(&query, &by, size).await?;
    let (query, by) = (&query, &by);
    let filled = found.into_iter().map(|Found { value, mut hits, is_whole }| async move {
        if !is_whole && hits.len() < size as usize {
            hits = runner.rank(query, scope(by, "any", [&value])?, (0, size)).await?;
        }
        Ok::<_, Error>(Group::new(value, runner.read(&hits, fields).await?))
    });
    let filled = futures::stream::iter(filled.collect::<Vec<_>>()).buffered(QUERIES_AT_ONCE);
    filled.try_filter(|group| std::future::ready(!group.hits.is_empty())).try_collect().await
}

/// A prefetch's limit counts groups, as the query's does.
fn widen_prefetches(query: &mut Query, size: u32) {
    for prefetch in &mut query.prefetch {
        prefetch.params.k = (prefetch.params.k * size).min(MAX_K);
        widen_prefetches(prefetch, size);
    }
}

/// The points that have `any` of these values, or one `except` them.
fn scope<'a>(
    by: &PayloadPath,
    test: &str,
    values: impl IntoIterator<Item = &'a Scalar>,
) -> Result<Scope> {
    let values: Vec<Value> = values.into_iter().map(Scalar::to_json).collect();
    let filter = json!({"must": {"key": by.to_string(), "match": {test: values}}});
    Ok(Scope { filters: vec![Filter::from_json(&filter.to_string())?], ..Scope::default() })
}

impl Runner<'_> {
    /// The groups in the order of their best hits, each with its first hits.
    async fn find_groups(&self, query: &Query, by: &PayloadPath, size: u32) -> Result<Vec<Found>> {
        let (wanted, is_one_round) = (query.params.k as usize, !query.prefetch.is_empty());
        let (mut groups, mut places) = (Vec::<Found>::new(), HashMap::new());
        let mut depth = if is_one_round { MAX_K } else { (2 * query.params.k * size).min(MAX_K) };
        for round in 0..MAX_ROUNDS {
            let known = groups.len();
            let scope = match round {
                0 => Scope::default(),
                _ => scope(by, "except", groups.iter().map(|group| &group.value))?,
            };
            let ranked = self.rank(query, scope, (0, depth)).await?;
            let is_whole = is_one_round || ranked.len() < depth as usize;
            let (ids, mut values) =
                (ranked.iter().map(|it| it.id).collect::<Vec<_>>(), HashMap::new());
            self.for_each_payload(&ids, |id, payload| {
                drop(values.insert(id, facet_values(by, payload)))
            })
            .await?;
            for hit in ranked {
                let own = values.remove(&hit.id).into_iter().flatten();
                for value in own.filter(|value| !matches!(value, Scalar::Bool(_))) {
                    if !places.contains_key(&value) && groups.len() < wanted {
                        places.insert(value.clone(), groups.len());
                        groups.push(Found { value: value.clone(), hits: Vec::new(), is_whole });
                    }
                    let new =
                        places.get(&value).filter(|at| **at >= known).map(|at| &mut groups[*at]);
                    new.filter(|it| it.hits.len() < size as usize)
                        .into_iter()
                        .for_each(|it| it.hits.push(hit));
                }
            }
            if is_whole || groups.len() == wanted {
                return Ok(groups);
            }
            depth = (2 * depth).min(MAX_K);
        }
        Err(Error::invalid(format_args!(
            "{MAX_ROUNDS} searches found only {} groups: ask for fewer",
            groups.len()
        )))
    }
}
