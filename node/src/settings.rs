//! What an operator chooses for a node.

use std::sync::Arc;
use std::time::Duration;

use dvs_cluster::Layout;
use dvs_engine::{MaintenanceTask, SearchThreads, Settings, enable_yielding};
use dvs_shared::{Error, Result, Security};
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// How far below searches the builds, merges and garbage collections run.
const NICENESS: i32 = 10;

/// How a node runs.
#[derive(Clone)]
pub struct NodeSettings {
    /// Its name in the cluster.
    pub name: String,
    /// Where its replicas are.
    pub layout: Layout,
    /// Threads and memory for its shards.
    pub shards: ShardSettings,
    /// How it connects to other nodes.
    pub security: Security,
    /// The most bytes a second that it takes in for new replicas, all together.
    pub copy_bytes_per_second: u64,
    /// How long it keeps the log for a replica that does not answer. One that returns later may
    /// have to be copied anew.
    pub log_retention: Duration,
    /// How often it reads every replica through, to find damage before a query does.
    pub scrub_interval: Option<Duration>,
}

impl NodeSettings {
    /// The default of [`NodeSettings::copy_bytes_per_second`].
    pub const COPY_BYTES_PER_SECOND: u64 = 100 << 20;

    /// The default of [`NodeSettings::log_retention`].
    pub const LOG_RETENTION: Duration = Duration::from_secs(600);

    /// Default limits, no key and no scrubbing.
    pub fn new(name: &str, layout: Layout, shards: ShardSettings) -> Self {
        Self {
            name: name.into(),
            layout,
            shards,
            security: Security::default(),
            copy_bytes_per_second: Self::COPY_BYTES_PER_SECOND,
            log_retention: Self::LOG_RETENTION,
            scrub_interval: None,
        }
    }
}

/// What a node's shards may use. `None` takes the engine's default.
#[derive(Clone, Copy, Debug, Default)]
pub struct ShardSettings {
    /// For all shards together. By default one for each core.
    pub search_threads: Option<usize>,
    /// The most for the page cache of all shards together. By default a server takes the memory that
    /// is spare, and a node that lives for one command the engine's default for each shard.
    pub cache_bytes: Option<u64>,
    /// The most memory that one build or merge takes.
    pub memory_bytes: Option<u64>,
    /// The unmerged writes of one shard at which its writers wait.
    pub buffer_bytes: Option<u64>,
    /// The most disk that all shards take together. By default whatever is free.
    pub disk_bytes: Option<u64>,
    /// Upkeep is what the user waits for, so it does not give way to other threads and processes.
    pub foreground: bool,
}

impl ShardSettings {
    /// Starts the search threads, which all partitions then share. So they do the low-priority pool
    /// of each kind of upkeep, which starts with its first job.
    pub(crate) fn start_threads(self) -> Result<Settings> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let pools = Mutex::new([const { None }; MaintenanceTask::ALL.len()]);
        let pool_for = move |task: MaintenanceTask| match &mut pools.lock()[task as usize] {
            Some(pool) => Ok(Arc::clone(pool)),
            none => Ok(Arc::clone(none.insert(self.start_pool(cores)?))),
        };
        let mut settings = Settings::default();
        settings.search_threads = Some(SearchThreads::new(self.search_threads.unwrap_or(cores))?);
        settings.pool_for = Some(Arc::new(pool_for));
        settings.memory_bytes = self.memory_bytes;
        settings.memory_bytes = Some(settings.memory_budget_bytes());
        settings.buffer_bytes = self.buffer_bytes;
        Ok(settings)
    }

    fn start_pool(self, threads: usize) -> Result<Arc<ThreadPool>> {
        let builder = ThreadPoolBuilder::new()
            .num_threads(threads)
            .thread_name(|number| format!("dvs-upkeep-{number}"))
            .start_handler(move |_| {
                if self.foreground {
                    return;
                }
                enable_yielding();
                // On Linux this concerns only the calling thread.
                if let Err(cause) = rustix::process::nice(NICENESS) {
                    tracing::warn!(%cause, "upkeep runs at the priority of searches");
                }
            });
        let pool = builder.build().map(Arc::new);
        pool.map_err(|cause| Error::unavailable(cause).at("cannot start the upkeep threads"))
    }
}

/// The RAM that a node's open replicas may take together. The rest of what the machine or the
/// cgroup has is left for builds, write buffers and the process. A build can do with much less than
/// its budget, so that is 15% at most, as `dvs plan` assumes.
pub(crate) fn ram_limit_bytes(engine: &Settings) -> u64 {
    // The default budget is half of what the process may take.
    let allowed_bytes = Settings::default().memory_budget_bytes() * 2;
    allowed_bytes - engine.memory_budget_bytes().clamp(allowed_bytes / 10, allowed_bytes / 20 * 3)
}
