//! The cluster's status: the map, with what each node says of its replicas.

use std::collections::BTreeMap;

use dvs_cluster::{ClusterMap, Intent, Liveness, Planner, ShardRecord};
use dvs_shared::metrics::ReplicaMetrics;
use dvs_shared::{
    ClusterStatus, CollectionStatus, CoordinatorStatus, Error, NodeStatus, ReplicaStatus,
    ShardStatus,
};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::time::timeout;

use crate::problems::problems;
use crate::reports::Reports;
use crate::routing::{Router, STORE_TIME};
use crate::{rebuild, reshard};

pub(crate) async fn status(router: &Router) -> ClusterStatus {
    let (fresh, alarms) =
        tokio::join!(router.refresh_map(), timeout(STORE_TIME, router.catalog.alarms()));
    let alarms = alarms.ok().and_then(Result::ok).unwrap_or_default();
    let store = fresh.err().into_iter().chain(alarms).map(|error| error.to_string()).collect();
    let map = router.catalog.map();
    let reports = Reports::of_all(router, &map).await;
    let problems = problems(&map, &reports, store);
    let healthy = problems.is_empty();
    let collections = map.collections.iter().map(|(name, collection)| {
        let mut status = CollectionStatus::default();
        status.name = name.clone();
        status.replicas = collection.config.replicas;
        status.loading = collection.loading;
        status.rebuild = rebuild::status(collection, &reports);
        status.reshard = reshard::status(&map, collection, &reports);
        status.shards =
            collection.shards.iter().map(|shard| shard_status(&map, shard, &reports)).collect();
        status
    });
    let mut status = ClusterStatus::default();
    status.healthy = healthy;
    status.controller = map.controller.clone();
    status.version = Some(map.version.0);
    status.coordinators = coordinators(&map);
    status.problems = problems;
    status.nodes = nodes(&map);
    for node in &mut status.nodes {
        if let Some(health) = reports.nodes.get(&node.name) {
            node.disk_total_bytes = Some(health.disk_total_bytes);
            node.disk_free_bytes = Some(health.disk_free_bytes);
            node.orphans = health.orphans.clone();
        }
    }
    status.collections = collections.collect();
    status.settled = healthy && is_settled(&map, reports);
    status
}

/// The figures of every replica that is open on a node that answers.
pub(crate) async fn metrics(router: &Router) -> Vec<ReplicaMetrics> {
    let map = router.latest_map().await;
    let reports = Reports::now(router, &map, map.nodes.keys().map(String::as_str).collect()).await;
    let last = |replica| Some(reports.of(replica)?.log?.last.seq.0);
    let mut all = Vec::new();
    for (name, collection) in &map.collections {
        for (number, shard) in (0..).zip(&collection.shards) {
            all.extend(shard.replicas.iter().filter_map(|replica| {
                let report = reports.of(replica.id)?;
                let mut info = report.info.clone()?;
                info.ram_bytes = info.ram_bytes.saturating_add(report.cached_bytes);
                Some(ReplicaMetrics {
                    collection: name.clone(),
                    shard: number,
                    replica: replica.id.to_string(),
                    primary: replica.id == shard.primary,
                    info,
                    recall: report.recall,
                    lag: last(shard.primary).unwrap_or(0).saturating_sub(last(replica.id)?),
                })
            }));
        }
    }
    all
}

/// Whether the controller has nothing under way, and nothing that it would start.
fn is_settled(map: &ClusterMap, reports: Reports) -> bool {
    let due = (map.collections.iter())
        .filter(|(_, it)| rebuild::is_due(it, &reports) && rebuild::failed(it).is_none());
    let rebuilds_due = due.map(|(name, _)| name.clone()).collect();
    let liveness = Liveness { rebuilds_due, ..reports.into_liveness() };
    let mut random = StdRng::seed_from_u64(0);
    let mut planner = Planner::new(map, &liveness, &mut random);
    map.collections.values().all(|collection| {
        let wanted = collection.config.replicas as usize;
        !collection.loading
            && collection.running_rebuild().is_none()
            && collection.running_reshard().is_none()
            && collection.shards.iter().all(|shard| shard.replicas.len() == wanted)
            && planner.step(collection).is_none()
    })
}

pub(crate) fn shard_status(
    map: &ClusterMap,
    shard: &ShardRecord,
    reports: &Reports,
) -> ShardStatus {
    let replicas = shard.replicas.iter().map(|replica| {
        let report = reports.of(replica.id);
        let info = report.and_then(|report| report.info.as_ref());
        let reported = report.and_then(|report| report.error.as_ref()).map(Error::to_string);
        let mut status = ReplicaStatus::default();
        status.id = replica.id.to_string();
        status.node = replica.node.clone();
        status.primary = replica.id == shard.primary;
        status.in_sync = replica.in_sync;
        status.leaving = replica.intent != Intent::Keep || map.draining.contains(&replica.node);
        status.seq = report.and_then(|report| report.log).map(|log| log.last.seq.0);
        status.points = info.map(|info| info.points);
        status.recall = report.and_then(|report| report.recall);
        status.work = report.and_then(|report| report.work.clone());
        status.error = replica.fault.clone().or(reported).or_else(|| info?.error.clone());
        status
    });
    let mut status = ShardStatus::default();
    status.epoch = shard.epoch.0;
    status.replicas = replicas.collect();
    status
}

fn coordinators(map: &ClusterMap) -> Vec<CoordinatorStatus> {
    let statuses = map.coordinators.values().map(|coordinator| {
        let mut status = CoordinatorStatus::default();
        status.address = coordinator.address.clone();
        status.release = coordinator.release.name.clone();
        status
    });
    let mut statuses: Vec<_> = statuses.collect();
    statuses.sort_by(|a, b| a.address.cmp(&b.address));
    statuses
}

/// The nodes that are alive or hold a replica.
pub(crate) fn nodes(map: &ClusterMap) -> Vec<NodeStatus> {
    let mut counts: BTreeMap<_, _> = map.nodes.keys().map(|name| (name, 0)).collect();
    for replica in map.collections.values().flat_map(|collection| collection.replicas()) {
        *counts.entry(&replica.node).or_default() += 1;
    }
    let status = |(name, replicas): (&String, usize)| {
        let record = map.nodes.get(name);
        let mut status = NodeStatus::default();
        status.name = name.clone();
        status.alive = record.is_some();
        status.address = record.map(|node| node.address.clone());
        status.zone = record.and_then(|node| node.zone.clone());
        status.release = map.releases.get(name).map(|release| release.name.clone());
        status.draining = map.draining.contains(name);
        status.replicas = replicas;
        status
    };
    counts.into_iter().map(status).collect()
}
