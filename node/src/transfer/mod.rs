//! Copies a shard's compressed files in checksummed pieces: to a new replica, a backup or back.

mod receive;
mod ring;
mod send;
mod throttle;

pub(crate) use receive::{Receiver, remove_replica};
pub(crate) use ring::FileRing;
pub(crate) use send::Snapshots;
pub(crate) use throttle::Throttle;
