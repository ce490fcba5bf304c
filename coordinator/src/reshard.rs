//! Starts, follows and cancels a change in the number of shards. The controller and the nodes do
//! the work.

use std::num::NonZeroU64;
use std::time::Duration;

use dvs_cluster::{ClusterMap, CollectionRecord, Planner, Reshard, Target, TargetStage};
use dvs_shared::{Error, MAX_SHARDS, Progress, RebuildState, ReshardStatus, Result};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::time::timeout;

use crate::reports::Reports;
use crate::routing::Route;
use crate::status::shard_status;

/// How long one call waits for the end before it reports progress.
const POLL_TIME: Duration = Duration::from_millis(200);

/// The share of a new shard's time that goes on building rather than on copying and catching up.
const BUILD_SHARE: f32 = 0.9;

pub(crate) async fn start(route: Route<'_>, shards: u32) -> Result<Option<u64>> {
    let router = route.router;
    let liveness = Reports::of_all(router, &router.catalog.map()).await.into_liveness();
    let mut random = StdRng::from_os_rng();
    let started = router.catalog.update(|map, changes| {
        let old = route.collection_in(map)?;
        match old.running_reshard() {
            Some(running) if running.shards == shards => return Ok(Some(running.number)),
            Some(running) => {
                return Err(Error::conflict(format_args!(
                    "{:?} is being resharded to {} shards: wait, or stop that with `dvs reshard \
                     --cancel`",
                    route.name, running.shards
                )));
            }
            None if old.config.shards == shards => return Ok(None),
            None => {}
        }
        let new = Planner::new(map, &liveness, &mut random).start_reshard(old, shards)?;
        changes.set_collection(map, &route.name, Some(&new));
        Ok(new.reshard.map(|reshard| reshard.number))
    });
    started.await
}

pub(crate) async fn cancel(route: Route<'_>) -> Result<bool> {
    let cancelled = route.router.catalog.update(|map, changes| {
        let mut collection = route.collection_in(map)?.clone();
        let running = collection.running_reshard().is_some();
        if let (true, Some(reshard)) = (running, &mut collection.reshard) {
            reshard.end(RebuildState::Cancelled);
            changes.set_collection(map, &route.name, Some(&collection));
        }
        Ok(running)
    });
    cancelled.await
}

pub(crate) async fn poll(route: Route<'_>) -> Result<Option<ReshardStatus>> {
    let mut maps = route.router.catalog.subscribe();
    let running =
        |map: &ClusterMap| route.collection_in(map).is_ok_and(|it| it.running_reshard().is_some());
    let _ = timeout(POLL_TIME, async { maps.wait_for(|map| !running(map)).await.is_ok() }).await;
    let map = route.router.catalog.map();
    let collection = route.collection_in(&map)?;
    let replicas = collection.targets().iter().flat_map(|target| &target.shard.replicas);
    let nodes = replicas.map(|replica| replica.node.as_str()).collect();
    Ok(status(&map, collection, &Reports::now(route.router, &map, nodes).await))
}

/// The number of shards that a collection should have, if one of its own has more than `limit`
/// points. After a cancel, only the user starts the next resharding.
pub(crate) fn split_due(
    collection: &CollectionRecord,
    reports: &Reports,
    limit: NonZeroU64,
) -> Option<u32> {
    let state = collection.reshard.as_ref().map(|reshard| &reshard.state);
    if matches!(state, Some(RebuildState::Running | RebuildState::Cancelled)) {
        return None;
    }
    let infos = collection.shards.iter().filter_map(|it| reports.of(it.primary)?.info.as_ref());
    shards_within(infos.map(|info| info.points).max()?, collection.config.shards, limit)
}

/// Each doubling reads an old shard once more, but gives a new shard a single source.
fn shards_within(fullest_points: u64, shards: u32, limit: NonZeroU64) -> Option<u32> {
    let parts = fullest_points.div_ceil(limit.get()).min(MAX_SHARDS.into()).next_power_of_two();
    Some((shards * parts as u32).min(MAX_SHARDS)).filter(|wanted| *wanted > shards)
}

/// The number of the last resharding, if it failed.
pub(crate) fn failed(collection: &CollectionRecord) -> Option<u64> {
    let reshard = collection.reshard.as_ref()?;
    matches!(reshard.state, RebuildState::Failed(_)).then_some(reshard.number)
}

pub(crate) fn status(
    map: &ClusterMap,
    collection: &CollectionRecord,
    reports: &Reports,
) -> Option<ReshardStatus> {
    let Reshard { number, shards, state, targets, .. } = collection.reshard.as_ref()?;
    let each: Vec<_> = targets.iter().map(|target| target_progress(map, target, reports)).collect();
    let fraction = match state {
        RebuildState::Done => 1.0,
        _ => {
            each.iter().map(|it| it.as_ref().map_or(1.0, |it| it.fraction)).sum::<f32>()
                / *shards as f32
        }
    };
    // Most of them wait for their turn, and the one that is furthest tells most.
    let busy = each.iter().enumerate().filter_map(|(index, it)| Some((index, it.as_ref()?)));
    let phase = match busy.max_by(|a, b| a.1.fraction.total_cmp(&b.1.fraction).then(b.0.cmp(&a.0)))
    {
        Some((index, own)) => format!("new shard {index}: {}", own.phase),
        None if targets.is_empty() => "resharding".into(),
        None => "taking over".into(),
    };
    let mut status =
        ReshardStatus::new(*number, *shards, state.clone(), Progress { phase, fraction });
    status.targets =
        targets.iter().map(|target| shard_status(map, &target.shard, reports)).collect();
    Some(status)
}

/// `None` for a target that is ready.
fn target_progress(map: &ClusterMap, target: &Target, reports: &Reports) -> Option<Progress> {
    let (primary, replicas) = (target.shard.primary(), &target.shard.replicas);
    let done = if target.is_built() { BUILD_SHARE } else { 0.0 };
    let work = reports.of(primary.id).and_then(|report| report.work.clone());
    let (phase, fraction) = match (target.stage, work) {
        _ if !map.nodes.contains_key(&primary.node) => {
            (format!("waiting for node {}", primary.node), done)
        }
        (TargetStage::Building, Some(work)) => (work.phase, work.fraction * BUILD_SHARE),
        (TargetStage::Building | TargetStage::Lost, _) => ("waiting".into(), done),
        (TargetStage::CatchingUp, _) => ("catching up".into(), done),
        _ if replicas.iter().any(|it| !it.in_sync) => ("copying to the replicas".into(), done),
        _ => return None,
    };
    Some(Progress { phase, fraction })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shards_are_doubled_until_they_are_within_the_limit() {
        let split = |points, shards| shards_within(points, shards, NonZeroU64::new(100).unwrap());
        assert_eq!([0, 100].map(|points| split(points, 3)), [None, None]);
        assert_eq!([101, 200, 201].map(|points| split(points, 3)), [Some(6), Some(6), Some(12)]);
        assert_eq!(
            [600, MAX_SHARDS].map(|shards| split(u64::MAX, shards)),
            [Some(MAX_SHARDS), None]
        );
    }
}
