//! What all the replicas of one node share.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use dvs_cluster::{Catalog, Layout, Peers};
use dvs_shared::Security;
use tokio::sync::{Semaphore, watch};

use crate::replication::Clock;
use crate::transfer::Throttle;
use crate::{ShardContext, ShardSettings};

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

pub(crate) struct Site {
    pub settings: NodeSettings,
    pub catalog: Catalog,
    pub shards: ShardContext,
    pub peers: Peers,
    /// Connections of their own, so that no heartbeat queues behind a file.
    pub copy_peers: Peers,
    pub throttle: Throttle,
    pub clock: Clock,
    /// One bulk load builds at a time, since each is allowed the whole memory budget.
    pub build_turn: Semaphore,
    /// This process was told to stop, and the map shows it. It is never cleared.
    pub stopping: AtomicBool,
    /// Signals that a replica has moved on, and may have something to propose or report.
    pub news: watch::Sender<()>,
}

impl Site {
    pub fn new(settings: NodeSettings, catalog: Catalog, shards: ShardContext) -> Self {
        Self {
            catalog,
            shards,
            peers: Peers::tcp(settings.security.clone()),
            copy_peers: Peers::tcp(settings.security.clone()),
            throttle: Throttle::new(settings.copy_bytes_per_second),
            clock: Clock::new(),
            build_turn: Semaphore::new(1),
            stopping: AtomicBool::new(false),
            news: watch::Sender::new(()),
            settings,
        }
    }

    /// Whether this is the only node that there can ever be.
    pub fn is_standalone(&self) -> bool {
        !matches!(self.settings.layout, Layout::Node(_))
    }

    /// Whether the node lives for one command, and so cannot outlive its client.
    pub fn is_single_command(&self) -> bool {
        matches!(self.settings.layout, Layout::Single { .. })
    }

    pub fn announce(&self) {
        self.news.send_replace(());
    }
}

/// Runs file system calls off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> dvs_shared::Result<T> + Send + 'static,
) -> dvs_shared::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(dvs_shared::Error::unavailable)?
}
