//! The threads that all the shards of one node share.

use std::sync::Arc;

use dvs_engine::{SearchThreads, Settings, enable_yielding};
use dvs_shared::{Error, Result};

/// How far below searches the builds, merges and garbage collections run.
const NICENESS: i32 = 10;

/// What a node's shards may use. `None` takes the engine's default.
#[derive(Clone, Copy, Debug, Default)]
pub struct ShardSettings {
    /// For all shards together. By default one for each core.
    pub search_threads: Option<usize>,
    /// The cache of each shard.
    pub cache_bytes: Option<u64>,
    /// The most memory that one build or merge takes.
    pub memory_bytes: Option<u64>,
    /// The unmerged writes of one shard at which its writers wait.
    pub buffer_bytes: Option<u64>,
    /// Upkeep is what the user waits for, so it does not give way to other threads and processes.
    pub foreground: bool,
}

/// A node's search threads, and its low-priority pool for upkeep. Clones share them.
#[derive(Clone)]
pub struct ShardContext {
    pub(super) settings: Settings,
}

impl ShardContext {
    /// Starts the threads.
    pub fn new(wanted: ShardSettings) -> Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(cores)
            .thread_name(|number| format!("dvs-upkeep-{number}"))
            .start_handler(move |_| {
                if wanted.foreground {
                    return;
                }
                enable_yielding();
                // On Linux this concerns only the calling thread.
                if let Err(cause) = rustix::process::nice(NICENESS) {
                    tracing::warn!(%cause, "upkeep runs at the priority of searches");
                }
            })
            .build()
            .map_err(|cause| Error::unavailable(cause).at("cannot start the upkeep threads"))?;
        let mut settings = Settings::default();
        settings.search_threads = Some(SearchThreads::new(wanted.search_threads.unwrap_or(cores))?);
        settings.pool = Some(Arc::new(pool));
        settings.cache_bytes = wanted.cache_bytes;
        settings.memory_bytes = wanted.memory_bytes;
        settings.memory_bytes = Some(settings.memory_budget_bytes());
        settings.buffer_bytes = wanted.buffer_bytes;
        Ok(Self { settings })
    }
}
