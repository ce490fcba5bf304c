//! The tarpc services that dvs processes offer each other. Their shapes are the wire protocol, so
//! a change here needs a new [`PROTOCOL_VERSION`].

// tarpc generates public items that cannot be given doc comments.
#![allow(missing_docs)]

mod coordinator;
mod ids;
mod node;
#[cfg(test)]
mod tests;

pub use coordinator::*;
pub use ids::{CollectionId, ReplicaId};
pub use node::*;

/// Both ends of a connection must have the same.
pub const PROTOCOL_VERSION: u16 = 1;
