//! A point and its id.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Error, Result};

/// The largest JSON payload of one point.
pub const MAX_PAYLOAD_BYTES: usize = 1 << 20;

/// The user's name for a point. Every number sorts before every UUID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum PointId {
    /// An unsigned integer.
    Number(u64),
    /// A UUID, as its 16 bytes in the order in which they are written.
    Uuid([u8; 16]),
}

impl PointId {
    /// Reads an id from JSON: an unsigned integer, or a string that is a UUID.
    #[doc(hidden)]
    pub fn from_json(value: &serde_json::Value) -> Result<Self> {
        let uuid = value.as_str().and_then(|text| Uuid::try_parse(text).ok());
        let id =
            uuid.map(|uuid| Self::Uuid(uuid.into_bytes())).or(value.as_u64().map(Self::Number));
        id.ok_or_else(|| {
            let text = value.to_string();
            Error::invalid(format_args!("id {text:.80} is neither an unsigned integer nor a UUID"))
        })
    }

    /// A number, or a UUID with hyphens.
    #[doc(hidden)]
    pub fn to_json(self) -> serde_json::Value {
        match self {
            Self::Number(number) => number.into(),
            Self::Uuid(_) => self.to_string().into(),
        }
    }
}

impl From<u64> for PointId {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl fmt::Display for PointId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Number(number) => number.fmt(f),
            Self::Uuid(bytes) => Uuid::from_bytes(bytes).fmt(f),
        }
    }
}

impl FromStr for PointId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // A UUID without hyphens can be all digits, so it is tried first.
        if let Ok(uuid) = Uuid::try_parse(text) {
            return Ok(Self::Uuid(uuid.into_bytes()));
        }
        text.parse().map(Self::Number).map_err(|_| {
            Error::invalid(format_args!("id {text:?} is neither an unsigned integer nor a UUID"))
        })
    }
}

/// What a collection stores. It comes back bit for bit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Point {
    /// Unique in its collection: storing it again replaces the point.
    pub id: PointId,
    /// The values in the collection's element type, little-endian.
    #[serde(with = "serde_bytes")]
    pub vector: Vec<u8>,
    /// A JSON object, as UTF-8.
    #[serde(with = "serde_bytes")]
    pub payload: Option<Vec<u8>>,
}

impl Point {
    /// What the point counts towards [`MAX_BATCH_BYTES`](crate::MAX_BATCH_BYTES).
    pub fn size_bytes(&self) -> usize {
        self.vector.len() + self.payload.as_ref().map_or(0, Vec::len)
    }
}
