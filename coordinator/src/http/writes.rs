//! The routes that store and delete points, and change their payloads and vectors.

use std::collections::HashSet;

use dvs_shared::{
    Client, ErrorKind, Fields, MAX_BATCH_POINTS, PayloadEdit, PointId, Record, Result, Schema,
    Selection, check_payload,
};

use super::call::Call;
use super::json::{Json, Object};
use super::reads::no_such_point;
use super::record::{MAX_LISTED_KEYS, vector_names};
use super::reply::{ApiError, ApiResult, Reply};
use super::vectors::{by_name, stored, with_vectors};

pub(super) async fn upsert(mut call: Call) -> ApiResult {
    let (collection, records) = call
        .read_for_collection(|body, config| {
            let schema = &config.schema();
            body.ignore_if("update_mode", r#""upsert""#);
            match body.optional("batch", |batch| batch.object(|keys| columns(keys, schema)))? {
                Some(records) => Ok(records),
                None => body.required("points", |rows| {
                    rows.list(MAX_BATCH_POINTS, |one| one.object(|keys| row(keys, schema)))
                }),
            }
        })
        .await?;
    call.client.upsert_records(&collection.name, records).await?;
    Reply::completed()
}

fn vectors_of_row(keys: &mut Object<'_>, schema: &Schema) -> ApiResult<Record> {
    let record = Record::new(keys.required("id", Json::id)?);
    keys.required("vector", |given| with_vectors(record, given, schema))
}

fn row(keys: &mut Object<'_>, schema: &Schema) -> ApiResult<Record> {
    let record = vectors_of_row(keys, schema)?;
    Ok(keys.optional("payload", payload)?.flatten().into_iter().fold(record, Record::with_payload))
}

fn columns(keys: &mut Object<'_>, schema: &Schema) -> ApiResult<Vec<Record>> {
    let ids = keys.required("ids", |ids| ids.list(MAX_BATCH_POINTS, Json::id))?;
    let mut records: Vec<_> = ids.into_iter().map(Record::new).collect();
    let named = keys.required("vectors", |all| {
        by_name(all, schema, |all, kind| all.list(MAX_BATCH_POINTS, |one| stored(one, kind)))
    })?;
    let payloads = keys.optional("payloads", |all| all.list(MAX_BATCH_POINTS, payload))?;
    let payloads = payloads.unwrap_or_else(|| vec![None; records.len()]);
    let mut counts = named.iter().map(|(_, vectors)| vectors.len()).chain([payloads.len()]);
    if let Some(count) = counts.find(|count| *count != records.len()) {
        return Err(ApiError::bad_request(format_args!(
            "the numbers of ids, vectors and payloads differ: {} and {count}",
            records.len()
        )));
    }
    for (name, vectors) in named {
        let rows = records.into_iter().zip(vectors);
        records = rows.map(|(record, vector)| record.with_named_vector(&name, vector)).collect();
    }
    let rows = records.into_iter().zip(payloads);
    Ok(rows
        .map(|(record, payload)| payload.into_iter().fold(record, Record::with_payload))
        .collect())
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

async fn edit(mut call: Call, read: fn(&mut Object<'_>) -> ApiResult<PayloadEdit>) -> ApiResult {
    let (collection, (selection, edit)) =
        call.read_for_collection(move |body, _| Ok((selection(body)?, read(body)?))).await?;
    let (client, name) = (&call.client, &collection.name);
    change_present(client, name, selection, |some| client.edit_payloads(name, some, edit.clone()))
        .await
}

pub(super) async fn update_vectors(mut call: Call) -> ApiResult {
    let (collection, records) = call
        .read_for_collection(|body, config| {
            let schema = &config.schema();
            body.required("points", |rows| {
                rows.list(MAX_BATCH_POINTS, |one| one.object(|keys| vectors_of_row(keys, schema)))
            })
        })
        .await?;
    let (client, name) = (&call.client, &collection.name);
    let update = |selection| {
        let ids: HashSet<PointId> = match selection {
            Selection::Ids(ids) => ids.into_iter().collect(),
            Selection::Filter(_) => HashSet::new(),
        };
        client.update_vectors(
            name,
            records.iter().filter(|it| ids.contains(&it.id())).cloned().collect(),
        )
    };
    change_present(client, name, Selection::Ids(records.iter().map(Record::id).collect()), update)
        .await
}

pub(super) async fn delete_vectors(mut call: Call) -> ApiResult {
    let (collection, (selection, names)) = call
        .read_for_collection(|body, config| {
            let names = |list: Json<'_>| vector_names(list, &config.schema());
            let older = body.optional("vectors", names)?;
            Ok((selection(body)?, older.map_or_else(|| body.required("vector", names), Ok)?))
        })
        .await?;
    let (client, name) = (&call.client, &collection.name);
    change_present(client, name, selection, |some| client.delete_vectors(name, some, names.clone()))
        .await
}

/// As in Qdrant, an id that no point has is a 404, after all the other points have been changed.
async fn change_present<F: Future<Output = Result<()>>>(
    client: &Client,
    name: &str,
    selection: Selection,
    change: impl Fn(Selection) -> F,
) -> ApiResult {
    match (change(selection.clone()).await, selection) {
        (Err(error), Selection::Ids(ids)) if error.kind() == ErrorKind::NotFound => {
            let present = client.get(name, ids.clone(), Fields::NONE).await?;
            let present: HashSet<_> = present.into_iter().map(|point| point.id).collect();
            let missing = ids.into_iter().find(|id| !present.contains(id));
            change(Selection::Ids(Vec::from_iter(present))).await?;
            missing.map_or_else(Reply::completed, |id| Err(no_such_point(id)))
        }
        (changed, _) => changed.map_err(ApiError::from).and_then(|()| Reply::completed()),
    }
}
