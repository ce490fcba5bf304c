//! Points as clients see them: which parts they ask for, and what they get.

use std::collections::BTreeMap;

use dvs_shared::{
    Fields, OrderValue, PayloadParts, PointId, Record, Schema, ScoredRecord, Vector, VectorKind,
};
use serde::ser::{Error as _, SerializeMap};
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use super::call::Answer;
use super::error::ApiResult;
use super::input::{Input, Object};

/// The most payload keys or vector names that one request can list.
pub(super) const MAX_LISTED_KEYS: usize = 1024;

/// The parts of each point that an answer shows.
#[derive(Clone, Debug)]
pub(super) struct View {
    pub fields: Fields,
    schema: Schema,
    /// `None` is the whole payload.
    parts: Option<PayloadParts>,
    /// `None` is all the vectors.
    names: Option<Vec<String>>,
}

impl View {
    pub fn whole(schema: Schema) -> Self {
        Self { fields: Fields::ALL, schema, parts: None, names: None }
    }

    /// Takes `with_payload` and `with_vector` from a request.
    pub fn read(
        body: &mut Object<'_>,
        schema: &Schema,
        payload_by_default: bool,
    ) -> ApiResult<Self> {
        let payload = body.optional("with_payload", payload_choice)?;
        let (payload, parts) = payload.unwrap_or((payload_by_default, None));
        let choice = |choice: Input<'_>| vector_choice(choice, schema);
        let vector =
            body.optional("with_vector", choice)?.or(body.optional("with_vectors", choice)?);
        let (vector, names) = vector.unwrap_or_default();
        Ok(Self { fields: Fields { vector, payload }, schema: schema.clone(), parts, names })
    }

    /// The records must have been read with at least this view's fields.
    pub fn records(self, records: Vec<Record>) -> Listing {
        self.ordered(records.into_iter().map(|it| ScoredRecord::new(it, 0.0, None)).collect())
    }

    /// The points of a scroll in an order.
    pub fn ordered(self, hits: Vec<ScoredRecord>) -> Listing {
        Listing { view: self, hits, has_scores: false }
    }

    pub fn scored(self, hits: Vec<ScoredRecord>) -> Listing {
        Listing { view: self, hits, has_scores: true }
    }
}

fn payload_choice(choice: Input<'_>) -> ApiResult<(bool, Option<PayloadParts>)> {
    let paths = |list: Input<'_>| list.list(MAX_LISTED_KEYS, Input::path);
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

fn vector_choice(choice: Input<'_>, schema: &Schema) -> ApiResult<(bool, Option<Vec<String>>)> {
    if !choice.is_list() {
        return Ok((choice.bool()?, None));
    }
    let names = vector_names(choice, schema)?;
    Ok((!names.is_empty(), Some(names)))
}

/// A list of names that the collection has.
pub(super) fn vector_names(list: Input<'_>, schema: &Schema) -> ApiResult<Vec<String>> {
    list.list(MAX_LISTED_KEYS, |name| {
        let name = name.string()?;
        schema.position(&name)?;
        Ok(name)
    })
}

/// An id as JSON: a number, or a UUID with hyphens.
#[derive(Clone, Copy)]
pub(crate) struct Id(pub PointId);

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            PointId::Number(number) => out.serialize_u64(number),
            PointId::Uuid(_) => out.collect_str(&self.0),
        }
    }
}

/// One vector of a point.
#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum Values {
    Dense(Vec<f32>),
    Multi(Vec<Vec<f32>>),
    Sparse { indices: Vec<u32>, values: Vec<f32> },
}

impl Values {
    pub(super) fn of(schema: &Schema, name: &str, vector: &Vector) -> Option<Self> {
        Some(match (schema.kind(schema.position(name).ok()?).ok()?, vector) {
            (VectorKind::Dense(config), Vector::Dense(bytes)) => {
                Self::Dense(config.space().widen(bytes))
            }
            (VectorKind::Multi(config), Vector::Multi(bytes)) => {
                let rows = bytes.chunks(config.space().vector_bytes());
                Self::Multi(rows.map(|row| config.space().widen(row)).collect())
            }
            (_, Vector::Sparse(vector)) => {
                let (indices, values) = vector.entries().iter().copied().unzip();
                Self::Sparse { indices, values }
            }
            _ => return None,
        })
    }
}

#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum ShownVectors<'a> {
    Unnamed(Values),
    Named(BTreeMap<&'a str, Values>),
}

/// The points of an answer.
pub(crate) struct Listing {
    view: View,
    hits: Vec<ScoredRecord>,
    has_scores: bool,
}

impl Listing {
    pub fn iter(&self) -> impl Iterator<Item = Shown<'_>> {
        self.hits.iter().map(|hit| Shown {
            view: &self.view,
            record: &hit.record,
            score: self.has_scores.then_some(hit.score),
            order_value: hit.order_value,
        })
    }
}

impl Serialize for Listing {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(self.iter())
    }
}

impl Answer for Listing {
    fn size_bytes(&self) -> usize {
        self.hits.iter().map(|hit| hit.record.size_bytes() + size_of::<Record>()).sum()
    }
}

/// One point in an answer.
pub(crate) struct Shown<'a> {
    view: &'a View,
    record: &'a Record,
    pub score: Option<f32>,
    pub order_value: Option<OrderValue>,
}

impl<'a> Shown<'a> {
    pub fn id(&self) -> PointId {
        self.record.id()
    }

    /// The parts that were asked for, if any were.
    pub fn payload(&self) -> serde_json::Result<Option<Box<RawValue>>> {
        if !self.view.fields.payload {
            return Ok(None);
        }
        let whole = serde_json::from_slice(self.record.payload().unwrap_or(b"{}"))?;
        match &self.view.parts {
            Some(parts) => parts.of(whole).map(Some),
            None => Ok(Some(whole)),
        }
    }

    /// Those that were asked for, if any were.
    pub fn vectors(&self) -> Option<ShownVectors<'a>> {
        let View { schema, names, .. } = Some(self.view).filter(|view| view.fields.vector)?;
        let is_wanted =
            |name: &str| names.as_ref().is_none_or(|all| all.iter().any(|it| it == name));
        let wanted = self.record.vectors().filter(|(name, _)| is_wanted(name));
        let named = wanted.filter_map(|(name, it)| Some((name, Values::of(schema, name, it)?)));
        let mut named: BTreeMap<_, _> = named.collect();
        if named.len() == 1 && matches!(named.get(""), Some(Values::Dense(_) | Values::Multi(_))) {
            return named.remove("").map(ShownVectors::Unnamed);
        }
        Some(ShownVectors::Named(named))
    }
}

impl Serialize for Shown<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut entries = out.serialize_map(None)?;
        entries.serialize_entry("id", &Id(self.id()))?;
        if let Some(score) = self.score {
            entries.serialize_entry("version", &0)?;
            entries.serialize_entry("score", &score)?;
        }
        if let Some(payload) = self.payload().map_err(S::Error::custom)? {
            entries.serialize_entry("payload", &payload)?;
        }
        if let Some(vectors) = self.vectors() {
            entries.serialize_entry("vector", &vectors)?;
        }
        match self.order_value {
            Some(OrderValue::Integer(value)) => entries.serialize_entry("order_value", &value)?,
            Some(OrderValue::Float(value)) => entries.serialize_entry("order_value", &value)?,
            _ => {}
        }
        entries.end()
    }
}
