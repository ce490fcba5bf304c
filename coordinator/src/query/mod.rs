//! Runs query trees.
//!
//! Shards answer only the leaves. Fusion needs the ranks in the whole collection, and inverse
//! document frequencies need its counts, so both are worked out here.

mod examples;
mod facet;
mod formula;
mod fusion;
mod groups;
mod mmr;
mod nearest;
mod paging;

use dvs_shared::{
    Distance, Error, Fields, Filter, Hit, Leaf, MAX_BATCH_QUERIES, MAX_K, MAX_QUERY_HITS, OrderBy,
    OrderValue, Point, PointId, Query, QueryRequest, QueryResponse, Ranking, Record, Result,
    Schema, ScoredRecord, ScrollRequest, SearchCost, ShardAnswer, ShardQuery, Target, VectorKind,
    Version, first_in_order,
};
use futures::future::{BoxFuture, try_join_all};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use rand::seq::SliceRandom;

pub(crate) use self::facet::facet;
pub(crate) use self::groups::groups;
use crate::routing::Route;
use crate::{read, search};

/// The queries of one call that are under way at once.
const QUERIES_AT_ONCE: usize = 8;

/// The most bytes of vectors and payloads in one answer.
const MAX_ANSWER_BYTES: usize = 64 << 20;

/// What all the queries of one call share.
struct Runner<'a> {
    route: Route<'a>,
    schema: Schema,
    cost: Mutex<SearchCost>,
    answer_bytes: Mutex<usize>,
}

/// A point in a node's list.
#[derive(Clone, Copy, Debug)]
struct Ranked {
    id: PointId,
    score: f32,
    /// Lower is better, whatever the score's direction.
    distance: f32,
    order_value: Option<OrderValue>,
}

impl Ranked {
    fn unscored(id: PointId, order_value: Option<OrderValue>) -> Self {
        Self { id, score: 1.0, distance: 0.0, order_value }
    }
}

/// The points that a node may find, as it and the nodes above it have it.
#[derive(Clone, Default)]
struct Scope {
    filters: Vec<Filter>,
    /// The examples that were given by id.
    excluded: Vec<PointId>,
}

