//! Turns the answers of operations into messages.

use std::time::Instant;

use ::qdrant_client::qdrant::*;
use axum::http::{HeaderMap, StatusCode};
use serde_json::Value as Json;

use super::convert::{FromJson, answers};
use super::payload::read_fields;
use crate::api::{
    self, ApiError, ApiResult, Completed, Groups, Listing, Offsets, Page, Pairs, Points, Shown,
    ShownVectors, Values,
};

/// Clients from this level on read a vector from its newer fields.
const NEWER_VECTORS_LEVEL: u32 = 17;

#[derive(Clone, Copy)]
pub(super) struct Style {
    /// The time taken.
    pub seconds: f64,
    /// Whether a vector goes into `data` too, which doubles its size.
    has_older_vectors: bool,
}

impl Style {
    pub fn new(headers: &HeaderMap, started: Instant) -> Self {
        let has_older_vectors = api::api_level(headers).is_none_or(|it| it < NEWER_VECTORS_LEVEL);
        Self { seconds: started.elapsed().as_secs_f64(), has_older_vectors }
    }
}

/// An answer that can become a `T`.
pub(super) trait Show<T> {
    fn show(self, style: Style) -> ApiResult<T>;
}

fn internal(cause: impl std::fmt::Display) -> ApiError {
    ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, cause)
}

impl<T: FromJson> Show<T> for Json {
    fn show(self, _: Style) -> ApiResult<T> {
        T::from_json(&self).ok_or_else(|| internal("the answer does not fit its message"))
    }
}

answers! {
    CountResult { count }
    FacetHit { value, count }
}

impl FromJson for FacetValue {
    fn from_json(value: &Json) -> Option<Self> {
        use facet_value::Variant::{BoolValue, IntegerValue, StringValue};
        let variant = match value {
            Json::Bool(flag) => BoolValue(*flag),
            Json::String(text) => StringValue(text.clone()),
            // The message has no room for the largest integers but as their digits.
            number => number.as_i64().map_or_else(|| StringValue(number.to_string()), IntegerValue),
        };
        Some(Self { variant: Some(variant) })
    }
}

const COMPLETED: UpdateResult =
    UpdateResult { operation_id: Some(0), status: UpdateStatus::Completed as i32 };

impl Show<Option<UpdateResult>> for Completed {
    fn show(self, _: Style) -> ApiResult<Option<UpdateResult>> {
        Ok(Some(COMPLETED))
    }
}

impl Show<Vec<UpdateResult>> for Vec<Completed> {
    fn show(self, _: Style) -> ApiResult<Vec<UpdateResult>> {
        Ok(vec![COMPLETED; self.len()])
    }
}

impl Show<Vec<RetrievedPoint>> for Listing {
    fn show(self, style: Style) -> ApiResult<Vec<RetrievedPoint>> {
        self.iter().map(|point| retrieved(&point, style)).collect()
    }
}

impl Show<Vec<ScoredPoint>> for Listing {
    fn show(self, style: Style) -> ApiResult<Vec<ScoredPoint>> {
        self.iter().map(|point| scored(&point, style)).collect()
    }
}

impl Show<Vec<ScoredPoint>> for Points {
    fn show(self, style: Style) -> ApiResult<Vec<ScoredPoint>> {
        self.points.show(style)
    }
}

impl<T: Show<Vec<ScoredPoint>>> Show<Vec<BatchResult>> for Vec<T> {
    fn show(self, style: Style) -> ApiResult<Vec<BatchResult>> {
        self.into_iter().map(|hits| Ok(BatchResult { result: hits.show(style)? })).collect()
    }
}

impl Show<ScrollResponse> for Page {
    fn show(self, style: Style) -> ApiResult<ScrollResponse> {
        let next_page_offset = self.next_page_offset.map(|next| id(next.0));
        Ok(ScrollResponse {
            result: self.points.show(style)?,
            next_page_offset,
            ..Default::default()
        })
    }
}

