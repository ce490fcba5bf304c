//! One copy of one shard on this node.

mod checks;
mod copy;
mod lifecycle;
mod load;
mod rebuild;
mod repair;
mod reshard;
mod role;
mod state;

pub(crate) use lifecycle::start;
pub(crate) use state::{Replica, Shutdown};
