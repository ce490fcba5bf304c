//! One compressed vector index on disk, usable as an embedded library.
//!
//! Start at [`Partition`]. What this documentation does not show serves the other crates of dvs,
//! and may change in any release.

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
mod job;
mod linking;
mod log;
mod memory;
mod model;
mod partition;
mod point;
mod pool;
mod quantize;
mod score;
mod search;
mod segment;
mod simd;
mod slot;
mod sparse;
#[cfg(test)]
mod stored_bytes;
mod top_k;
mod update;
mod vectors;
mod yielding;

pub use build::{Estimate, estimate};
pub use dvs_shared::{
    Answer, Codecs, ComponentBytes, Datatype, Digest, Distance, Element, Error, ErrorKind, Fields,
    Filter, Hit, IndexOptions, Metric, PartitionInfo, PayloadIndex, PayloadPath, PayloadType,
    Point, PointId, Position, Progress, Record, Result, Scroll, ScrollPage, Search, SearchCost,
    SearchParams, SearchRequest, SearchResponse, SnapshotFile, Space, Upkeep, VectorConfig,
};
pub use io::PageCache;
#[doc(hidden)]
pub use io::{Access, Disk, File, FileSystem};
pub use partition::{Loader, MAX_QUERIES, MAX_WRITE_BYTES, Partition, Settings, Snapshot, View};
#[doc(hidden)]
pub use partition::{Logged, MaintenanceTask, Remainder, Salvaged, Step, WriteTicket};
pub use search::SearchThreads;
pub use slot::MAX_SHARD_POINTS;
#[doc(hidden)]
pub use yielding::enable_yielding;
