//! What an open partition may use. None of it is stored.

use std::sync::Arc;

use dvs_shared::{Result, Version};
use rayon::ThreadPool;

use super::MaintenanceTask;
use crate::io::{Disk, FileSystem, PageCache};
use crate::memory::Memory;
use crate::search::SearchThreads;

pub(super) type PoolFor = dyn Fn(MaintenanceTask) -> Result<Arc<ThreadPool>> + Send + Sync;

/// What an open [`Partition`](super::Partition) may use. Start from [`Settings::default`].
#[derive(Clone)]
#[non_exhaustive]
pub struct Settings {
    /// Where the files are. By default the [`Disk`].
    #[doc(hidden)]
    pub file_system: Arc<dyn FileSystem>,
    /// Share them between partitions. By default each starts its own, one for each core.
    pub search_threads: Option<SearchThreads>,
    /// Where builds and upkeep compute. By default rayon's global pool.
    pub pool: Option<Arc<ThreadPool>>,
    /// Gives each kind of job a pool of its own, in place of `pool`. In a shared one, a thread that
    /// waits for a piece of a flush may take up a whole consolidation, and finish that first.
    #[doc(hidden)]
    pub pool_for: Option<Arc<PoolFor>>,
    /// A cache of pages to share between partitions. By default each has its own.
    pub cache: Option<PageCache>,
    /// The size of the partition's own cache. By default that of 1% of the points. With
    /// [`Settings::cache`] it is taken out of that budget, and by default there is none.
    pub cache_bytes: Option<u64>,
    /// The most memory that a build or a merge takes. By default half of what the machine or the
    /// process's cgroup has.
    pub memory_bytes: Option<u64>,
    /// Unflushed writes of this size make writers wait for a flush. By default 256 MiB, or a
    /// quarter of the memory above if that is less.
    pub buffer_bytes: Option<u64>,
    /// The uncompressed vectors of one segment, the unit of garbage collection. By default 512 MiB.
    pub segment_bytes: u64,
    /// Tells the version of the partition's cluster, which says what formats it may write.
    #[doc(hidden)]
    pub cluster_version: Option<Arc<dyn Fn() -> Version + Send + Sync>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            file_system: Arc::new(Disk),
            search_threads: None,
            pool: None,
            pool_for: None,
            cache: None,
            cache_bytes: None,
            memory_bytes: None,
            buffer_bytes: None,
            segment_bytes: crate::job::JobContext::default().segment_bytes,
            cluster_version: None,
        }
    }
}

impl Settings {
    /// [`Settings::memory_bytes`], or its default on this machine.
    pub fn memory_budget_bytes(&self) -> u64 {
        self.memory_bytes.unwrap_or_else(|| Memory::now().allowed_bytes / 2)
    }

    pub(super) fn buffer_limit_bytes(&self) -> u64 {
        self.buffer_bytes.unwrap_or_else(|| (self.memory_budget_bytes() / 4).min(256 << 20)).max(1)
    }
}
