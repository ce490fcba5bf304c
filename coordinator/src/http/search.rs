//! Runs queries, and turns their distances into Qdrant's scores.

use std::collections::HashMap;

use dvs_shared::{
    Client, Collection, Fields, Filter, Hit, MAX_K, Metric, Point, PointId, ScrollRequest,
    SearchParams, SearchRequest,
};
use futures::{StreamExt, TryStreamExt};

use super::call::compute;
use super::mmr::Mmr;
use super::paging::Ranking;
use super::reads::no_such_point;
use super::record::{Scored, View};
use super::reply::{ApiError, ApiResult};

/// The calls of one batch that are under way at once.
const CALLS_AT_ONCE: usize = 8;

/// The most bytes of vectors and payloads in the answer to one request.
const MAX_ANSWER_BYTES: usize = 64 << 20;

/// What a query's points should be near to.
pub(super) enum Target {
    Vector(Vec<f32>),
    /// The vector of this point, which is left out of the answer.
    Point(PointId),
    /// Nothing: the points come in id order.
    Nothing,
}

/// One query, from any of the four routes.
pub(super) struct Query {
    pub target: Target,
    pub mmr: Option<Mmr>,
    pub filter: Option<Filter>,
    /// Its `k` is the number of points to search for, before any are left out.
    pub params: SearchParams,
    pub offset: usize,
    pub limit: usize,
    pub score_threshold: Option<f32>,
    pub view: View,
}

impl Query {
    /// An exact search, and MMR over given candidates, rank alike at any depth.
    fn needs_tiers(&self) -> bool {
        self.offset > 0 && !self.params.exact && self.mmr.is_none()
    }

    /// The hits that pass the threshold, with their scores.
    fn scored(
        &self,
        metric: Metric,
        hits: impl Iterator<Item = Hit>,
    ) -> impl Iterator<Item = (Hit, f32)> {
        let passes =
            move |score| self.score_threshold.is_none_or(|bar| is_better(metric, score, bar));
        hits.map(move |hit| (hit, score(metric, hit.distance))).take_while(move |it| passes(it.1))
    }
}

/// For each query its points, best first.
pub(super) async fn run(
    client: &Client,
    collection: &Collection,
    queries: &[Query],
) -> ApiResult<Vec<Vec<Scored>>> {
    let runs: Vec<_> =
        queries.chunk_by(share_a_call).map(|alike| run_alike(client, collection, alike)).collect();
    let mut runs = futures::stream::iter(runs).buffered(CALLS_AT_ONCE);
    let (mut found, mut size) = (Vec::with_capacity(queries.len()), AnswerSize::default());
    while let Some(lists) = runs.try_next().await? {
        lists.iter().flatten().try_for_each(|scored| size.add(&scored.point))?;
        found.extend(lists);
    }
    Ok(found)
}

/// Counts an answer's bytes against [`MAX_ANSWER_BYTES`].
#[derive(Default)]
struct AnswerSize(usize);

impl AnswerSize {
    fn add(&mut self, point: &Point) -> ApiResult<()> {
        self.0 += point.size_bytes();
        if self.0 > MAX_ANSWER_BYTES {
            return Err(ApiError::over_limit(format_args!(
                "the points found are over the limit of {MAX_ANSWER_BYTES} bytes: ask for fewer"
            )));
        }
        Ok(())
    }
}

fn share_a_call(a: &Query, b: &Query) -> bool {
    matches!((&a.target, &b.target), (Target::Vector(_), Target::Vector(_)))
        && !(a.needs_tiers() || b.needs_tiers())
        && (a.params, &a.filter, fields(a)) == (b.params, &b.filter, fields(b))
}

fn fields(query: &Query) -> Fields {
    Fields { vector: query.view.fields.vector || query.mmr.is_some(), ..query.view.fields }
}

