//! One compressed vector index on disk, usable as an embedded library.

mod build;
mod cells;
mod codec;
mod distance;
mod filter;
mod generation;
mod graph;
mod ids;
mod io;
mod model;
mod point;
mod pool;
mod quantize;
mod search;
mod segment;
mod simd;
mod slot;
mod tune;
mod update;
mod vectors;
mod work;

pub use build::{Estimate, estimate};
pub use io::{Access, Disk, File, FileSystem};
pub use search::SearchThreads;
pub use slot::MAX_SHARD_POINTS;
