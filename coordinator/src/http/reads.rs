//! The routes that read points by id, in id order, or count them.

use axum::http::StatusCode;
use dvs_shared::{MAX_BATCH_POINTS, Point, PointId, ScrollRequest};
use serde::Serialize;
use serde_json::json;

use super::call::{BLOCKING_BYTES, Call, compute};
use super::json::{Json, Object};
use super::record::{Id, Record, View};
use super::reply::{ApiError, ApiResult, Reply};

pub(super) fn no_such_point(id: PointId) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, format_args!("No point with id {id} found"))
}

/// Whether writing these points as JSON is heavy work.
pub(super) fn is_heavy<'a>(points: impl IntoIterator<Item = &'a Point>) -> bool {
    points.into_iter().map(|point| point.size_bytes() + size_of::<Point>()).sum::<usize>()
        > BLOCKING_BYTES
}

pub(super) async fn point(call: Call) -> ApiResult {
    let id: PointId = call.part.parse()?;
    let collection = call.client.describe(&call.name).await?;
    let points = call.client.get(&collection.name, vec![id], View::WHOLE.fields).await?;
    let point = points.first().ok_or_else(|| no_such_point(id))?;
    Reply::of(View::WHOLE.record(&collection.config, point))
}

pub(super) async fn retrieve(mut call: Call) -> ApiResult {
    let (collection, (ids, view)) = call
        .read_for_collection(|body, config| {
            let ids = body.required("ids", |ids| ids.list(MAX_BATCH_POINTS, Json::id))?;
            Ok((ids, View::read(body, config, true)?))
        })
        .await?;
    let points = call.client.get(&collection.name, ids, view.fields).await?;
    compute(is_heavy(&points), move || {
        let records = points.iter().map(|point| view.record(&collection.config, point));
        Reply::of(records.collect::<Vec<_>>())
    })
    .await
}

pub(super) async fn scroll(mut call: Call) -> ApiResult {
    #[derive(Serialize)]
    struct Page<'a> {
        points: Vec<Record<'a>>,
        next_page_offset: Option<Id>,
    }

    let (collection, (request, view)) = call
        .read_for_collection(|body, config| {
            let view = View::read(body, config, true)?;
            let limit = body.optional("limit", |n| n.within(1..=MAX_BATCH_POINTS as u32))?;
            let mut request = ScrollRequest::new(limit.unwrap_or(10) as usize, view.fields);
            request.from = body.optional("offset", Json::id)?;
            request.filter = body.optional("filter", Json::filter)?;
            Ok((request, view))
        })
        .await?;
    let page = call.client.scroll(&collection.name, request).await?;
    compute(is_heavy(&page.points), move || {
        let records = page.points.iter().map(|point| view.record(&collection.config, point));
        Reply::of(Page { points: records.collect(), next_page_offset: page.next.map(Id) })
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