/// Runs one query, or several that [`share_a_call`].
async fn run_alike(
    client: &Client,
    collection: &Collection,
    queries: &[Query],
) -> ApiResult<Vec<Vec<Scored>>> {
    let (first, space) = (&queries[0], collection.config.space);
    let mut request = SearchRequest::new(Vec::with_capacity(queries.len()), first.params);
    (request.filter, request.fields) = (first.filter.clone(), fields(first));
    let mut left_out = None;
    for query in queries {
        match query.target {
            Target::Vector(ref values) => request.queries.push(values.clone()),
            Target::Point(id) => {
                request.queries.push(vector_of(client, collection, id).await?);
                left_out = Some(id);
            }
            Target::Nothing => return Ok(vec![in_id_order(client, collection, query).await?]),
        }
    }
    if first.needs_tiers() {
        return Ok(vec![later_page(client, collection, first, request, left_out).await?]);
    }
    request.params.k = with_room(first.params.k, left_out);
    let response = client.search(&collection.name, request).await?;
    let (mut lists, mut size) = (Vec::with_capacity(queries.len()), AnswerSize::default());
    for (query, hits) in queries.iter().zip(&response.hits) {
        let hits = hits.iter().filter(|hit| Some(hit.id) != left_out).take(query.params.k as usize);
        let mut found = Vec::new();
        for (Hit { id, distance }, score) in query.scored(space.metric, hits.copied()) {
            let point = response.point(id).map_or_else(|| bare(id), Point::clone);
            size.add(&point)?;
            found.push(Scored { point, score, distance });
        }
        if let Some(mmr) = query.mmr {
            let count = query.offset + query.limit;
            found = compute(true, move || Ok(mmr.choose(space, found, count))).await?;
        }
        found.drain(..query.offset.min(found.len()));
        lists.push(found);
    }
    Ok(lists)
}

/// Runs `request` at the depth of each tier, and then reads the points of the page alone.
async fn later_page(
    client: &Client,
    collection: &Collection,
    query: &Query,
    mut request: SearchRequest,
    left_out: Option<PointId>,
) -> ApiResult<Vec<Scored>> {
    let fields = std::mem::replace(&mut request.fields, Fields::NONE);
    let mut ranking = Ranking::new(query.offset, query.limit);
    while let Some(depth) = ranking.next_tier() {
        request.params.k = with_room(depth as u32, left_out);
        let response = client.search(&collection.name, request.clone()).await?;
        ranking.extend(response.hits.into_iter().flatten().filter(|hit| Some(hit.id) != left_out));
    }
    let metric = collection.config.space.metric;
    let page: Vec<_> = query.scored(metric, ranking.page().into_iter()).collect();
    let ids = page.iter().map(|(hit, _)| hit.id);
    let points = match fields == Fields::NONE || page.is_empty() {
        true => ids.map(bare).collect(),
        false => client.get(&collection.name, ids.collect(), fields).await?,
    };
    let mut points: HashMap<_, _> = points.into_iter().map(|point| (point.id, point)).collect();
    // A point that has just been deleted is left out.
    let scored = page.into_iter().filter_map(|(Hit { id, distance }, score)| {
        Some(Scored { point: points.remove(&id)?, score, distance })
    });
    Ok(scored.collect())
}

/// The hits to search for, so that `wanted` remain without the query's own point.
fn with_room(wanted: u32, left_out: Option<PointId>) -> u32 {
    (wanted + u32::from(left_out.is_some())).min(MAX_K)
}

fn bare(id: PointId) -> Point {
    Point { id, vector: Vec::new(), payload: None }
}

async fn vector_of(client: &Client, collection: &Collection, id: PointId) -> ApiResult<Vec<f32>> {
    let only_vector = Fields { vector: true, payload: false };
    let points = client.get(&collection.name, vec![id], only_vector).await?;
    Ok(collection.config.space.widen(&points.first().ok_or_else(|| no_such_point(id))?.vector))
}

async fn in_id_order(
    client: &Client,
    collection: &Collection,
    query: &Query,
) -> ApiResult<Vec<Scored>> {
    let mut request = ScrollRequest::new(query.offset + query.limit, query.view.fields);
    request.filter = query.filter.clone();
    let (mut found, mut size) = (Vec::new(), AnswerSize::default());
    // A page ends early when its points are large.
    loop {
        let page = client.scroll(&collection.name, request.clone()).await?;
        page.points.iter().try_for_each(|point| size.add(point))?;
        request.limit -= page.points.len();
        request.from = page.next;
        found.extend(page.points.into_iter().map(|point| Scored {
            point,
            score: 1.0,
            distance: 0.0,
        }));
        if request.limit == 0 || request.from.is_none() {
            return Ok(found.split_off(query.offset.min(found.len())));
        }
    }
}

fn score(metric: Metric, distance: f32) -> f32 {
    match metric {
        Metric::L2 => distance.max(0.0).sqrt(),
        Metric::Cosine => 1.0 - distance,
        // Not `-distance`, which would print a zero with a sign.
        Metric::Dot => 0.0 - distance,
    }
}

fn is_better(metric: Metric, score: f32, other: f32) -> bool {
    match metric {
        Metric::L2 => score < other,
        Metric::Cosine | Metric::Dot => score > other,
    }
}
