//! Reads that any in-sync replica can answer: the least loaded first, the next if it fails or is slow.

use dvs_cluster::{ClusterMap, CollectionRecord, ReplicaRecord, ShardRecord};
use dvs_shared::service::{Refusal, Reply};
use dvs_shared::{ErrorKind, Result};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::sleep;

use super::gauge::LATEST_HEDGE;
use super::{Attempt, Retries, Route};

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
        let mut retries = Retries::default();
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
                    Box::pin(self.race(
                        &map,
                        shard,
                        self.rank(&map, collection, record),
                        queries,
                        &call,
                    ))
                    .await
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
            retries.pause(self, shard, error).await?;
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
        replicas.sort_by_cached_key(|replica| {
            let (suspected, load) = self.router.gauges.read(&replica.node);
            let doubtful = suspected || !map.is_staying(&replica.node) || replica.fault.is_some();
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
        let gauges = &self.router.gauges;
        let ask = |rank: usize| {
            let replica = ranked[rank];
            let occupation = gauges.occupy(&replica.node, queries);
            async move {
                let in_sync = |now: &ShardRecord| now.in_sync().any(|it| it.id == replica.id);
                let reply = self.attempt(map, shard, replica, in_sync, call).await;
                if reply.is_ok() {
                    occupation.complete();
                }
                (rank, reply)
            }
        };
        let slow = || async {
            let soonest = gauges.slow_after(queries);
            sleep(soonest).await;
            if !gauges.spend_hedge() {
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
                    ranked[..rank].iter().for_each(|loser| gauges.suspect(&loser.node));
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
