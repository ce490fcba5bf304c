//! Finds the replica for a call, and keeps trying while the shard changes hands.

mod batch;
mod load_tracker;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use batch::{Batch, ShardCall, owned};
use dvs_cluster::{
    Catalog, Changes, ClusterMap, CollectionRecord, Intent, NodeClient, Peers, ReplicaRecord,
    ShardRecord, Versioned,
};
use dvs_shared::service::{Refusal, ReplicaId, Reply};
use dvs_shared::transport::until;
use dvs_shared::{CollectionConfig, Error, ErrorKind, Result, check_name};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use load_tracker::{LATEST_HEDGE, LoadTracker};
use tarpc::context::Context;
use tokio::time::{sleep, timeout};

/// How long a call waits for a shard to get a replica that can answer. A failover takes under half.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(20);

/// How long a call waits for a node that has no lease. It may be cut off from the store alone.
const ABSENCE_TIMEOUT: Duration = Duration::from_secs(3);

/// How often a call that has no answer yet checks that it still waits for the right replica.
const RECHECK_INTERVAL: Duration = Duration::from_millis(200);

const MIN_BACKOFF: Duration = Duration::from_millis(2);
const MAX_BACKOFF: Duration = Duration::from_millis(200);

/// A read leaves its preferred replica once that has this many more queries in hand than another.
const AFFINITY_SLACK: usize = 8;

/// How long a call that can do without the metadata store waits for it.
pub(crate) const STORE_TIME: Duration = Duration::from_secs(1);

/// What every call needs to reach the nodes.
pub(crate) struct Router {
    pub catalog: Catalog,
    /// For reads. Writes and file transfers have connections of their own, since they can wait for
    /// long, and a connection carries only so many calls at once.
    pub peers: Peers,
    pub write_peers: Peers,
    pub bulk_peers: Peers,
    loads: LoadTracker,
    failing_over: tokio::sync::Mutex<()>,
}

impl Router {
    pub fn new(catalog: Catalog, peers: Peers) -> Self {
        Self {
            catalog,
            write_peers: peers.separate(),
            bulk_peers: peers.separate(),
            peers,
            loads: LoadTracker::default(),
            failing_over: Default::default(),
        }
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
            peers: &self.peers,
            name: name.into(),
            collection: collection.clone(),
            deadline: context.deadline - (left / 16).min(Duration::from_secs(1)),
            retry_timeout: FAILOVER_TIMEOUT,
            absence_timeout: ABSENCE_TIMEOUT,
            hedged: true,
            affinity: None,
        }
    }

    /// A fresh map if the store answers soon, and otherwise the last one seen.
    pub async fn latest_map(&self) -> Arc<ClusterMap> {
        let _ = self.refresh_map().await;
        self.catalog.map()
    }

    pub async fn refresh_map(&self) -> Result<()> {
        let late = |_| Error::unavailable("etcd does not answer");
        timeout(STORE_TIME, self.catalog.fresh()).await.map_err(late)?.map(drop)
    }
}

/// One client call's way to one collection. It sticks to that collection even if its alias moves,
/// or its name is given to another.
#[derive(Clone)]
pub(crate) struct Route<'a> {
    pub router: &'a Router,
    /// The connections that it takes.
    pub peers: &'a Peers,
    pub name: String,
    /// As it was when the call began.
    pub collection: Arc<Versioned<CollectionRecord>>,
    pub deadline: Instant,
    /// How long to go on trying after the first refusal.
    pub retry_timeout: Duration,
    /// How long to wait for the answer of a node that has no lease.
    pub absence_timeout: Duration,
    /// Whether a slow read is also sent to another replica.
    pub hedged: bool,
    /// Reads with the same one prefer the same replica of each shard.
    pub affinity: Option<u64>,
}

/// A hash on which all coordinators of one build agree.
pub(crate) fn stable_hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

/// One try of a call: whom to ask, and until when.
pub(crate) struct Attempt {
    pub node: NodeClient,
    /// The node's.
    name: String,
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

