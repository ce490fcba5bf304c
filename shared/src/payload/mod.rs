//! A point's JSON payload: its checks, the paths into it, its edits and its indexes.

mod datetime;
mod edit;
mod order;
mod path;
mod select;

use std::fmt;

pub use datetime::datetime_micros;
pub use edit::PayloadEdit;
pub use order::{OrderBy, OrderValue, facet_values};
pub use path::{PayloadKeys, PayloadPath};
pub use select::PayloadParts;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{Error, MAX_PAYLOAD_BYTES, Result};

/// The most indexed fields in one collection.
pub const MAX_PAYLOAD_INDEXES: usize = 64;

/// Where the payload of a point with a string id keeps that string.
#[doc(hidden)]
pub const STRING_ID_KEY: &str = "_dvs_id";

/// The type of value that an indexed field is declared to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PayloadType {
    /// Strings, matched whole.
    Keyword,
    /// Whole numbers.
    Integer,
    /// Any numbers.
    Float,
    /// `true` and `false`.
    Bool,
    /// Strings, matched by their words.
    Text,
    /// Strings that are UUIDs, matched whole.
    Uuid,
    /// Strings that are dates, or dates and times.
    Datetime,
    /// Objects with a `lat` and a `lon`.
    Geo,
}

impl fmt::Display for PayloadType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Keyword => "keyword",
            Self::Integer => "integer",
            Self::Float => "float",
            Self::Bool => "bool",
            Self::Text => "text",
            Self::Uuid => "uuid",
            Self::Datetime => "datetime",
            Self::Geo => "geo",
        })
    }
}

/// An index on one payload field. It makes filters faster, and a value of another type than the
/// declared one is still found. Only the options of a text index change what a filter matches.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PayloadIndex {
    /// The field.
    pub field: PayloadPath,
    /// What it holds.
    pub kind: PayloadType,
}

/// Refuses a payload that is too large, nested deeper than 127 levels, or not a JSON object.
#[doc(hidden)]
pub fn check_payload(payload: &[u8]) -> Result<()> {
    if payload.len() > MAX_PAYLOAD_BYTES {
        return Err(Error::invalid(format_args!(
            "the payload has {} bytes; the limit is {MAX_PAYLOAD_BYTES}",
            payload.len()
        )));
    }
    match serde_json::from_slice::<Map<String, Value>>(payload) {
        Ok(_) => Ok(()),
        Err(cause) => Err(Error::invalid(format_args!("the payload is no JSON object: {cause}"))),
    }
}
