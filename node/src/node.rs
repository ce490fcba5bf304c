//! A running node.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use dvs_cluster::{Catalog, ClusterMap, LeasedKey, NodeRecord, ShardRecord};
use dvs_shared::Result;
use dvs_shared::metrics::ReplicaMetrics;
use dvs_shared::service::{NodeLink, NodeService};
use tarpc::server::Serve;
use tokio::time::timeout;

use crate::context::NodeContext;
use crate::reconciler::{Reconciler, follow_map, propose_changes};
use crate::scrub::scrub;
use crate::service::Service;
use crate::settings::NodeSettings;

/// How long a node that is told to stop tries to hand its work over.
const HANDOVER_TIME: Duration = Duration::from_secs(15);

/// Hosts the replicas that the cluster's map gives it.
pub struct Node {
    reconciler: Arc<Reconciler>,
    record: NodeRecord,
    registration: LeasedKey,
}

impl Node {
    /// Registers as `record`, and starts to open the node's replicas.
    pub async fn start(
        catalog: Catalog,
        settings: NodeSettings,
        record: NodeRecord,
    ) -> Result<Self> {
        let registration = LeasedKey::of_node(&catalog, &settings.name, &record);
        // Until the name is ours, the replicas under it may be another process's.
        let _ = registration.term().wait_for(Option::is_some).await;
        let reconciler = Arc::new(Reconciler::new(NodeContext::start(settings, catalog).await?));
        reconciler.reconcile();
        let (supervisor, [a, b, c]) =
            (&reconciler.context.supervisor, [(); 3].map(|()| reconciler.clone()));
        supervisor.add_loop("reconciler", move || follow_map(a.clone()));
        supervisor.add_loop("proposer", move || propose_changes(b.clone()));
        supervisor.add_loop("scrubber", move || scrub(c.clone()));
        Ok(Self { reconciler, record, registration })
    }

    /// Waits until each replica is open, or has failed to open.
    pub async fn opened(&self) {
        self.reconciler.at_rest().await;
    }

    /// Its service, for a listener to offer or a coordinator in this process to call.
    pub fn link(&self) -> NodeLink {
        let service = Service(self.reconciler.clone());
        NodeLink::in_process(move |context, call| service.clone().serve().serve(context, call))
    }

    /// A way to read the figures of its open replicas.
    pub fn metrics(&self) -> impl Fn() -> Vec<ReplicaMetrics> + Send + Sync + use<> {
        let reconciler = self.reconciler.clone();
        move || reconciler.replicas().iter().filter_map(|replica| replica.metrics()).collect()
    }

    /// Waits until no replica has a merge or a GC due.
    pub async fn settle(&self) -> Result<()> {
        for shard in self.reconciler.replicas().iter().filter_map(|replica| replica.shard()) {
            shard.maintenance.settle().await?;
        }
        Ok(())
    }

    /// Lets other replicas take over, as far as they can, so that stopping stalls nobody.
    pub async fn hand_over(&self) {
        self.registration.announce(&NodeRecord { stopping: true, ..self.record.clone() });
        let context = &self.reconciler.context;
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
        tokio::join!(self.registration.leave(), self.reconciler.close());
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.reconciler.context.supervisor.stop();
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
        } else {
            !shard.can_spare(replica.id, min_in_sync)
        }
    })
}
