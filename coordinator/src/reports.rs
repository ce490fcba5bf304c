//! Asks nodes about themselves and their replicas.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use dvs_cluster::{ClusterMap, CollectionRecord, Liveness};
use dvs_shared::service::{NodeHealth, ReplicaId, ReplicaReport};
use dvs_shared::transport::{flatten, within};
use futures::future::join_all;

use crate::routing::Router;

const REPORT_TIME: Duration = Duration::from_secs(2);

/// How long a node may take to open or remove replicas before the caller goes on without it.
const ACTION_TIME: Duration = Duration::from_secs(10);

/// What the live nodes that answer say of themselves, by name.
pub(crate) async fn health_of_all(
    router: &Router,
    map: &ClusterMap,
) -> BTreeMap<String, NodeHealth> {
    let health = |node: &String| {
        let (node, client) = (node.clone(), router.peers.client(map, node));
        async { Some((node, flatten(client.ok()?.health(within(REPORT_TIME)).await).ok()?)) }
    };
    join_all(map.nodes.keys().map(health)).await.into_iter().flatten().collect()
}

/// What the nodes that answered say of their replicas.
pub(crate) struct Reports {
    replicas: HashMap<ReplicaId, ReplicaReport>,
    /// By name. Only [`Reports::of_all`] asks for it, and nodes of release 0.1.0 do not tell.
    pub nodes: BTreeMap<String, NodeHealth>,
}

impl Reports {
    /// From these nodes, as things stand.
    pub async fn now(router: &Router, map: &ClusterMap, nodes: BTreeSet<&str>) -> Self {
        Self::gather(router, map, nodes, 0, REPORT_TIME).await
    }

    /// From every live node, with its health.
    pub async fn of_all(router: &Router, map: &ClusterMap) -> Self {
        let replicas = Self::now(router, map, map.nodes.keys().map(String::as_str).collect());
        let (reports, nodes) = tokio::join!(replicas, health_of_all(router, map));
        Self { nodes, ..reports }
    }

    /// From every live node, once it has acted on `map`.
    pub async fn once_followed(router: &Router, map: &ClusterMap) -> Self {
        let nodes = map.nodes.keys().map(String::as_str).collect();
        Self::gather(router, map, nodes, map.revision, ACTION_TIME).await
    }

    /// From the nodes of a collection, once they have acted on `map`.
    pub async fn after(router: &Router, map: &ClusterMap, collection: &CollectionRecord) -> Self {
        let nodes = collection.replicas().map(|replica| replica.node.as_str()).collect();
        Self::gather(router, map, nodes, map.revision, ACTION_TIME).await
    }

    async fn gather(
        router: &Router,
        map: &ClusterMap,
        nodes: BTreeSet<&str>,
        revision: i64,
        time: Duration,
    ) -> Self {
        let mut calls = Vec::new();
        for node in nodes.into_iter().filter(|node| map.nodes.contains_key(*node)) {
            calls.push(async move {
                flatten(router.peers.client(map, node)?.report(within(time), revision).await)
            });
        }
        let reports = join_all(calls).await.into_iter().flatten().flatten();
        let replicas = reports.map(|report| (report.replica, report)).collect();
        Self { replicas, nodes: BTreeMap::new() }
    }

    pub fn of(&self, replica: ReplicaId) -> Option<&ReplicaReport> {
        self.replicas.get(&replica)
    }

    /// Tells the planner, in place of what the same nodes said earlier.
    pub fn add_to(self, liveness: &mut Liveness) {
        liveness.nodes.extend(self.nodes);
        liveness.replicas.extend(self.replicas);
    }

    /// For a planner that knows nothing else.
    pub fn into_liveness(self) -> Liveness {
        let mut liveness = Liveness::default();
        self.add_to(&mut liveness);
        liveness
    }
}
