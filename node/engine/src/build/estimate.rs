//! The defaults that follow from a collection's shape, and what an index of it will need.

use dvs_shared::{Error, IndexOptions, Metric, Result, Space};

use crate::cells::{CELL_POINTS, ENTRY_DEGREE};
use crate::generation::default_cache_bytes;
use crate::io::{PAGE_BYTES, Spill};
use crate::linking::Edges;
use crate::segment::SegmentsWriter;

const MIB: u64 = 1 << 20;

/// Buffers of fixed size, and what the allocator keeps of one phase's memory during the next.
const FIXED_BYTES: u64 = 26 * MIB;

/// What one shard's index will need. Payloads come on top of the figures for disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Estimate {
    /// The size of each code.
    pub code_bytes: u32,
    /// The most neighbours of a point.
    pub degree: u32,
    /// The smallest memory budget that a build accepts.
    pub least_build_memory_bytes: u64,
    /// The most disk that a build takes at once, for its scratch files and the index.
    pub build_disk_bytes: u64,
    /// The RAM of the open index, without its cache.
    pub serving_ram_bytes: u64,
    /// The default size of the cache.
    pub cache_bytes: u64,
}

/// What an index of `points` will need. Figures too large for a `u64` are `u64::MAX`.
pub fn estimate(space: Space, options: IndexOptions, points: u64) -> Estimate {
    let (dimension, vector) = (space.dimension as u64, space.vector_bytes() as u64);
    let code = options.code_bytes.map_or(default_code_bytes(space), u64::from);
    let degree = options.degree.unwrap_or_else(|| default_degree(vector, points));
    let all = |bytes_a_point: f64| (points as f64 * bytes_a_point) as u64;

    let cell = (code + 4 * ENTRY_DEGREE as u64 + 12) as f64 / CELL_POINTS as f64;
    let lengths = if space.metric == Metric::Dot { 2.0 } else { 0.0 };
    // About nine bits for each page, and the first id of each block of the id map.
    let indexes = (vector + 2 * u64::from(degree)) as f64 / PAGE_BYTES as f64 * 1.2 + 0.15;
    let resident = (code + 2) as f64 + lengths + cell + indexes;
    let decoders = all(vector as f64).div_ceil(512 * MIB) * 64 * 1024;
    let model = 768 * dimension;

    // The phases follow one another, so the largest counts.
    let means = (4 * dimension + 64) as f64 / CELL_POINTS as f64;
    let clustering = all((code + 12) as f64 + means + cell).saturating_add(64 * 64 * 4 * dimension);
    let buckets = 3 * SegmentsWriter::bucket_bytes(all((vector + 128) as f64));
    let bucket_slots = Edges::bucket_slots(points, degree as usize);
    let edges = (bucket_slots * 16)
        .saturating_mul(degree.into())
        .saturating_add(points / bucket_slots * Spill::BUCKET_RAM_BYTES as u64);
    let phases = [
        all(32.0),
        sample_vectors(space, 0) * vector,
        clustering,
        all(resident + 4.0).saturating_add(buckets),
        all(resident).saturating_add(edges),
    ];
    let index = (vector + code + 12 + 3 * u64::from(degree)) as f64;
    Estimate {
        code_bytes: code as u32,
        degree,
        least_build_memory_bytes: phases
            .into_iter()
            .fold(0, u64::max)
            .saturating_add(FIXED_BYTES + 6 * model),
        build_disk_bytes: all(index + (vector + 24).max(6 * u64::from(degree)) as f64)
            .saturating_add(model),
        serving_ram_bytes: all(resident).saturating_add(decoders + model),
        cache_bytes: default_cache_bytes(space, points.min(u64::MAX >> 17)),
    }
}

/// A long list is cheap beside a long vector. And the graph counts for more in a larger index,
/// of which the cell scan covers less.
fn default_degree(vector_bytes: u64, points: u64) -> u32 {
    let (most, points) = (if vector_bytes >= 1024 { 48.0 } else { 32.0 }, points as f64);
    let affordable = (vector_bytes as f64 / 16.0).max(8.0) * (points / 1e6).max(1.0).powf(0.6);
    let useful = (points.sqrt() / 9.0).max(24.0);
    affordable.min(useful).min(most).round() as u32
}

/// A byte for every four dimensions, from 32 to 64, and for long vectors a thirty-second of them.
fn default_code_bytes(space: Space) -> u64 {
    let bytes =
        (space.dimension / 4).clamp(32, 64).max(space.vector_bytes() / 32).next_multiple_of(16);
    bytes.min(256).min(space.dimension) as u64
}

/// The vectors that the model is trained on.
pub(super) fn sample_vectors(space: Space, memory_bytes: u64) -> u64 {
    ((memory_bytes / 4).min(128 * MIB) / space.vector_bytes() as u64).clamp(4096, 65_536)
}

impl Estimate {
    pub(super) fn check_memory(&self, memory_bytes: u64) -> Result<()> {
        if memory_bytes >= self.least_build_memory_bytes {
            return Ok(());
        }
        Err(Error::invalid(format_args!(
            "the build has {} MiB of memory, and needs at least {} MiB",
            memory_bytes / MIB,
            self.least_build_memory_bytes.div_ceil(MIB)
        )))
    }
}
