//! Starts, follows and cancels a rolling rebuild. The controller and the primaries do the work.

use std::time::Duration;

use dvs_cluster::{ClusterMap, CollectionRecord, Rebuild, ShardRecord};
use dvs_shared::{Error, Progress, RebuildState, RebuildStatus, Result};
use tokio::time::timeout;

use crate::reports::Reports;
use crate::routing::Route;

/// How long one call waits for the end before it reports progress.
const POLL_TIME: Duration = Duration::from_millis(200);

pub(crate) async fn start(route: Route<'_>, shards_at_once: u32) -> Result<u64> {
    if shards_at_once == 0 {
        return Err(Error::invalid("a rebuild must take at least one shard at a time"));
    }
    let started = route.router.catalog.update(|map, changes| {
        let mut collection = route.collection_in(map)?.clone();
        if let Some(number) = collection.running_rebuild() {
            return Ok(number);
        }
        if collection.running_reshard().is_some() {
            return Err(Error::conflict(format_args!(
                "{:?} is being resharded, which gives it new indexes",
                route.name
            )));
        }
        let rebuild = Rebuild::after(&collection, shards_at_once);
        let number = collection.rebuild.insert(rebuild).number;
        changes.set_collection(map, &route.name, Some(&collection));
        Ok(number)
    });
    started.await
}

/// Whether a primary has outgrown its index. After a cancel, only the user starts the next rebuild.
pub(crate) fn is_due(collection: &CollectionRecord, reports: &Reports) -> bool {
    let state = collection.rebuild.as_ref().map(|rebuild| &rebuild.state);
    let is_due =
        |shard: &ShardRecord| reports.of(shard.primary).is_some_and(|it| it.rebuild_is_due);
    !matches!(state, Some(RebuildState::Running | RebuildState::Cancelled))
        && collection.shards.iter().any(is_due)
}

/// The number of the last rebuild, if it failed.
pub(crate) fn failed(collection: &CollectionRecord) -> Option<u64> {
    let rebuild = collection.rebuild.as_ref()?;
    matches!(rebuild.state, RebuildState::Failed(_)).then_some(rebuild.number)
}

pub(crate) async fn cancel(route: Route<'_>) -> Result<bool> {
    let cancelled = route.router.catalog.update(|map, changes| {
        let mut collection = route.collection_in(map)?.clone();
        let running = collection.running_rebuild().is_some();
        if let (true, Some(rebuild)) = (running, &mut collection.rebuild) {
            rebuild.state = RebuildState::Cancelled;
            changes.set_collection(map, &route.name, Some(&collection));
        }
        Ok(running)
    });
    cancelled.await
}

pub(crate) async fn poll(route: Route<'_>) -> Result<Option<RebuildStatus>> {
    let mut maps = route.router.catalog.subscribe();
    let running =
        |map: &ClusterMap| route.collection_in(map).is_ok_and(|it| it.running_rebuild().is_some());
    let _ = timeout(POLL_TIME, async { maps.wait_for(|map| !running(map)).await.is_ok() }).await;
    let map = route.router.catalog.map();
    let collection = route.collection_in(&map)?;
    let building = collection.shards.iter().filter(|it| collection.is_building(it, it.primary()));
    let builders = building.map(|shard| shard.primary().node.as_str()).collect();
    Ok(status(collection, &Reports::now(route.router, &map, builders).await))
}

pub(crate) fn status(collection: &CollectionRecord, reports: &Reports) -> Option<RebuildStatus> {
    let Rebuild { number, state, .. } = collection.rebuild.clone()?;
    let shards = collection.shards.len();
    let mut progress = Progress { phase: "rebuilding".into(), fraction: 0.0 };
    for (index, shard) in collection.shards.iter().enumerate().filter(|it| it.1.build == number) {
        // A replica whose node is away may still have the old index when the rebuild is done.
        let own = shard_progress(shard, reports).filter(|_| state != RebuildState::Done);
        progress.fraction += own.as_ref().map_or(1.0, |own| own.fraction) / shards as f32;
        match own {
            Some(own) if shards == 1 => progress.phase = own.phase,
            Some(own) => progress.phase = format!("shard {index}: {}", own.phase),
            None => {}
        }
    }
    Some(RebuildStatus::new(number, state, progress))
}

/// `None` for a shard that is finished.
fn shard_progress(shard: &ShardRecord, reports: &Reports) -> Option<Progress> {
    /// The share of a replicated shard's time that goes on building rather than on copying.
    const BUILD_SHARE: f32 = 0.9;
    let share = if shard.replicas.len() > 1 { BUILD_SHARE } else { 1.0 };
    if shard.primary().build < shard.build {
        let work = reports.of(shard.primary).and_then(|report| report.work.clone());
        let work = work.unwrap_or(Progress { phase: "waiting".into(), fraction: 0.0 });
        return Some(Progress { fraction: work.fraction * share, ..work });
    }
    let copying = shard.replicas.iter().any(|replica| replica.build < shard.build);
    copying.then(|| Progress { phase: "copying to the replicas".into(), fraction: share })
}
