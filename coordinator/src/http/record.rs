//! Points as clients see them: which parts they ask for, and the JSON that they get.

use dvs_shared::{
    Fields, OrderValue, PayloadParts, PointId, Record, Schema, ScoredRecord, Vector, VectorKind,
};
use serde::ser::{Error as _, SerializeMap};
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use super::json::{Json, Object};
use super::reply::ApiResult;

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
        let choice = |choice: Json<'_>| vector_choice(choice, schema);
        let vector =
            body.optional("with_vector", choice)?.or(body.optional("with_vectors", choice)?);
        let (vector, names) = vector.unwrap_or_default();
        Ok(Self { fields: Fields { vector, payload }, schema: schema.clone(), parts, names })
    }

    /// `record` must have been read with at least this view's fields.
    pub fn record<'a>(&'a self, record: &'a Record) -> Shown<'a> {
        Shown { view: self, record, score: None, order_value: None }
    }

    /// A point of a scroll in an order.
    pub fn ordered<'a>(&'a self, hit: &'a ScoredRecord) -> Shown<'a> {
        Shown { order_value: hit.order_value, ..self.record(&hit.record) }
    }

    pub fn scored<'a>(&'a self, hit: &'a ScoredRecord) -> Shown<'a> {
        Shown { score: Some(hit.score), ..self.ordered(hit) }
    }

    fn values(&self, name: &str, vector: &Vector) -> Option<Values> {
        Some(match (self.schema.kind(self.schema.position(name).ok()?).ok()?, vector) {
            (VectorKind::Dense(config), Vector::Dense(bytes)) => {
                Values::Dense(config.space().widen(bytes))
            }
            (VectorKind::Multi(config), Vector::Multi(bytes)) => {
                let rows = bytes.chunks(config.space().vector_bytes());
                Values::Multi(rows.map(|row| config.space().widen(row)).collect())
            }
            (_, Vector::Sparse(vector)) => {
                let (indices, values) = vector.entries().iter().copied().unzip();
                Values::Sparse { indices, values }
            }
            _ => return None,
        })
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

fn vector_choice(choice: Json<'_>, schema: &Schema) -> ApiResult<(bool, Option<Vec<String>>)> {
    if !choice.is_list() {
        return Ok((choice.bool()?, None));
    }
    let names = vector_names(choice, schema)?;
    Ok((!names.is_empty(), Some(names)))
}

/// A list of names that the collection has.
pub(super) fn vector_names(list: Json<'_>, schema: &Schema) -> ApiResult<Vec<String>> {
    list.list(MAX_LISTED_KEYS, |name| {
        let name = name.string()?;
        schema.position(&name)?;
        Ok(name)
    })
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

#[derive(Serialize)]
#[serde(untagged)]
enum Values {
    Dense(Vec<f32>),
    Multi(Vec<Vec<f32>>),
    Sparse { indices: Vec<u32>, values: Vec<f32> },
}

/// One point in an answer.
pub(super) struct Shown<'a> {
    view: &'a View,
    record: &'a Record,
    score: Option<f32>,
    order_value: Option<OrderValue>,
}

impl Shown<'_> {
    fn payload(&self) -> serde_json::Result<Box<RawValue>> {
        let whole = serde_json::from_slice(self.record.payload().unwrap_or(b"{}"))?;
        match &self.view.parts {
            Some(parts) => parts.of(whole),
            None => Ok(whole),
        }
    }
}

impl Serialize for Shown<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let (view, mut entries) = (self.view, out.serialize_map(None)?);
        entries.serialize_entry("id", &Id(self.record.id()))?;
        if let Some(score) = self.score {
            entries.serialize_entry("version", &0)?;
            entries.serialize_entry("score", &score)?;
        }
        if view.fields.payload {
            entries.serialize_entry("payload", &self.payload().map_err(S::Error::custom)?)?;
        }
        if view.fields.vector {
            let is_wanted =
                |name: &str| view.names.as_ref().is_none_or(|all| all.iter().any(|it| it == name));
            let wanted = self.record.vectors().filter(|(name, _)| is_wanted(name));
            let named =
                wanted.filter_map(|(name, vector)| Some((name, view.values(name, vector)?)));
            let named: std::collections::BTreeMap<_, _> = named.collect();
            match named
                .get("")
                .filter(|only| named.len() == 1 && !matches!(only, Values::Sparse { .. }))
            {
                Some(only) => entries.serialize_entry("vector", only)?,
                None => entries.serialize_entry("vector", &named)?,
            }
        }
        match self.order_value {
            Some(OrderValue::Integer(value)) => entries.serialize_entry("order_value", &value)?,
            Some(OrderValue::Float(value)) => entries.serialize_entry("order_value", &value)?,
            _ => {}
        }
        entries.end()
    }
}
