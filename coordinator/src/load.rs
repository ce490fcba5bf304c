//! Makes a collection: reserve the name, stream to the primaries, build, publish, copy.

use std::time::Duration;

use dvs_cluster::{ClusterMap, CollectionRecord, Liveness, Planner};
use dvs_shared::service::{LoadBatch, LoadId, ShardBatch};
use dvs_shared::transport::flatten;
use dvs_shared::{CollectionConfig, Error, Progress, Result, Source, check_name};
use futures::future::{join_all, try_join_all};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tarpc::context::Context;
use tokio::time::timeout;

use crate::collections;
use crate::reports::Reports;
use crate::routing::{Route, Router};
use crate::write::check_points;

/// The most collections in one cluster.
const MAX_COLLECTIONS: usize = 4096;

/// How long one call waits for the replicas before it reports progress.
const POLL_TIME: Duration = Duration::from_millis(200);

pub(crate) async fn begin(
    router: &Router,
    context: &Context,
    name: String,
    config: CollectionConfig,
    source: Source,
) -> Result<LoadId> {
    check_name(&name)?;
    config.check()?;
    let mut random = StdRng::from_os_rng();
    let reserved = router.catalog.update(|map, changes| {
        check_free(map, &name)?;
        let record = Planner::new(map, &Liveness::default(), &mut random).place(config.clone())?;
        changes.rely_on_aliases(map);
        changes.set_collection(map, &name, Some(&record));
        Ok(record.id)
    });
    let load = LoadId { collection: reserved.await?, name };
    let route = route(router, context, &load).await?;
    let starts = route.shards().map(|shard| {
        route.on_primary(shard, move |to| async move {
            flatten(to.node.begin_load(to.context, to.replica, source).await)
        })
    });
    if let Err(error) = try_join_all(starts).await {
        // If this fails too, the nodes give the load up when nothing more comes.
        let _ = abort(router, &load).await;
        return Err(error);
    }
    Ok(load)
}

fn check_free(map: &ClusterMap, name: &str) -> Result<()> {
    let conflict = |why| Err(Error::conflict(format_args!("{why}")));
    match map.collections.get(name) {
        Some(taken) if taken.loading => {
            conflict(format!("collection {name:?} is being made already"))
        }
        Some(_) => conflict(format!("collection {name:?} already exists")),
        None if map.aliases.contains_key(name) => {
            conflict(format!("an alias {name:?} already exists"))
        }
        None if map.collections.len() >= MAX_COLLECTIONS => Err(Error::invalid(format_args!(
            "the limit of {MAX_COLLECTIONS} collections is reached"
        ))),
        None => map.check_readable(name),
    }
}

async fn route<'a>(router: &'a Router, context: &Context, load: &LoadId) -> Result<Route<'a>> {
    let find = |map: &ClusterMap| {
        let collection = map.collections.get(&load.name).filter(|it| it.id == load.collection)?;
        Some(router.route_to(context, &load.name, collection))
    };
    if let Some(route) = find(&router.catalog.map()) {
        return Ok(route);
    }
    find(&*router.catalog.fresh_for(&load.name).await?).ok_or_else(|| {
        Error::not_found(format_args!("the load of {:?} was given up, or dropped", load.name))
    })
}

pub(crate) async fn push(
    router: &Router,
    context: &Context,
    load: &LoadId,
    batch: LoadBatch,
    number: Option<u64>,
) -> Result<()> {
    let mut route = route(router, context, load).await?;
    route.peers = &router.bulk_peers;
    // A part that was sent twice would be loaded twice, so its one try gets all the time.
    (route.retry_timeout, route.absence_timeout) = (Duration::ZERO, route.retry_timeout);
    let parts: Vec<_> = match batch {
        LoadBatch::KeepAlive => route.shards().map(|shard| (shard, None)).collect(),
        LoadBatch::Points(points) => {
            check_points(&route.config().space, points.iter())?;
            let parts = route.split(points, |point| point.id).into_iter();
            parts.map(|(shard, points)| (shard, Some(ShardBatch::Points(points)))).collect()
        }
        LoadBatch::Shard(shard, batch) => {
            check_shard_batch(route.config(), shard, &batch)?;
            vec![(shard as usize, Some(batch))]
        }
    };
    let route = &route;
    let pushes = parts.into_iter().map(|(shard, batch)| async move {
        let batch = parking_lot::Mutex::new(batch);
        let push = route.on_primary(shard, |to| {
            let batch = batch.lock().take();
            async move { flatten(to.node.push_load(to.context, to.replica, batch, number).await) }
        });
        push.await
    });
    join_all(pushes).await.into_iter().collect()
}

