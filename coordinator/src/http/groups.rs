//! The routes that group hits, and that count values.

use dvs_shared::{
    CollectionConfig, GroupsRequest, MAX_FACET_VALUES, MAX_K, PointId, Record, Scalar,
};
use serde::Serialize;
use serde_json::{Value, json};

use super::call::{Call, compute};
use super::json::{Json, Object};
use super::query::{Root, limit, read_query, read_search};
use super::reads::is_heavy;
use super::record::{Shown, View};
use super::reply::{ApiResult, Reply};

#[derive(Serialize)]
struct Groups<'a> {
    groups: Vec<Group<'a>>,
}

#[derive(Serialize)]
struct Group<'a> {
    id: Value,
    hits: Vec<Shown<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lookup: Option<Shown<'a>>,
}

pub(super) async fn query(call: Call) -> ApiResult {
    answer(call, read_query).await
}

pub(super) async fn search(call: Call) -> ApiResult {
    answer(call, read_search).await
}

async fn answer(mut call: Call, root: Root) -> ApiResult {
    let read = move |body: &mut Object<'_>, config: &CollectionConfig| {
        let schema = config.schema();
        let groups = body.optional("limit", |limit| limit.within(1..=MAX_K))?.unwrap_or(10);
        let size = body.optional("group_size", |size| size.within(1..=MAX_K))?.unwrap_or(3);
        let by = body.required("group_by", Json::path)?;
        let mut request = GroupsRequest::new(root(body, &schema, groups)?, by, size);
        let view = View::read(body, &schema, false)?;
        request.fields = view.fields;
        // Its vectors' names can be checked only against the collection that it names.
        let lookup = body.optional("with_lookup", |lookup| match lookup.is_object() {
            true => Ok(lookup.text().to_owned()),
            false => Ok(json!({"collection": lookup.string()?}).to_string()),
        })?;
        Ok((request, view, lookup))
    };
    let (collection, (request, view, lookup)) = call.read_for_collection(read).await?;
    let groups = call.client.query_groups(&collection.name, request).await?;
    let ids: Vec<_> =
        groups.iter().map(|group| PointId::from_json(&group.value.to_json()).ok()).collect();
    let looked_up = match lookup {
        Some(lookup) => {
            let found = look_up(&call, &lookup, ids.iter().flatten().copied().collect()).await;
            Some(found.map_err(|error| error.at("with_lookup"))?)
        }
        None => None,
    };
    let hits = groups.iter().flat_map(|group| &group.hits).map(|hit| &hit.record);
    compute(is_heavy(hits.chain(looked_up.iter().flat_map(|it| &it.1))), move || {
        let shown = groups.iter().zip(ids).map(|(group, id)| Group {
            id: group.value.to_json(),
            hits: group.hits.iter().map(|hit| view.scored(hit)).collect(),
            lookup: looked_up.as_ref().and_then(|(view, records)| {
                records.iter().find(|record| Some(record.id()) == id).map(|it| view.record(it))
            }),
        });
        Reply::of(Groups { groups: shown.collect() })
    })
    .await
}

async fn look_up(call: &Call, lookup: &str, ids: Vec<PointId>) -> ApiResult<(View, Vec<Record>)> {
    let name = Object::read(lookup.as_bytes(), |keys| {
        let name = keys.required("collection", Json::string);
        keys.ignore_rest();
        name
    })?;
    let collection = call.client.describe(&name).await?;
    let view = Object::read(lookup.as_bytes(), |keys| {
        keys.ignore(&["collection"]);
        View::read(keys, &collection.config.schema(), true)
    })?;
    let records = call.client.get_records(&collection.name, ids, view.fields).await?;
    Ok((view, records))
}

pub(super) async fn facet(mut call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>| {
        // The counts are always exact.
        body.optional("exact", Json::bool)?;
        let limit = limit(body)?.min(MAX_FACET_VALUES as u32);
        Ok((body.required("key", Json::path)?, body.optional("filter", Json::filter)?, limit))
    };
    let (field, filter, limit) = call.read(read).await?;
    let counts = call.client.facet(&call.name, field, filter, limit).await?;
    let hit = |(value, count): (Scalar, u64)| json!({"value": value.to_json(), "count": count});
    Reply::of(json!({"hits": counts.into_iter().map(hit).collect::<Vec<_>>()}))
}
