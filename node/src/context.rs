//! What all the replicas of one node share.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use dvs_cluster::{Catalog, Layout, NodeClient, Peers};
use dvs_shared::service::{NodeLink, Reply};
use dvs_shared::{Error, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::{Semaphore, watch};

use crate::cache::start_cache;
use crate::disk::DiskMonitor;
use crate::membership::Membership;
use crate::settings::NodeSettings;
use crate::shard::{ShardSupervisor, SharedUpkeep};
use crate::transfer::{FileRing, Throttle};

/// What a small replica at rest has open. One with runs or many segments has more.
const FILES_PER_REPLICA: u64 = 12;

/// Kept for sockets, threads and builds, so that a full node still answers and can drop things.
const RESERVED_FILES: u64 = 96;

pub(crate) struct NodeContext {
    pub settings: NodeSettings,
    pub engine: dvs_engine::Settings,
    pub catalog: Catalog,
    pub supervisor: ShardSupervisor,
    pub peers: Peers,
    /// Connections of their own, so that no heartbeat or entry queues behind a larger message.
    pub heartbeat_peers: Peers,
    pub copy_peers: Peers,
    /// Its own service, once it runs.
    pub own_link: OnceLock<NodeLink>,
    pub files: FileRing,
    pub disk: Arc<DiskMonitor>,
    /// A node that is not in a cluster has none.
    pub membership: Option<Arc<Membership>>,
    pub throttle: Throttle,
    /// One bulk load, rebuild or repair builds at a time, since each may take the whole memory
    /// budget.
    pub build_permit: Arc<Semaphore>,
    /// This process was told to stop, and the map shows it. It is never cleared.
    pub stopping: AtomicBool,
    /// Signals that a replica has moved on, and may have something to propose or report. Whatever
    /// ends a replica's quiescence, other than a new map, must send it.
    pub changes: watch::Sender<()>,
}

impl NodeContext {
    pub async fn start(
        settings: NodeSettings,
        catalog: Catalog,
        membership: Option<Membership>,
    ) -> Result<Self> {
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        // If this is refused, the old limit stands and `check_open_files` keeps to it.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        let (root, in_cluster) = (settings.layout.root(), membership.is_some());
        let disk = DiskMonitor::start(root, settings.shards.disk_bytes, in_cluster)?;
        let mut upkeep = SharedUpkeep::new(disk.clone(), in_cluster.then(|| catalog.clone()));
        upkeep.waits_for_a_write = matches!(settings.layout, Layout::Single { .. });
        let mut engine = settings.shards.start_threads()?;
        if settings.shards.cache_bytes.is_some()
            || !matches!(settings.layout, Layout::Single { .. })
        {
            engine.cache = Some(start_cache(&settings.shards, engine.memory_budget_bytes()));
        }
        if in_cluster {
            let catalog = catalog.clone();
            engine.cluster_version = Some(Arc::new(move || catalog.map().version));
        }
        Ok(Self {
            build_permit: upkeep.build_permit.clone(),
            engine,
            catalog,
            supervisor: ShardSupervisor::start(upkeep).await?,
            peers: Peers::tcp(settings.security.clone()),
            heartbeat_peers: Peers::tcp(settings.security.clone()),
            copy_peers: Peers::tcp(settings.security.clone()),
            own_link: OnceLock::new(),
            files: FileRing::default(),
            disk,
            membership: membership.map(Arc::new),
            throttle: Throttle::new(settings.copy_bytes_per_second),
            stopping: AtomicBool::new(false),
            changes: watch::Sender::new(()),
            settings,
        })
    }

    /// Whether this is the only node that there can ever be.
    pub fn is_standalone(&self) -> bool {
        !matches!(self.settings.layout, Layout::Node(_))
    }

    /// Whether the node lives for one command, and so cannot outlive its client.
    pub fn is_single_command(&self) -> bool {
        matches!(self.settings.layout, Layout::Single { .. })
    }

    /// For bulk reads from any node, this one included.
    pub fn client(&self, node: &str) -> Reply<NodeClient> {
        match self.own_link.get().filter(|_| node == self.settings.name) {
            Some(own) => Ok(own.clone().into()),
            None => self.copy_peers.client(&self.catalog.map(), node),
        }
    }

    pub fn notify(&self) {
        self.changes.send_replace(());
    }
}

/// Refuses to have more replicas than the limit on open files can carry.
pub(crate) fn check_open_files(replicas: usize) -> Result<()> {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let most = (limit.saturating_sub(RESERVED_FILES) / FILES_PER_REPLICA).max(1);
    if replicas as u64 <= most {
        return Ok(());
    }
    Err(Error::unavailable(format_args!(
        "the limit of {limit} open files allows {most} shards on this node: raise it with \
         `ulimit -n`, or drop a collection"
    )))
}
