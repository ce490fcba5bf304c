//! The operations that make, describe, change and remove collections.

use std::time::Duration;

use axum::http::StatusCode;
use dvs_shared::{
    Client, CollectionConfig, CollectionInfo, ConfigChange, Datatype, Distance, ErrorKind, Filter,
    LOW_RECALL, MAX_DIMENSION, MAX_REPLICAS, MAX_SHARDS, NamedVector, SparseConfig, VectorConfig,
    VectorKind,
};
use futures::future::join_all;
use serde_json::{Map, Value, json};

use super::call::{Call, Context};
use super::error::{ApiError, ApiResult};
use super::hints::{self, Hints};
use super::input::{Input, Object};

const DISTANCES: [(&str, Distance); 4] = [
    ("Euclid", Distance::L2),
    ("Cosine", Distance::Cosine),
    ("Dot", Distance::Dot),
    ("Manhattan", Distance::Manhattan),
];

const DATATYPES: [(&str, Datatype); 3] =
    [("float32", Datatype::F32), ("float16", Datatype::F16), ("uint8", Datatype::U8)];

/// The hints of a collection, of its `params`, and of a vector.
const HINTS: &[&str] = &["hnsw_config", "optimizers_config", "quantization_config", "wal_config"];
const PARAMS_HINTS: &[&str] =
    &["id_tracker", "on_disk_payload", "payload", "read_fan_out_delay_ms", "read_fan_out_factor"];
const VECTOR_HINTS: &[&str] = &["hnsw_config", "memory", "on_disk", "quantization_config"];

const PARAMS: [&str; 2] = ["config", "params"];

/// How long a description waits for the number of points that have an indexed field.
const COUNT_TIME: Duration = Duration::from_secs(2);

