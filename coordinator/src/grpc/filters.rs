//! The messages of filters.

use ::qdrant_client::qdrant::*;

use super::convert::{Convert, choices, chosen, requests, unless_empty, wrappers};
use crate::api::{ApiError, ApiResult, Decoded};

requests! {
    Filter { must with unless_empty, should with unless_empty, must_not with unless_empty, min_should }
    MinShould { conditions, min_count }
    FieldCondition {
        key, r#match as "match", range, datetime_range as "range", values_count, geo_bounding_box,
        geo_radius, geo_polygon, is_empty, is_null,
    }
    IsEmptyCondition { key }
    IsNullCondition { key }
    HasIdCondition { has_id }
    HasVectorCondition { has_vector }
    SliceCondition { total, index }
    NestedCondition { key, filter }
    Range { lt with bound, gt with bound, gte with bound, lte with bound }
    DatetimeRange { lt, gt, gte, lte }
    ValuesCount { lt, gt, gte, lte }
    GeoPoint { lon, lat }
    GeoBoundingBox { top_left, bottom_right }
    GeoRadius { center, radius }
    GeoPolygon { exterior, interiors }
    GeoLineString { points }
}

wrappers! {
    PointId { point_id_options with chosen }
    Condition { condition_one_of with chosen }
    Match { match_value with chosen }
    RepeatedStrings { strings with whole }
    RepeatedIntegers { integers with whole }
}

choices! {
    point_id::PointIdOptions { Num, Uuid }
    condition::ConditionOneOf {
        Field, IsEmpty as "is_empty", IsNull as "is_null", HasId, HasVector, Filter,
        Nested as "nested", Slice as "slice",
    }
    r#match::MatchValue {
        Keyword as "value", Integer as "value", Boolean as "value", Keywords as "any",
        Integers as "any", ExceptKeywords as "except", ExceptIntegers as "except", Text as "text",
        TextAny as "text_any", Phrase as "phrase", Prefix as "prefix", Substring as "substring",
    }
}

/// Clients write an open end as infinity, which JSON lacks.
fn bound(bound: Option<f64>) -> ApiResult<Decoded> {
    bound.map(|bound| bound.clamp(-1e308, 1e308)).convert()
}

/// As one text, which takes far less memory than a text for each value.
fn whole(values: Vec<impl serde::Serialize>) -> ApiResult<Decoded> {
    serde_json::to_string(&values).map(Decoded::Json).map_err(ApiError::bad_request)
}