impl Scope {
    fn filter(&self) -> Result<Option<Filter>> {
        if self.filters.len() < 2 {
            return Ok(self.filters.first().cloned());
        }
        let all: Vec<_> = self.filters.iter().map(Filter::as_json).collect();
        Filter::from_json(&format!(r#"{{"must":[{}]}}"#, all.join(","))).map(Some)
    }

    /// How many to ask for, so that `k` remain without the excluded ones.
    fn room_for(&self, k: u32) -> u32 {
        (k + self.excluded.len() as u32).min(MAX_K)
    }

    fn allows(&self, id: PointId) -> bool {
        !self.excluded.contains(&id)
    }
}

/// How a hit's distance becomes its score.
#[derive(Clone, Copy, PartialEq)]
enum Scale {
    Negated,
    Cosine,
    Same,
    Root,
}

impl Scale {
    fn of(kind: &VectorKind, target: &Target) -> Self {
        let (VectorKind::Dense(config) | VectorKind::Multi(config)) = kind else {
            return Self::Negated;
        };
        match config.distance {
            _ if !matches!(target, Target::Nearest(_)) => Self::Negated,
            Distance::L2 => Self::Root,
            Distance::Manhattan => Self::Same,
            Distance::Cosine if matches!(kind, VectorKind::Dense(_)) => Self::Cosine,
            _ => Self::Negated,
        }
    }

    /// Those of `hits` whose scores are better than `threshold`.
    fn apply(self, hits: impl Iterator<Item = Hit>, threshold: Option<f32>) -> Vec<Ranked> {
        let ranked = hits.map(|Hit { id, distance }| {
            let score = match self {
                // Not `-distance`, which would print a zero with a sign.
                Self::Negated => 0.0 - distance,
                Self::Cosine => 1.0 - distance,
                Self::Same => distance,
                Self::Root => distance.max(0.0).sqrt(),
            };
            Ranked { id, score, distance, order_value: None }
        });
        let is_better = |score, bar| match self {
            Self::Negated | Self::Cosine => score > bar,
            Self::Same | Self::Root => score < bar,
        };
        ranked.take_while(|it| threshold.is_none_or(|bar| is_better(it.score, bar))).collect()
    }
}

#[tracing::instrument(level = "debug", skip_all, fields(collection = route.name, queries = requests.len()))]
pub(crate) async fn query(route: Route<'_>, requests: Vec<QueryRequest>) -> Result<QueryResponse> {
    check(&requests)?;
    let runner = Runner::new(route);
    let alike = requests.chunk_by(|a, b| runner.share_a_search(a, b));
    let runs: Vec<_> = alike.map(|alike| runner.run_alike(alike)).collect();
    let mut response = QueryResponse::default();
    response.hits = futures::stream::iter(runs).buffered(QUERIES_AT_ONCE).try_concat().await?;
    response.cost = runner.cost.into_inner();
    Ok(response)
}

fn check(requests: &[QueryRequest]) -> Result<()> {
    if requests.len() > MAX_BATCH_QUERIES {
        return Err(Error::invalid(format_args!(
            "the batch has {} queries, and the limit is {MAX_BATCH_QUERIES}",
            requests.len()
        )));
    }
    let mut hits = 0;
    for QueryRequest { query, offset, .. } in requests {
        hits += query.check()? + *offset as usize;
        if *offset > MAX_K - query.params.k {
            return Err(Error::invalid(format_args!(
                "the limit and the offset are over {MAX_K} together"
            )));
        }
    }
    check_hits(hits)
}

fn check_hits(hits: usize) -> Result<()> {
    if hits <= MAX_QUERY_HITS {
        return Ok(());
    }
    Err(Error::invalid(format_args!(
        "the queries and their prefetches ask for {hits} points together; the limit is {MAX_QUERY_HITS}"
    )))
}

impl<'a> Runner<'a> {
    fn new(route: Route<'a>) -> Self {
        let (schema, cost, answer_bytes) =
            (route.config().schema(), Mutex::default(), Mutex::default());
        Self { route, schema, cost, answer_bytes }
    }

    /// Runs one request, or several that [share a search](Runner::share_a_search).
    async fn run_alike(&self, requests: &[QueryRequest]) -> Result<Vec<Vec<ScoredRecord>>> {
        let [QueryRequest { query, offset, fields, .. }, ..] = requests else {
            return Ok(Vec::new());
        };
        if self.share_a_search(&requests[0], &requests[0]) {
            return self.search_together(requests).await;
        }
        let ranked = self.rank(query, Scope::default(), (*offset, query.params.k)).await?;
        Ok(vec![self.read(&ranked, *fields).await?])
    }

    /// The `k` hits of a node that follow its first `offset`.
    fn rank<'q>(
        &'q self,
        query: &'q Query,
        mut scope: Scope,
        (offset, k): (u32, u32),
    ) -> BoxFuture<'q, Result<Vec<Ranked>>> {
        Box::pin(async move {
            scope.filters.extend(query.filter.clone());
            let target = match &query.ranking {
                Ranking::Vector(target) => Some(target.clone()),
                Ranking::Mmr { nearest, .. } => Some(Target::Nearest(nearest.clone())),
                _ => None,
            };
            let target = match target {
                Some(target) => Some(self.resolve(query, target, &mut scope).await?),
                None => None,
            };
            let prefetches =
                query.prefetch.iter().map(|it| self.rank(it, scope.clone(), (0, it.params.k)));
            let lists = try_join_all(prefetches).await?;
            let among = (!lists.is_empty()).then(|| {
                let mut ids: Vec<_> = lists.iter().flatten().map(|it| it.id).collect();
                ids.sort_unstable();
                ids.dedup();
                ids
            });
            let depth = offset + k;
            let mut ranked = match (&query.ranking, target) {
                (&Ranking::Mmr { diversity, candidates, .. }, Some(target)) => {
                    let nearest =
                        self.by_vector(query, target.clone(), (&scope, among), candidates).await?;
                    self.diversify((&query.using, &target), nearest, diversity, depth as usize)
                        .await?
                }
                (_, Some(target))
                    if offset > 0 && among.is_none() && self.is_approximate(query, &target) =>
                {
                    return self.later_page(query, target, &scope, (offset, k)).await;
                }
                (_, Some(target)) => self.by_vector(query, target, (&scope, among), depth).await?,
                (Ranking::Rrf { k, weights }, _) => {
                    fusion::by_rank(&lists, *k, weights, query.score_threshold)
                }
                (Ranking::Dbsf, _) => fusion::by_score(&lists, query.score_threshold),
                (Ranking::Formula(formula), _) => {
                    let ids = among.unwrap_or_default();
                    self.by_formula(formula, (&lists, &ids), query.score_threshold).await?
                }
                (Ranking::Order(order), _) => self.in_order(order, (&scope, among), depth).await?,
                (Ranking::Sample, _) => self.sample((&scope, among), depth).await?,
                (Ranking::Id, _) => self.by_id(&scope, depth).await?,
                _ => return Err(Error::invalid("this version cannot rank in that way")),
            };
            ranked.retain(|it| scope.allows(it.id));
            Ok(ranked.into_iter().skip(offset as usize).take(k as usize).collect())
        })
    }

