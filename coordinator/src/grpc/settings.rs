//! The messages about collections: their settings, indexes, aliases, shards and snapshots.

use ::qdrant_client::qdrant::payload_index_params::IndexParams;
use ::qdrant_client::qdrant::*;
use serde_json::Value as Json;

use super::convert::{
    Convert, FromJson, Names, answers, choices, chosen, name_of, number_of, object, present,
    requests, settings, wrappers,
};
use crate::api::{ApiResult, Decoded};

const DISTANCES: Names = &["", "Cosine", "Euclid", "Dot", "Manhattan"];
const DATATYPES: Names = &["", "float32", "uint8", "float16", "turbo4", "turbo8", "turbo16"];
const MEMORIES: Names = &["", "cold", "cached", "pinned"];
const MODIFIERS: Names = &["none", "idf"];
const COMPARATORS: Names = &["max_sim"];
const SHARDING_METHODS: Names = &["auto", "custom"];
const SCALAR_TYPES: Names = &["", "int8"];
const RATIOS: Names = &["x4", "x8", "x16", "x32", "x64"];
const ENCODINGS: Names = &["one_bit", "two_bits", "one_and_half_bits"];
const QUERY_ENCODINGS: Names = &["default", "binary", "scalar4bits", "scalar8bits"];
const BIT_SIZES: Names = &["bits1", "bits1_5", "bits2", "bits4", "bits8"];
const THREAD_SETTINGS: Names = &["auto"];
const TOKENIZERS: Names = &["", "prefix", "whitespace", "word", "multilingual", "code"];
const SCORINGS: Names = &["bm25"];
const STATUSES: Names = &["", "green", "yellow", "red", "grey"];
const REPLICA_STATES: Names =
    &["Active", "Dead", "Partial", "Initializing", "Listener", "PartialSnapshot", "Recovery"];

/// An answer numbers the types of index from 1, and a request from 0.
const SCHEMA_TYPES: Names =
    &["", "keyword", "integer", "float", "geo", "text", "bool", "datetime", "uuid"];
const FIELD_TYPES: Names = SCHEMA_TYPES.split_at(1).1;

requests! {
    ListCollectionsRequest {}
    GetCollectionInfoRequest { collection_name }
    CollectionExistsRequest { collection_name }
    CollectionClusterInfoRequest { collection_name }
    CreateCollection {
        collection_name, timeout, vectors_config as "vectors",
        sparse_vectors_config as "sparse_vectors", shard_number, replication_factor,
        write_consistency_factor, sharding_method in SHARDING_METHODS, strict_mode_config, metadata,
        hnsw_config, wal_config, optimizers_config, quantization_config, on_disk_payload, payload,
        id_tracker,
    }
    UpdateCollection {
        collection_name, timeout, params, vectors_config as "vectors",
        sparse_vectors_config as "sparse_vectors", strict_mode_config, metadata, hnsw_config,
        optimizers_config, quantization_config,
    }
    DeleteCollection { collection_name, timeout }
    CollectionParamsDiff {
        replication_factor, write_consistency_factor, on_disk_payload, read_fan_out_factor,
        read_fan_out_delay_ms, payload, id_tracker,
    }
    VectorParamsDiff { hnsw_config, quantization_config, on_disk, memory in MEMORIES }
    DeleteFieldIndexCollection { collection_name, timeout, field_name as "part"; wait, ordering }

    ListAliasesRequest {}
    ListCollectionAliasesRequest { collection_name }
    ChangeAliases { actions, timeout }
    CreateAlias { collection_name, alias_name }
    RenameAlias { old_alias_name, new_alias_name }
    DeleteAlias { alias_name }

    CreateSnapshotRequest { collection_name }
    ListSnapshotsRequest { collection_name }
    DeleteSnapshotRequest { collection_name, snapshot_name as "part" }

    StopwordsSet { languages, custom }
}

