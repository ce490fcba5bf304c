//! One copy of one shard on this node.

mod lifecycle;
mod load;
mod rebuild;
mod state;

pub(crate) use lifecycle::start;
pub(crate) use state::{Replica, Shutdown};
