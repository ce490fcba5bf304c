//! One compressed vector index on disk, usable as an embedded library.

mod buffer;
mod build;
mod cells;
mod codec;
mod distance;
mod filter;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod generation;
mod graph;
mod ids;
mod io;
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
pub use dvs_shared::{
    Answer, Element, Error, ErrorKind, Filter, Hit, IndexOptions, Metric, PartitionInfo,
    PayloadIndex, Point, PointId, Result, Scroll, ScrollPage, Search, SearchParams, Space,
};
pub use io::{Access, Disk, File, FileSystem};
#[doc(hidden)]
pub use partition::{Chore, Proposal};
pub use partition::{Loader, MAX_QUERIES, MAX_WRITE_BYTES, Partition, Settings, Snapshot, View};
pub use search::SearchThreads;
pub use slot::MAX_SHARD_POINTS;
