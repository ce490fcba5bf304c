//! Calls that look after a collection's replicas: figures, compaction and checks.

use dvs_cluster::{ClusterMap, CollectionRecord};
use dvs_shared::service::{Refusal, ReplicaInfo, Reply};
use dvs_shared::transport::flatten;
use dvs_shared::{
    CollectionConfig, CollectionInfo, Error, ErrorKind, Result, Scroll, Verified, Version,
};
use futures::future::try_join_all;
use tokio::sync::Semaphore;

use crate::routing::{Attempt, Route};

/// The most replicas that one call keeps busy.
const MAX_REPLICAS_AT_ONCE: usize = 16;

/// The ids of a replica that are checked against its shard. Those of another shard all differ.
const SAMPLED_IDS: u32 = 32;

pub(crate) async fn info(route: Route<'_>) -> Result<CollectionInfo> {
    let shards =
        route.shards().map(|shard| {
            route.on_any(shard, 1, |to| async move {
                flatten(to.node.info(to.context, to.replica).await)
            })
        });
    Ok(collection_info(route.name.clone(), route.config().clone(), try_join_all(shards).await?))
}

/// The recall is the lowest, since a mean would hide one bad shard among many.
fn collection_info(
    name: String,
    config: CollectionConfig,
    shards: Vec<ReplicaInfo>,
) -> CollectionInfo {
    let recall = shards.iter().filter_map(|shard| shard.recall).min_by(f32::total_cmp);
    let partitions = shards.into_iter().map(|shard| shard.partition).collect();
    let mut info = CollectionInfo::new(name, config, partitions);
    info.recall = recall;
    info
}

/// Calls every in-sync replica, and counts those that answered.
async fn on_all<F>(route: &Route<'_>, call: impl Fn(Attempt) -> F) -> Result<u32>
where
    F: Future<Output = Reply<()>>,
{
    let (turns, call, mut calls) = (&Semaphore::new(MAX_REPLICAS_AT_ONCE), &call, Vec::new());
    for (shard, record) in route.collection.shards.iter().enumerate() {
        for replica in record.in_sync() {
            calls.push(async move {
                let _turn = turns.acquire().await;
                route.on_replica(shard, replica.id, call).await
            });
        }
    }
    Ok(try_join_all(calls).await?.into_iter().flatten().count() as u32)
}

pub(crate) async fn compact(route: Route<'_>) -> Result<()> {
    let call = |to: Attempt| async move { flatten(to.node.compact(to.context, to.replica).await) };
    on_all(&route, call).await.map(drop)
}

pub(crate) async fn reset_cache(route: Route<'_>, cache_bytes: Option<u64>) -> Result<()> {
    let share = cache_bytes.map(|bytes| bytes / u64::from(route.config().shards));
    let call = |to: Attempt| async move {
        flatten(to.node.reset_cache(to.context, to.replica, share).await)
    };
    on_all(&route, call).await.map(drop)
}

pub(crate) async fn verify(route: Route<'_>) -> Result<Verified> {
    let map = route.router.latest_map().await;
    check_no_fault(&map, route.collection_in(&map)?)?;
    let call = |to: Attempt| async move {
        // A node checks that a replica is in its place before it gives a page of it.
        match flatten(to.node.salvage_page(to.context, to.replica, None, 1).await) {
            Err(Refusal::Failed(error)) if error.kind() == ErrorKind::Invalid => {}
            outcome => drop(outcome?),
        }
        flatten(to.node.verify(to.context, to.replica).await)
    };
    let replicas = on_all(&route, call).await?;
    let mut points = 0;
    for shard in route.shards() {
        if map.version < Version::V2 {
            check_ids_of_primary(&route, shard).await?;
        }
        let compared = route.on_primary(shard, |to| async move {
            flatten(to.node.compare_replicas(to.context, to.replica).await)
        });
        points += compared.await?;
    }
    Ok(Verified { points, shards: route.config().shards, replicas })
}

/// Fails if an in-sync replica on a live node is known to be damaged.
fn check_no_fault(map: &ClusterMap, collection: &CollectionRecord) -> Result<()> {
    for (shard, record) in collection.shards.iter().enumerate() {
        let mut live = record.in_sync().filter(|it| map.nodes.contains_key(&it.node));
        if let Some((node, fault)) = live.find_map(|it| Some((&it.node, it.fault.as_ref()?))) {
            let message = format_args!("the replica of shard {shard} on node {node}: {fault}");
            return Err(Error::new(ErrorKind::Damaged, message));
        }
    }
    Ok(())
}

/// A node of release 0.1.0 does not check that a replica is in its place. The primary's ids are
/// enough, since the backups are then compared with it.
async fn check_ids_of_primary(route: &Route<'_>, shard: usize) -> Result<()> {
    let sample = route.on_primary(shard, |to| async move {
        let scroll = Scroll { limit: SAMPLED_IDS, ..Scroll::default() };
        flatten(to.node.scroll(to.context, to.replica, scroll).await)
    });
    let mut owners =
        sample.await?.points.into_iter().map(|point| route.config().shard_of(point.id));
    match owners.find(|owner| *owner as usize != shard) {
        Some(other) => Err(Error::new(
            ErrorKind::Damaged,
            format_args!("the primary of shard {shard} holds points of shard {other}"),
        )),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use dvs_shared::{Element, Metric, PartitionInfo, Space};

    use super::*;

    #[test]
    fn a_collection_has_the_lowest_recall_that_a_shard_measured() {
        let space = Space { dimension: 2, element: Element::F32, metric: Metric::L2 };
        let of = |recalls: [Option<f32>; 3]| {
            let shard = |recall| ReplicaInfo { partition: PartitionInfo::default(), recall };
            collection_info("c".into(), CollectionConfig::new(space), recalls.map(shard).into())
                .recall
        };
        assert_eq!(of([Some(0.99), None, Some(0.9)]), Some(0.9));
        assert_eq!(of([None; 3]), None);
    }
}
