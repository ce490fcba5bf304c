//! The operations that group hits, and that count values.

use dvs_shared::{GroupsRequest, MAX_FACET_VALUES, MAX_K, PointId, Scalar};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::call::{Answer, Call, Context};
use super::error::ApiResult;
use super::input::{Input, Object};
use super::query::{Root, limit};
use super::record::{Listing, Shown, View};
use super::tree::{read_query, read_recommend, read_search};

pub(crate) struct Groups {
    /// Each one's value and its number of hits, in the order of `hits`.
    groups: Vec<(Value, usize)>,
    hits: Listing,
    looked_up: Option<Listing>,
}

#[derive(Serialize)]
pub(crate) struct Group<'a> {
    /// A string or an integer.
    pub id: &'a Value,
    pub hits: Vec<Shown<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lookup: Option<Shown<'a>>,
}

impl Groups {
    pub fn iter(&self) -> impl Iterator<Item = Group<'_>> {
        let mut hits = self.hits.iter();
        self.groups.iter().map(move |(id, count)| {
            let lookup = self.looked_up.as_ref().zip(PointId::from_json(id).ok());
            let lookup = lookup.and_then(|(all, id)| all.iter().find(|it| it.id() == id));
            Group { id, hits: hits.by_ref().take(*count).collect(), lookup }
        })
    }
}

impl Serialize for Groups {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut entries = out.serialize_map(Some(1))?;
        entries.serialize_entry("groups", &self.iter().collect::<Vec<_>>())?;
        entries.end()
    }
}

impl Answer for Groups {
    fn size_bytes(&self) -> usize {
        self.hits.size_bytes() + self.looked_up.as_ref().map_or(0, Listing::size_bytes)
    }
}

pub(super) async fn query(call: Call) -> ApiResult<Groups> {
    answer(call, read_query).await
}

pub(super) async fn search(call: Call) -> ApiResult<Groups> {
    answer(call, read_search).await
}

pub(super) async fn recommend(call: Call) -> ApiResult<Groups> {
    answer(call, read_recommend).await
}

async fn answer(mut call: Call, root: Root) -> ApiResult<Groups> {
    let read = move |body: &mut Object<'_>, context: &Context| {
        let groups = body.optional("limit", |limit| limit.within(1..=MAX_K))?.unwrap_or(10);
        let size = body.optional("group_size", |size| size.within(1..=MAX_K))?.unwrap_or(3);
        context.strict.check_limit(groups * size)?;
        let by = body.required("group_by", Input::path)?;
        let mut request = GroupsRequest::new(root(body, context, groups)?, by, size);
        let view = View::read(body, &context.schema, false)?;
        request.fields = view.fields;
        // Its vectors' names can be checked only against the collection that it names.
        let lookup = body.optional("with_lookup", |lookup| match lookup.is_object() {
            true => Ok(lookup.text().into_owned()),
            false => Ok(json!({"collection": lookup.string()?}).to_string()),
        })?;
        Ok((request, view, lookup))
    };
    let (context, (request, view, lookup)) = call.read_for_collection(read).await?;
    let found = call.client.query_groups(&context.name, request).await?;
    let groups: Vec<_> = found.iter().map(|it| (it.value.to_json(), it.hits.len())).collect();
    let looked_up = match lookup {
        Some(lookup) => {
            let ids = groups.iter().filter_map(|(id, _)| PointId::from_json(id).ok()).collect();
            Some(look_up(&call, &lookup, ids).await.map_err(|error| error.at("with_lookup"))?)
        }
        None => None,
    };
    let hits = view.scored(found.into_iter().flat_map(|group| group.hits).collect());
    Ok(Groups { groups, hits, looked_up })
}

async fn look_up(call: &Call, lookup: &str, ids: Vec<PointId>) -> ApiResult<Listing> {
    let name = Object::read(lookup.as_bytes(), |keys| {
        let name = keys.required("collection", Input::string);
        keys.ignore_rest();
        name
    })?;
    let collection = call.client.describe(&name).await?;
    let view = Object::read(lookup.as_bytes(), |keys| {
        keys.ignore(&["collection"]);
        View::read(keys, &collection.config.schema(), true)
    })?;
    let records = call.client.get_records(&collection.name, ids, view.fields).await?;
    Ok(view.records(records))
}

pub(super) async fn facet(mut call: Call) -> ApiResult<Value> {
    let read = |body: &mut Object<'_>, context: &Context| {
        // The counts are always exact.
        body.optional("exact", Input::bool)?;
        let limit = limit(body, context)?.min(MAX_FACET_VALUES as u32);
        Ok((body.required("key", Input::path)?, context.filter(body, "filter")?, limit))
    };
    let (context, (field, filter, limit)) = call.read_for_collection(read).await?;
    let counts = call.client.facet(&context.name, field, filter, limit).await?;
    let hit = |(value, count): (Scalar, u64)| json!({"value": value.to_json(), "count": count});
    Ok(json!({"hits": counts.into_iter().map(hit).collect::<Vec<_>>()}))
}
