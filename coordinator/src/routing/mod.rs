//! Finds the replica for a call, and keeps trying while the shard changes hands.

mod gauge;
mod hedge;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_cluster::{
    Catalog, ClusterMap, CollectionRecord, NodeClient, Peers, ReplicaRecord, ShardRecord, Versioned,
};
use dvs_shared::service::{Refusal, ReplicaId, Reply};
use dvs_shared::transport::until;
use dvs_shared::{CollectionConfig, Error, Result, check_name};
use gauge::Gauges;
use tarpc::context::Context;
use tokio::time::{sleep, timeout};

/// How long a call waits for a shard to get a replica that can answer. A failover takes under half.
const FAILOVER_PATIENCE: Duration = Duration::from_secs(20);

/// How long a call waits for a node that has no lease. It may be cut off from the store alone.
const ABSENT_PATIENCE: Duration = Duration::from_secs(3);

/// How often a call that has no answer yet checks that it still waits for the right replica.
const RECHECK_INTERVAL: Duration = Duration::from_millis(200);

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// What every call needs to reach the nodes.
pub(crate) struct Router {
    pub catalog: Catalog,
    pub peers: Peers,
    gauges: Gauges,
}

impl Router {
    pub fn new(catalog: Catalog, peers: Peers) -> Self {
        Self { catalog, peers, gauges: Gauges::default() }
    }

    /// The route to a collection that clients can see, by name or alias.
    pub async fn route(&self, context: &Context, name: &str) -> Result<Route<'_>> {
        let mut map = self.catalog.map();
        if map.resolve(name).is_err() {
            // It may just have been made through another coordinator.
            check_name(name)?;
            map = self.catalog.fresh_for(name).await?;
        }
        let (name, collection) = map.resolve(name)?;
        Ok(self.route_to(context, name, collection))
    }

    pub fn route_to(
        &self,
        context: &Context,
        name: &str,
        collection: &Arc<Versioned<CollectionRecord>>,
    ) -> Route<'_> {
        // Ending a little early lets the caller hear which shard was at fault.
        let left = context.deadline.saturating_duration_since(Instant::now());
        Route {
            router: self,
            name: name.into(),
            collection: collection.clone(),
            deadline: context.deadline - (left / 16).min(Duration::from_secs(1)),
            patience: FAILOVER_PATIENCE,
            absent_patience: ABSENT_PATIENCE,
            hedged: true,
        }
    }

    /// A fresh map if the store answers soon, and otherwise the last one seen.
    pub async fn latest_map(&self) -> Arc<ClusterMap> {
        let _ = timeout(Duration::from_secs(1), self.catalog.fresh()).await;
        self.catalog.map()
    }
}

/// One client call's way to one collection. It sticks to that collection even if its alias moves,
/// or its name is given to another.
#[derive(Clone)]
pub(crate) struct Route<'a> {
    pub router: &'a Router,
    pub name: String,
    /// As it was when the call began.
    pub collection: Arc<Versioned<CollectionRecord>>,
    pub deadline: Instant,
    /// How long to go on trying after the first refusal.
    pub patience: Duration,
    /// How long to wait for the answer of a node that has no lease.
    pub absent_patience: Duration,
    /// Whether a slow read is also sent to another replica.
    pub hedged: bool,
}

/// One try of a call: whom to ask, and until when.
pub(crate) struct Attempt {
    pub node: NodeClient,
    pub context: Context,
    pub replica: ReplicaId,
}

