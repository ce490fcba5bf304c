//! Fans queries out to the shards, and merges their hits into one top K.

use std::time::Duration;

use dvs_shared::transport::flatten;
use dvs_shared::{
    Answer, Error, ErrorKind, Fields, Hit, MAX_BATCH_HITS, MAX_BATCH_POINTS, MAX_BATCH_QUERIES,
    Point, PointId, Result, Search, SearchRequest, SearchResponse, Version,
};
use futures::future::{join_all, try_join_all};

use crate::read::check_plain;
use crate::routing::{Route, stable_hash};

/// How long a search that allows partial results waits for a shard that refuses.
const PARTIAL_TIMEOUT: Duration = Duration::from_secs(1);

/// Reading this many points loads a replica about as much as one query does.
const IDS_PER_QUERY: usize = 10;

/// Each shard that answered, with its answer to each query.
type ShardAnswers = Vec<(usize, Vec<Answer>)>;

#[tracing::instrument(level = "debug", skip_all, fields(collection = route.name, queries = request.queries.len()))]
pub(crate) async fn search(mut route: Route<'_>, request: SearchRequest) -> Result<SearchResponse> {
    check(&route, &request)?;
    let SearchRequest { queries, params, filter, fields, allow_partial, .. } = request;
    if allow_partial {
        (route.retry_timeout, route.absence_timeout) = (PARTIAL_TIMEOUT, PARTIAL_TIMEOUT);
    }
    // An exact search is slow on every replica, and cannot be called off.
    route.hedged = !params.exact;
    // Replicas have indexes of their own, so the pages of a query fit together only on one of them.
    if let [query] = &queries[..]
        && route.config().replicas > 1
        && !params.exact
    {
        let bits = query.iter().map(|value| value.to_bits());
        route.affinity = Some(stable_hash(bits.collect::<Vec<_>>()));
    }
    let shards = if params.exact { 1 } else { route.config().shards };
    let mut search = Search { filter, ..Search::new(queries, params.with_shards(shards)) };
    // Of several shards, most hits do not make the top K. Their points are not worth reading.
    if fields != Fields::NONE && route.shards().len() > 1 {
        let mut response = gather(&route, &search, allow_partial).await?;
        let mut ids: Vec<_> = response.hits.iter().flatten().map(|hit| hit.id).collect();
        ids.sort_unstable();
        ids.dedup();
        let wanted = ids.len();
        if let Some(points) = fetch(&route, ids, fields).await.ok().filter(|it| it.len() == wanted)
        {
            response.points = points;
            return Ok(response);
        }
        // A hit has just been deleted. Points that are read in one go with their hits cannot be.
    }
    (search.with_vector, search.with_payload) = (fields.vector, fields.payload);
    gather(&route, &search, allow_partial).await
}

fn check(route: &Route<'_>, request: &SearchRequest) -> Result<()> {
    request.params.check()?;
    if request.params.recall().is_some() {
        route.router.catalog.map().require(Version::V2, "a search by recall")?;
    }
    let (queries, k) = (request.queries.len(), request.params.k as usize);
    if queries > MAX_BATCH_QUERIES {
        return Err(Error::invalid(format_args!(
            "the batch has {queries} queries, and the limit is {MAX_BATCH_QUERIES}"
        )));
    }
    let most = if request.fields == Fields::NONE { MAX_BATCH_HITS } else { MAX_BATCH_POINTS };
    if queries * k > most {
        return Err(Error::invalid(format_args!(
            "{queries} queries with k = {k} ask for more than the limit of {most} hits in one batch"
        )));
    }
    check_plain(route, request.fields)?;
    let (config, column) = (route.config(), usize::from(request.params.column));
    let space = match &config.listed_vectors {
        None if column == 0 => Some(config.space),
        _ => config.schema().dense().nth(column).map(|(_, vector)| vector.space()),
    };
    let space =
        space.ok_or_else(|| Error::invalid("the collection has no dense vector: use `query`"))?;
    request.queries.iter().enumerate().try_for_each(|(row, query)| {
        space.check_query(query).map_err(|error| error.at(format_args!("query {row}")))
    })
}

async fn gather(route: &Route<'_>, search: &Search, allow_partial: bool) -> Result<SearchResponse> {
    let mut response = SearchResponse::default();
    let mut answers = Vec::with_capacity(route.shards().len());
    let outcomes = join_all(route.shards().map(|shard| ask(route, shard, search))).await;
    for (shard, outcome) in outcomes.into_iter().enumerate() {
        match outcome {
            Ok(answer) => answers.push((shard, answer)),
            Err(error) => excuse(error, shard, allow_partial, &mut response)?,
        }
    }
    let (queries, k) = (search.queries.len(), search.params.k as usize);
    response.hits = (0..queries).map(|query| merge(&answers, query, k)).collect();
    if search.params.shards > 1
        && widen(route, search, &mut answers, allow_partial, &mut response).await?
    {
        response.hits = (0..queries).map(|query| merge(&answers, query, k)).collect();
    }
    for (_, shard_answers) in answers {
        for (answer, hits) in shard_answers.into_iter().zip(&response.hits) {
            response.cost += answer.cost;
            let kept = answer.hits.iter().take_while(|hit| made_it(hit, hits)).count();
            response.points.extend(answer.points.into_iter().take(kept));
        }
    }
    response.points.sort_unstable_by_key(|point| point.id);
    response.points.dedup_by_key(|point| point.id);
    Ok(response)
}

