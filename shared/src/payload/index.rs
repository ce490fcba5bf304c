//! The declaration of a payload index.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::PayloadPath;

/// The most indexed fields in one collection.
pub const MAX_PAYLOAD_INDEXES: usize = 64;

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
}

impl fmt::Display for PayloadType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Keyword => "keyword",
            Self::Integer => "integer",
            Self::Float => "float",
            Self::Bool => "bool",
        })
    }
}

/// An index on one payload field. It makes filters faster, and never changes what they match:
/// a value of another type than the declared one is still found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PayloadIndex {
    /// The field.
    pub field: PayloadPath,
    /// What it holds.
    pub kind: PayloadType,
}
