//! A row's named vectors, in the shape of Qdrant's points: each is a list, a list of lists, or an
//! object with `indices` and `values`.

use std::fmt;

use anyhow::{Context, Result, bail, ensure};
use dvs_shared::{
    Distance, Element, NamedVector, SparseConfig, SparseVector, Vector, VectorConfig, VectorKind,
};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::object::{Object, SPARSE_KEY};
use super::text::excerpt;
use super::{columns, json};

/// A row lacks the named vector that was taken as the file's only one. It has the key above them.
#[derive(Debug)]
pub struct NamesVary(pub String);

impl fmt::Display for NamesVary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--vector-column {} reads named vectors, of which a row may lack any", self.0)
    }
}

impl std::error::Error for NamesVary {}

/// One of a row's vectors.
#[derive(Debug)]
pub struct NamedValue {
    pub name: String,
    /// The type of a dense vector's or a multivector's values.
    pub element: Element,
    /// That of each of its rows.
    pub dimension: usize,
    pub vector: Vector,
}

impl NamedValue {
    pub fn dense(name: &str, element: Element, values: Vec<u8>) -> Self {
        let dimension = values.len() / element.size_bytes();
        Self { name: name.into(), element, dimension, vector: Vector::Dense(values) }
    }

    pub fn parse(name: &str, json: &str) -> Result<Self> {
        let (dimension, vector) = if json.starts_with('{') {
            (0, Vector::Sparse(sparse(json)?))
        } else if has_rows(json) {
            multi(json)?
        } else {
            return Ok(Self::dense(name, Element::F32, json::vector(json)?));
        };
        Ok(Self { name: name.into(), element: Element::F32, dimension, vector })
    }

    /// The settings that it shows.
    pub fn settings(&self) -> NamedVector {
        let config = VectorConfig::new(self.dimension, self.element.into(), Distance::L2);
        let kind = match self.vector {
            Vector::Sparse(_) => VectorKind::Sparse(SparseConfig::default()),
            Vector::Multi(_) => VectorKind::Multi(config),
            _ => VectorKind::Dense(config),
        };
        NamedVector::new(&self.name, kind)
    }

    /// Its size, unless it is dense.
    pub fn extra_bytes(&self) -> usize {
        match &self.vector {
            Vector::Sparse(vector) => size_of_val(vector.entries()),
            Vector::Multi(values) => values.len(),
            _ => 0,
        }
    }
}

pub fn has_rows(json: &str) -> bool {
    json.strip_prefix('[').is_some_and(|inner| inner.trim_start().starts_with('['))
}

fn sparse(json: &str) -> Result<SparseVector> {
    #[derive(Deserialize)]
    struct Lists<'a> {
        indices: Vec<u32>,
        #[serde(borrow)]
        values: Vec<&'a RawValue>,
    }
    let Ok(Lists { indices, values }) = serde_json::from_str(json) else {
        bail!("{} is not \"indices\" from 0 to {} with their \"values\"", excerpt(json), u32::MAX)
    };
    let (count, other) = (indices.len(), values.len());
    ensure!(count == other, "it has {count} indices and {other} values");
    let number = |value: &RawValue| {
        value.get().parse().ok().with_context(|| format!("{} is no number", excerpt(value.get())))
    };
    let values = values.into_iter().map(number).collect::<Result<Vec<f32>>>()?;
    Ok(SparseVector::new(indices.into_iter().zip(values).collect())?)
}

fn multi(json: &str) -> Result<(usize, Vector)> {
    let (mut values, mut dimension) = (Vec::new(), None);
    for (at, row) in serde_json::from_str::<Vec<&RawValue>>(json)?.into_iter().enumerate() {
        let row = json::vector(row.get()).with_context(|| format!("its row {at}"))?;
        let (own, usual) = (row.len() / 4, *dimension.get_or_insert(row.len() / 4));
        ensure!(own == usual, "its row {at} has dimension {own}, and its first has {usual}");
        values.extend(row);
    }
    Ok((dimension.unwrap_or(0), Vector::Multi(values)))
}

/// The names in `json`, if it is an object that may hold nothing but vectors.
pub fn names(json: &str) -> Option<Vec<String>> {
    let object: Object = serde_json::from_str(json).ok()?;
    let is_vector = |json: &str| json.starts_with(['[', '{']) || json == "null";
    let is_all = object.0.iter().all(|(_, json)| is_vector(json.get()));
    is_all.then(|| object.keys().into_iter().map(Into::into).collect())
}

/// All that a row has under its key for vectors: one without a name, or an object of named ones.
pub fn parse_all(json: &str) -> Result<Vec<NamedValue>> {
    if json == "null" {
        return Ok(Vec::new());
    }
    let is_one = |object: &Object| {
        matches!(object.keys()[..], [SPARSE_KEY, "values"] | ["values", SPARSE_KEY])
    };
    let Some(object) = serde_json::from_str(json).ok().filter(|object| !is_one(object)) else {
        return Ok(vec![NamedValue::parse("", json)?]);
    };
    columns::check_distinct(object.keys().into_iter(), super::Purpose::Points)?;
    let present = object.0.iter().filter(|(_, json)| json.get() != "null");
    present
        .map(|(name, json)| {
            NamedValue::parse(name, json.get()).with_context(|| format!("vector {name:?}"))
        })
        .collect()
}
