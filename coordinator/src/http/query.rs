//! The query and search routes: what they ask for, and the shape of their answers.

use dvs_shared::{
    CollectionConfig, Example, MAX_BATCH_QUERIES, MAX_K, MAX_QUERY_HITS, Query, QueryRequest,
    Schema,
};
use serde::Serialize;

use super::call::{Call, compute};
use super::json::{Json, Object};
use super::reads::is_heavy;
use super::record::{Shown, View};
use super::reply::{ApiError, ApiResult, Reply};
use super::tree::{Reader, read_options};
use super::vectors::example;

/// One query of any of the routes.
struct Asked {
    request: QueryRequest,
    view: View,
    /// Its limit is beyond what one answer holds, which matters only if that many points are found.
    is_cut: bool,
}

/// Reads the root of a tree of so many hits.
pub(super) type Root = fn(&mut Object<'_>, &Schema, u32) -> ApiResult<Query>;

#[derive(Serialize)]
struct Points<'a> {
    points: Vec<Shown<'a>>,
}

pub(super) async fn query(call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>, schema: &_| Ok(vec![one(body, schema, read_query)?]);
    answer(call, read, |mut lists| Reply::of(Points { points: lists.remove(0) })).await
}

pub(super) async fn query_batch(call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>, schema: &_| batch(body, schema, read_query);
    answer(call, read, |lists| {
        Reply::of(lists.into_iter().map(|points| Points { points }).collect::<Vec<_>>())
    })
    .await
}

pub(super) async fn search(call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>, schema: &_| Ok(vec![one(body, schema, read_search)?]);
    answer(call, read, |lists| Reply::of(&lists[0])).await
}

pub(super) async fn search_batch(call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>, schema: &_| batch(body, schema, read_search);
    answer(call, read, |lists| Reply::of(lists)).await
}

async fn answer(
    mut call: Call,
    read: fn(&mut Object<'_>, &Schema) -> ApiResult<Vec<Asked>>,
    reply: fn(Vec<Vec<Shown<'_>>>) -> ApiResult,
) -> ApiResult {
    let read = move |body: &mut Object<'_>, config: &CollectionConfig| read(body, &config.schema());
    let (collection, asked) = call.read_for_collection(read).await?;
    let parts = asked.into_iter().map(|Asked { request, view, is_cut }| {
        let most = is_cut.then_some(request.query.params.k as usize);
        (request, (view, most))
    });
    let (requests, views): (Vec<_>, Vec<_>) = parts.unzip();
    let found = call.client.query(&collection.name, requests).await?.hits;
    check_whole(views.iter().zip(&found).any(|((_, most), hits)| *most == Some(hits.len())))?;
    compute(is_heavy(found.iter().flatten().map(|scored| &scored.record)), move || {
        let lists = views.iter().zip(&found);
        reply(
            lists
                .map(|((view, _), hits)| hits.iter().map(|it| view.scored(it)).collect())
                .collect(),
        )
    })
    .await
}

/// Refuses an answer that may be short of a limit beyond [`MAX_K`].
pub(super) fn check_whole(may_be_short: bool) -> ApiResult<()> {
    if !may_be_short {
        return Ok(());
    }
    Err(ApiError::over_limit(format_args!(
        "limit: with the offset it must be at most {MAX_K}, since that many points are found"
    )))
}

fn batch(body: &mut Object<'_>, schema: &Schema, root: Root) -> ApiResult<Vec<Asked>> {
    let asked = body.required("searches", |all| {
        all.list(MAX_BATCH_QUERIES, |keys| keys.object(|keys| one(keys, schema, root)))
    })?;
    match asked.iter().map(|it| (it.request.offset + it.request.query.params.k) as usize).sum() {
        ..=MAX_QUERY_HITS => Ok(asked),
        hits => Err(ApiError::over_limit(format_args!(
            "the searches ask for {hits} points together; the limit is {MAX_QUERY_HITS}"
        ))),
    }
}

fn one(body: &mut Object<'_>, schema: &Schema, root: Root) -> ApiResult<Asked> {
    let limit = limit(body)?;
    let offset = body.optional("offset", |offset| offset.within(0..=MAX_K - 1))?.unwrap_or(0);
    let mut request = QueryRequest::new(root(body, schema, limit.min(MAX_K - offset))?);
    let view = View::read(body, schema, false)?;
    (request.offset, request.fields) = (offset, view.fields);
    Ok(Asked { request, view, is_cut: limit > MAX_K - offset })
}

/// Clients say "all" by a huge number, so any is taken.
pub(super) fn limit(body: &mut Object<'_>) -> ApiResult<u32> {
    let read = |limit: Json<'_>| match limit.text().parse::<u64>() {
        Ok(number @ 1..) => Ok(number.try_into().unwrap_or(u32::MAX)),
        _ => limit.within(1..=u32::MAX),
    };
    Ok(body.optional("limit", read)?.or(body.optional("top", read)?).unwrap_or(10))
}

pub(super) fn read_query(body: &mut Object<'_>, schema: &Schema, k: u32) -> ApiResult<Query> {
    Reader::new(schema).node(body, k, 1)
}

pub(super) fn read_search(body: &mut Object<'_>, schema: &Schema, k: u32) -> ApiResult<Query> {
    let nearest =
        |name: &str, vector: Json<'_>| match example(vector, schema.kind(schema.position(name)?)?)?
        {
            Example::Point(_) => Err(ApiError::bad_request("expected a vector")),
            example => Ok(Query::nearest(name, example, k)),
        };
    let mut query = body.required("vector", |given| {
        if !given.is_object() {
            return nearest("", given);
        }
        given.object(|keys| {
            let name = keys.required("name", Json::string)?;
            keys.required("vector", |vector| nearest(&name, vector))
        })
    })?;
    read_options(body, &mut query).map(|()| query)
}
