//! The calls that a search makes to the shards.

use dvs_cluster::NodeClient;
use dvs_shared::service::{ReplicaId, Replies, Reply};
use dvs_shared::transport::flatten;
use dvs_shared::{
    Error, Fields, Findings, Point, PointId, Result, Search, ShardAnswer, ShardQuery, ShardSearch,
    Stage,
};
use futures::future::{join_all, try_join_all};
use tarpc::context::Context;

use crate::routing::{Attempt, Batch, Route, ShardCall, owned};

/// Reading this many points loads a replica about as much as one query does.
const IDS_PER_QUERY: usize = 10;

/// What is asked of one shard.
pub(super) struct Question {
    pub shard: usize,
    /// The replica to try first.
    pub replica: Option<ReplicaId>,
    pub search: ShardSearch,
}

impl Question {
    pub fn new(shard: usize, rows: impl IntoIterator<Item = usize>, stage: Stage) -> Self {
        let rows = rows.into_iter().map(|row| row as u32).collect();
        Self { shard, replica: None, search: ShardSearch { rows, stage } }
    }
}

/// For each question, the replica that answered it and what that found.
pub(super) async fn ask(
    route: &Route<'_>,
    search: &Search,
    questions: &[Question],
) -> Vec<Result<(ReplicaId, Findings)>> {
    let batch = &Batch::new(route, search);
    let calls = questions.iter().map(|Question { shard, replica, search }| {
        route.on_any_from(*shard, *replica, search.rows.len(), move |to| async move {
            Ok((to.replica, batch.call(to, search).await?))
        })
    });
    batch.run(join_all(calls)).await
}

impl ShardCall for &Search {
    type Part = ShardSearch;
    type Answer = Findings;

    async fn one(&self, to: &Attempt, part: &ShardSearch) -> Reply<Findings> {
        if part.stage == Stage::Whole {
            let answers = to.node.search(to.context, to.replica, part.narrow(self)?).await;
            return flatten(answers).map(Findings::of);
        }
        let mut replies = self.many((&to.node, to.context), &[(to.replica, part)]).await?;
        replies.pop().ok_or_else(|| Error::unavailable("the node left it out"))?
    }

    async fn many(
        &self,
        (node, context): (&NodeClient, Context),
        parts: &[(ReplicaId, &ShardSearch)],
    ) -> Replies<Findings> {
        // The queries that this node is not asked for stay empty.
        let mut queries = vec![Vec::new(); self.queries.len()];
        for row in parts.iter().flat_map(|(_, part)| &part.rows).map(|&row| row as usize) {
            if queries[row].is_empty() {
                queries[row].clone_from(&self.queries[row]);
            }
        }
        let is_rerank = |part: &ShardSearch| matches!(part.stage, Stage::Rerank { .. });
        let filter = self.filter.as_ref().filter(|_| !parts.iter().all(|it| is_rerank(it.1)));
        let search = Search { queries, filter: filter.cloned(), ..**self };
        flatten(node.search_shards(context, search, owned(parts)).await)
    }
}

/// Those of the points that are still there, in id order, as searches see them.
pub(crate) async fn fetch(
    route: &Route<'_>,
    mut ids: Vec<PointId>,
    fields: Fields,
) -> Result<Vec<Point>> {
    ids.sort_unstable();
    ids.dedup();
    let parts = route.split(ids, |id| *id);
    let batch = &Batch::new(route, Fetch(fields));
    let reads = parts.iter().map(|(shard, ids)| {
        route.on_any(*shard, ids.len().div_ceil(IDS_PER_QUERY), move |to| batch.call(to, ids))
    });
    let mut points: Vec<_> = batch.run(try_join_all(reads)).await?.into_iter().flatten().collect();
    points.sort_unstable_by_key(|point| point.id);
    Ok(points)
}

struct Fetch(Fields);

impl ShardCall for Fetch {
    type Part = Vec<PointId>;
    type Answer = Vec<Point>;

    async fn one(&self, to: &Attempt, ids: &Vec<PointId>) -> Reply<Vec<Point>> {
        flatten(to.node.fetch(to.context, to.replica, ids.clone(), self.0).await)
    }

    async fn many(
        &self,
        (node, context): (&NodeClient, Context),
        parts: &[(ReplicaId, &Vec<PointId>)],
    ) -> Replies<Vec<Point>> {
        flatten(node.fetch_shards(context, owned(parts), self.0).await)
    }
}

/// What each shard answers to its leaf of a query tree.
pub(crate) async fn ask_leaves(
    route: &Route<'_>,
    leaves: Vec<(usize, ShardQuery)>,
) -> Result<Vec<ShardAnswer>> {
    let batch = &Batch::new(route, Leaves);
    let calls =
        leaves.iter().map(|(shard, leaf)| route.on_any(*shard, 1, move |to| batch.call(to, leaf)));
    batch.run(try_join_all(calls)).await
}

struct Leaves;

impl ShardCall for Leaves {
    type Part = ShardQuery;
    type Answer = ShardAnswer;

    async fn one(&self, to: &Attempt, leaf: &ShardQuery) -> Reply<ShardAnswer> {
        flatten(to.node.query(to.context, to.replica, leaf.clone()).await)
    }

    async fn many(
        &self,
        (node, context): (&NodeClient, Context),
        parts: &[(ReplicaId, &ShardQuery)],
    ) -> Replies<ShardAnswer> {
        flatten(node.query_shards(context, owned(parts)).await)
    }
}
