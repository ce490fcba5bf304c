//! The routes that store and delete points, and change their payloads.

use std::collections::HashSet;

use dvs_shared::{
    CollectionConfig, ErrorKind, Fields, MAX_BATCH_POINTS, PayloadEdit, Point, Selection,
    check_payload,
};

use super::call::Call;
use super::json::{Json, Object};
use super::reads::no_such_point;
use super::record::{MAX_LISTED_KEYS, check_vector_name};
use super::reply::{ApiError, ApiResult, Reply};

pub(super) async fn upsert(mut call: Call) -> ApiResult {
    let (collection, points) = call
        .read_for_collection(|body, config| {
            body.ignore_if("update_mode", r#""upsert""#);
            match body.optional("batch", |batch| batch.object(|keys| columns(keys, config)))? {
                Some(points) => Ok(points),
                None => body.required("points", |rows| {
                    rows.list(MAX_BATCH_POINTS, |one| one.object(|keys| row(keys, config)))
                }),
            }
        })
        .await?;
    call.client.upsert(&collection.name, points).await?;
    Reply::completed()
}

fn row(keys: &mut Object<'_>, config: &CollectionConfig) -> ApiResult<Point> {
    let id = keys.required("id", Json::id)?;
    let vector =
        keys.required("vector", |one| named(one, config, |values| stored(values, config)))?;
    Ok(Point { id, vector, payload: keys.optional("payload", payload)?.flatten() })
}

fn columns(keys: &mut Object<'_>, config: &CollectionConfig) -> ApiResult<Vec<Point>> {
    let ids = keys.required("ids", |ids| ids.list(MAX_BATCH_POINTS, Json::id))?;
    let vectors = keys.required("vectors", |all| {
        named(all, config, |all| all.list(MAX_BATCH_POINTS, |values| stored(values, config)))
    })?;
    let payloads = keys.optional("payloads", |all| all.list(MAX_BATCH_POINTS, payload))?;
    let payloads = payloads.unwrap_or_else(|| vec![None; ids.len()]);
    if vectors.len() != ids.len() || payloads.len() != ids.len() {
        let counts = (ids.len(), vectors.len(), payloads.len());
        return Err(ApiError::bad_request(format_args!(
            "the numbers of ids, vectors and payloads differ: {counts:?}"
        )));
    }
    let rows = ids.into_iter().zip(vectors).zip(payloads);
    Ok(rows.map(|((id, vector), payload)| Point { id, vector, payload }).collect())
}

/// Reads what stands alone for the unnamed vector, or in an object under the vector's name.
fn named<'a, T>(
    value: Json<'a>,
    config: &CollectionConfig,
    read: impl FnOnce(Json<'a>) -> ApiResult<T>,
) -> ApiResult<T> {
    if !value.is_object() {
        check_vector_name(config, "")?;
        return read(value);
    }
    value.object(|names| {
        names.keys().try_for_each(|name| check_vector_name(config, name))?;
        let name =
            names.keys().next().ok_or_else(|| ApiError::bad_request("a point needs a vector"))?;
        let name = name.to_owned();
        names.required(&name, read)
    })
}

fn stored(values: Json<'_>, config: &CollectionConfig) -> ApiResult<Vec<u8>> {
    let values = values.floats()?;
    config.space.check_query(&values)?;
    Ok(config.space.element.narrow(&values)?)
}

/// An empty payload is stored as none, so that a collection without payloads pays nothing.
fn payload(value: Json<'_>) -> ApiResult<Option<Vec<u8>>> {
    if value.text() == "null" || (value.is_object() && value.is_empty()) {
        return Ok(None);
    }
    check_payload(value.text().as_bytes())?;
    Ok(Some(value.text().into()))
}

fn selection(body: &mut Object<'_>) -> ApiResult<Selection> {
    let ids = body.optional("points", |ids| ids.list(MAX_BATCH_POINTS, Json::id))?;
    match (ids, body.optional("filter", Json::filter)?) {
        (Some(ids), None) => Ok(Selection::Ids(ids)),
        (None, Some(filter)) => Ok(Selection::Filter(filter)),
        _ => Err(ApiError::bad_request("choose the points by either \"points\" or \"filter\"")),
    }
}

pub(super) async fn delete(mut call: Call) -> ApiResult {
    let selection = call.read(selection).await?;
    call.client.delete(&call.name, selection).await?;
    Reply::completed()
}

fn new_values(body: &mut Object<'_>) -> ApiResult<String> {
    body.required("payload", |values| {
        check_payload(values.text().as_bytes())?;
        Ok(values.text().to_owned())
    })
}

pub(super) async fn set_payload(call: Call) -> ApiResult {
    edit(call, |body| {
        Ok(PayloadEdit::Set { values: new_values(body)?, under: body.optional("key", Json::path)? })
    })
    .await
}

pub(super) async fn overwrite_payload(call: Call) -> ApiResult {
    edit(call, |body| new_values(body).map(PayloadEdit::Overwrite)).await
}

pub(super) async fn delete_payload_keys(call: Call) -> ApiResult {
    edit(call, |body| {
        let keys = body.required("keys", |keys| keys.list(MAX_LISTED_KEYS, Json::path));
        keys.map(PayloadEdit::DeleteKeys)
    })
    .await
}

pub(super) async fn clear_payload(call: Call) -> ApiResult {
    edit(call, |_| Ok(PayloadEdit::Clear)).await
}

/// As in Qdrant, an id that no point has is a 404, after all the other points have been changed.
async fn edit(mut call: Call, read: fn(&mut Object<'_>) -> ApiResult<PayloadEdit>) -> ApiResult {
    let (collection, (selection, edit)) =
        call.read_for_collection(move |body, _| Ok((selection(body)?, read(body)?))).await?;
    let (client, name) = (&call.client, &collection.name);
    let edited = client.edit_payloads(name, selection.clone(), edit.clone()).await;
    match (edited, selection) {
        (Err(error), Selection::Ids(ids)) if error.kind() == ErrorKind::NotFound => {
            let present = client.get(name, ids.clone(), Fields::NONE).await?;
            let present: HashSet<_> = present.into_iter().map(|point| point.id).collect();
            let missing = ids.into_iter().find(|id| !present.contains(id));
            client.edit_payloads(name, Selection::Ids(Vec::from_iter(present)), edit).await?;
            missing.map_or_else(Reply::completed, |id| Err(no_such_point(id)))
        }
        (edited, _) => edited.map_err(ApiError::from).and_then(|()| Reply::completed()),
    }
}
