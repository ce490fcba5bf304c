//! The entries of a shard's log, and how they are numbered.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Point, PointId};

/// The term of one primary. It grows whenever a shard's primary changes.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Epoch(pub u64);

/// An entry's number in its shard's log. The first is 1, and 0 stands for the empty log.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Seq(pub u64);

impl Seq {
    /// The number of the following entry.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// Names an entry. Two logs that hold the same position are equal up to it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Position {
    /// The term of the primary that made the entry.
    pub epoch: Epoch,
    /// The entry's number.
    pub seq: Seq,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "entry {} of epoch {}", self.seq.0, self.epoch.0)
    }
}

/// Names a write across its retries, so that a late one is not applied again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RequestId(pub u128);

/// What an entry does. It names ids, never filters, so replaying it always has the same effect.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Stores points. The last of equal ids wins.
    Upsert(Vec<Point>),
    /// Removes points. An id that is absent is no error.
    Delete(Vec<PointId>),
    /// Replaces the payloads of points. Their vectors are empty here, and stay as they are stored.
    /// An id that is absent is no error.
    SetPayloads(Vec<Point>),
}

/// One atomic change in a shard's log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its place in the log.
    pub position: Position,
    /// The write that it completes.
    pub request: Option<RequestId>,
    /// What it does.
    pub change: Change,
}

/// Where a replica's log stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogState {
    /// The highest epoch seen. It is durable, and older ones are refused.
    pub epoch: Epoch,
    /// Entries after this one can still be read.
    pub start: Position,
    /// Entries up to this one are never taken back.
    pub committed: Position,
    /// The newest entry. It is durable, and visible to searches.
    pub last: Position,
}
