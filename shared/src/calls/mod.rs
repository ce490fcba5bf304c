//! The calls that dvs processes offer each other, as tarpc services, and the types that only they
//! use. Each call and each field also has a line in the tables of `wire`.

// tarpc generates public items that cannot be given doc comments.
#![allow(missing_docs)]

mod coordinator;
mod node;

use std::fmt;

pub use coordinator::*;
pub use node::*;
use serde::{Deserialize, Serialize};

/// One life of a collection: dropping it and making it again gives another random id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CollectionId(pub u64);

/// One copy of a shard's data. A copy that is lost takes its id with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ReplicaId(pub u64);

impl fmt::Display for ReplicaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl std::str::FromStr for ReplicaId {
    type Err = crate::Error;

    fn from_str(text: &str) -> crate::Result<Self> {
        let id = u64::from_str_radix(text, 16).ok().map(Self).filter(|id| id.to_string() == text);
        id.ok_or_else(|| crate::Error::invalid(format_args!("{text:?} is not a replica's id")))
    }
}