settings! {
    VectorParams {
        size, distance in DISTANCES, datatype in DATATYPES, multivector_config, hnsw_config,
        quantization_config, on_disk, memory in MEMORIES,
    }
    MultiVectorConfig { comparator in COMPARATORS }
    SparseVectorParams { index, modifier in MODIFIERS }
    SparseIndexConfig { full_scan_threshold, on_disk, datatype in DATATYPES, memory in MEMORIES }
    HnswConfigDiff {
        m, ef_construct, full_scan_threshold, max_indexing_threads, on_disk, payload_m,
        inline_storage, memory in MEMORIES,
    }
    WalConfigDiff { wal_capacity_mb, wal_segments_ahead, wal_retain_closed }
    OptimizersConfigDiff {
        deleted_threshold, vacuum_min_vector_number, default_segment_number, max_segment_size,
        memmap_threshold, indexing_threshold, flush_interval_sec, max_optimization_threads,
        prevent_unoptimized; deprecated_max_optimization_threads
    }
    ScalarQuantization { r#type as "type" in SCALAR_TYPES, quantile, always_ram, memory in MEMORIES }
    ProductQuantization { compression in RATIOS, always_ram, memory in MEMORIES }
    BinaryQuantization { encoding in ENCODINGS, query_encoding, always_ram, memory in MEMORIES }
    TurboQuantization { bits in BIT_SIZES, always_ram, memory in MEMORIES }
    PayloadStorageParams { memory in MEMORIES }
    IdTrackerParams { memory in MEMORIES }
    StrictModeConfig {
        enabled, max_query_limit, max_timeout, unindexed_filtering_retrieve,
        unindexed_filtering_update, search_max_hnsw_ef, search_allow_exact, search_max_oversampling,
        upsert_max_batchsize, search_max_batchsize, max_collection_vector_size_bytes,
        read_rate_limit, write_rate_limit, max_collection_payload_size_bytes, filter_max_conditions,
        condition_max_size, multivector_config, sparse_config, max_points_count,
        max_payload_index_count, max_resident_memory_percent,
    }
    StrictModeSparse { max_length }
    StrictModeMultivector { max_vectors }

    KeywordIndexParams { is_tenant, prefix, on_disk, enable_hnsw, memory in MEMORIES, nested }
    IntegerIndexParams {
        lookup, range, is_principal, on_disk, enable_hnsw, memory in MEMORIES, nested,
    }
    FloatIndexParams { is_principal, on_disk, enable_hnsw, memory in MEMORIES, nested }
    GeoIndexParams { on_disk, enable_hnsw, memory in MEMORIES, nested }
    BoolIndexParams { on_disk, enable_hnsw, memory in MEMORIES, nested }
    DatetimeIndexParams { is_principal, on_disk, enable_hnsw, memory in MEMORIES, nested }
    UuidIndexParams { is_tenant, on_disk, enable_hnsw, memory in MEMORIES, nested }
    TextIndexParams {
        tokenizer in TOKENIZERS, lowercase, min_token_len, max_token_len, stopwords, stemmer,
        phrase_matching, ascii_folding, scoring, on_disk, enable_hnsw, memory in MEMORIES, nested,
    }
    TextScoringParams { r#type as "type" in SCORINGS }
    SnowballParams { language }
}

answers! {
    CollectionDescription { name }
    CollectionExists { exists }
    CollectionInfo {
        status in STATUSES, optimizer_status, segments_count, config, payload_schema, points_count,
        indexed_vectors_count, warnings; update_queue, created_at
    }
    CollectionWarning { message }
    CollectionConfig {
        params, hnsw_config, optimizer_config, wal_config, quantization_config, strict_mode_config,
        metadata,
    }
    CollectionParams {
        vectors_config as "vectors", sparse_vectors_config as "sparse_vectors", shard_number,
        replication_factor, write_consistency_factor, sharding_method in SHARDING_METHODS,
        on_disk_payload, read_fan_out_factor, read_fan_out_delay_ms, payload, id_tracker,
    }
    PayloadSchemaInfo { data_type in SCHEMA_TYPES, params, points }
    AliasDescription { alias_name, collection_name }
    CollectionClusterInfoResponse {
        peer_id, shard_count, local_shards, remote_shards, shard_transfers;
        resharding_operations, time
    }
    LocalShardInfo { shard_id, points_count, state in REPLICA_STATES; shard_key }
    RemoteShardInfo { shard_id, peer_id, state in REPLICA_STATES; shard_key }
    ShardTransferInfo { shard_id, from, to, sync; to_shard_id }
    SnapshotDescription { name, creation_time, size, checksum }
}

wrappers! {
    VectorsConfig { config }
    VectorsConfigDiff { config }
    VectorParamsMap { map }
    VectorParamsDiffMap { map }
    SparseVectorConfig { map }
    StrictModeSparseConfig { sparse_config }
    StrictModeMultivectorConfig { multivector_config }
    QuantizationConfig { quantization }
    QuantizationConfigDiff { quantization }
    BinaryQuantizationQueryEncoding { variant }
    MaxOptimizationThreads { variant }
    PayloadIndexParams { index_params }
    StemmingAlgorithm { stemming_params with chosen }
    AliasOperations { action with chosen }
}

choices! {
    vectors_config::Config { Params, ParamsMap }
    vectors_config_diff::Config { Params as "", ParamsMap }
    quantization_config::Quantization {
        Scalar as "scalar", Product as "product", Binary as "binary", Turboquant as "turbo",
    }
    quantization_config_diff::Quantization {
        Scalar as "scalar", Product as "product", Binary as "binary", Turboquant as "turbo",
        Disabled with |_| "Disabled".convert(),
    }
    binary_quantization_query_encoding::Variant { Setting in QUERY_ENCODINGS }
    max_optimization_threads::Variant { Value, Setting in THREAD_SETTINGS }
    stemming_algorithm::StemmingParams {
        Snowball with |params| typed("snowball", params),
        Disabled with |_| typed("none", None::<bool>),
    }
    alias_operations::Action {
        CreateAlias as "create_alias", RenameAlias as "rename_alias", DeleteAlias as "delete_alias",
    }
}

fn typed(name: &str, params: impl Convert) -> ApiResult<Decoded> {
    object([("type", name.convert()), ("..", params.convert())])
}

macro_rules! index_params {
    ($($variant:ident $name:literal,)*) => {
        choices! { IndexParams { $($variant with |params| typed($name, params)),* } }

        impl FromJson for PayloadIndexParams {
            fn from_json(params: &Json) -> Option<Self> {
                let index_params = match params["type"].as_str()? {
                    $($name => IndexParams::$variant(FromJson::from_json(params)?),)*
                    _ => return None,
                };
                Some(Self { index_params: Some(index_params) })
            }
        }
    };
}

index_params! {
    KeywordIndexParams "keyword",
    IntegerIndexParams "integer",
    FloatIndexParams "float",
    GeoIndexParams "geo",
    TextIndexParams "text",
    BoolIndexParams "bool",
    DatetimeIndexParams "datetime",
    UuidIndexParams "uuid",
}

/// The messages that hold only a map.
macro_rules! maps {
    ($($message:ty { $field:ident })*) => {$(
        impl FromJson for $message {
            fn from_json(map: &Json) -> Option<Self> {
                FromJson::from_json(map).map(|$field| Self { $field })
            }
        }
    )*};
}

maps! {
    VectorParamsMap { map }
    SparseVectorConfig { map }
    StrictModeSparseConfig { sparse_config }
    StrictModeMultivectorConfig { multivector_config }
}

impl Convert for CreateFieldIndexCollection {
    fn convert(self) -> ApiResult<Decoded> {
        let Self {
            collection_name,
            timeout,
            field_name,
            field_type,
            field_index_params,
            wait: _,
            ordering: _,
        } = self;
        let schema = match field_index_params.and_then(|params| params.index_params) {
            Some(params) => params.convert(),
            None => name_of(FIELD_TYPES, field_type),
        };
        object([
            ("collection_name", collection_name.convert()),
            ("timeout", timeout.convert()),
            ("field_name", field_name.convert()),
            ("field_schema", schema),
        ])
    }
}

impl Convert for KeywordPrefixParams {
    fn convert(self) -> ApiResult<Decoded> {
        present(self)
    }
}

impl FromJson for KeywordPrefixParams {
    fn from_json(flag: &Json) -> Option<Self> {
        flag.as_bool()?.then_some(Self {})
    }
}

impl FromJson for StopwordsSet {
    fn from_json(words: &Json) -> Option<Self> {
        if let Some(language) = words.as_str() {
            return Some(Self { languages: vec![language.into()], custom: Vec::new() });
        }
        let list = |key| FromJson::from_json(&words[key]).unwrap_or_default();
        words.is_object().then(|| Self { languages: list("languages"), custom: list("custom") })
    }
}

impl FromJson for StemmingAlgorithm {
    fn from_json(stemmer: &Json) -> Option<Self> {
        use stemming_algorithm::StemmingParams::{Disabled, Snowball};
        let params = match stemmer["type"].as_str()? {
            "snowball" => Snowball(FromJson::from_json(stemmer)?),
            _ => Disabled(DisabledStemmer {}),
        };
        Some(Self { stemming_params: Some(params) })
    }
}

impl FromJson for VectorsConfig {
    fn from_json(vectors: &Json) -> Option<Self> {
        let config = match vectors["size"].is_number() {
            true => vectors_config::Config::Params(FromJson::from_json(vectors)?),
            false => vectors_config::Config::ParamsMap(FromJson::from_json(vectors)?),
        };
        Some(Self { config: Some(config) })
    }
}

impl FromJson for QuantizationConfig {
    fn from_json(config: &Json) -> Option<Self> {
        use quantization_config::Quantization::{Binary, Product, Scalar, Turboquant};
        let (kind, params) = config.as_object()?.iter().next()?;
        let quantization = match kind.as_str() {
            "scalar" => Scalar(FromJson::from_json(params)?),
            "product" => Product(FromJson::from_json(params)?),
            "binary" => Binary(FromJson::from_json(params)?),
            "turbo" => Turboquant(FromJson::from_json(params)?),
            _ => return None,
        };
        Some(Self { quantization: Some(quantization) })
    }
}

impl FromJson for BinaryQuantizationQueryEncoding {
    fn from_json(name: &Json) -> Option<Self> {
        let setting = number_of(QUERY_ENCODINGS, name)?;
        Some(Self { variant: Some(binary_quantization_query_encoding::Variant::Setting(setting)) })
    }
}

impl FromJson for MaxOptimizationThreads {
    fn from_json(threads: &Json) -> Option<Self> {
        Some(Self { variant: Some(max_optimization_threads::Variant::Value(threads.as_u64()?)) })
    }
}

impl FromJson for OptimizerStatus {
    fn from_json(status: &Json) -> Option<Self> {
        Some(Self {
            ok: status == "ok",
            error: status["error"].as_str().unwrap_or_default().into(),
        })
    }
}

impl FromJson for DeleteSnapshotResponse {
    fn from_json(_: &Json) -> Option<Self> {
        Some(Self::default())
    }
}
