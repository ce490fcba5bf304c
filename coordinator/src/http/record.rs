//! Points as clients see them: which parts they ask for, and the JSON that they get.

use std::collections::BTreeMap;

use dvs_shared::{CollectionConfig, Fields, PayloadParts, Point, PointId};
use serde::ser::{Error as _, SerializeMap};
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use super::json::{Json, Object};
use super::reply::{ApiError, ApiResult};

/// The most payload keys or vector names that one request can list.
pub(super) const MAX_LISTED_KEYS: usize = 1024;

/// A point that a query found, with at least the parts that it asked for.
pub(super) struct Scored {
    pub point: Point,
    pub score: f32,
    pub distance: f32,
}

/// The name of the collection's vector. An unnamed one has the empty name.
pub(super) fn vector_name(config: &CollectionConfig) -> &str {
    config.vector_name.as_deref().unwrap_or_default()
}

/// Refuses any other name than that of the collection's vector.
pub(super) fn check_vector_name(config: &CollectionConfig, name: &str) -> ApiResult<()> {
    match vector_name(config) {
        known if known == name => Ok(()),
        known => Err(ApiError::bad_request(format_args!(
            "there is no vector named {name:?}; the collection's one vector is named {known:?}"
        ))),
    }
}

/// The parts of each point that an answer shows.
#[derive(Clone, Debug, Default)]
pub(super) struct View {
    pub fields: Fields,
    /// `None` is the whole payload.
    parts: Option<PayloadParts>,
}

impl View {
    pub const WHOLE: Self = Self { fields: Fields::ALL, parts: None };

    /// Takes `with_payload` and `with_vector` from a request.
    pub fn read(
        body: &mut Object<'_>,
        config: &CollectionConfig,
        payload_by_default: bool,
    ) -> ApiResult<Self> {
        let payload = body.optional("with_payload", payload_choice)?;
        let (payload, parts) = payload.unwrap_or((payload_by_default, None));
        let choice = |choice: Json<'_>| vector_choice(choice, config);
        let vector =
            body.optional("with_vector", choice)?.or(body.optional("with_vectors", choice)?);
        Ok(Self { fields: Fields { vector: vector.unwrap_or(false), payload }, parts })
    }

    /// `point` must have been read with at least this view's fields.
    pub fn record<'a>(&'a self, config: &'a CollectionConfig, point: &'a Point) -> Record<'a> {
        Record { view: self, config, point, score: None }
    }
}

fn payload_choice(choice: Json<'_>) -> ApiResult<(bool, Option<PayloadParts>)> {
    let paths = |list: Json<'_>| list.list(MAX_LISTED_KEYS, Json::path);
    let parts = if choice.is_list() {
        PayloadParts::Only(paths(choice)?)
    } else if choice.is_object() {
        choice.object(|keys| match keys.optional("exclude", paths)? {
            Some(paths) => Ok(PayloadParts::Without(paths)),
            None => keys.required("include", paths).map(PayloadParts::Only),
        })?
    } else {
        return Ok((choice.bool()?, None));
    };
    Ok((true, Some(parts)))
}

fn vector_choice(choice: Json<'_>, config: &CollectionConfig) -> ApiResult<bool> {
    if !choice.is_list() {
        return choice.bool();
    }
    let names = choice.list(MAX_LISTED_KEYS, |name| check_vector_name(config, &name.string()?))?;
    Ok(!names.is_empty())
}

/// An id as JSON: a number, or a UUID with hyphens.
pub(super) struct Id(pub PointId);

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            PointId::Number(number) => out.serialize_u64(number),
            PointId::Uuid(_) => out.collect_str(&self.0),
        }
    }
}

/// One point in an answer.
pub(super) struct Record<'a> {
    view: &'a View,
    config: &'a CollectionConfig,
    point: &'a Point,
    score: Option<f32>,
}

impl Record<'_> {
    pub fn scored(self, score: f32) -> Self {
        Self { score: Some(score), ..self }
    }

    fn payload(&self) -> serde_json::Result<Box<RawValue>> {
        let whole = serde_json::from_slice(self.point.payload.as_deref().unwrap_or(b"{}"))?;
        match &self.view.parts {
            Some(parts) => parts.of(whole),
            None => Ok(whole),
        }
    }
}

impl Serialize for Record<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut entries = out.serialize_map(None)?;
        entries.serialize_entry("id", &Id(self.point.id))?;
        if let Some(score) = self.score {
            entries.serialize_entry("version", &0)?;
            entries.serialize_entry("score", &score)?;
        }
        if self.view.fields.payload {
            entries.serialize_entry("payload", &self.payload().map_err(S::Error::custom)?)?;
        }
        if self.view.fields.vector {
            let values = self.config.space.widen(&self.point.vector);
            match vector_name(self.config) {
                "" => entries.serialize_entry("vector", &values)?,
                name => entries.serialize_entry("vector", &BTreeMap::from([(name, values)]))?,
            }
        }
        entries.end()
    }
}