impl Route<'_> {
    pub fn config(&self) -> &CollectionConfig {
        &self.collection.config
    }

    pub fn shards(&self) -> std::ops::Range<usize> {
        0..self.collection.shards.len()
    }

    /// The collection in a newer map.
    pub fn collection_in<'m>(&self, map: &'m ClusterMap) -> Result<&'m CollectionRecord> {
        match map.collections.get(&self.name).filter(|now| now.id == self.collection.id) {
            Some(collection) => Ok(collection),
            None => Err(Error::not_found(format_args!("collection {:?} was dropped", self.name))),
        }
    }

    /// Splits items among the shards that own them, in order, leaving out the shards with none.
    pub fn split<T>(
        &self,
        items: Vec<T>,
        id: impl Fn(&T) -> dvs_shared::PointId,
    ) -> Vec<(usize, Vec<T>)> {
        let mut parts: Vec<_> = self.shards().map(|shard| (shard, Vec::new())).collect();
        match &mut parts[..] {
            [(_, all)] => *all = items,
            _ => items.into_iter().for_each(|item| {
                parts[self.config().shard_of(id(&item)) as usize].1.push(item);
            }),
        }
        parts.retain(|(_, part)| !part.is_empty());
        parts
    }

    /// Calls a shard's primary, whichever replica that is by now.
    pub async fn on_primary<T, F>(&self, shard: usize, call: impl Fn(Attempt) -> F) -> Result<T>
    where
        F: Future<Output = Reply<T>>,
    {
        let answer = self.on_chosen(shard, |record| Some(record.primary()), call).await?;
        Ok(answer.expect("a shard always has a primary"))
    }

    /// Calls one replica. Answers `None` if that leaves the in-sync set first.
    pub async fn on_replica<T, F>(
        &self,
        shard: usize,
        replica: ReplicaId,
        call: impl Fn(Attempt) -> F,
    ) -> Result<Option<T>>
    where
        F: Future<Output = Reply<T>>,
    {
        self.on_chosen(shard, |record| record.in_sync().find(|it| it.id == replica), call).await
    }

    async fn on_chosen<T, F>(
        &self,
        shard: usize,
        choose: impl Fn(&ShardRecord) -> Option<&ReplicaRecord>,
        call: impl Fn(Attempt) -> F,
    ) -> Result<Option<T>>
    where
        F: Future<Output = Reply<T>>,
    {
        let mut retries = Retries::default();
        loop {
            let map = self.router.catalog.map();
            let Some(replica) = choose(&self.collection_in(&map)?.shards[shard]) else {
                return Ok(None);
            };
            let still_chosen =
                |now: &ShardRecord| choose(now).is_some_and(|it| it.id == replica.id);
            match self.attempt(&map, shard, replica, still_chosen, &call).await {
                Ok(answer) => return Ok(Some(answer)),
                Err(Refusal::Failed(error)) => return Err(self.locate(shard, error)),
                Err(Refusal::Misdirected(error)) => retries.pause(self, shard, error).await?,
            }
        }
    }

    /// One call, given up when the map shows that its answer is no longer worth waiting for. A
    /// frozen node would otherwise hold it until the deadline.
    async fn attempt<T, F>(
        &self,
        map: &ClusterMap,
        shard: usize,
        replica: &ReplicaRecord,
        still_wanted: impl Fn(&ShardRecord) -> bool,
        call: &impl Fn(Attempt) -> F,
    ) -> Reply<T>
    where
        F: Future<Output = Reply<T>>,
    {
        let node = self.router.peers.client(map, &replica.node)?;
        let pointless = async {
            let mut absent_for = Duration::ZERO;
            while absent_for < self.absent_patience {
                sleep(RECHECK_INTERVAL).await;
                let map = self.router.catalog.map();
                if !self.collection_in(&map).is_ok_and(|now| still_wanted(&now.shards[shard])) {
                    break;
                }
                let alive = map.nodes.contains_key(&replica.node);
                absent_for = if alive { Duration::ZERO } else { absent_for + RECHECK_INTERVAL };
            }
        };
        tokio::select! {
            biased;
            reply = call(Attempt { node, context: until(self.deadline), replica: replica.id }) => reply,
            () = pointless => {
                Err(Refusal::misdirected(format_args!("node {} does not answer", replica.node)))
            }
        }
    }

    /// Says which shard failed, where there are several and the fault is not the caller's.
    fn locate(&self, shard: usize, error: Error) -> Error {
        use dvs_shared::ErrorKind::{Invalid, NotFound};
        if self.shards().len() == 1 || matches!(error.kind(), Invalid | NotFound) {
            return error;
        }
        error.at(format_args!("shard {shard}"))
    }

    fn unserved(&self, shard: usize, cause: Error) -> Error {
        cause.at(format_args!("shard {shard} of {:?} has no replica that can answer", self.name))
    }
}

/// The pauses between the tries of one call.
#[derive(Default)]
struct Retries {
    first_refusal: Option<Instant>,
    pause: Duration,
}

impl Retries {
    /// Waits before the next try, or gives up with `cause`.
    async fn pause(&mut self, route: &Route<'_>, shard: usize, cause: Error) -> Result<()> {
        let now = Instant::now();
        self.pause = (self.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        let end = route.deadline.min(*self.first_refusal.get_or_insert(now) + route.patience);
        if now + self.pause >= end {
            return Err(route.unserved(shard, cause));
        }
        let _ = timeout(self.pause, route.router.catalog.subscribe().changed()).await;
        Ok(())
    }
}
