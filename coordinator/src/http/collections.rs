//! The routes that make, describe, change and remove collections and their payload indexes.

use axum::http::StatusCode;
use dvs_shared::{
    CollectionConfig, CollectionInfo, ConfigChange, Element, ErrorKind, LOW_RECALL, MAX_DIMENSION,
    MAX_REPLICAS, MAX_SHARDS, Metric, PayloadIndex, PayloadPath, PayloadType, Space,
};
use serde_json::{Map, Value, json};

use super::call::Call;
use super::json::{Json, Object};
use super::reply::{ApiError, ApiResult, Reply};

const METRICS: [(&str, Metric); 3] =
    [("Euclid", Metric::L2), ("Cosine", Metric::Cosine), ("Dot", Metric::Dot)];

const ELEMENTS: [(&str, Element); 3] =
    [("float32", Element::F32), ("float16", Element::F16), ("uint8", Element::U8)];

const PAYLOAD_TYPES: [(&str, PayloadType); 8] = [
    ("keyword", PayloadType::Keyword),
    ("integer", PayloadType::Integer),
    ("float", PayloadType::Float),
    ("bool", PayloadType::Bool),
    ("text", PayloadType::Text),
    ("uuid", PayloadType::Uuid),
    ("datetime", PayloadType::Datetime),
    ("geo", PayloadType::Geo),
];

/// Settings of Qdrant's own storage and index, which change no answer.
const HINTS: &[&str] = &[
    "hnsw_config",
    "id_tracker",
    "memory",
    "on_disk",
    "on_disk_payload",
    "optimizers_config",
    "payload",
    "quantization_config",
    "read_fan_out_delay_ms",
    "read_fan_out_factor",
    "wal_config",
];

const INDEX_HINTS: &[&str] =
    &["enable_hnsw", "is_principal", "is_tenant", "lookup", "memory", "on_disk", "prefix", "range"];

fn one_of<T: Copy>(choices: &[(&str, T)], name: Json<'_>) -> ApiResult<T> {
    let name = name.string()?;
    choices.iter().find(|choice| choice.0 == name).map(|choice| choice.1).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|choice| choice.0).collect();
        ApiError::bad_request(format_args!(
            "{name:?} is not supported; use one of {}",
            names.join(", ")
        ))
    })
}