fn check_shard_batch(config: &CollectionConfig, shard: u32, batch: &ShardBatch) -> Result<()> {
    let shards = config.shards;
    match batch {
        _ if shard >= shards => {
            Err(Error::invalid(format_args!("there is no shard {shard} among {shards}")))
        }
        ShardBatch::Piece(_) => Ok(()),
        ShardBatch::Graph(rows) if shards == 1 => {
            check_points(&config.space, rows.iter().map(|it| &it.0))
        }
        _ => Err(Error::invalid("an existing graph can be kept only in a collection of one shard")),
    }
}

pub(crate) async fn finish(
    router: &Router,
    context: &Context,
    load: &LoadId,
) -> Result<Option<Progress>> {
    let route = route(router, context, load).await?;
    if route.collection.loading {
        let builds = route.shards().map(|shard| {
            route.on_primary(shard, |to| async move {
                flatten(to.node.finish_load(to.context, to.replica).await)
            })
        });
        if let Some(progress) = overall(try_join_all(builds).await?) {
            return Ok(Some(progress));
        }
        let published = router.catalog.update(|map, changes| {
            let record = CollectionRecord { loading: false, ..route.collection_in(map)?.clone() };
            changes.set_collection(map, &route.name, Some(&record));
            Ok(())
        });
        published.await?;
    }
    await_replicas(&route).await
}

/// The progress of all the shards' builds, or `None` once all have ended.
fn overall(shards: Vec<Option<Progress>>) -> Option<Progress> {
    let done: f32 = shards.iter().map(|it| it.as_ref().map_or(1.0, |it| it.fraction)).sum();
    let fraction = done / shards.len() as f32;
    let furthest = shards.into_iter().flatten().max_by(|a, b| a.fraction.total_cmp(&b.fraction));
    furthest.map(|progress| Progress { fraction, ..progress })
}

/// Waits a moment for the other replicas to copy. One whose node is down or failing is left to the
/// controller, since the data is safe in the primary; a primary that cannot open is a failure.
async fn await_replicas(route: &Route<'_>) -> Result<Option<Progress>> {
    let mut maps = route.router.catalog.subscribe();
    let map = maps.borrow_and_update().clone();
    let collection = route.collection_in(&map)?;
    let reports = Reports::after(route.router, &map, collection).await;
    let mut copies = Vec::new();
    for shard in &collection.shards {
        if let Some(error) = reports.of(shard.primary).and_then(|report| report.error.clone()) {
            return Err(error);
        }
        if !shard.in_sync().any(|replica| map.nodes.contains_key(&replica.node)) {
            let node = &shard.primary().node;
            return Err(Error::unavailable(format_args!(
                "node {node} went down with the only copy"
            )));
        }
        for replica in shard.replicas.iter().filter(|replica| replica.id != shard.primary) {
            let report = reports.of(replica.id);
            let hopeful =
                map.nodes.contains_key(&replica.node) && report.is_none_or(|it| it.error.is_none());
            copies.push((hopeful && !replica.in_sync).then(|| Progress {
                phase: "copying to the replicas".into(),
                fraction: report.and_then(|it| it.work.as_ref()).map_or(0.0, |it| it.fraction),
            }));
        }
    }
    let progress = overall(copies);
    if progress.is_some() {
        let _ = timeout(POLL_TIME, maps.changed()).await;
    }
    Ok(progress)
}

pub(crate) async fn abort(router: &Router, load: &LoadId) -> Result<()> {
    collections::remove(router, &load.name, Some(load.collection)).await.map(drop)
}
