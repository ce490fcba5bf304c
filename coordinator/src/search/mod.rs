//! Fans queries out to the shards, and merges their hits into one top K.
//!
//! Many shards are searched in [`phases`]. Each of a few is searched whole, with an effort that suits
//! its likely share of the answer.

mod calls;
mod phases;
mod selection;

use std::time::Duration;

use dvs_shared::{
    Answer, Error, ErrorKind, Fields, Hit, MAX_BATCH_HITS, MAX_BATCH_POINTS, MAX_BATCH_QUERIES,
    Rerank, Result, Search, SearchRequest, SearchResponse, Stage, Version,
};

use self::calls::{Question, ask};
pub(crate) use self::calls::{ask_leaves, fetch};
use crate::read::check_plain;
use crate::routing::{Route, stable_hash};

/// How long a search that allows partial results waits for a shard that refuses.
const PARTIAL_TIMEOUT: Duration = Duration::from_secs(1);

/// From this many shards on, a second phase saves more time than its round trip takes.
const MANY_SHARDS: u32 = 5;

/// So many queries share the round trip, which makes it pay from so many shards on.
const BATCH_QUERIES: usize = 4;
const BATCH_SHARDS: u32 = 3;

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
    let shards = if params.exact { 1 } else { route.shards().len() as u32 };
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

fn takes_two_phases(route: &Route<'_>, search: &Search) -> bool {
    search.params.shards
        >= if search.queries.len() < BATCH_QUERIES { MANY_SHARDS } else { BATCH_SHARDS }
        && search.params.rerank == Rerank::Likely
        && !(search.with_vector || search.with_payload)
        && route.router.catalog.map().version >= Version::V2
}

async fn gather(route: &Route<'_>, search: &Search, allow_partial: bool) -> Result<SearchResponse> {
    if takes_two_phases(route, search) {
        return Box::pin(phases::gather(route, search, allow_partial)).await;
    }
    let mut response = SearchResponse::default();
    let mut answers = Vec::with_capacity(route.shards().len());
    let whole = |shard| Question::new(shard, 0..search.queries.len(), Stage::Whole);
    let outcomes = ask(route, search, &route.shards().map(whole).collect::<Vec<_>>()).await;
    for (shard, outcome) in outcomes.into_iter().enumerate() {
        match outcome {
            Ok((_, findings)) => answers.push((shard, findings.into_answers())),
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
    let (mut asked, mut questions) = (Vec::new(), Vec::new());
    for (shard, answers) in answers.iter_mut() {
        let short = |&query: &usize| may_hold_more(&answers[query].hits, &response.hits[query], k);
        let question = Question::new(*shard, (0..search.queries.len()).filter(short), Stage::Whole);
        if !question.search.rows.is_empty() {
            questions.push(question);
            asked.push(answers);
        }
    }
    if questions.is_empty() {
        return Ok(false);
    }
    let again = Search { params: search.params.with_shards(1), ..search.clone() };
    let outcomes = ask(route, &again, &questions).await;
    for ((question, answers), outcome) in questions.into_iter().zip(asked).zip(outcomes) {
        match outcome {
            Ok((_, wider)) => {
                for (row, answer) in question.search.rows.into_iter().zip(wider.into_answers()) {
                    response.cost += std::mem::replace(&mut answers[row as usize], answer).cost;
                }
            }
            Err(error) => excuse(error, question.shard, allow_partial, response)?,
        }
    }
    Ok(true)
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
