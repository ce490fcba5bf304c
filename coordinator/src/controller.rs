//! The loop that the elected coordinator runs: look at the map, and commit the planner's steps.
//!
//! All its progress is in the store. A successor loses only the time for which it has seen nodes
//! missing, and so errs towards waiting.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use dvs_cluster::{Catalog, Changes, ClusterMap, Liveness, Planner, Term};
use futures::{StreamExt, stream};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::sync::watch;
use tokio::time::sleep;

/// How long a node may be gone before its replicas are made again elsewhere.
pub const DEFAULT_GRACE: Duration = Duration::from_secs(30);

/// After the store was away all leases may have ended. Nodes get this long to register again.
const REGISTRATION_TIME: Duration = Duration::from_secs(3);

const TICK: Duration = Duration::from_millis(250);

const MAX_COMMITS_IN_FLIGHT: usize = 16;

pub(crate) struct Controller {
    catalog: Catalog,
    grace: Duration,
    absent_since: HashMap<String, Instant>,
    random: StdRng,
}

impl Controller {
    pub fn new(catalog: Catalog, grace: Duration) -> Self {
        Self { catalog, grace, absent_since: HashMap::new(), random: StdRng::from_os_rng() }
    }

    pub async fn run(mut self, mut terms: watch::Receiver<Option<Term>>) {
        let (mut maps, mut last) = (self.catalog.subscribe(), self.catalog.map());
        loop {
            let (map, term) = (maps.borrow_and_update().clone(), *terms.borrow_and_update());
            // A map that lacks records would make it give up replicas that are in use.
            match term.filter(|_| map.check_recovered().is_ok()) {
                Some(term) => {
                    log_changes(&last, &map);
                    self.act(&map, &term).await;
                }
                None => self.absent_since.clear(),
            }
            last = map;
            tokio::select! {
                Ok(()) = maps.changed() => {}
                Ok(()) = terms.changed() => {}
                () = sleep(TICK) => {}
            }
        }
    }

    async fn act(&mut self, map: &ClusterMap, term: &Term) {
        let liveness = self.observe(map, term, Instant::now());
        let mut planner = Planner::new(map, &liveness, &mut self.random);
        let mut steps = Vec::new();
        for (name, collection) in &map.collections {
            let next = planner.step(collection);
            if next.is_some() || planner.is_abandoned(collection) {
                let mut changes = Changes::default();
                changes.rely_on_election(term);
                changes.set_collection(map, name, next.as_ref());
                steps.push(self.catalog.commit(changes));
            }
        }
        let outcomes: Vec<_> =
            stream::iter(steps).buffer_unordered(MAX_COMMITS_IN_FLIGHT).collect().await;
        if let Some(error) = outcomes.into_iter().find_map(Result::err) {
            tracing::warn!(%error, "the controller cannot change the map");
            sleep(TICK).await;
        }
    }

    fn observe(&mut self, map: &ClusterMap, term: &Term, now: Instant) -> Liveness {
        let trusts_absence = now >= term.steady_since + REGISTRATION_TIME;
        let shards = map.collections.values().flat_map(|collection| &collection.shards);
        let holders = shards.flat_map(|shard| &shard.replicas).map(|replica| &replica.node);
        let absent: BTreeSet<_> =
            holders.filter(|node| trusts_absence && !map.nodes.contains_key(*node)).collect();
        self.absent_since.retain(|node, _| absent.contains(node));
        for node in absent {
            self.absent_since.entry(node.clone()).or_insert_with(|| {
                tracing::warn!(node, grace = ?self.grace, "a node with replicas is gone");
                now
            });
        }
        let lost = self.absent_since.iter().filter(|(_, since)| now - **since >= self.grace);
        let lost = lost.map(|(node, _)| node.clone()).collect();
        Liveness { trusts_absence, lost, ..Liveness::default() }
    }
}

/// Gives the cluster one log of who has held each shard, whoever made the change.
fn log_changes(old: &ClusterMap, new: &ClusterMap) {
    for (collection, new) in &new.collections {
        let Some(old) = old.collections.get(collection).filter(|old| old.revision < new.revision)
        else {
            continue;
        };
        for (shard, (old, new)) in old.shards.iter().zip(&new.shards).enumerate() {
            if old.epoch != new.epoch || old.replicas != new.replicas {
                let nodes = |in_sync| {
                    let replicas = new.replicas.iter().filter(|it| it.in_sync == in_sync);
                    replicas.map(|it| &it.node).collect::<Vec<_>>()
                };
                let (epoch, primary) = (new.epoch.0, &new.primary().node);
                let (in_sync, behind) = (nodes(true), nodes(false));
                tracing::info!(
                    collection,
                    shard,
                    epoch,
                    primary,
                    ?in_sync,
                    ?behind,
                    "a shard has changed"
                );
            }
        }
    }
}
