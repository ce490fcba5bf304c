//! The operations that make and remove payload indexes.

use dvs_shared::{
    CollectionConfig, ConfigChange, PayloadIndex, PayloadPath, PayloadType, TextOptions,
};
use serde_json::Value;

use super::call::{Call, Context};
use super::error::ApiResult;
use super::hints::Hints;
use super::input::{Input, Object};
use super::writes::Completed;

const TYPES: [(&str, PayloadType); 8] = [
    ("keyword", PayloadType::Keyword),
    ("integer", PayloadType::Integer),
    ("float", PayloadType::Float),
    ("bool", PayloadType::Bool),
    ("text", PayloadType::Text),
    ("uuid", PayloadType::Uuid),
    ("datetime", PayloadType::Datetime),
    ("geo", PayloadType::Geo),
];

const HINTS: &[&str] =
    &["enable_hnsw", "is_principal", "is_tenant", "lookup", "memory", "on_disk", "prefix", "range"];

pub(super) async fn create(mut call: Call) -> ApiResult<Completed> {
    let read = |body: &mut Object<'_>, Context { config, strict, .. }: &Context| {
        let field = body.required("field_name", Input::path)?;
        if config.payload_indexes.iter().all(|index| index.field != field) {
            strict.check_indexes(config.payload_indexes.len() + 1)?;
        }
        body.required("field_schema", |schema| {
            let params = if schema.is_object() { schema.value()? } else { Value::Null };
            let hints = shown_params(config, &field, params);
            Ok((change(field, schema)?, hints))
        })
    };
    let (collection, (index, hints)) = call.read_for_collection(read).await?;
    for change in [index].into_iter().chain(hints) {
        call.client.configure(&collection.name, change).await?;
    }
    Ok(Completed)
}

fn change(field: PayloadPath, schema: Input<'_>) -> ApiResult<ConfigChange> {
    if !schema.is_object() {
        return Ok(ConfigChange::AddPayloadIndex(PayloadIndex {
            field,
            kind: schema.one_of(&TYPES)?,
        }));
    }
    schema.object(|keys| {
        keys.ignore(HINTS);
        Ok(match keys.required("type", |name| name.one_of(&TYPES))? {
            PayloadType::Text => {
                ConfigChange::AddTextIndex(field, TextOptions::from_json(&keys.take_rest())?)
            }
            kind => ConfigChange::AddPayloadIndex(PayloadIndex { field, kind }),
        })
    })
}

/// What makes the collection's description show `params` for the field's index.
fn shown_params(
    config: &CollectionConfig,
    field: &PayloadPath,
    params: Value,
) -> Option<ConfigChange> {
    let mut hints = Hints::default();
    hints.set(&["payload_schema", &field.to_string(), "params"], params);
    hints.changes(config).map(ConfigChange::PatchHints)
}

pub(super) async fn delete(call: Call) -> ApiResult<Completed> {
    let (field, collection) = (call.part.parse()?, call.client.describe(&call.name).await?);
    let hints = shown_params(&collection.config, &field, Value::Null);
    for change in [ConfigChange::DropPayloadIndex(field)].into_iter().chain(hints) {
        call.client.configure(&collection.name, change).await?;
    }
    Ok(Completed)
}
