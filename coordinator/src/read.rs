//! Reads by id and in id order. They go to the primaries, and see committed writes only.

use std::collections::HashMap;

use dvs_cluster::NodeClient;
use dvs_shared::service::{ReplicaId, Replies, Reply};
use dvs_shared::transport::flatten;
use dvs_shared::{
    Error, Fields, Filter, MAX_BATCH_BYTES, MAX_BATCH_POINTS, Point, PointId, Result, Scroll,
    ScrollPage, ScrollRequest,
};
use futures::future::try_join_all;
use tarpc::context::Context;

use crate::routing::{Attempt, Batch, Route, ShardCall, owned};
use crate::write::check_count;

/// Refuses to read vectors into a [`Point`] that cannot hold them.
pub(crate) fn check_plain(route: &Route<'_>, fields: Fields) -> Result<()> {
    if fields.vector && route.config().listed_vectors.is_some() {
        return Err(Error::invalid(format_args!(
            "the vectors of {:?} do not fit a Point: use `get_records`, `scroll_records` or `query`",
            route.name
        )));
    }
    Ok(())
}

pub(crate) async fn get(route: Route<'_>, ids: Vec<PointId>, fields: Fields) -> Result<Vec<Point>> {
    check_count(ids.len())?;
    let parts = route.split(ids.clone(), |id| *id);
    let batch = &Batch::new(&route, Get(fields));
    let reads =
        parts.iter().map(|(shard, ids)| route.on_primary(*shard, move |to| batch.call(to, ids)));
    let mut found = batch.run(try_join_all(reads)).await?;
    if found.len() <= 1 {
        return Ok(found.pop().unwrap_or_default());
    }
    let found: HashMap<_, _> = found.into_iter().flatten().map(|point| (point.id, point)).collect();
    Ok(ids.iter().filter_map(|id| found.get(id).cloned()).collect())
}

pub(crate) async fn count(route: Route<'_>, filter: Option<Filter>) -> Result<u64> {
    Ok(from_all(&route, Count(filter)).await?.into_iter().sum())
}

/// What every shard's primary answers to the same call.
async fn from_all<C: ShardCall<Part = ()>>(route: &Route<'_>, call: C) -> Result<Vec<C::Answer>> {
    let batch = &Batch::new(route, call);
    let reads = route.shards().map(|shard| route.on_primary(shard, move |to| batch.call(to, &())));
    batch.run(try_join_all(reads)).await
}

pub(crate) async fn scroll(route: Route<'_>, request: ScrollRequest) -> Result<ScrollPage> {
    let ScrollRequest { from, limit, filter, fields, .. } = request;
    if !(1..=MAX_BATCH_POINTS).contains(&limit) {
        return Err(Error::invalid(format_args!(
            "the limit is {limit}; it must be from 1 to {MAX_BATCH_POINTS}"
        )));
    }
    let mut page = ScrollPage { points: Vec::new(), next: from };
    let (mut size_bytes, shards) = (0, route.shards().len());
    loop {
        // Ids spread evenly, so a little more than its share from each shard is nearly always enough.
        let wanted = limit - page.points.len();
        let share = wanted.div_ceil(shards);
        let scroll = Scroll {
            first: page.next,
            limit: wanted.min(share + 4 * share.isqrt()) as u32,
            filter: filter.clone(),
            with_payload: fields.payload,
            with_vector: fields.vector,
        };
        let merged = merge(from_all(&route, scroll).await?);
        page.next = merged.next;
        for point in merged.points {
            if page.points.len() == limit || size_bytes >= MAX_BATCH_BYTES / 2 {
                page.next = Some(point.id);
                break;
            }
            size_bytes += point.size_bytes();
            page.points.push(point);
        }
        if page.next.is_none() || page.points.len() == limit || size_bytes >= MAX_BATCH_BYTES / 2 {
            return Ok(page);
        }
    }
}

/// One page from those of all shards. It ends where the first of them does, since beyond that a
/// shard may have points that it has not shown.
fn merge(pages: Vec<ScrollPage>) -> ScrollPage {
    let next = pages.iter().filter_map(|page| page.next).min();
    let all = pages.into_iter().flat_map(|page| page.points);
    let mut points: Vec<_> = all.filter(|point| next.is_none_or(|next| point.id < next)).collect();
    points.sort_by_key(|point| point.id);
    ScrollPage { points, next }
}

struct Get(Fields);

impl ShardCall for Get {
    type Part = Vec<PointId>;
    type Answer = Vec<Point>;

    async fn one(&self, to: &Attempt, ids: &Vec<PointId>) -> Reply<Vec<Point>> {
        flatten(to.node.get(to.context, to.replica, ids.clone(), self.0).await)
    }

    async fn many(
        &self,
        (node, context): (&NodeClient, Context),
        parts: &[(ReplicaId, &Vec<PointId>)],
    ) -> Replies<Vec<Point>> {
        flatten(node.get_shards(context, owned(parts), self.0).await)
    }
}

struct Count(Option<Filter>);

impl ShardCall for Count {
    type Part = ();
    type Answer = u64;

    async fn one(&self, to: &Attempt, (): &()) -> Reply<u64> {
        flatten(to.node.count(to.context, to.replica, self.0.clone()).await)
    }

    async fn many(
        &self,
        (node, context): (&NodeClient, Context),
        parts: &[(ReplicaId, &())],
    ) -> Replies<u64> {
        let replicas = parts.iter().map(|part| part.0).collect();
        flatten(node.count_shards(context, replicas, self.0.clone()).await)
    }
}

impl ShardCall for Scroll {
    type Part = ();
    type Answer = ScrollPage;

    async fn one(&self, to: &Attempt, (): &()) -> Reply<ScrollPage> {
        flatten(to.node.scroll(to.context, to.replica, self.clone()).await)
    }

    async fn many(
        &self,
        (node, context): (&NodeClient, Context),
        parts: &[(ReplicaId, &())],
    ) -> Replies<ScrollPage> {
        let replicas = parts.iter().map(|part| part.0).collect();
        flatten(node.scroll_shards(context, replicas, self.clone()).await)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(ids: &[u64], next: Option<u64>) -> ScrollPage {
        let point = |&id: &u64| Point { id: id.into(), vector: Vec::new(), payload: None };
        ScrollPage { points: ids.iter().map(point).collect(), next: next.map(PointId::from) }
    }

    #[test]
    fn a_merged_page_skips_no_id() {
        let pages = vec![page(&[1, 9], None), page(&[2, 3], Some(5)), page(&[4, 6], Some(7))];
        assert_eq!(merge(pages), page(&[1, 2, 3, 4], Some(5)));
        assert_eq!(merge(vec![page(&[2], None), page(&[1], None)]), page(&[1, 2], None));
    }
}
