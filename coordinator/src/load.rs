//! Makes a collection: reserve the name, stream to the primaries, build, publish, copy.

use std::time::Duration;

use dvs_cluster::{ClusterMap, CollectionRecord, Planner};
use dvs_shared::service::{LoadBatch, LoadId, Refusal, Reply, ShardBatch};
use dvs_shared::transport::flatten;
use dvs_shared::{CollectionConfig, Error, ErrorKind, Point, Progress, Result, Source, check_name};
use futures::future::{join_all, try_join_all};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tarpc::context::Context;
use tokio::time::timeout;

use crate::reports::Reports;
use crate::routing::{Route, Router};
use crate::write::{pack_points, pack_records};

/// The most collections in one cluster.
const MAX_COLLECTIONS: usize = 4096;

/// How long one call waits for the replicas before it reports progress.
const POLL_TIME: Duration = Duration::from_millis(200);

pub(crate) async fn begin(
    router: &Router,
    context: &Context,
    name: String,
    mut config: CollectionConfig,
    source: Source,
) -> Result<LoadId> {
    // The settings may be those of a collection that was resharded.
    config.layout = 0;
    check_name(&name)?;
    config.check()?;
    let liveness = Reports::of_all(router, &router.catalog.map()).await.into_liveness();
    let mut random = StdRng::from_os_rng();
    let reserved = router.catalog.update(|map, changes| {
        check_free(map, &name)?;
        map.require(config.version(), "a collection with these vectors or indexes")?;
        crate::api::check_version(map, &config)?;
        let record = Planner::new(map, &liveness, &mut random).place(config.clone())?;
        map.check_fits(&record)?;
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
    // Only the client knows whether a part may be sent twice, so one try gets all the time here.
    (route.retry_timeout, route.absence_timeout) = (Duration::ZERO, route.retry_timeout);
    let split = |points| {
        let parts = route.split(points, |point: &Point| point.id).into_iter();
        parts.map(|(shard, points)| (shard, Some(ShardBatch::Points(points)))).collect()
    };
    let parts: Vec<_> = match batch {
        LoadBatch::KeepAlive => route.shards().map(|shard| (shard, None)).collect(),
        LoadBatch::Points(points) => split(pack_points(&route, points)?),
        LoadBatch::Records(records) => split(pack_records(&route, records)?),
        LoadBatch::Shard(shard, batch) => {
            vec![(shard as usize, Some(checked_shard_batch(&route, shard, batch)?))]
        }
    };
    let route = &route;
    let pushes = parts.into_iter().map(|(shard, batch)| async move {
        let batch = parking_lot::Mutex::new(batch);
        let push = route.on_primary(shard, |to| {
            let batch = batch.lock().take();
            async move {
                split_loss(flatten(to.node.push_load(to.context, to.replica, batch, number).await))
            }
        });
        push.await
    });
    settle(router, load, join_all(pushes).await).await.map(drop)
}

/// Sets apart a node's own answer that it is unavailable. Unlike silence, that does not pass: the
/// node has lost the load, or its disk has failed under it.
fn split_loss<T>(reply: Reply<T>) -> Reply<Result<T>> {
    match reply {
        Err(Refusal::Failed(error)) if error.kind() == ErrorKind::Unavailable => Ok(Err(error)),
        other => other.map(Ok),
    }
}

/// The answers of all shards. If one has lost the load, it is removed, which ends the client's
/// retries.
async fn settle<T>(
    router: &Router,
    load: &LoadId,
    outcomes: Vec<Result<Result<T>>>,
) -> Result<Vec<T>> {
    if let Some(loss) = outcomes.iter().flatten().find_map(|it| it.as_ref().err()).cloned() {
        let _ = abort(router, load).await;
        return Err(loss);
    }
    outcomes.into_iter().map(|outcome| outcome?).collect()
}

fn checked_shard_batch(route: &Route<'_>, shard: u32, batch: ShardBatch) -> Result<ShardBatch> {
    let shards = route.config().shards;
    match batch {
        _ if shard >= shards => {
            Err(Error::invalid(format_args!("there is no shard {shard} among {shards}")))
        }
        ShardBatch::Piece(_) => Ok(batch),
        ShardBatch::Graph(rows) if shards == 1 => {
            let (points, edges): (_, Vec<_>) = rows.into_iter().unzip();
            Ok(ShardBatch::Graph(pack_points(route, points)?.into_iter().zip(edges).collect()))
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
                split_loss(flatten(to.node.finish_load(to.context, to.replica).await))
            })
        });
        if let Some(progress) = overall(settle(router, load, join_all(builds).await).await?) {
            return Ok(Some(progress));
        }
        publish(&route).await?;
    }
    await_replicas(&route).await
}

async fn publish(route: &Route<'_>) -> Result<()> {
    let published = route.router.catalog.update(|map, changes| {
        let old = route.collection_in(map)?;
        if old.loading {
            let new = CollectionRecord { loading: false, ..old.clone() };
            changes.set_collection(map, &route.name, Some(&new));
        }
        Ok(())
    });
    let Err(error) = published.await else { return Ok(()) };
    // The build is worth keeping while an operator makes room in etcd, so the client is to retry.
    let is_etcd_full = error.kind() == ErrorKind::OutOfSpace
        && route.router.catalog.alarms().await != Ok(Vec::new());
    Err(if is_etcd_full { Error::unavailable(error) } else { error })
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
/// While the only copy is on a node that is down, the client is to retry.
async fn await_replicas(route: &Route<'_>) -> Result<Option<Progress>> {
    let mut maps = route.router.catalog.subscribe();
    let map = maps.borrow_and_update().clone();
    let collection = route.collection_in(&map)?;
    let reports = Reports::after(route.router, &map, collection).await;
    let mut copies = Vec::new();
    for shard in &collection.shards {
        if let Some(error) = reports.of(shard.primary).and_then(|report| report.error.clone()) {
            return Err(match error.kind() {
                ErrorKind::Unavailable | ErrorKind::Overloaded => Error::conflict(error),
                _ => error,
            });
        }
        if !shard.in_sync().any(|replica| map.nodes.contains_key(&replica.node)) {
            let node = &shard.primary().node;
            return Err(Error::unavailable(format_args!(
                "node {node} is down, and has the only copy"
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

/// Removes a collection that is still loading. One that is published may have taken writes.
pub(crate) async fn abort(router: &Router, load: &LoadId) -> Result<()> {
    let name = &load.name;
    let removed = router.catalog.update(|map, changes| {
        let found = map.collections.get(name).filter(|it| it.id == load.collection);
        match found {
            Some(collection) if collection.loading => changes.set_collection(map, name, None),
            Some(collection) => {
                let is_copying = collection.replicas().any(|replica| !replica.in_sync);
                let rest = if is_copying { "; its replicas are still being copied" } else { "" };
                return Err(Error::conflict(format_args!(
                    "collection {name:?} exists with all its points, and stays{rest}"
                )));
            }
            None => {}
        }
        Ok(found.cloned())
    });
    if let Some(collection) = removed.await? {
        Reports::after(router, &router.catalog.map(), &collection).await;
    }
    Ok(())
}