    /// What every shard answers. `leaf` gives `None` for one that need not be asked.
    async fn ask(
        &self,
        filter: Option<Filter>,
        leaf: impl Fn(usize) -> Option<Leaf>,
    ) -> Result<Vec<ShardAnswer>> {
        self.route.router.catalog.map().require(Version::V2, "this kind of query")?;
        // Such work can be slow on every replica, and cannot be called off.
        let route = &Route { hedged: false, ..self.route.clone() };
        let queries = route.shards().filter_map(|shard| {
            Some((shard, ShardQuery { filter: filter.clone(), leaf: leaf(shard)? }))
        });
        let answers = search::ask_leaves(route, queries.collect()).await?;
        answers.iter().for_each(|answer| *self.cost.lock() += answer.cost);
        Ok(answers)
    }

    async fn by_id(&self, scope: &Scope, k: u32) -> Result<Vec<Ranked>> {
        let mut request = ScrollRequest::new(scope.room_for(k) as usize, Fields::NONE);
        request.filter = scope.filter()?;
        let page = read::scroll(self.route.clone(), request).await?;
        Ok(page.points.into_iter().map(|point| Ranked::unscored(point.id, None)).collect())
    }

    async fn in_order(
        &self,
        order: &OrderBy,
        (scope, among): (&Scope, Option<Vec<PointId>>),
        k: u32,
    ) -> Result<Vec<Ranked>> {
        let (mut values, k) = (Vec::new(), scope.room_for(k));
        if let Some(ids) = among {
            self.for_each_payload(&ids, |id, payload| {
                values.extend(order.values(payload).into_iter().map(|value| (value, id)));
            })
            .await?;
        } else {
            let answers =
                self.ask(scope.filter()?, |_| Some(Leaf::Order(order.clone(), k))).await?;
            values.extend(answers.into_iter().flat_map(|answer| answer.ordered));
        }
        let first = first_in_order(order, values, k as usize).into_iter();
        Ok(first.map(|(value, id)| Ranked::unscored(id, Some(value))).collect())
    }

    async fn sample(
        &self,
        (scope, among): (&Scope, Option<Vec<PointId>>),
        k: u32,
    ) -> Result<Vec<Ranked>> {
        let ids = match among {
            Some(mut ids) => {
                ids.shuffle(&mut rand::rng());
                ids
            }
            None => {
                let answers = self.ask(scope.filter()?, |_| Some(Leaf::Sample(scope.room_for(k))));
                merge(answers.await?).map(|hit| hit.id).collect()
            }
        };
        Ok(ids.into_iter().map(|id| Ranked::unscored(id, None)).collect())
    }

    /// Reads a few at a time, since payloads may be large.
    async fn for_each_payload(
        &self,
        ids: &[PointId],
        mut each: impl FnMut(PointId, Option<&[u8]>),
    ) -> Result<()> {
        for ids in ids.chunks(1024) {
            let points =
                search::fetch(&self.route, ids.to_vec(), Fields { payload: true, vector: false });
            points.await?.iter().for_each(|point| each(point.id, point.payload.as_deref()));
        }
        Ok(())
    }

    /// The records of a list. One that has just been deleted is left out.
    async fn read(&self, ranked: &[Ranked], fields: Fields) -> Result<Vec<ScoredRecord>> {
        if fields == Fields::NONE {
            return self.records(ranked, None);
        }
        let points =
            search::fetch(&self.route, ranked.iter().map(|it| it.id).collect(), fields).await?;
        self.records(ranked, Some(&points))
    }

    /// `points` are in id order.
    fn records(&self, ranked: &[Ranked], points: Option<&[Point]>) -> Result<Vec<ScoredRecord>> {
        let mut records = Vec::with_capacity(ranked.len());
        for &Ranked { id, score, order_value, .. } in ranked {
            let record = match points.map(|all| (all, all.binary_search_by_key(&id, |it| it.id))) {
                None => Record::new(id),
                Some((_, Err(_))) => continue,
                Some((all, Ok(at))) => self.schema.unpack(all[at].clone())?,
            };
            let total_bytes = &mut *self.answer_bytes.lock();
            *total_bytes += record.size_bytes();
            if *total_bytes > MAX_ANSWER_BYTES {
                return Err(Error::invalid(format_args!(
                    "the points found are over the limit of {MAX_ANSWER_BYTES} bytes: ask for fewer"
                )));
            }
            records.push(ScoredRecord::new(record, score, order_value));
        }
        Ok(records)
    }
}

/// The hits of all shards, best first.
fn merge(answers: Vec<ShardAnswer>) -> impl Iterator<Item = Hit> {
    let mut hits: Vec<_> = answers.into_iter().flat_map(|answer| answer.hits).collect();
    hits.sort_by(Hit::order);
    hits.into_iter()
}
