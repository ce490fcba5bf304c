//! Strict mode: limits that a collection sets for itself, below those of the server.

use std::collections::HashMap;
use std::fmt::Display;

use dvs_shared::{
    Client, CollectionConfig, Condition, FieldTest, Filter, PayloadPath, Record, Schema,
    SearchParams, Vector, VectorKind,
};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::call::Context;
use super::{Access, ApiError, ApiResult, hints};

/// A limit that is `None` does not apply.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct StrictMode {
    #[serde(rename = "enabled")]
    _enabled: Option<bool>,
    max_query_limit: Option<u64>,
    max_timeout: Option<u64>,
    unindexed_filtering_retrieve: Option<bool>,
    unindexed_filtering_update: Option<bool>,
    search_max_hnsw_ef: Option<u64>,
    search_allow_exact: Option<bool>,
    search_max_oversampling: Option<f32>,
    upsert_max_batchsize: Option<u64>,
    search_max_batchsize: Option<u64>,
    max_collection_vector_size_bytes: Option<u64>,
    max_collection_payload_size_bytes: Option<u64>,
    max_points_count: Option<u64>,
    read_rate_limit: Option<u64>,
    write_rate_limit: Option<u64>,
    filter_max_conditions: Option<u64>,
    condition_max_size: Option<u64>,
    multivector_config: Option<HashMap<String, MultiLimit>>,
    sparse_config: Option<HashMap<String, SparseLimit>>,
    max_payload_index_count: Option<u64>,
    /// A hint, since a node keeps to its own limit on memory.
    #[serde(rename = "max_resident_memory_percent")]
    _max_resident_memory_percent: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MultiLimit {
    max_vectors: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SparseLimit {
    max_length: Option<u64>,
}

fn within<T: PartialOrd + Display>(
    what: &str,
    value: T,
    key: &str,
    most: Option<T>,
) -> ApiResult<()> {
    match most.filter(|most| value > *most) {
        Some(most) => Err(ApiError::bad_request(format_args!(
            "Limit exceeded {value} > {most} for {what}: see strict mode's \"{key}\""
        ))),
        None => Ok(()),
    }
}

impl StrictMode {
    /// Without limits, unless it is enabled.
    pub fn of(config: &CollectionConfig) -> ApiResult<Self> {
        hints::strict_mode(config).map_or_else(|| Ok(Self::default()), Self::parse)
    }

    pub fn parse(keys: Map<String, Value>) -> ApiResult<Self> {
        let parse = |keys: Map<_, _>| serde_json::from_value::<Self>(keys.into());
        let mode = parse(keys.clone()).map_err(|cause| {
            // The cause does not say which key has a wrong value.
            let is_wrong =
                |entry: &(String, Value)| parse(Map::from_iter([entry.clone()])).is_err();
            let (key, _) = keys.into_iter().find(is_wrong).unwrap_or_default();
            ApiError::bad_request(cause).at(key)
        })?;
        for (key, limit) in [
            ("max_query_limit", mode.max_query_limit),
            ("max_timeout", mode.max_timeout),
            ("read_rate_limit", mode.read_rate_limit),
            ("write_rate_limit", mode.write_rate_limit),
            ("max_points_count", mode.max_points_count),
        ] {
            if limit == Some(0) {
                return Err(ApiError::over_limit("it must be 1 or more").at(key));
            }
        }
        Ok(mode)
    }

    pub fn rate_limit(&self, access: Access) -> Option<u64> {
        if access == Access::Read { self.read_rate_limit } else { self.write_rate_limit }
    }

    pub fn check_timeout(&self, seconds: Option<u64>) -> ApiResult<()> {
        within("the timeout", seconds.unwrap_or(0), "max_timeout", self.max_timeout)
    }

    pub fn check_limit(&self, limit: u32) -> ApiResult<()> {
        within("the limit", limit.into(), "max_query_limit", self.max_query_limit)
    }

    pub fn check_searches(&self, count: usize) -> ApiResult<()> {
        within("the searches", count as u64, "search_max_batchsize", self.search_max_batchsize)
    }

    pub fn check_indexes(&self, count: usize) -> ApiResult<()> {
        within("the indexes", count as u64, "max_payload_index_count", self.max_payload_index_count)
    }

    pub fn check_params(&self, params: &SearchParams, oversampling: Option<f32>) -> ApiResult<()> {
        if params.exact && self.search_allow_exact == Some(false) {
            return Err(ApiError::bad_request(
                "Exact search disabled: see strict mode's \"search_allow_exact\"",
            ));
        }
        let (list, oversampling) = (params.list.unwrap_or(0).into(), oversampling.unwrap_or(0.0));
        within("hnsw_ef", list, "search_max_hnsw_ef", self.search_max_hnsw_ef)?;
        within(
            "oversampling",
            oversampling,
            "search_max_oversampling",
            self.search_max_oversampling,
        )
    }

    pub fn check_filter(
        &self,
        filter: &Filter,
        config: &CollectionConfig,
        access: Access,
    ) -> ApiResult<()> {
        let (key, allows_unindexed) = match access {
            Access::Read => ("unindexed_filtering_retrieve", self.unindexed_filtering_retrieve),
            Access::Write => ("unindexed_filtering_update", self.unindexed_filtering_update),
        };
        if self.filter_max_conditions.or(self.condition_max_size).is_some() {
            let given = serde_json::from_str(filter.as_json()).map_err(ApiError::bad_request)?;
            let count = self.count_conditions(&given)?;
            within("the conditions", count, "filter_max_conditions", self.filter_max_conditions)?;
        }
        if allows_unindexed != Some(false) {
            return Ok(());
        }
        // An index of `tags[]` has the same values as one of `tags`.
        let shown = |path: &PayloadPath| path.to_string().trim_end_matches("[]").to_owned();
        let indexed: Vec<_> = config.payload_indexes.iter().map(|it| shown(&it.field)).collect();
        let is_indexed = |path: &String| indexed.iter().any(|it| it == path.trim_end_matches("[]"));
        match tested_paths(filter.condition()).into_iter().find(|path| !is_indexed(path)) {
            Some(path) => Err(ApiError::bad_request(format_args!(
                "Index required but not found for {path:?}: see strict mode's \"{key}\""
            ))),
            None => Ok(()),
        }
    }

    /// Counts them as they were written: the parsed form has more for some, and no repeated values.
    fn count_conditions(&self, filter: &Value) -> ApiResult<u64> {
        let clauses = ["/must", "/should", "/must_not", "/min_should/conditions", "/nested/filter"];
        let mut inner = Vec::new();
        for clause in clauses.into_iter().filter_map(|place| filter.pointer(place)) {
            inner.extend(clause.as_array().map_or(std::slice::from_ref(clause), Vec::as_slice));
        }
        inner.retain(|condition| !condition.is_null());
        if !inner.is_empty() {
            return inner.into_iter().map(|it| self.count_conditions(it)).sum();
        }
        let lists = ["/match/any", "/match/except", "/has_id"].into_iter();
        let size = lists.filter_map(|place| filter.pointer(place)?.as_array()).map(Vec::len).max();
        let size = size.unwrap_or(0) as u64;
        within("a condition's size", size, "condition_max_size", self.condition_max_size)
            .map(|()| 1)
    }

    pub fn check_records(&self, records: &[Record], schema: &Schema) -> ApiResult<()> {
        let count = records.len() as u64;
        within("the points", count, "upsert_max_batchsize", self.upsert_max_batchsize)?;
        for (name, vector) in records.iter().flat_map(Record::vectors) {
            match (vector, &self.sparse_config, &self.multivector_config) {
                (Vector::Sparse(vector), Some(limits), _) => {
                    let most = limits.get(name).and_then(|limit| limit.max_length);
                    within("a sparse vector", vector.entries().len() as u64, "max_length", most)?;
                }
                (Vector::Multi(bytes), _, Some(limits)) => {
                    let VectorKind::Multi(config) = schema.kind(schema.position(name)?)? else {
                        continue;
                    };
                    let rows = (bytes.len() / config.space().vector_bytes()) as u64;
                    let most = limits.get(name).and_then(|limit| limit.max_vectors);
                    within("a multivector", rows, "max_vectors", most)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// The keys that a filter tests, each from the top of the payload.
fn tested_paths(condition: &Condition) -> Vec<String> {
    let paths = condition.fields().into_iter().flat_map(|field| match &field.test {
        FieldTest::Nested(inner) => {
            tested_paths(inner).iter().map(|rest| format!("{}[].{rest}", field.path)).collect()
        }
        _ => vec![field.path.to_string()],
    });
    paths.collect()
}

/// What a write can make larger.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Growth {
    Points,
    Vectors,
    Payloads,
}

/// Refuses a write once the collection has reached a limit on its size. As in Qdrant, the write
/// that passes the limit is still taken.
pub(super) async fn check_room(
    client: &Client,
    context: &Context,
    growth: Growth,
) -> ApiResult<()> {
    let (strict, name) = (&context.strict, &context.name);
    let full = |size: u64, key: &str, most: Option<u64>| match most.filter(|most| size >= *most) {
        Some(most) => Err(ApiError::bad_request(format_args!(
            "the collection is full: strict mode's \"{key}\" limit of {most} is reached"
        ))),
        None => Ok(()),
    };
    if growth == Growth::Points && strict.max_points_count.is_some() {
        full(client.count(name, None).await?, "max_points_count", strict.max_points_count)?;
    }
    let vectors = strict.max_collection_vector_size_bytes.filter(|_| growth != Growth::Payloads);
    let payloads = strict.max_collection_payload_size_bytes.filter(|_| growth != Growth::Vectors);
    if vectors.or(payloads).is_none() {
        return Ok(());
    }
    let info = client.info(name).await?;
    let point_bytes: u64 =
        context.schema.dense().map(|(_, it)| it.space().vector_bytes() as u64).sum();
    let vector_bytes = (info.points() * point_bytes).max(info.bytes().vectors);
    full(vector_bytes, "max_collection_vector_size_bytes", vectors)?;
    let buffered = info
        .shards
        .iter()
        .map(|it| it.buffer_bytes.saturating_sub(it.buffered_points * point_bytes));
    full(
        info.bytes().payloads + buffered.sum::<u64>(),
        "max_collection_payload_size_bytes",
        payloads,
    )
}
