//! A running node.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dvs_cluster::{
    Catalog, ClusterMap, Descriptor, LeasedKey, NodeClient, NodeRecord, ShardRecord,
};
use dvs_engine::View;
use dvs_shared::metrics::ReplicaMetrics;
use dvs_shared::service::{NodeLink, NodeService};
use dvs_shared::transport::{Role, within};
use dvs_shared::{Error, ErrorKind, Result, Version};
use tarpc::ServerError;
use tarpc::server::Serve;
use tokio::time::timeout;

use crate::cache::size_cache;
use crate::context::NodeContext;
use crate::data_folder::DataFolder;
use crate::membership::{Membership, Standing};
use crate::reconciler::{Reconciler, follow_map, keep_data_folder, propose_changes};
use crate::scrub::{collect_damage, scrub};
use crate::service::Service;
use crate::settings::NodeSettings;

/// How long a node that is told to stop tries to hand its work over, and then to write its last
/// checkpoint.
const HANDOVER_TIME: Duration = Duration::from_secs(15);
const LAST_CHECKPOINT_TIME: Duration = Duration::from_secs(1);

/// A registration that outlasts this, three leases, belongs to a process that is alive.
const MAX_WAIT_FOR_NAME: Duration = Duration::from_secs(12);

/// How long a node that starts at a new address waits for an answer from its old one.
const ORIGINAL_ANSWER_TIME: Duration = Duration::from_secs(3);

/// Hosts the replicas that the cluster's map gives it.
pub struct Node(Arc<Reconciler>);

impl Node {
    /// Starts the only node of a store that is in this process.
    pub async fn start(catalog: Catalog, settings: NodeSettings, address: &str) -> Result<Self> {
        let record = NodeRecord { address: address.into(), ..NodeRecord::default() };
        Self::run(catalog, settings, record, None).await
    }

    /// Starts a node of a cluster, which others reach at `address`.
    pub async fn join(
        catalog: Catalog,
        settings: NodeSettings,
        folder: DataFolder,
        address: String,
        zone: Option<String>,
    ) -> Result<Self> {
        let (folder_id, lock_id) = (folder.id(), Some(folder.lock_id()));
        let record = NodeRecord { address, zone, folder_id, lock_id, ..NodeRecord::default() };
        check_no_original_runs(&catalog.map(), &settings, &record, &folder).await?;
        let membership = Membership::open(folder, &record, &catalog.map())?;
        Self::run(catalog, settings, record, Some(membership)).await
    }

    async fn run(
        catalog: Catalog,
        settings: NodeSettings,
        record: NodeRecord,
        membership: Option<Membership>,
    ) -> Result<Self> {
        let registration = register(&catalog, &settings, &record).await?;
        let context = NodeContext::start(settings, catalog, membership).await?;
        let node = Self(Arc::new(Reconciler::new(context, registration, record)));
        node.0.context.own_link.get_or_init(|| weak_link(Arc::downgrade(&node.0)));
        node.0.reconcile();
        node.add_loop("reconciler", follow_map);
        node.add_loop("proposer", propose_changes);
        node.add_loop("checkpointer", keep_data_folder);
        node.add_loop("scrubber", scrub);
        node.add_loop("damage collector", collect_damage);
        node.add_loop("cache sizer", size_cache);
        Ok(node)
    }

