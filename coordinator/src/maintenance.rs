//! Calls that look after a collection's replicas: figures, compaction and checks.

use dvs_shared::service::Reply;
use dvs_shared::transport::flatten;
use dvs_shared::{CollectionInfo, Result, Verified};
use futures::future::try_join_all;
use tokio::sync::Semaphore;

use crate::routing::{Attempt, Route};

/// The most replicas that one call keeps busy.
const MAX_REPLICAS_AT_ONCE: usize = 16;

pub(crate) async fn info(route: Route<'_>) -> Result<CollectionInfo> {
    let shards =
        route.shards().map(|shard| {
            route.on_any(shard, 1, |to| async move {
                flatten(to.node.info(to.context, to.replica).await)
            })
        });
    let shards = try_join_all(shards).await?;
    Ok(CollectionInfo::new(route.name.clone(), route.config().clone(), shards))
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
    let call = |to: Attempt| async move { flatten(to.node.verify(to.context, to.replica).await) };
    let replicas = on_all(&route, call).await?;
    let mut points = 0;
    for shard in route.shards() {
        let compared = route.on_primary(shard, |to| async move {
            flatten(to.node.compare_replicas(to.context, to.replica).await)
        });
        points += compared.await?;
    }
    Ok(Verified { points, shards: route.config().shards, replicas })
}