impl Show<Option<GroupsResult>> for Groups {
    fn show(self, style: Style) -> ApiResult<Option<GroupsResult>> {
        use group_id::Kind::{IntegerValue, StringValue, UnsignedValue};
        let groups = self.iter().map(|group| {
            let number =
                group.id.as_u64().map(UnsignedValue).or(group.id.as_i64().map(IntegerValue));
            let kind = number.or_else(|| group.id.as_str().map(|text| StringValue(text.into())));
            Ok(PointGroup {
                id: Some(GroupId { kind }),
                hits: group.hits.iter().map(|hit| scored(hit, style)).collect::<ApiResult<_>>()?,
                lookup: group.lookup.map(|point| retrieved(&point, style)).transpose()?,
            })
        });
        Ok(Some(GroupsResult { groups: groups.collect::<ApiResult<_>>()? }))
    }
}

impl Show<Option<SearchMatrixPairs>> for Pairs {
    fn show(self, _: Style) -> ApiResult<Option<SearchMatrixPairs>> {
        let pairs = self.pairs.into_iter();
        let pairs = pairs.map(|it| SearchMatrixPair {
            a: Some(id(it.a.0)),
            b: Some(id(it.b.0)),
            score: it.score,
        });
        Ok(Some(SearchMatrixPairs { pairs: pairs.collect() }))
    }
}

impl Show<Option<SearchMatrixOffsets>> for Offsets {
    fn show(self, _: Style) -> ApiResult<Option<SearchMatrixOffsets>> {
        let Self { offsets_row, offsets_col, scores, ids } = self;
        let ids = ids.into_iter().map(|it| id(it.0)).collect();
        Ok(Some(SearchMatrixOffsets { offsets_row, offsets_col, scores, ids }))
    }
}

fn id(id: dvs_shared::PointId) -> PointId {
    match id {
        dvs_shared::PointId::Number(number) => number.into(),
        dvs_shared::PointId::Uuid(_) => id.to_string().into(),
    }
}

fn retrieved(point: &Shown<'_>, style: Style) -> ApiResult<RetrievedPoint> {
    use vectors_output::VectorsOptions::{Vector, Vectors};
    let payload = point.payload().and_then(|it| it.map(|text| read_fields(text.get())).transpose());
    let vectors = point.vectors().map(|vectors| match vectors {
        ShownVectors::Unnamed(values) => Vector(vector(values, style)),
        ShownVectors::Named(all) => {
            let all = all.into_iter().map(|(name, values)| (name.into(), vector(values, style)));
            Vectors(NamedVectorsOutput { vectors: all.collect() })
        }
    });
    let order_value = match point.order_value {
        Some(dvs_shared::OrderValue::Integer(value)) => Some(order_value::Variant::Int(value)),
        Some(dvs_shared::OrderValue::Float(value)) => Some(order_value::Variant::Float(value)),
        _ => None,
    };
    Ok(RetrievedPoint {
        id: Some(id(point.id())),
        payload: payload.map_err(internal)?.unwrap_or_default(),
        vectors: vectors.map(|it| VectorsOutput { vectors_options: Some(it) }),
        order_value: order_value.map(|it| OrderValue { variant: Some(it) }),
        shard_key: None,
    })
}

fn scored(point: &Shown<'_>, style: Style) -> ApiResult<ScoredPoint> {
    let RetrievedPoint { id, payload, vectors, order_value, shard_key } = retrieved(point, style)?;
    let score = point.score.unwrap_or_default();
    Ok(ScoredPoint { id, payload, vectors, order_value, shard_key, score, version: 0 })
}

fn vector(values: Values, style: Style) -> VectorOutput {
    use vector_output::Vector::{Dense, MultiDense, Sparse};
    let mut output = VectorOutput::default();
    match &values {
        _ if !style.has_older_vectors => {}
        Values::Dense(values) => output.data.clone_from(values),
        Values::Multi(rows) => {
            (output.data, output.vectors_count) = (rows.concat(), Some(rows.len() as u32))
        }
        Values::Sparse { indices, values } => {
            (output.data, output.indices) =
                (values.clone(), Some(SparseIndices { data: indices.clone() }));
        }
    }
    output.vector = Some(match values {
        Values::Dense(data) => Dense(DenseVector { data }),
        Values::Multi(rows) => MultiDense(MultiDenseVector {
            vectors: rows.into_iter().map(|data| DenseVector { data }).collect(),
        }),
        Values::Sparse { indices, values } => Sparse(SparseVector { indices, values }),
    });
    output
}