    fn add_loop<F>(&self, name: &str, work: fn(Arc<Reconciler>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let reconciler = self.0.clone();
        self.0.context.supervisor.add_loop(name, move || work(reconciler.clone()));
    }

    /// Waits until each replica is open, or has failed to open.
    pub async fn opened(&self) {
        self.0.at_rest().await;
    }

    /// Its service, for a listener to offer or a coordinator in this process to call.
    pub fn link(&self) -> NodeLink {
        let service = Service(self.0.clone());
        NodeLink::in_process(move |context, call| service.clone().serve().serve(context, call))
    }

    /// A way to read the figures of its open replicas.
    pub fn metrics(&self) -> impl Fn() -> Vec<ReplicaMetrics> + Send + Sync + use<> {
        let reconciler = self.0.clone();
        move || reconciler.replicas().iter().filter_map(|replica| replica.metrics()).collect()
    }

    /// The committed points of each of its replicas, which must all lead their shards.
    pub async fn views(&self) -> Result<Vec<Arc<View>>> {
        let mut views = Vec::new();
        for replica in self.0.replicas().into_iter().filter(|replica| !replica.is_target()) {
            views.push(replica.leading().await?.shard.partition.view());
        }
        Ok(views)
    }

    /// A way to ask whether it is ready, or why not.
    pub fn readiness(&self) -> impl Fn() -> Result<(), String> + Send + Sync + use<> {
        let reconciler = self.0.clone();
        move || reconciler.check_ready().map_err(Into::into)
    }

    /// Waits until no replica has a merge or a GC due.
    pub async fn settle(&self) -> Result<()> {
        for shard in self.0.replicas().iter().filter_map(|replica| replica.shard()) {
            shard.maintenance.settle().await?;
        }
        Ok(())
    }

    /// Is ready, with the reason, once the node must stop at once.
    pub async fn failure(&self) -> Error {
        let _ = self.0.standing.subscribe().wait_for(|it| *it == Standing::Superseded).await;
        Error::conflict(format_args!(
            "another process has run as node {:?} on a copy of this data folder; keep only one",
            self.0.context.settings.name
        ))
    }

    /// Lets other replicas take over, as far as they can, so that stopping stalls nobody.
    pub async fn hand_over(&self) {
        self.0.announce_stop();
        if *self.0.standing.borrow() != Standing::Follows {
            return;
        }
        let context = &self.0.context;
        let (name, mut maps) = (&context.settings.name, context.catalog.subscribe());
        let all_relieved = |map: &Arc<ClusterMap>| {
            map.collections.values().filter(|collection| !collection.loading).all(|collection| {
                let min_in_sync = collection.config.min_in_sync;
                collection.shards.iter().all(|shard| is_relieved(name, map, shard, min_in_sync))
            })
        };
        let relieved = async {
            // Until the map shows it, a primary would take back a replica that withdraws.
            let _ = maps.wait_for(|map| !map.is_staying(name)).await;
            context.stopping.store(true, Ordering::SeqCst);
            context.notify();
            let _ = maps.wait_for(all_relieved).await;
        };
        if timeout(HANDOVER_TIME, relieved).await.is_err() {
            tracing::warn!("stopping although not every shard was handed over");
        }
    }

    /// Gives up the lease, and closes every replica.
    pub async fn stop(self) {
        // A copy of the folder that was taken while it served is then known to be older.
        let _ = timeout(LAST_CHECKPOINT_TIME, self.0.save_checkpoint()).await;
        tokio::join!(self.0.registration.leave(), self.0.close());
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.0.context.supervisor.stop();
    }
}

/// A link that the node itself can hold without keeping itself alive.
fn weak_link(reconciler: Weak<Reconciler>) -> NodeLink {
    NodeLink::in_process(move |context, call| {
        let service = reconciler.upgrade().map(Service);
        async move {
            let stopped = || ServerError::new(io::ErrorKind::NotConnected, "it has stopped".into());
            service.ok_or_else(stopped)?.serve().serve(context, call).await
        }
    })
}

fn original_runs(name: &str, address: &str) -> Error {
    Error::conflict(format_args!(
        "node {name:?} is running at {address} on a copy of this data folder: give a new node an \
         empty folder"
    ))
}

/// Fails if the process where this node last ran holds one of the folder's replicas. A lease does
/// not show that: the original has none while it is cut off from the store, or just after a restore.
/// That a process answers is not enough, since another node may have taken over the address.
async fn check_no_original_runs(
    map: &ClusterMap,
    settings: &NodeSettings,
    record: &NodeRecord,
    folder: &DataFolder,
) -> Result<()> {
    let marker = map.markers.get(&settings.name).filter(|it| it.address != record.address);
    let Some(address) = marker.map(|it| &it.address) else { return Ok(()) };
    let other = NodeClient::from(NodeLink::tcp(address, Role::Node, settings.security.clone()));
    let Ok(Ok(inventory)) = other.inventory(within(ORIGINAL_ANSWER_TIME)).await else {
        return Ok(());
    };
    let own = folder.replicas()?;
    let mut held = inventory.descriptors.iter().flat_map(|bytes| Descriptor::decode(bytes));
    match held.any(|descriptor| own.contains(&descriptor.replica)) {
        true => Err(original_runs(&settings.name, address)),
        false => Ok(()),
    }
}

/// Whether a process answers at the address of a lease. The lease vouches for whose address it is,
/// so this also finds an original of release 0.1.0, and one that holds no replica.
async fn holder_answers(holder: &NodeRecord, settings: &NodeSettings, record: &NodeRecord) -> bool {
    let link = NodeLink::tcp(&holder.address, Role::Node, settings.security.clone());
    holder.address != record.address && link.connect().await.is_ok()
}

/// Waits until the name is this process's, since until then the replicas under it may be another's.
async fn register(
    catalog: &Catalog,
    settings: &NodeSettings,
    record: &NodeRecord,
) -> Result<LeasedKey> {
    let name = &settings.name;
    let (registration, since) = (LeasedKey::of_node(catalog, name, record), Instant::now());
    let mut terms = registration.term();
    loop {
        let held = async { terms.wait_for(Option::is_some).await.is_ok() };
        if timeout(Duration::from_secs(1), held).await.is_ok() {
            // The map must not show the process before this one.
            let _ = catalog.fresh().await;
            return Ok(registration);
        }
        let (Ok(map), Ok(alarms)) = tokio::join!(catalog.fresh(), catalog.alarms()) else {
            continue;
        };
        match map.nodes.get(name).filter(|holder| !record.succeeds(holder)) {
            Some(holder)
                if holder.folder_id == record.folder_id
                    && (since.elapsed() > MAX_WAIT_FOR_NAME
                        || holder_answers(holder, settings, record).await) =>
            {
                return Err(original_runs(name, &holder.address));
            }
            // A full store grants no lease, to this process or to a rival.
            None if alarms.iter().any(|alarm| alarm.kind() == ErrorKind::OutOfSpace) => {
                tracing::warn!("etcd is full; serving without a lease until it has room");
                return Ok(registration);
            }
            _ => {}
        }
    }
}

/// Whether `node` has nothing left in a shard that another could take.
fn is_relieved(node: &str, map: &ClusterMap, shard: &ShardRecord, min_in_sync: u32) -> bool {
    let staying = |name: &String| name != node && map.is_staying(name);
    let has_successor =
        map.controller.is_some() && shard.replicas.iter().any(|it| staying(&it.node));
    shard.in_sync().filter(|replica| replica.node == node).all(|replica| {
        if replica.id == shard.primary {
            !has_successor
        } else if map.version >= Version::V2 {
            replica.stopped
        } else {
            !shard.can_spare(replica.id, min_in_sync)
        }
    })
}