    /// The way to the shards that have taken the place of this route's, if some have.
    pub fn after_cutover(&self) -> Option<Self> {
        let map = self.router.catalog.map();
        let now = map.collections.get(&self.name).filter(|now| now.id == self.collection.id)?;
        (now.config.layout != self.config().layout)
            .then(|| Self { collection: now.clone(), ..self.clone() })
    }

    /// Makes a call that may be repeated. If it fails because the shards have been replaced, it is
    /// made again as a whole, so that no answer mixes old shards and new ones.
    pub async fn across_cutovers<T, F>(mut self, call: impl Fn(Self) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        loop {
            let outcome = call(self.clone()).await;
            let is_passing = outcome.as_ref().is_err_and(|it| it.kind() == ErrorKind::Unavailable);
            match is_passing.then(|| self.after_cutover()).flatten() {
                Some(next) => self = next,
                None => return outcome,
            }
        }
    }

    /// The collection in a newer map, as long as it has the same shards.
    pub fn collection_in<'m>(&self, map: &'m ClusterMap) -> Result<&'m CollectionRecord> {
        match map.collections.get(&self.name).filter(|now| now.id == self.collection.id) {
            Some(now) if now.config.layout != self.config().layout => {
                Err(Error::unavailable(format_args!("{:?} was resharded meanwhile", self.name)))
            }
            Some(collection) => Ok(collection),
            None => {
                map.check_recovered()?;
                Err(Error::not_found(format_args!("collection {:?} was dropped", self.name)))
            }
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
        let answer = self.on_chosen(shard, |_, record| Some(record.primary()), call).await?;
        Ok(answer.expect("a shard always has a primary"))
    }

    /// Calls one replica. Answers `None` if that leaves the in-sync set first, or its node is down.
    pub async fn on_replica<T, F>(
        &self,
        shard: usize,
        replica: ReplicaId,
        call: impl Fn(Attempt) -> F,
    ) -> Result<Option<T>>
    where
        F: Future<Output = Reply<T>>,
    {
        self.on_chosen(
            shard,
            |map, record| {
                record.in_sync().find(|it| it.id == replica && map.nodes.contains_key(&it.node))
            },
            call,
        )
        .await
    }

    async fn on_chosen<T, F>(
        &self,
        shard: usize,
        choose: impl for<'m> Fn(&ClusterMap, &'m ShardRecord) -> Option<&'m ReplicaRecord>,
        call: impl Fn(Attempt) -> F,
    ) -> Result<Option<T>>
    where
        F: Future<Output = Reply<T>>,
    {
        let mut backoff = Backoff::default();
        loop {
            let map = self.router.catalog.map();
            let Some(replica) = choose(&map, &self.collection_in(&map)?.shards[shard]) else {
                return Ok(None);
            };
            let still_chosen = |now: &ShardRecord| {
                choose(&self.router.catalog.map(), now).is_some_and(|it| it.id == replica.id)
            };
            match self.attempt(&map, shard, replica, still_chosen, &call).await {
                Ok(answer) => return Ok(Some(answer)),
                Err(Refusal::Failed(error)) => return Err(self.locate(shard, error)),
                Err(Refusal::Misdirected(error)) => {
                    if !self.peers.is_refused(&replica.node)
                        || !self.fail_over(shard, replica).await
                    {
                        backoff.pause(self, shard, error).await?;
                    }
                }
            }
        }
    }

    /// Promotes a backup in place of a primary whose port refuses connections, without waiting for
    /// its node's lease to end. If it is alive after all, the new epoch fences it. Says whether the
    /// shard has changed since.
    async fn fail_over(&self, index: usize, old: &ReplicaRecord) -> bool {
        let map = self.router.catalog.map();
        let fit = |it: &&ReplicaRecord| {
            map.is_staying(&it.node)
                && !self.peers.is_refused(&it.node)
                && it.intent != Intent::Retire
                && !it.stopped
                && !it.lacks_writes()
        };
        let Ok(collection) = map.check_recovered().and(self.collection_in(&map)) else {
            return false;
        };
        let shard = &collection.shards[index];
        // Nothing else calls a backup on these connections, so a refusal can be an old one.
        let backups = shard.in_sync().filter(|it| it.id != old.id);
        let checks = backups.map(|it| self.peers.reconnect_if_refused(&map, &it.node));
        let _ = timeout(RECHECK_INTERVAL, join_all(checks)).await;
        let successor = shard.in_sync().filter(fit).min_by_key(|it| it.fault.is_some());
        let Some(successor) = successor.filter(|_| shard.primary == old.id) else { return false };
        // The calls that fail together need only one of them to ask.
        let Ok(_only) = self.router.failing_over.try_lock() else { return false };
        let (mut next, mut changes) = (collection.clone(), Changes::default());
        next.shards[index].promote(successor.id);
        changes.set_collection(&map, &self.name, Some(&next));
        matches!(timeout(STORE_TIME, self.router.catalog.commit(changes)).await, Ok(Ok(_)))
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
        let node = self.peers.client(map, &replica.node)?;
        let (name, context) = (replica.node.clone(), until(self.deadline));
        let obsolete = async {
            let mut absent_for = Duration::ZERO;
            while absent_for < self.absence_timeout {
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
            reply = call(Attempt { node, name, context, replica: replica.id }) => reply,
            () = obsolete => {
                Err(Refusal::misdirected(format_args!("node {} does not answer", replica.node)))
            }
        }
    }

    /// Says which shard failed, where there are several and the fault is not the caller's.
    fn locate(&self, shard: usize, error: Error) -> Error {
        if self.shards().len() == 1
            || matches!(error.kind(), ErrorKind::Invalid | ErrorKind::NotFound)
        {
            return error;
        }
        error.at(format_args!("shard {shard}"))
    }

    fn unserved(&self, shard: usize, cause: Error) -> Error {
        // A deposed primary's conflict is with its successor, and `NotFound` marks a write that was
        // not applied. Either way the caller should try again.
        let cause = match cause.kind() {
            ErrorKind::Conflict | ErrorKind::NotFound => Error::unavailable(cause),
            _ => cause,
        };
        cause.at(format_args!("shard {shard} of {:?} has no replica that can answer", self.name))
    }
}

