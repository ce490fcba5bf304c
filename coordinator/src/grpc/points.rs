//! The messages that write points, and that read them by id.

use ::qdrant_client::qdrant::points_update_operation as batch;
use ::qdrant_client::qdrant::*;

use super::convert::{Convert, Names, choices, chosen, object, present, requests, wrappers};
use crate::api::{ApiError, ApiResult, Decoded};

const UPDATE_MODES: Names = &["upsert", "insert_only", "update_only"];

requests! {
    UpsertPoints {
        collection_name, timeout, shard_key_selector as "shard_key", points, update_filter,
        update_mode in UPDATE_MODES; wait, ordering
    }
    DeletePoints {
        collection_name, timeout, shard_key_selector as "shard_key", points as ".."; wait, ordering
    }
    SetPayloadPoints {
        collection_name, timeout, shard_key_selector as "shard_key", points_selector as "..",
        payload, key; wait, ordering
    }
    DeletePayloadPoints {
        collection_name, timeout, shard_key_selector as "shard_key", points_selector as "..", keys;
        wait, ordering
    }
    ClearPayloadPoints {
        collection_name, timeout, shard_key_selector as "shard_key", points as ".."; wait, ordering
    }
    UpdatePointVectors {
        collection_name, timeout, shard_key_selector as "shard_key", points, update_filter;
        wait, ordering
    }
    DeletePointVectors {
        collection_name, timeout, shard_key_selector as "shard_key", points_selector as "..",
        vectors as "vector"; wait, ordering
    }

    UpdateBatchPoints { collection_name, timeout, operations; wait, ordering }
    batch::PointStructList {
        shard_key_selector as "shard_key", points, update_filter, update_mode in UPDATE_MODES,
    }
    batch::DeletePoints { shard_key_selector as "shard_key", points as ".." }
    batch::SetPayload { shard_key_selector as "shard_key", points_selector as "..", payload, key }
    batch::OverwritePayload {
        shard_key_selector as "shard_key", points_selector as "..", payload, key,
    }
    batch::DeletePayload { shard_key_selector as "shard_key", points_selector as "..", keys }
    batch::ClearPayload { shard_key_selector as "shard_key", points as ".." }
    batch::UpdateVectors { shard_key_selector as "shard_key", points, update_filter }
    batch::DeleteVectors {
        shard_key_selector as "shard_key", points_selector as "..", vectors as "vector",
    }

    GetPoints {
        collection_name, timeout, shard_key_selector as "shard_key", ids, with_payload,
        with_vectors; read_consistency
    }
    ScrollPoints {
        collection_name, timeout, shard_key_selector as "shard_key", filter, offset, limit,
        order_by, with_payload, with_vectors; read_consistency
    }
    CountPoints {
        collection_name, timeout, shard_key_selector as "shard_key", filter, exact; read_consistency
    }
    FacetCounts {
        collection_name, timeout, shard_key_selector as "shard_key", key, filter, limit, exact;
        read_consistency
    }

    PointStruct { id, vectors as "vector", payload }
    PointVectors { id, vectors as "vector" }
    SparseVector { indices with indices_of, values with floats }
    Document { text, model, options }
    Image { model, image with present, options }
    InferenceObject { model, object with present, options }
}

wrappers! {
    PointsUpdateOperation { operation with chosen }
    PointsSelector { points_selector_one_of with chosen }
    PointsIdsList { ids }
    Vectors { vectors_options with chosen }
    NamedVectors { vectors }
    DenseVector { data with floats }
    MultiDenseVector { vectors }
    VectorsSelector { names }
    WithVectorsSelector { selector_options }
    WithPayloadSelector { selector_options }
    PayloadIncludeSelector { fields }
    PayloadExcludeSelector { fields }
}

choices! {
    batch::Operation {
        Upsert as "upsert", DeletePoints as "delete", DeleteDeprecated as "delete",
        SetPayload as "set_payload", OverwritePayload as "overwrite_payload",
        DeletePayload as "delete_payload", ClearPayload as "clear_payload",
        ClearPayloadDeprecated as "clear_payload", UpdateVectors as "update_vectors",
        DeleteVectors as "delete_vectors",
    }
    points_selector::PointsSelectorOneOf { Points as "points", Filter as "filter" }
    vectors::VectorsOptions { Vector, Vectors }
    vector::Vector { Dense, Sparse, MultiDense, Document, Image, Object }
    with_vectors_selector::SelectorOptions { Enable, Include }
    with_payload_selector::SelectorOptions { Enable, Include as "include", Exclude as "exclude" }
}

impl Convert for ShardKeySelector {
    fn convert(self) -> ApiResult<Decoded> {
        if self == Self::default() { Ok(Decoded::Null) } else { present(self) }
    }
}

/// Older clients put every kind of vector into `data`.
impl Convert for Vector {
    fn convert(self) -> ApiResult<Decoded> {
        let Self { vector, data, indices, vectors_count } = self;
        match (vector, vectors_count.map(|count| count as usize)) {
            (Some(vector), _) => vector.convert(),
            (None, Some(rows)) if !data.is_empty() && data.len().is_multiple_of(rows) => {
                let width = data.len() / rows;
                Ok(Decoded::Rows(data, width))
            }
            (None, Some(rows)) => Err(ApiError::bad_request(format_args!(
                "{} values are not {rows} vectors of one size",
                data.len()
            ))),
            (None, None) => dense_or_sparse(data, indices),
        }
    }
}

pub(super) fn dense_or_sparse(
    values: Vec<f32>,
    indices: Option<SparseIndices>,
) -> ApiResult<Decoded> {
    match indices {
        Some(indices) => {
            object([("indices", indices_of(indices.data)), ("values", floats(values))])
        }
        None => floats(values),
    }
}

pub(super) fn floats(values: Vec<f32>) -> ApiResult<Decoded> {
    Ok(Decoded::Floats(values))
}

fn indices_of(indices: Vec<u32>) -> ApiResult<Decoded> {
    Ok(Decoded::Indices(indices))
}
