//! An operator's ways out: rewriting the metadata store from the nodes, promoting a copy that is
//! out of sync, and discarding copies that the map does not list.

use std::sync::Arc;
use std::time::Duration;

use dvs_cluster::{
    Checkpoint, ClusterMap, Descriptor, Inventory, Recovery, ReplicaRecord, ShardRecord,
};
use dvs_shared::service::ReplicaId;
use dvs_shared::transport::{flatten, within};
use dvs_shared::{Epoch, Error, RebuildState, Result, Version};
use futures::future::try_join_all;
use tokio::time::sleep;

use crate::reports::Reports;
use crate::routing::{Route, Router};

const INVENTORY_TIME: Duration = Duration::from_secs(30);

/// A node that is running has registered with a new store after this long.
const REGISTRATION_TIME: Duration = Duration::from_secs(3);

/// Each is one or two operations of a transaction, and etcd takes 128.
const MAX_DISCARDS: usize = 30;

/// Answers what was done, or with `dry_run` what would be.
pub(crate) async fn recover(router: &Router, dry_run: bool) -> Result<Vec<String>> {
    let (mut map, mut recovery) = plan(router).await?;
    if recovery.lacks_a_node {
        sleep(REGISTRATION_TIME).await;
        (map, recovery) = plan(router).await?;
    }
    if !dry_run {
        recovery.notes.iter().for_each(|step| tracing::warn!(step, "recovering the cluster"));
        recovery.apply(&router.catalog, &map).await?;
        Reports::once_followed(router, &router.catalog.map()).await;
    }
    Ok(recovery.notes)
}

async fn plan(router: &Router) -> Result<(Arc<ClusterMap>, Recovery)> {
    let map = router.catalog.fresh().await?;
    if map.nodes.is_empty() {
        return Err(Error::unavailable("no node is registered: start the nodes first"));
    }
    let inventories = map.nodes.keys().map(|node| async {
        inventory(router, &map, node)
            .await
            .map_err(|error| error.at(format_args!("node {}", &**node)))
    });
    let recovery = Recovery::plan(&map, &try_join_all(inventories).await?)?;
    Ok((map, recovery))
}

async fn inventory(router: &Router, map: &ClusterMap, node: &str) -> Result<Inventory> {
    let client = router.bulk_peers.client(map, node)?;
    let held = flatten(client.inventory(within(INVENTORY_TIME)).await)?;
    Ok(Inventory {
        node: node.into(),
        checkpoint: Checkpoint::decode(&held.checkpoint)?,
        replicas: held
            .descriptors
            .iter()
            .map(|it| Descriptor::decode(it))
            .collect::<Result<_>>()?,
    })
}

/// Makes the longest log that answers the shard's only replica. Answers its node. The others are
/// kept on their nodes, as they may hold writes that it lacks.
pub(crate) async fn promote(route: Route<'_>, number: u32) -> Result<String> {
    let (router, index) = (route.router, number as usize);
    let map = router.catalog.fresh().await?;
    map.require(Version::V2, "promoting a copy that is out of sync")?;
    map.check_recovered()?;
    let collection = route.collection_in(&map)?;
    let Some(shard) = collection.shards.get(index) else {
        let shards = collection.shards.len();
        return Err(Error::invalid(format_args!("there is no shard {number} among {shards}")));
    };
    let best = best_copy(&map, shard, &Reports::after(router, &map, collection).await)
        .map_err(|error| error.at(format_args!("shard {number} of {:?}", route.name)))?;
    let promoted = router.catalog.update(|map, changes| {
        let mut collection = route.collection_in(map)?.clone();
        let now = &mut collection.shards[index];
        if now != shard {
            return Err(Error::conflict("the shard has just changed: look at its status again"));
        }
        for other in now.replicas.iter().filter(|other| other.id != best.id) {
            changes.keep_replica(map, other.id);
        }
        now.replicas = vec![ReplicaRecord::sole_copy(best)];
        (now.primary, now.epoch) = (best.id, Epoch(now.epoch.0 + 1));
        // The replicas that were in sync may still hold read leases.
        now.evictions += 1;
        // The new shards may hold writes that this copy lacks.
        for reshard in collection.reshard.iter_mut().filter(|it| it.state == RebuildState::Running)
        {
            let cause = format_args!("shard {number} has gone on from an older copy");
            reshard.end(RebuildState::Failed(Error::conflict(cause)));
        }
        changes.set_collection(map, &route.name, Some(&collection));
        Ok(collection)
    });
    let collection = promoted.await?;
    tracing::warn!(
        collection = route.name,
        shard = number,
        node = best.node,
        "promoted a copy that was out of sync"
    );
    Reports::after(router, &router.catalog.map(), &collection).await;
    Ok(best.node.clone())
}

fn best_copy<'a>(
    map: &ClusterMap,
    shard: &'a ShardRecord,
    reports: &Reports,
) -> Result<&'a ReplicaRecord> {
    let last = |replica: &ReplicaRecord| Some(reports.of(replica.id)?.log?.last);
    let has_failed = |replica: &ReplicaRecord| {
        let report = reports.of(replica.id);
        replica.lacks_writes() || report.is_some_and(|it| it.log.is_none() && it.error.is_some())
    };
    if let Some(fit) =
        shard.in_sync().find(|it| map.nodes.contains_key(&it.node) && !has_failed(it))
    {
        return Err(Error::conflict(format_args!(
            "its copy on {} is in sync and that node is up, so no write need be given up",
            fit.node
        )));
    }
    let open = shard.replicas.iter().filter(|replica| last(replica).is_some());
    open.max_by_key(|replica| (last(replica), replica.fault.is_none())).ok_or_else(|| {
        Error::unavailable(
            "no node that is up has a copy that opens: start one, or restore a backup",
        )
    })
}

/// Lets the nodes remove copies that the map does not list.
pub(crate) async fn discard(router: &Router, copies: &[String]) -> Result<()> {
    if copies.len() > MAX_DISCARDS {
        return Err(Error::invalid(format_args!("at most {MAX_DISCARDS} copies can go at once")));
    }
    let mut ids: Vec<ReplicaId> = copies.iter().map(|id| id.parse()).collect::<Result<_>>()?;
    ids.sort_unstable();
    ids.dedup();
    let map = router.catalog.fresh().await?;
    map.check_recovered()?;
    let reports = Reports::of_all(router, &map).await;
    let discarded = router.catalog.update(|map, changes| {
        for &id in &ids {
            if let Some(listed) = Descriptor::find(map, id) {
                return Err(Error::conflict(format_args!(
                    "{id} is a replica of {:?}, and in use",
                    listed.collection
                )));
            }
            let mut orphans = reports.nodes.values().flat_map(|health| &health.orphans);
            if !map.kept.contains(&id) && orphans.all(|orphan| orphan.id != id.to_string()) {
                return Err(Error::not_found(format_args!("no node that is up has a copy {id}")));
            }
        }
        changes.discard_replicas(map, &ids);
        Ok(())
    });
    discarded.await
}