/// Reads that any in-sync replica can answer: the least loaded first, and the next if that fails or
/// is slow.
impl Route<'_> {
    /// Calls the in-sync replicas of a shard until one answers. `queries` is the call's weight.
    pub async fn on_any<T, F>(
        &self,
        shard: usize,
        queries: usize,
        call: impl Fn(Attempt) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Reply<T>>,
    {
        self.on_any_from(shard, None, queries, call).await
    }

    /// As [`Route::on_any`], and begins with the replica `first` if that is in sync.
    pub async fn on_any_from<T, F>(
        &self,
        shard: usize,
        first: Option<ReplicaId>,
        queries: usize,
        call: impl Fn(Attempt) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Reply<T>>,
    {
        let mut backoff = Backoff::default();
        loop {
            let map = self.router.catalog.map();
            let collection = self.collection_in(&map)?;
            let record = &collection.shards[shard];
            let reply = match &record.replicas[..] {
                [only] => {
                    self.attempt(&map, shard, only, |now| now.replica(only.id).is_some(), &call)
                        .await
                }
                _ => {
                    let mut ranked = self.rank(&map, collection, record);
                    ranked.sort_by_key(|replica| Some(replica.id) != first);
                    Box::pin(self.race(&map, shard, ranked, queries, &call)).await
                }
            };
            let error = match reply {
                Ok(answer) => return Ok(answer),
                Err(Refusal::Failed(error)) => return Err(self.locate(shard, error)),
                Err(Refusal::Misdirected(error)) => error,
            };
            // No failover can help a shard whose every in-sync replica is gone.
            let now = self.router.catalog.map();
            let mut in_sync = self.collection_in(&now)?.shards[shard].in_sync();
            if !in_sync.any(|replica| now.nodes.contains_key(&replica.node)) {
                return Err(self.unserved(shard, error));
            }
            backoff.pause(self, shard, error).await?;
        }
    }

    /// The in-sync replicas, best first.
    fn rank<'m>(
        &self,
        map: &ClusterMap,
        collection: &CollectionRecord,
        shard: &'m ShardRecord,
    ) -> Vec<&'m ReplicaRecord> {
        let mut replicas: Vec<_> = shard.in_sync().collect();
        // Rendezvous hashing: a replica that comes or goes moves only its own share of the reads.
        let preferred = self.affinity.and_then(|affinity| {
            replicas.iter().map(|it| it.id).max_by_key(|&id| stable_hash((affinity, id)))
        });
        replicas.sort_by_cached_key(|replica| {
            let (suspected, load) = self.router.loads.read(&replica.node);
            let doubtful = suspected || !map.is_staying(&replica.node) || replica.fault.is_some();
            let load = load + if preferred == Some(replica.id) { 0 } else { AFFINITY_SLACK };
            (doubtful, collection.is_building(shard, replica), load, rand::random::<u16>())
        });
        replicas
    }

    /// Asks each replica once at most. If all refuse, a refusal that may pass outranks a failure.
    async fn race<T, F>(
        &self,
        map: &ClusterMap,
        shard: usize,
        ranked: Vec<&ReplicaRecord>,
        queries: usize,
        call: &impl Fn(Attempt) -> F,
    ) -> Reply<T>
    where
        F: Future<Output = Reply<T>>,
    {
        let loads = &self.router.loads;
        let ask = |rank: usize| {
            let replica = ranked[rank];
            let in_flight = loads.begin(&replica.node, queries);
            async move {
                let in_sync = |now: &ShardRecord| now.in_sync().any(|it| it.id == replica.id);
                let reply = self.attempt(map, shard, replica, in_sync, call).await;
                if reply.is_ok() {
                    in_flight.complete();
                }
                (rank, reply)
            }
        };
        let slow = || async {
            let soonest = loads.slow_after(queries);
            sleep(soonest).await;
            if !loads.spend_hedge() {
                sleep(LATEST_HEDGE - soonest).await;
            }
        };
        let (mut running, mut asked, mut refusal) = (FuturesUnordered::new(), 0, None);
        loop {
            if asked < ranked.len() {
                running.push(ask(asked));
                asked += 1;
            }
            let finished = tokio::select! {
                biased;
                finished = running.next() => finished,
                () = slow(), if self.hedged && asked < ranked.len() => continue,
            };
            match finished {
                Some((rank, Ok(answer))) => {
                    ranked[..rank].iter().for_each(|loser| loads.suspect(&loser.node));
                    return Ok(answer);
                }
                Some((_, Err(Refusal::Failed(error)))) if error.kind() == ErrorKind::Invalid => {
                    return Err(error.into());
                }
                Some((_, Err(Refusal::Failed(error)))) => drop(refusal.get_or_insert(error.into())),
                Some((_, Err(passing))) => refusal = Some(passing),
                None => return Err(refusal.expect("a shard has an in-sync replica")),
            }
        }
    }
}

/// The pauses between the tries of one call.
#[derive(Default)]
struct Backoff {
    first_refusal: Option<Instant>,
    pause: Duration,
}

impl Backoff {
    /// Waits before the next try, or gives up with `cause`.
    async fn pause(&mut self, route: &Route<'_>, shard: usize, cause: Error) -> Result<()> {
        let now = Instant::now();
        self.pause = (self.pause * 2).clamp(MIN_BACKOFF, MAX_BACKOFF);
        let end = route.deadline.min(*self.first_refusal.get_or_insert(now) + route.retry_timeout);
        if now + self.pause >= end {
            return Err(route.unserved(shard, cause));
        }
        let _ = timeout(self.pause, route.router.catalog.subscribe().changed()).await;
        Ok(())
    }
}
