//! Queries, and the older searches, recommendations and discoveries that they succeed.

use dvs_shared::{MAX_BATCH_QUERIES, MAX_K, MAX_QUERY_HITS, Query, QueryRequest};
use serde::Serialize;

use super::call::{Answer, Call, Context};
use super::error::{ApiError, ApiResult};
use super::input::{Input, Object};
use super::record::{Listing, View};
use super::tree::{read_discover, read_query, read_recommend, read_search};

/// One query of any of the operations.
struct Asked {
    request: QueryRequest,
    view: View,
    /// Its limit is beyond what one answer holds, which matters only if that many points are found.
    is_cut: bool,
}

/// Reads the root of a tree of so many hits.
pub(super) type Root = fn(&mut Object<'_>, &Context, u32) -> ApiResult<Query>;

#[derive(Serialize)]
pub(crate) struct Points {
    pub points: Listing,
}

impl Answer for Points {
    fn size_bytes(&self) -> usize {
        self.points.size_bytes()
    }
}

pub(super) async fn query(call: Call) -> ApiResult<Points> {
    single(call, read_query).await.map(|points| Points { points })
}

pub(super) async fn query_batch(call: Call) -> ApiResult<Vec<Points>> {
    Ok(batch(call, read_query).await?.into_iter().map(|points| Points { points }).collect())
}

pub(super) async fn search(call: Call) -> ApiResult<Listing> {
    single(call, read_search).await
}

pub(super) async fn search_batch(call: Call) -> ApiResult<Vec<Listing>> {
    batch(call, read_search).await
}

pub(super) async fn recommend(call: Call) -> ApiResult<Listing> {
    single(call, read_recommend).await
}

pub(super) async fn recommend_batch(call: Call) -> ApiResult<Vec<Listing>> {
    batch(call, read_recommend).await
}

pub(super) async fn discover(call: Call) -> ApiResult<Listing> {
    single(call, read_discover).await
}

pub(super) async fn discover_batch(call: Call) -> ApiResult<Vec<Listing>> {
    batch(call, read_discover).await
}

async fn single(mut call: Call, root: Root) -> ApiResult<Listing> {
    let (context, asked) = call.read_for_collection(move |body, it| one(body, it, root)).await?;
    Ok(run(&call, &context, vec![asked]).await?.remove(0))
}

async fn batch(mut call: Call, root: Root) -> ApiResult<Vec<Listing>> {
    let read = move |body: &mut Object<'_>, context: &Context| {
        body.required("searches", |all| {
            all.list(MAX_BATCH_QUERIES, |keys| keys.object(|keys| one(keys, context, root)))
        })
    };
    let (context, asked) = call.read_for_collection(read).await?;
    let hits = asked.iter().map(|it| (it.request.offset + it.request.query.params.k) as usize);
    let hits: usize = hits.sum();
    if hits > MAX_QUERY_HITS {
        return Err(ApiError::over_limit(format_args!(
            "the searches ask for {hits} points together; the limit is {MAX_QUERY_HITS}"
        )));
    }
    context.strict.check_searches(asked.len())?;
    call.spend(&context, asked.len().saturating_sub(1))?;
    run(&call, &context, asked).await
}

async fn run(call: &Call, context: &Context, asked: Vec<Asked>) -> ApiResult<Vec<Listing>> {
    let parts = asked.into_iter().map(|Asked { request, view, is_cut }| {
        let most = is_cut.then_some(request.query.params.k as usize);
        (request, (view, most))
    });
    let (requests, views): (Vec<_>, Vec<_>) = parts.unzip();
    let found = call.client.query(&context.name, requests).await?.hits;
    let lists = views.into_iter().zip(found).map(|((view, most), hits)| {
        check_whole(most == Some(hits.len())).map(|()| view.scored(hits))
    });
    lists.collect()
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

fn one(body: &mut Object<'_>, context: &Context, root: Root) -> ApiResult<Asked> {
    let limit = limit(body, context)?;
    let offset = body.optional("offset", |offset| offset.within(0..=MAX_K - 1))?.unwrap_or(0);
    let mut request = QueryRequest::new(root(body, context, limit.min(MAX_K - offset))?);
    let view = View::read(body, &context.schema, false)?;
    (request.offset, request.fields) = (offset, view.fields);
    Ok(Asked { request, view, is_cut: limit > MAX_K - offset })
}

/// Clients say "all" by a huge number, so any is taken.
pub(super) fn limit(body: &mut Object<'_>, context: &Context) -> ApiResult<u32> {
    let read = |limit: Input<'_>| match limit.text().parse::<u64>() {
        Ok(number @ 1..) => Ok(number.try_into().unwrap_or(u32::MAX)),
        _ => limit.within(1..=u32::MAX),
    };
    let given = body.optional("limit", read)?.or(body.optional("top", read)?);
    context.strict.check_limit(given.unwrap_or(0)).map(|()| given.unwrap_or(10))
}
