//! A node's background loops: follow the map, write the replicas' proposals to it, and scrub.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use dvs_cluster::{Changes, ClusterMap};
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use crate::host::Host;
use crate::replica::Replica;
use crate::replication::HEARTBEAT_INTERVAL;

pub(crate) async fn follow_map(host: Arc<Host>) {
    let mut maps = host.site.catalog.subscribe();
    loop {
        host.reconcile();
        if maps.changed().await.is_err() {
            return;
        }
    }
}

/// All that a node asks of the store goes through this one loop, so its replicas do not race each
/// other for their collection's record. Nothing is remembered between rounds: what is still wanted
/// after a failure is simply proposed again.
pub(crate) async fn tend_records(host: Arc<Host>) {
    let (mut maps, mut news) = (host.site.catalog.subscribe(), host.site.news.subscribe());
    loop {
        let proposals = host.with_newest_map(|map| propose(&host, map)).unwrap_or_default();
        let commits =
            join_all(proposals.into_iter().map(|changes| host.site.catalog.commit(changes)));
        let (outcomes, ()) = tokio::join!(commits, confirm_leases(&host));
        if let Some(error) = outcomes.into_iter().find_map(Result::err) {
            tracing::warn!(%error, "cannot change the cluster's map");
            sleep(HEARTBEAT_INTERVAL).await;
        }
        let woken = async {
            tokio::select! { _ = maps.changed() => {}, _ = news.changed() => {} }
        };
        let _ = timeout(HEARTBEAT_INTERVAL, woken).await;
    }
}

fn by_collection(replicas: Vec<Arc<Replica>>) -> BTreeMap<String, Vec<Arc<Replica>>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for replica in replicas {
        groups.entry(replica.collection.clone()).or_default().push(replica);
    }
    groups
}

fn propose(host: &Host, map: &ClusterMap) -> Vec<Changes> {
    let mut proposals = Vec::new();
    for (name, replicas) in by_collection(host.replicas()) {
        let (old, mut changes) = (&map.collections[&name].record, Changes::default());
        let mut new = old.clone();
        replicas.iter().for_each(|replica| replica.propose(map, &mut new));
        if replicas.iter().any(|replica| replica.is_abandoned()) {
            tracing::warn!(collection = name, "giving up a load whose client has gone silent");
            changes.set_collection(map, &name, None);
        } else if new != *old {
            changes.set_collection(map, &name, Some(&new));
        } else {
            continue;
        }
        proposals.push(changes);
    }
    proposals
}

/// Renews from the store the read leases that the other replicas have stopped renewing. This is
/// what keeps searches going between the death of a primary and the promotion of the next.
async fn confirm_leases(host: &Arc<Host>) {
    let mut replicas = host.replicas();
    replicas.retain(|replica| replica.lease_runs_short());
    let confirm = |(name, replicas): (String, Vec<Arc<Replica>>)| async move {
        let asked_at = Instant::now();
        if host.site.catalog.fresh_for(&name).await.is_ok() {
            host.with_newest_map(|_| replicas.iter().for_each(|replica| replica.confirm(asked_at)));
        }
    };
    join_all(by_collection(replicas).into_iter().map(confirm)).await;
}

/// Checks one replica at a time, spread evenly over the interval.
pub(crate) async fn scrub(host: Arc<Host>) {
    let Some(interval) = host.site.settings.scrub_interval else { return };
    loop {
        let ids: Vec<_> = host.replicas().iter().map(|replica| replica.id).collect();
        if ids.is_empty() {
            sleep(interval).await;
        }
        for &id in &ids {
            sleep(interval / ids.len() as u32).await;
            if let Ok(replica) = host.replica(id) {
                // Damage is acted on where it is found, and anything else is for the next round.
                let _ = replica.verify().await;
            }
        }
    }
}
