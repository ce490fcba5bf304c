//! Copies a shard's compressed files in checksummed pieces: to a new replica, a backup or back.

mod partial;
mod pin;
mod receive;
mod remote;
mod ring;
mod send;
mod throttle;

pub(crate) use partial::PartialCopy;
pub(crate) use pin::LogPin;
pub(crate) use receive::{Receiver, remove_replica};
pub(crate) use remote::RemoteSnapshot;
pub(crate) use ring::FileRing;
pub(crate) use send::{Snapshots, list_files};
pub(crate) use throttle::Throttle;