async fn ask(route: &Route<'_>, shard: usize, search: &Search) -> Result<Vec<Answer>> {
    let call = route.on_any(shard, search.queries.len(), |to| async move {
        flatten(to.node.search(to.context, to.replica, search.clone()).await)
    });
    call.await
}

/// Lists a shard as missing if the caller allows that, and otherwise passes its failure on.
fn excuse(error: Error, shard: usize, allowed: bool, response: &mut SearchResponse) -> Result<()> {
    if !allowed || matches!(error.kind(), ErrorKind::Invalid | ErrorKind::NotFound) {
        return Err(error);
    }
    response.missing_shards.push(shard as u32);
    response.missing_shards.sort_unstable();
    Ok(())
}

/// Asks for a full K wherever a shard's share may have been too small. Says whether it had to.
async fn widen(
    route: &Route<'_>,
    search: &Search,
    answers: &mut ShardAnswers,
    allow_partial: bool,
    response: &mut SearchResponse,
) -> Result<bool> {
    let k = search.params.k as usize;
    let mut repeats = Vec::new();
    for (shard, answers) in answers.iter_mut() {
        let short = |&query: &usize| may_hold_more(&answers[query].hits, &response.hits[query], k);
        let rows: Vec<_> = (0..search.queries.len()).filter(short).collect();
        if !rows.is_empty() {
            let again = Search {
                queries: rows.iter().map(|&row| search.queries[row].clone()).collect(),
                params: search.params.with_shards(1),
                filter: search.filter.clone(),
                ..*search
            };
            repeats.push(async move { (*shard, answers, rows, ask(route, *shard, &again).await) });
        }
    }
    let widened = !repeats.is_empty();
    for (shard, answers, rows, outcome) in join_all(repeats).await {
        match outcome {
            Ok(wider) => rows.into_iter().zip(wider).for_each(|(row, answer)| {
                response.cost += std::mem::replace(&mut answers[row], answer).cost;
            }),
            Err(error) => excuse(error, shard, allow_partial, response)?,
        }
    }
    Ok(widened)
}

/// Whether a shard stopped short of `k` while its next point could still have made the top `k`.
fn may_hold_more(own: &[Hit], merged: &[Hit], k: usize) -> bool {
    let ends_inside =
        own.last().zip(merged.last()).is_some_and(|(own, all)| own.order(all).is_lt());
    own.len() < k && (merged.len() < k || ends_inside)
}

fn made_it(hit: &Hit, merged: &[Hit]) -> bool {
    merged.last().is_some_and(|last| hit.order(last).is_le())
}

/// The best `k` hits of one query. Shards share no id, so they are distinct.
fn merge(answers: &ShardAnswers, query: usize, k: usize) -> Vec<Hit> {
    let lists = answers.iter().map(|(_, answers)| &answers[query].hits[..]);
    let mut hits = lists.collect::<Vec<_>>().concat();
    // The stable sort finds the sorted runs and merges them.
    hits.sort_by(Hit::order);
    hits.truncate(k);
    hits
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
    let reads = parts.iter().map(|(shard, ids)| {
        route.on_any(*shard, ids.len().div_ceil(IDS_PER_QUERY), move |to| async move {
            flatten(to.node.fetch(to.context, to.replica, ids.clone(), fields).await)
        })
    });
    let mut points: Vec<_> = try_join_all(reads).await?.into_iter().flatten().collect();
    points.sort_unstable_by_key(|point| point.id);
    Ok(points)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hits(pairs: &[(u64, f32)]) -> Vec<Hit> {
        pairs.iter().map(|&(id, distance)| Hit { id: id.into(), distance }).collect()
    }

    #[test]
    fn hits_merge_by_distance_and_then_by_id() {
        let shard = |pairs| (0, vec![Answer { hits: hits(pairs), ..Answer::default() }]);
        let answers = vec![shard(&[(9, -1.0), (7, 2.0)]), shard(&[]), shard(&[(3, 2.0), (1, 5.0)])];
        assert_eq!(merge(&answers, 0, 3), hits(&[(9, -1.0), (3, 2.0), (7, 2.0)]));
    }

    #[test]
    fn a_shard_is_asked_again_only_if_its_next_point_could_count() {
        let merged = hits(&[(1, 1.0), (2, 2.0), (3, 3.0)]);
        assert!(may_hold_more(&merged[..2], &merged, 3), "all its hits are well inside");
        assert!(may_hold_more(&[], &merged, 4), "the merged list is short");
        assert!(!may_hold_more(&hits(&[(1, 1.0), (4, 4.0)]), &merged, 3));
        assert!(!may_hold_more(&merged[2..], &merged, 3));
        assert!(!may_hold_more(&merged, &merged, 3));
    }
}
