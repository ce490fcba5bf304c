//! The query and search routes: what they ask for, and the shape of their answers.

use dvs_shared::{
    CollectionConfig, MAX_BATCH_POINTS, MAX_BATCH_QUERIES, MAX_K, MAX_LIST, SearchParams,
};
use serde::Serialize;

use super::call::{Call, compute};
use super::json::{Json, Object};
use super::mmr::Mmr;
use super::reads::is_heavy;
use super::record::{Record, View, check_vector_name};
use super::reply::{ApiError, ApiResult, Reply};
use super::search::{self, Query, Target};

type Reader = fn(&mut Object<'_>, &CollectionConfig) -> ApiResult<Query>;

#[derive(Serialize)]
struct Points<'a> {
    points: Vec<Record<'a>>,
}

pub(super) async fn query(call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>, config: &_| Ok(vec![read_query(body, config)?]);
    answer(call, read, |mut lists| Reply::of(Points { points: lists.remove(0) })).await
}

pub(super) async fn query_batch(call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>, config: &_| batch(body, config, read_query);
    answer(call, read, |lists| {
        Reply::of(lists.into_iter().map(|points| Points { points }).collect::<Vec<_>>())
    })
    .await
}

pub(super) async fn search(call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>, config: &_| Ok(vec![read_search(body, config)?]);
    answer(call, read, |lists| Reply::of(&lists[0])).await
}

pub(super) async fn search_batch(call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>, config: &_| batch(body, config, read_search);
    answer(call, read, |lists| Reply::of(lists)).await
}

async fn answer(
    mut call: Call,
    read: fn(&mut Object<'_>, &CollectionConfig) -> ApiResult<Vec<Query>>,
    reply: fn(Vec<Vec<Record<'_>>>) -> ApiResult,
) -> ApiResult {
    let (collection, queries) = call.read_for_collection(read).await?;
    let found = search::run(&call.client, &collection, &queries).await?;
    compute(is_heavy(found.iter().flatten().map(|scored| &scored.point)), move || {
        let lists = queries.iter().zip(&found).map(|(query, found)| {
            let record = |point| query.view.record(&collection.config, point);
            found.iter().map(|scored| record(&scored.point).scored(scored.score)).collect()
        });
        reply(lists.collect())
    })
    .await
}

fn batch(body: &mut Object<'_>, config: &CollectionConfig, read: Reader) -> ApiResult<Vec<Query>> {
    let queries = body.required("searches", |all| {
        all.list(MAX_BATCH_QUERIES, |one| one.object(|keys| read(keys, config)))
    })?;
    match queries.iter().map(|query| query.params.k as usize).sum::<usize>() {
        ..=MAX_BATCH_POINTS => Ok(queries),
        hits => Err(ApiError::over_limit(format_args!(
            "the searches ask for {hits} points together; the limit is {MAX_BATCH_POINTS}"
        ))),
    }
}

fn read_query(body: &mut Object<'_>, config: &CollectionConfig) -> ApiResult<Query> {
    body.ignore_if_empty(&["prefetch"]);
    // Named first, since a query that uses it fails on more than one key.
    body.optional::<()>("prefetch", |_| Err(ApiError::bad_request("it is not supported")))?;
    let nearest = body.optional("query", |query| {
        if !query.is_object() {
            return Ok((target(query, config)?, None));
        }
        query.object(|keys| {
            let mmr = keys.optional("mmr", |mmr| mmr.object(Mmr::read))?;
            let nearest = keys.optional("nearest", |nearest| target(nearest, config))?;
            refuse_sparse(keys)?;
            keys.refuse_rest()?;
            Ok((nearest.ok_or_else(|| ApiError::bad_request("\"nearest\" is missing"))?, mmr))
        })
    })?;
    let using = body.optional("using", Json::string)?;
    if nearest.is_some() {
        check_vector_name(config, &using.unwrap_or_default())?;
    }
    let (target, mmr) = nearest.unwrap_or((Target::Nothing, None));
    read_options(body, config, target, mmr)
}

fn read_search(body: &mut Object<'_>, config: &CollectionConfig) -> ApiResult<Query> {
    let target = body.required("vector", |given| {
        if !given.is_object() {
            check_vector_name(config, "")?;
            return vector(given, config);
        }
        given.object(|keys| {
            check_vector_name(config, &keys.required("name", Json::string)?)?;
            keys.required("vector", |values| vector(values, config))
        })
    })?;
    read_options(body, config, target, None)
}

fn refuse_sparse(keys: &Object<'_>) -> ApiResult<()> {
    if keys.keys().any(|key| key == "indices") {
        return Err(ApiError::bad_request("sparse vectors are not supported"));
    }
    Ok(())
}

fn target(given: Json<'_>, config: &CollectionConfig) -> ApiResult<Target> {
    if given.is_list() || given.is_object() {
        return vector(given, config);
    }
    given.id().map(Target::Point)
}

fn vector(values: Json<'_>, config: &CollectionConfig) -> ApiResult<Target> {
    let values = values.floats()?;
    config.space.check_query(&values)?;
    Ok(Target::Vector(values))
}

fn read_options(
    body: &mut Object<'_>,
    config: &CollectionConfig,
    target: Target,
    mmr: Option<Mmr>,
) -> ApiResult<Query> {
    let limit = body.optional("limit", |limit| limit.within(1..=MAX_K))?.unwrap_or(10);
    let offset = body.optional("offset", |offset| offset.within(0..=MAX_K - limit))?.unwrap_or(0);
    let wanted = match &mmr {
        Some(mmr) => mmr.candidates(limit, offset)?,
        None => limit + offset,
    };
    let mut params = SearchParams::top(wanted);
    body.optional("params", |given| {
        given.object(|keys| {
            keys.ignore(&["acorn", "indexed_only", "quantization"]);
            params.exact = keys.optional("exact", Json::bool)?.unwrap_or(false);
            // Qdrant takes 0 for "as small as the limit allows".
            params.list =
                keys.optional("hnsw_ef", |ef| ef.within(0..=MAX_LIST))?.map(|ef| ef.max(1));
            if let Some(recall) = keys.optional("recall", Json::float)? {
                params = params.with_recall(recall);
            }
            Ok(params.check()?)
        })
    })?;
    Ok(Query {
        target,
        mmr,
        filter: body.optional("filter", Json::filter)?,
        params,
        offset: offset as usize,
        limit: limit as usize,
        score_threshold: body.optional("score_threshold", Json::float)?,
        view: View::read(body, config, false)?,
    })
}