fn name_of<T: PartialEq>(choices: &[(&'static str, T)], value: T) -> Option<&'static str> {
    choices.iter().find(|choice| choice.1 == value).map(|choice| choice.0)
}

pub(super) async fn list(call: Call) -> ApiResult<Value> {
    let names = call.client.collections().await?.into_iter();
    Ok(json!({"collections": names.map(|name| json!({"name": name})).collect::<Vec<_>>()}))
}

pub(super) async fn exists(call: Call) -> ApiResult<Value> {
    match call.client.describe(&call.name).await {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
        found => Ok(json!({"exists": found.is_ok()})),
    }
}

pub(super) async fn create(mut call: Call) -> ApiResult<Value> {
    let config = call.read(new_config).await?;
    match call.client.create(&call.name, config).await {
        Ok(()) => Ok(true.into()),
        // Clients look for these very words.
        Err(error) if error.kind() == ErrorKind::Conflict => Err(ApiError::new(
            StatusCode::CONFLICT,
            format_args!("Collection `{}` already exists! ({error})", call.name),
        )),
        Err(error) => Err(error.into()),
    }
}

fn new_config(body: &mut Object<'_>) -> ApiResult<CollectionConfig> {
    let mut hints = Hints::default();
    take_hints(body, &mut hints)?;
    body.ignore_if("sharding_method", r#""auto""#);
    let mut vectors = Vec::new();
    for_each_vector(body, "vectors", &mut hints, |name, keys| {
        vectors.push(NamedVector::new(name, dense(keys)?));
        Ok(())
    })?;
    for_each_vector(body, "sparse_vectors", &mut hints, |name, keys| {
        let mut config = SparseConfig::default();
        config.idf = idf(keys)?.unwrap_or(false);
        vectors.push(NamedVector::new(name, VectorKind::Sparse(config)));
        Ok(())
    })?;
    let mut config = CollectionConfig::of_vectors(vectors);
    config.shards = body.optional("shard_number", |it| it.within(1..=MAX_SHARDS))?.unwrap_or(1);
    let (replicas, min_in_sync) = replication(body)?;
    (config.replicas, config.min_in_sync) = (replicas.unwrap_or(1), min_in_sync.unwrap_or(1));
    config.hints = hints.changes(&config);
    Ok(config)
}

fn take_hints(body: &mut Object<'_>, hints: &mut Hints) -> ApiResult<()> {
    hints.take_metadata(body)?;
    hints.take_strict_mode(body)?;
    hints.take(body, &["config"], HINTS)?;
    hints.take(body, &PARAMS, PARAMS_HINTS)?;
    body.ignore(VECTOR_HINTS);
    Ok(())
}

/// Takes the hints of each vector under `key`, and gives `each` its name and its other settings.
fn for_each_vector(
    body: &mut Object<'_>,
    key: &str,
    hints: &mut Hints,
    mut each: impl FnMut(&str, &mut Object<'_>) -> ApiResult<()>,
) -> ApiResult<()> {
    let mut one = |name: &str, keys: &mut Object<'_>| {
        let place = [PARAMS[0], PARAMS[1], key, name];
        hints.take(keys, &place, if key == "vectors" { VECTOR_HINTS } else { &["index"] })?;
        keys.ignore(HINTS);
        keys.ignore(PARAMS_HINTS);
        each(name, keys)
    };
    let read = |all: &mut Object<'_>| {
        // Settings always hold a number or a string, and a map of names never does.
        if key == "vectors" && !all.holds_only_objects() {
            return one("", all);
        }
        let names: Vec<_> = all.keys().map(str::to_owned).collect();
        names.iter().try_for_each(|name| all.required(name, |it| it.object(|keys| one(name, keys))))
    };
    body.optional(key, |all| all.object(read)).map(drop)
}

fn replication(body: &mut Object<'_>) -> ApiResult<(Option<u32>, Option<u32>)> {
    let copies = |number: Input<'_>| number.within(1..=MAX_REPLICAS);
    let replicas = body.optional("replication_factor", copies)?;
    Ok((replicas, body.optional("write_consistency_factor", copies)?))
}

fn dense(keys: &mut Object<'_>) -> ApiResult<VectorKind> {
    let dimension = keys.required("size", |size| size.within(1..=MAX_DIMENSION as u32))? as usize;
    let distance = keys.required("distance", |name| name.one_of(&DISTANCES))?;
    let datatype = keys.optional("datatype", |name| name.one_of(&DATATYPES))?;
    let config = VectorConfig::new(dimension, datatype.unwrap_or(Datatype::F32), distance);
    let comparator =
        |keys: &mut Object<'_>| keys.required("comparator", |it| it.one_of(&[("max_sim", ())]));
    Ok(match keys.optional("multivector_config", |multi| multi.object(comparator))? {
        Some(()) => VectorKind::Multi(config),
        None => VectorKind::Dense(config),
    })
}

fn idf(keys: &mut Object<'_>) -> ApiResult<Option<bool>> {
    keys.optional("modifier", |name| name.one_of(&[("none", false), ("idf", true)]))
}

pub(super) async fn update(mut call: Call) -> ApiResult<Value> {
    let read = |body: &mut Object<'_>, Context { config, schema, .. }: &Context| {
        let (mut hints, mut changes) = (Hints::default(), Vec::new());
        take_hints(body, &mut hints)?;
        // All that can be changed of a dense vector is hints.
        for_each_vector(body, "vectors", &mut hints, |_, keys| {
            keys.ignore_rest();
            Ok(())
        })?;
        for_each_vector(body, "sparse_vectors", &mut hints, |name, keys| {
            schema.position(name)?;
            changes.extend(idf(keys)?.map(|idf| ConfigChange::SetIdf(name.into(), idf)));
            Ok(())
        })?;
        let params =
            |keys: &mut Object<'_>| take_hints(keys, &mut hints).and_then(|()| replication(keys));
        if let Some(copies @ (replicas, min_in_sync)) =
            body.optional("params", |it| it.object(params))?
            && copies != (None, None)
        {
            changes.insert(0, ConfigChange::Replication { replicas, min_in_sync });
        }
        changes.extend(hints.changes(config).map(ConfigChange::PatchHints));
        Ok(changes)
    };
    let (collection, changes) = call.read_for_collection(read).await?;
    for change in changes {
        call.client.configure(&collection.name, change).await?;
    }
    Ok(true.into())
}

pub(super) async fn delete(call: Call) -> ApiResult<Value> {
    Ok(call.client.drop_collection(&call.name).await?.into())
}

pub(super) async fn describe(call: Call) -> ApiResult<Value> {
    let info = call.client.info(&call.name).await?;
    let failure = info.shards.iter().find_map(|shard| shard.error.as_ref());
    let status = match failure {
        Some(_) => "red",
        None if info.shards.iter().any(|shard| shard.busy) => "yellow",
        None => "green",
    };
    let buffered: u64 = info.shards.iter().map(|shard| shard.buffered_points).sum();
    let mut described = json!({
        "status": status,
        "optimizer_status": failure.map_or(json!("ok"), |error| json!({"error": error})),
        "points_count": info.points(),
        "indexed_vectors_count": info.points().saturating_sub(buffered),
        "segments_count": info.shards.len(),
        "config": config(&info),
        "payload_schema": payload_schema(&call.client, &info).await,
        "recall": info.recall.map(|recall| (f64::from(recall) * 1e4).round() / 1e4),
    });
    // The status stays green, since clients wait for that before they search.
    if let Some(recall) = info.recall.filter(|recall| *recall < LOW_RECALL) {
        let message = format!("the measured recall@10 is {recall:.3}, which is below {LOW_RECALL}");
        described["warnings"] = json!([{"message": message}]);
    }
    hints::show(&info.config, &mut described);
    let vectors = &mut described["config"]["params"]["vectors"];
    if let Some(only) =
        vectors.as_object_mut().filter(|all| all.len() == 1).and_then(|it| it.remove(""))
    {
        *vectors = only;
    }
    Ok(described)
}

async fn payload_schema(client: &Client, info: &CollectionInfo) -> Map<String, Value> {
    let client = &client.with_timeout(COUNT_TIME);
    let fields = info.config.payload_indexes.iter().map(|index| async move {
        let field = index.field.to_string();
        let present = json!({"must_not": {"is_empty": {"key": field}}}).to_string();
        let count = async { client.count(&info.name, Some(Filter::from_json(&present)?)).await };
        (field, json!({"data_type": index.kind, "points": count.await.unwrap_or(0)}))
    });
    join_all(fields).await.into_iter().collect()
}

fn config(CollectionInfo { config, .. }: &CollectionInfo) -> Value {
    let (mut vectors, mut sparse) = (Map::new(), Map::new());
    for NamedVector { name, kind, .. } in config.vectors() {
        let (VectorKind::Dense(dense) | VectorKind::Multi(dense)) = &kind else {
            let idf = matches!(kind, VectorKind::Sparse(config) if config.idf);
            sparse.insert(name, if idf { json!({"modifier": "idf"}) } else { json!({}) });
            continue;
        };
        let mut shown =
            json!({"size": dense.dimension, "distance": name_of(&DISTANCES, dense.distance)});
        // Qdrant has no name for i8, and leaves its default out.
        if let Some(name) =
            name_of(&DATATYPES, dense.datatype).filter(|_| dense.datatype != Datatype::F32)
        {
            shown["datatype"] = json!(name);
        }
        if matches!(kind, VectorKind::Multi(_)) {
            shown["multivector_config"] = json!({"comparator": "max_sim"});
        }
        vectors.insert(name, shown);
    }
    json!({
        "params": {
            "vectors": vectors,
            "sparse_vectors": Some(sparse).filter(|all| !all.is_empty()),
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
