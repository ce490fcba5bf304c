//! A running node.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use dvs_cluster::{Catalog, ClusterMap, LeasedKey, NodeRecord, ShardRecord, Task};
use dvs_shared::Result;
use dvs_shared::metrics::ReplicaMetrics;
use dvs_shared::service::{NodeLink, NodeService};
use tarpc::server::Serve;
use tokio::time::timeout;

use crate::host::Host;
use crate::service::Service;
use crate::site::Site;
use crate::{NodeSettings, ShardContext, descriptors, steward};

/// How long a node that is told to stop tries to hand its work over.
const HANDOVER_TIME: Duration = Duration::from_secs(15);

/// Hosts the replicas that the cluster's map gives it.
pub struct Node {
    host: Arc<Host>,
    record: NodeRecord,
    registration: LeasedKey,
    _tasks: [Task; 3],
}

impl Node {
    /// Registers as `record`, and starts to open the node's replicas.
    pub async fn start(
        catalog: Catalog,
        settings: NodeSettings,
        record: NodeRecord,
    ) -> Result<Self> {
        descriptors::raise_limit();
        let shards = ShardContext::new(settings.shards)?;
        let registration = LeasedKey::of_node(&catalog, &settings.name, &record);
        // Until the name is ours, the replicas under it may be another process's.
        let _ = registration.term().wait_for(Option::is_some).await;
        let host = Arc::new(Host::new(Site::new(settings, catalog, shards)));
        host.reconcile();
        let tasks = [
            Task::spawn(steward::follow_map(host.clone())),
            Task::spawn(steward::tend_records(host.clone())),
            Task::spawn(steward::scrub(host.clone())),
        ];
        Ok(Self { host, record, registration, _tasks: tasks })
    }

    /// Waits until each replica is open, or has failed to open.
    pub async fn opened(&self) {
        self.host.at_rest().await;
    }

    /// Its service, for a listener to offer or a coordinator in this process to call.
    pub fn link(&self) -> NodeLink {
        let service = Service(self.host.clone());
        NodeLink::in_process(move |context, call| service.clone().serve().serve(context, call))
    }

    /// A way to read the figures of its open replicas.
    pub fn metrics(&self) -> impl Fn() -> Vec<ReplicaMetrics> + Send + Sync + use<> {
        let host = self.host.clone();
        move || host.replicas().iter().filter_map(|replica| replica.metrics()).collect()
    }

    /// Waits until no replica has a merge or a GC due.
    pub async fn settle(&self) -> Result<()> {
        for shard in self.host.replicas().iter().filter_map(|replica| replica.shard()) {
            shard.settle().await?;
        }
        Ok(())
    }

    /// Lets other replicas take over, as far as they can, so that stopping stalls nobody.
    pub async fn hand_over(&self) {
        self.registration.announce(&NodeRecord { stopping: true, ..self.record.clone() });
        let site = &self.host.site;
        let (name, mut maps) = (&site.settings.name, site.catalog.subscribe());
        let all_relieved = |map: &Arc<ClusterMap>| {
            map.collections.values().filter(|collection| !collection.loading).all(|collection| {
                let min_in_sync = collection.config.min_in_sync;
                collection.shards.iter().all(|shard| is_relieved(name, map, shard, min_in_sync))
            })
        };
        let relieved = async {
            // Until the map shows it, a primary would take back a replica that withdraws.
            let _ = maps.wait_for(|map| !map.is_staying(name)).await;
            site.stopping.store(true, Ordering::SeqCst);
            site.announce();
            let _ = maps.wait_for(all_relieved).await;
        };
        if timeout(HANDOVER_TIME, relieved).await.is_err() {
            tracing::warn!("stopping although not every shard was handed over");
        }
    }

    /// Gives up the lease, and closes every replica.
    pub async fn stop(self) {
        let Self { host, registration, _tasks: tasks, .. } = self;
        drop(tasks);
        tokio::join!(registration.leave(), host.close());
    }
}

/// Whether `node` has nothing left in a shard that another could take.
fn is_relieved(node: &str, map: &ClusterMap, shard: &ShardRecord, min_in_sync: u32) -> bool {
    let staying = |name: &String| name != node && map.is_staying(name);
    let has_heir = map.controller.is_some() && shard.replicas.iter().any(|it| staying(&it.node));
    shard.in_sync().filter(|replica| replica.node == node).all(|replica| {
        if replica.id == shard.primary {
            !has_heir
        } else {
            !shard.can_spare(replica.id, min_in_sync)
        }
    })
}
