//! One compressed vector index on disk, usable as an embedded library.
//!
//! Start at [`Partition`]. What this documentation does not show serves the other crates of dvs,
//! and may change in any release.

mod best;
mod buffer;
mod build;
mod cells;
mod codec;
mod courtesy;
mod distance;
mod filter;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod generation;
mod graph;
mod ids;
mod io;
mod linking;
mod log;
mod model;
mod partition;
mod point;
mod pool;
mod quantize;
mod search;
mod segment;
mod simd;
mod slot;
mod update;
mod vectors;
mod work;

pub use build::{Estimate, estimate};
#[doc(hidden)]
pub use courtesy::make_thread_courteous;
pub use dvs_shared::{
    Answer, Codecs, ComponentBytes, Digest, Element, Error, ErrorKind, Filter, Hit, IndexOptions,
    Metric, PartitionInfo, PayloadIndex, PayloadPath, PayloadType, Point, PointId, Position,
    Progress, Result, Scroll, ScrollPage, Search, SearchCost, SearchParams, SnapshotFile, Space,
    Upkeep,
};
#[doc(hidden)]
pub use io::{Access, Disk, File, FileSystem};
#[doc(hidden)]
pub use partition::{Chore, Proposal};
pub use partition::{Loader, MAX_QUERIES, MAX_WRITE_BYTES, Partition, Settings, Snapshot, View};
pub use search::SearchThreads;
pub use slot::MAX_SHARD_POINTS;
