//! One copy of one shard on this node.

mod copy;
mod lifecycle;
mod load;
mod rebuild;
mod repair;
mod state;

pub(crate) use lifecycle::start;
pub(crate) use state::{Replica, Shutdown};
