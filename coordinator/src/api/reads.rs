//! The operations that read points by id, in id order, or count them.

use axum::http::StatusCode;
use dvs_shared::{MAX_BATCH_POINTS, MAX_K, PointId, Query, QueryRequest, Ranking, ScrollRequest};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::call::{Answer, Call, Context};
use super::error::{ApiError, ApiResult};
use super::input::{Input, Object};
use super::query::{check_whole, limit};
use super::record::{Id, Listing, View};
use super::tree::order_by;

/// A listing of one point, which is shown by itself.
pub(crate) struct Single(Listing);

impl Serialize for Single {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.0.iter().next().serialize(out)
    }
}

impl Answer for Single {
    fn size_bytes(&self) -> usize {
        self.0.size_bytes()
    }
}

#[derive(Serialize)]
pub(crate) struct Page {
    pub points: Listing,
    pub next_page_offset: Option<Id>,
}

impl Answer for Page {
    fn size_bytes(&self) -> usize {
        self.points.size_bytes()
    }
}

pub(super) fn no_such_point(id: PointId) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, format_args!("No point with id {id} found"))
}

pub(super) async fn point(call: Call) -> ApiResult<Single> {
    let id: PointId = call.part.parse()?;
    let context = call.context().await?;
    let view = View::whole(context.schema);
    let records = call.client.get_records(&context.name, vec![id], view.fields).await?;
    if records.is_empty() { Err(no_such_point(id)) } else { Ok(Single(view.records(records))) }
}

pub(super) async fn retrieve(mut call: Call) -> ApiResult<Listing> {
    let (context, (ids, view)) = call
        .read_for_collection(|body, context| {
            let ids = body.required("ids", |ids| ids.list(MAX_BATCH_POINTS, Input::id))?;
            context.strict.check_limit(ids.len() as u32)?;
            Ok((ids, View::read(body, &context.schema, true)?))
        })
        .await?;
    let records = call.client.get_records(&context.name, ids, view.fields).await?;
    Ok(view.records(records))
}

pub(super) async fn scroll(mut call: Call) -> ApiResult<Page> {
    let (context, (request, order, view)) = call
        .read_for_collection(|body, context| {
            let view = View::read(body, &context.schema, true)?;
            let limit = MAX_BATCH_POINTS.min(limit(body, context)? as usize);
            let mut request = ScrollRequest::new(limit, view.fields);
            request.from = body.optional("offset", Input::id)?;
            request.filter = context.filter(body, "filter")?;
            Ok((request, body.optional("order_by", order_by)?, view))
        })
        .await?;
    let Some(order) = order else {
        let page = call.client.scroll_records(&context.name, request).await?;
        return Ok(Page {
            points: view.records(page.records),
            next_page_offset: page.next.map(Id),
        });
    };
    if request.from.is_some() {
        return Err(ApiError::bad_request(
            "\"order_by\" takes no \"offset\": use its \"start_from\"",
        ));
    }
    let k = MAX_K.min(request.limit as u32);
    let mut query = QueryRequest::new(Query::new(Ranking::Order(order), k));
    (query.query.filter, query.fields) = (request.filter, view.fields);
    let hits = call.client.query(&context.name, vec![query]).await?.hits.concat();
    check_whole(request.limit > k as usize && hits.len() == k as usize)?;
    Ok(Page { points: view.ordered(hits), next_page_offset: None })
}

pub(super) async fn count(mut call: Call) -> ApiResult<Value> {
    let read = |body: &mut Object<'_>, context: &Context| {
        // A count is always exact.
        body.optional("exact", Input::bool)?;
        context.filter(body, "filter")
    };
    let (context, filter) = call.read_for_collection(read).await?;
    Ok(json!({"count": call.client.count(&context.name, filter).await?}))
}
