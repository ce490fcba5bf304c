//! The operations that store and delete points, and change their payloads and vectors.

use std::collections::HashSet;

use dvs_shared::{
    Client, ErrorKind, Fields, Filter, MAX_BATCH_POINTS, PayloadEdit, PointId, Precondition,
    Record, Result, Schema, Selection, check_payload,
};
use serde::{Serialize, Serializer};
use serde_json::json;

use super::call::{Answer, Call, Context};
use super::error::{ApiError, ApiResult};
use super::input::{Input, Object};
use super::reads::no_such_point;
use super::record::{MAX_LISTED_KEYS, vector_names};
use super::strict::{Growth, check_room};
use super::vectors::{by_name, stored, with_vectors};

/// The most updates in one batch.
const MAX_UPDATES: usize = 1024;

/// Each with whether it inserts, and whether it replaces.
const MODES: [(&str, (bool, bool)); 3] =
    [("upsert", (true, true)), ("insert_only", (true, false)), ("update_only", (false, true))];

/// The answer to a write, which is durable and visible by now.
pub(crate) struct Completed;

impl Serialize for Completed {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        json!({"operation_id": 0, "status": "completed"}).serialize(out)
    }
}

impl Answer for Completed {}

enum Update {
    Upsert(Vec<Record>, Option<Precondition>),
    Delete(Selection),
    EditPayloads(Selection, PayloadEdit),
    SetVectors(Vec<Record>, Option<Filter>),
    DeleteVectors(Selection, Vec<String>),
}

type Reader = fn(&mut Object<'_>, &Context) -> ApiResult<Update>;

/// Makes an operation of each reader, and lists it under the same name for batches.
macro_rules! updates {
    ($($name:ident: $read:ident,)*) => {
        const READERS: &[(&str, Reader)] = &[$((stringify!($name), $read)),*];

        $(pub(super) async fn $name(call: Call) -> ApiResult<Completed> {
            single(call, $read).await
        })*
    };
}

updates! {
    upsert: read_upsert,
    delete: read_delete,
    set_payload: read_set_payload,
    overwrite_payload: read_overwrite_payload,
    delete_payload: read_delete_payload,
    clear_payload: read_clear_payload,
    update_vectors: read_update_vectors,
    delete_vectors: read_delete_vectors,
}

async fn single(mut call: Call, read: Reader) -> ApiResult<Completed> {
    let (context, update) = call.read_for_collection(read).await?;
    update.check_room(&call.client, &context).await?;
    update.apply(&call.client, &context.name).await
}

/// All are read before any is applied. They are applied in order, up to the first that fails.
pub(super) async fn batch(mut call: Call) -> ApiResult<Vec<Completed>> {
    let read = |body: &mut Object<'_>, context: &Context| {
        let one = |keys: &mut Object<'_>| {
            let Some((key, read)) = READERS.iter().find(|it| keys.keys().any(|key| key == it.0))
            else {
                keys.refuse_rest()?;
                return Err(ApiError::bad_request("the operation is empty"));
            };
            keys.required(key, |update| update.object(|keys| read(keys, context)))
        };
        body.required("operations", |all| all.list(MAX_UPDATES, |it| it.object(one)))
    };
    let (context, updates) = call.read_for_collection(read).await?;
    call.spend(&context, updates.len().saturating_sub(1))?;
    let mut done = Vec::new();
    for update in updates {
        let applied = match update.check_room(&call.client, &context).await {
            Ok(()) => update.apply(&call.client, &context.name).await,
            Err(error) => Err(error),
        };
        let count = done.len();
        done.push(applied.map_err(|error| error.at(format_args!("after {count} operations")))?);
    }
    Ok(done)
}

impl Update {
    async fn check_room(&self, client: &Client, context: &Context) -> ApiResult<()> {
        let growth = match self {
            Self::Upsert(..) => Growth::Points,
            Self::SetVectors(..) => Growth::Vectors,
            Self::EditPayloads(_, PayloadEdit::Set { .. } | PayloadEdit::Overwrite(_)) => {
                Growth::Payloads
            }
            _ => return Ok(()),
        };
        check_room(client, context, growth).await
    }

    async fn apply(self, client: &Client, name: &str) -> ApiResult<Completed> {
        match self {
            Self::Upsert(records, condition) => {
                client.upsert_records_if(name, records, condition).await?
            }
            Self::Delete(selection) => client.delete(name, selection).await?,
            Self::EditPayloads(selection, edit) => {
                let change = |some| client.edit_payloads(name, some, edit.clone());
                change_present(client, name, selection, change).await?;
            }
            Self::SetVectors(records, filter) => {
                let change = |selection| {
                    let ids: HashSet<PointId> = match selection {
                        Selection::Ids(ids) => ids.into_iter().collect(),
                        Selection::Filter(_) => HashSet::new(),
                    };
                    let some = records.iter().filter(|it| ids.contains(&it.id())).cloned();
                    client.update_vectors_if(name, some.collect(), filter.clone())
                };
                let all = Selection::Ids(records.iter().map(Record::id).collect());
                change_present(client, name, all, change).await?;
            }
            Self::DeleteVectors(selection, names) => {
                let change = |some| client.delete_vectors(name, some, names.clone());
                change_present(client, name, selection, change).await?;
            }
        }
        Ok(Completed)
    }
}

