//! The meaning of Qdrant's API, for the HTTP and the gRPC front alike.
//!
//! A front finds a request's [`Operation`], has the [`Gateway`] admit it, and hands it over as a
//! [`Call`] whose body has the shape of the REST API. The operation checks it, and makes calls of
//! the same [`Client`](dvs_shared::Client) that RPC users have, so there is one query path and one
//! write path. The front then writes its [`Answer`] or its [`ApiError`] in its own way.

pub(crate) mod admission;
mod aliases;
mod call;
mod cluster;
mod collections;
mod error;
mod gateway;
mod groups;
mod hints;
mod indexes;
mod input;
mod keys;
mod matrix;
pub(crate) mod operations;
mod query;
mod rate;
mod reads;
mod record;
pub(crate) mod snapshots;
mod strict;
mod tree;
mod vectors;
mod writes;

pub(crate) use self::call::{Answer, BLOCKING_BYTES, Call, Content, compute};
pub(crate) use self::error::{ApiError, ApiResult};
pub use self::gateway::Gateway;
pub(crate) use self::gateway::{TITLE, api_level, is_ready, version_for};
pub(crate) use self::groups::Groups;
pub(crate) use self::hints::check_version;
pub(crate) use self::input::Decoded;
pub(crate) use self::keys::Access;
pub(crate) use self::matrix::{Offsets, Pairs};
pub(crate) use self::operations::{Kind, Operation};
pub(crate) use self::query::Points;
pub(crate) use self::reads::Page;
pub(crate) use self::record::{Listing, Shown, ShownVectors, Values};
pub(crate) use self::writes::Completed;
