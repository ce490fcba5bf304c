//! The routes that read points by id, in id order, or count them.

use axum::http::StatusCode;
use dvs_shared::{
    MAX_BATCH_POINTS, MAX_K, PointId, Query, QueryRequest, Ranking, Record, ScrollRequest,
};
use serde::Serialize;
use serde_json::json;

use super::call::{BLOCKING_BYTES, Call, compute};
use super::json::{Json, Object};
use super::query::{check_whole, limit};
use super::record::{Id, Shown, View};
use super::reply::{ApiError, ApiResult, Reply};
use super::tree::order_by;

pub(super) fn no_such_point(id: PointId) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, format_args!("No point with id {id} found"))
}

/// Whether writing these points as JSON is heavy work.
pub(super) fn is_heavy<'a>(points: impl IntoIterator<Item = &'a Record>) -> bool {
    points.into_iter().map(|point| point.size_bytes() + size_of::<Record>()).sum::<usize>()
        > BLOCKING_BYTES
}

pub(super) async fn point(call: Call) -> ApiResult {
    let id: PointId = call.part.parse()?;
    let collection = call.client.describe(&call.name).await?;
    let view = View::whole(collection.config.schema());
    let records = call.client.get_records(&collection.name, vec![id], view.fields).await?;
    Reply::of(view.record(records.first().ok_or_else(|| no_such_point(id))?))
}

pub(super) async fn retrieve(mut call: Call) -> ApiResult {
    let (collection, (ids, view)) = call
        .read_for_collection(|body, config| {
            let ids = body.required("ids", |ids| ids.list(MAX_BATCH_POINTS, Json::id))?;
            Ok((ids, View::read(body, &config.schema(), true)?))
        })
        .await?;
    let records = call.client.get_records(&collection.name, ids, view.fields).await?;
    compute(is_heavy(&records), move || {
        Reply::of(records.iter().map(|record| view.record(record)).collect::<Vec<_>>())
    })
    .await
}

#[derive(Serialize)]
struct Page<'a> {
    points: Vec<Shown<'a>>,
    next_page_offset: Option<Id>,
}

pub(super) async fn scroll(mut call: Call) -> ApiResult {
    let (collection, (request, order, view)) = call
        .read_for_collection(|body, config| {
            let view = View::read(body, &config.schema(), true)?;
            let mut request =
                ScrollRequest::new(MAX_BATCH_POINTS.min(limit(body)? as usize), view.fields);
            request.from = body.optional("offset", Json::id)?;
            request.filter = body.optional("filter", Json::filter)?;
            Ok((request, body.optional("order_by", order_by)?, view))
        })
        .await?;
    let Some(order) = order else {
        let page = call.client.scroll_records(&collection.name, request).await?;
        return compute(is_heavy(&page.records), move || {
            let points = page.records.iter().map(|record| view.record(record)).collect();
            Reply::of(Page { points, next_page_offset: page.next.map(Id) })
        })
        .await;
    };
    if request.from.is_some() {
        return Err(ApiError::bad_request(
            "\"order_by\" takes no \"offset\": use its \"start_from\"",
        ));
    }
    let k = MAX_K.min(request.limit as u32);
    let mut query = QueryRequest::new(Query::new(Ranking::Order(order), k));
    (query.query.filter, query.fields) = (request.filter, view.fields);
    let hits = call.client.query(&collection.name, vec![query]).await?.hits.concat();
    check_whole(request.limit > k as usize && hits.len() == k as usize)?;
    compute(is_heavy(hits.iter().map(|hit| &hit.record)), move || {
        Reply::of(Page {
            points: hits.iter().map(|hit| view.ordered(hit)).collect(),
            next_page_offset: None,
        })
    })
    .await
}

pub(super) async fn count(mut call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>| {
        // A count is always exact.
        body.optional("exact", Json::bool)?;
        body.optional("filter", Json::filter)
    };
    let filter = call.read(read).await?;
    Reply::of(json!({"count": call.client.count(&call.name, filter).await?}))
}