/// As in Qdrant, an id that no point has is a 404, after all the other points have been changed.
async fn change_present<F: Future<Output = Result<()>>>(
    client: &Client,
    name: &str,
    selection: Selection,
    change: impl Fn(Selection) -> F,
) -> ApiResult<()> {
    match (change(selection.clone()).await, selection) {
        (Err(error), Selection::Ids(ids)) if error.kind() == ErrorKind::NotFound => {
            let present = client.get(name, ids.clone(), Fields::NONE).await?;
            let present: HashSet<_> = present.into_iter().map(|point| point.id).collect();
            let missing = ids.into_iter().find(|id| !present.contains(id));
            change(Selection::Ids(Vec::from_iter(present))).await?;
            missing.map_or(Ok(()), |id| Err(no_such_point(id)))
        }
        (changed, _) => Ok(changed?),
    }
}

fn read_upsert(body: &mut Object<'_>, context: &Context) -> ApiResult<Update> {
    let schema = &context.schema;
    let records =
        match body.optional("batch", |batch| batch.object(|keys| columns(keys, schema)))? {
            Some(records) => records,
            None => body.required("points", |rows| {
                rows.list(MAX_BATCH_POINTS, |one| one.object(|keys| row(keys, schema)))
            })?,
        };
    context.strict.check_records(&records, schema)?;
    let mode = body.optional("update_mode", |name| name.one_of(&MODES))?;
    let (may_insert, may_replace) = mode.unwrap_or((true, true));
    let filter = context.filter(body, "update_filter")?;
    let is_plain = may_insert && may_replace && filter.is_none();
    Ok(Update::Upsert(
        records,
        (!is_plain).then_some(Precondition { may_insert, may_replace, filter }),
    ))
}

fn vectors_of_row(keys: &mut Object<'_>, schema: &Schema) -> ApiResult<Record> {
    let record = Record::new(keys.required("id", Input::id)?);
    keys.required("vector", |given| with_vectors(record, given, schema))
}

fn row(keys: &mut Object<'_>, schema: &Schema) -> ApiResult<Record> {
    let record = vectors_of_row(keys, schema)?;
    Ok(keys.optional("payload", payload)?.flatten().into_iter().fold(record, Record::with_payload))
}

fn columns(keys: &mut Object<'_>, schema: &Schema) -> ApiResult<Vec<Record>> {
    let ids = keys.required("ids", |ids| ids.list(MAX_BATCH_POINTS, Input::id))?;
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
fn payload(value: Input<'_>) -> ApiResult<Option<Vec<u8>>> {
    if value.text() == "null" || (value.is_object() && value.is_empty()) {
        return Ok(None);
    }
    new_values(value).map(|text| Some(text.into_bytes()))
}

fn new_values(values: Input<'_>) -> ApiResult<String> {
    let text = values.text();
    check_payload(text.as_bytes())?;
    Ok(text.into_owned())
}

fn selection(body: &mut Object<'_>, context: &Context) -> ApiResult<Selection> {
    let ids = body.optional("points", |ids| ids.list(MAX_BATCH_POINTS, Input::id))?;
    match (ids, context.filter(body, "filter")?) {
        (Some(ids), None) => Ok(Selection::Ids(ids)),
        (None, Some(filter)) => Ok(Selection::Filter(filter)),
        _ => Err(ApiError::bad_request("choose the points by either \"points\" or \"filter\"")),
    }
}

fn read_delete(body: &mut Object<'_>, context: &Context) -> ApiResult<Update> {
    selection(body, context).map(Update::Delete)
}

fn read_set_payload(body: &mut Object<'_>, context: &Context) -> ApiResult<Update> {
    let (values, under) =
        (body.required("payload", new_values)?, body.optional("key", Input::path)?);
    Ok(Update::EditPayloads(selection(body, context)?, PayloadEdit::Set { values, under }))
}

fn read_overwrite_payload(body: &mut Object<'_>, context: &Context) -> ApiResult<Update> {
    let values = body.required("payload", new_values)?;
    Ok(Update::EditPayloads(selection(body, context)?, PayloadEdit::Overwrite(values)))
}

fn read_delete_payload(body: &mut Object<'_>, context: &Context) -> ApiResult<Update> {
    let keys = body.required("keys", |keys| keys.list(MAX_LISTED_KEYS, Input::path))?;
    Ok(Update::EditPayloads(selection(body, context)?, PayloadEdit::DeleteKeys(keys)))
}

fn read_clear_payload(body: &mut Object<'_>, context: &Context) -> ApiResult<Update> {
    Ok(Update::EditPayloads(selection(body, context)?, PayloadEdit::Clear))
}

fn read_update_vectors(body: &mut Object<'_>, context: &Context) -> ApiResult<Update> {
    let row = |one: Input<'_>| one.object(|keys| vectors_of_row(keys, &context.schema));
    let records = body.required("points", |rows| rows.list(MAX_BATCH_POINTS, row))?;
    context.strict.check_records(&records, &context.schema)?;
    Ok(Update::SetVectors(records, context.filter(body, "update_filter")?))
}

fn read_delete_vectors(body: &mut Object<'_>, context: &Context) -> ApiResult<Update> {
    let names = |list: Input<'_>| vector_names(list, &context.schema);
    let names =
        body.optional("vectors", names)?.map_or_else(|| body.required("vector", names), Ok)?;
    Ok(Update::DeleteVectors(selection(body, context)?, names))
}