fn name_of<T: PartialEq>(choices: &[(&'static str, T)], value: T) -> Option<&'static str> {
    choices.iter().find(|choice| choice.1 == value).map(|choice| choice.0)
}

pub(super) async fn list(call: Call) -> ApiResult {
    let names = call.client.collections().await?.into_iter();
    Reply::of(json!({"collections": names.map(|name| json!({"name": name})).collect::<Vec<_>>()}))
}

pub(super) async fn exists(call: Call) -> ApiResult {
    match call.client.describe(&call.name).await {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
        found => Reply::of(json!({"exists": found.is_ok()})),
    }
}

pub(super) async fn create(mut call: Call) -> ApiResult {
    let config = call.read(new_config).await?;
    match call.client.create(&call.name, config).await {
        Ok(()) => Reply::of(true),
        // Clients look for these very words.
        Err(error) if error.kind() == ErrorKind::Conflict => Err(ApiError::new(
            StatusCode::CONFLICT,
            format_args!("Collection `{}` already exists! ({error})", call.name),
        )),
        Err(error) => Err(error.into()),
    }
}

fn new_config(body: &mut Object<'_>) -> ApiResult<CollectionConfig> {
    ignore_hints(body)?;
    body.ignore_if("sharding_method", r#""auto""#);
    let shards = body.optional("shard_number", |number| number.within(1..=MAX_SHARDS))?;
    let (replicas, min_in_sync) = replication(body)?;
    let vector = body.optional("vectors", |vectors| vectors.object(vector_config));
    // A collection of sparse vectors alone is refused for them, not for its lack of a dense one.
    body.refuse_rest()?;
    let (vector_name, space) =
        vector?.ok_or_else(|| ApiError::bad_request("\"vectors\" is missing"))?;
    let mut config = CollectionConfig::new(space);
    config.vector_name = vector_name;
    config.shards = shards.unwrap_or(1);
    config.replicas = replicas.unwrap_or(1);
    config.min_in_sync = min_in_sync.unwrap_or(1);
    Ok(config)
}

fn ignore_hints(body: &mut Object<'_>) -> ApiResult<()> {
    body.ignore(HINTS);
    body.ignore_if_empty(&["sparse_vectors", "metadata"]);
    let unless_enabled = |keys: &mut Object<'_>| {
        if keys.optional("enabled", Json::bool)? == Some(true) {
            return Err(ApiError::bad_request("strict mode is not supported"));
        }
        keys.ignore_rest();
        Ok(())
    };
    body.optional("strict_mode_config", |mode| mode.object(unless_enabled)).map(drop)
}

fn replication(body: &mut Object<'_>) -> ApiResult<(Option<u32>, Option<u32>)> {
    let copies = |number: Json<'_>| number.within(1..=MAX_REPLICAS);
    let replicas = body.optional("replication_factor", copies)?;
    Ok((replicas, body.optional("write_consistency_factor", copies)?))
}

fn vector_config(vectors: &mut Object<'_>) -> ApiResult<(Option<String>, Space)> {
    // Settings always hold a number or a string, and a map of names never does.
    if !vectors.holds_only_objects() {
        return Ok((None, space(vectors)?));
    }
    let names: Vec<_> = vectors.keys().map(str::to_owned).collect();
    match <[String; 1]>::try_from(names) {
        Ok([name]) => vectors.required(&name, |one| one.object(space)).map(|s| (Some(name), s)),
        Err(names) if names.is_empty() => {
            Err(ApiError::bad_request("a collection needs one dense vector"))
        }
        Err(_) => Err(ApiError::bad_request("several vectors a point are not supported")),
    }
}

fn space(keys: &mut Object<'_>) -> ApiResult<Space> {
    keys.ignore(HINTS);
    let dimension = keys.required("size", |size| size.within(1..=MAX_DIMENSION as u32))? as usize;
    let metric = keys.required("distance", |name| one_of(&METRICS, name))?;
    let element = keys.optional("datatype", |name| one_of(&ELEMENTS, name))?;
    Ok(Space { dimension, element: element.unwrap_or(Element::F32), metric })
}

pub(super) async fn update(mut call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>| {
        ignore_hints(body)?;
        // All that can be changed of a vector is hints.
        body.ignore(&["vectors"]);
        body.optional("params", |params| {
            params.object(|params| {
                params.ignore(HINTS);
                replication(params)
            })
        })
    };
    match call.read(read).await?.unwrap_or_default() {
        (None, None) => drop(call.client.describe(&call.name).await?),
        (replicas, min_in_sync) => {
            let change = ConfigChange::Replication { replicas, min_in_sync };
            call.client.configure(&call.name, change).await?;
        }
    }
    Reply::of(true)
}

pub(super) async fn delete(call: Call) -> ApiResult {
    Reply::of(call.client.drop_collection(&call.name).await?)
}

pub(super) async fn describe(call: Call) -> ApiResult {
    let info = call.client.info(&call.name).await?;
    let failure = info.shards.iter().find_map(|shard| shard.error.as_ref());
    let status = match failure {
        Some(_) => "red",
        None if info.shards.iter().any(|shard| shard.busy) => "yellow",
        None => "green",
    };
    let buffered: u64 = info.shards.iter().map(|shard| shard.buffered_points).sum();
    let schema = info.config.payload_indexes.iter().map(|index| {
        (index.field.to_string(), json!({"data_type": index.kind, "points": info.points()}))
    });
    let mut described = json!({
        "status": status,
        "optimizer_status": failure.map_or(json!("ok"), |error| json!({"error": error})),
        "points_count": info.points(),
        "indexed_vectors_count": info.points().saturating_sub(buffered),
        "segments_count": info.shards.len(),
        "config": config(&info),
        "payload_schema": schema.collect::<Map<_, _>>(),
        "recall": info.recall.map(|recall| (f64::from(recall) * 1e4).round() / 1e4),
    });
    // The status stays green, since clients wait for that before they search.
    if let Some(recall) = info.recall.filter(|recall| *recall < LOW_RECALL) {
        let message = format!("the measured recall@10 is {recall:.3}, which is below {LOW_RECALL}");
        described["warnings"] = json!([{"message": message}]);
    }
    Reply::of(described)
}

fn config(CollectionInfo { config, .. }: &CollectionInfo) -> Value {
    let Space { dimension, element, metric } = config.space;
    let mut vectors = json!({"size": dimension, "distance": name_of(&METRICS, metric)});
    // Qdrant has no name for i8, and leaves its default out.
    if let Some(name) = name_of(&ELEMENTS, element).filter(|_| element != Element::F32) {
        vectors["datatype"] = json!(name);
    }
    if let Some(name) = &config.vector_name {
        vectors = json!({name: vectors});
    }
    json!({
        "params": {
            "vectors": vectors,
            "shard_number": config.shards,
            "replication_factor": config.replicas,
            "write_consistency_factor": config.min_in_sync,
            "on_disk_payload": true,
        },
        // Clients insist on these. They are Qdrant's defaults, and say nothing about the index.
        "hnsw_config": {"m": 16, "ef_construct": 100, "full_scan_threshold": 10_000},
        "optimizer_config": {
            "deleted_threshold": 0.2,
            "vacuum_min_vector_number": 1000,
            "default_segment_number": 0,
            "flush_interval_sec": 5,
        },
        "wal_config": {"wal_capacity_mb": 32, "wal_segments_ahead": 0},
    })
}

pub(super) async fn create_index(mut call: Call) -> ApiResult {
    let read = |body: &mut Object<'_>| {
        let field = body.required("field_name", Json::path)?;
        Ok(PayloadIndex { field, kind: body.required("field_schema", payload_type)? })
    };
    let index = call.read(read).await?;
    call.client.configure(&call.name, ConfigChange::AddPayloadIndex(index)).await?;
    Reply::completed()
}

fn payload_type(schema: Json<'_>) -> ApiResult<PayloadType> {
    if !schema.is_object() {
        return one_of(&PAYLOAD_TYPES, schema);
    }
    schema.object(|keys| {
        keys.ignore(INDEX_HINTS);
        keys.required("type", |name| one_of(&PAYLOAD_TYPES, name))
    })
}

pub(super) async fn delete_index(call: Call) -> ApiResult {
    let field: PayloadPath = call.part.parse()?;
    call.client.configure(&call.name, ConfigChange::DropPayloadIndex(field)).await?;
    Reply::completed()
}
