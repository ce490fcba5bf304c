//! Filters: conditions on a point's id and payload.

mod condition;
mod geo;
mod parse;
#[cfg(test)]
mod tests;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::Arc;

pub use condition::{Condition, FieldCondition, FieldTest, Interval, Scalar, Slice};
pub use geo::{Area, GeoPoint};
pub(crate) use parse::{Keys, bounded_json};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, PayloadKeys, PayloadPath, Point, PointId, Result, TextOptions, Version};

/// The most levels of `must`, `should`, `must_not` and `nested` inside each other.
pub const MAX_FILTER_DEPTH: usize = 16;

/// The most conditions in one filter. A list of ids or of values is one condition.
///
/// Only 1,024 of them may be of the kinds that cost time for each point. Clauses, `has_id`, and a
/// `match` of one `value` on a key that an earlier one has named are not.
pub const MAX_FILTER_CONDITIONS: usize = 16_384;

/// The longest filter, as JSON.
pub const MAX_FILTER_BYTES: usize = 1 << 20;

/// Chooses points by id and payload. It is cheap to clone.
///
/// A filter is written in Qdrant's JSON syntax. It also travels as that text, so that each process
/// checks the limits for itself, and two filters are equal when their texts are.
///
/// ```
/// use dvs_shared::Filter;
///
/// let red = Filter::from_json(r#"{"must": {"key": "colour", "match": {"value": "red"}}}"#)?;
/// assert!(red.matches(7.into(), Some(br#"{"colour": ["red", "blue"]}"#)));
/// # Ok::<(), dvs_shared::Error>(())
/// ```
#[derive(Clone)]
pub struct Filter(Arc<Parsed>);

#[derive(Clone)]
struct Parsed {
    json: String,
    condition: Condition,
    keys: PayloadKeys,
    version: Version,
    has_text: bool,
    names_vectors: bool,
    /// The options that its text conditions were given. They do not travel.
    bound: Vec<(PayloadPath, TextOptions)>,
}

impl Filter {
    /// Parses a filter. The error names the part that is wrong, unsupported or beyond a limit.
    pub fn from_json(json: &str) -> Result<Self> {
        let (condition, parse::Usage { version, has_text, names_vectors }) =
            parse::filter(json).map_err(|error| error.at("filter"))?;
        let keys = PayloadKeys::of(condition.fields().into_iter().map(|field| &field.path));
        Ok(Self(Arc::new(Parsed {
            json: json.to_owned(),
            condition,
            keys,
            version,
            has_text,
            names_vectors,
            bound: Vec::new(),
        })))
    }

    /// The text that it was parsed from.
    pub fn as_json(&self) -> &str {
        &self.0.json
    }

    /// Whether it chooses the point with this id and payload, and without vectors.
    pub fn matches(&self, id: PointId, payload: Option<&[u8]>) -> bool {
        self.0.condition.holds(Some(id), &self.0.keys.parse(payload), &[])
    }

    /// As [`Filter::matches`], for a payload of which at least its keys have been parsed.
    #[doc(hidden)]
    pub fn matches_parsed(&self, id: PointId, payload: &serde_json::Value) -> bool {
        self.0.condition.holds(Some(id), payload, &[])
    }

    /// As [`Filter::matches`], for a row of the index to which it is [bound](Filter::bind_vectors).
    #[doc(hidden)]
    pub fn matches_row(&self, row: &Point, extras: &[u8]) -> bool {
        self.0.condition.holds(Some(row.id), &self.0.keys.parse(row.payload.as_deref()), extras)
    }

    /// Whether it asks which vectors a point has.
    #[doc(hidden)]
    pub fn names_vectors(&self) -> bool {
        self.0.names_vectors
    }

    /// The same filter, for one index of a collection whose vectors have these `names`. All its
    /// rows have the vector at `own`, and their extras tell of the others.
    #[doc(hidden)]
    pub fn bind_vectors(mut self, names: &[String], own: Option<u8>) -> Self {
        if self.0.names_vectors {
            Arc::make_mut(&mut self.0).condition.bind_vectors(names, own);
        }
        self
    }

    /// The parsed form, for evaluation by indexes.
    #[doc(hidden)]
    pub fn condition(&self) -> &Condition {
        &self.0.condition
    }

    /// The oldest version that can parse it.
    #[doc(hidden)]
    pub fn version(&self) -> Version {
        self.0.version
    }

    /// The same filter, whose text conditions follow the options of their fields. It equals no
    /// filter that follows other options.
    #[doc(hidden)]
    pub fn bind(&self, text: &[(PayloadPath, TextOptions)]) -> Self {
        if !self.0.has_text || self.0.bound == text {
            return self.clone();
        }
        let mut parsed = Parsed { bound: text.to_vec(), ..Parsed::clone(&self.0) };
        parsed.condition.bind(text);
        Self(Arc::new(parsed))
    }
}

impl FromStr for Filter {
    type Err = Error;

    fn from_str(json: &str) -> Result<Self> {
        Self::from_json(json)
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Filter").field(&self.as_json()).finish()
    }
}

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        self.as_json() == other.as_json() && self.0.bound == other.0.bound
    }
}

impl Eq for Filter {}

impl Hash for Filter {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_json().hash(state);
    }
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_json())
    }
}

impl<'de> Deserialize<'de> for Filter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_json(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
