//! Keeps a node's replicas equal to what the cluster's map says, and writes their proposals to it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use dvs_cluster::{Changes, ClusterMap, remove_unfinished};
use dvs_shared::service::{Refusal, ReplicaId, Reply};
use futures::future::join_all;
use parking_lot::{Mutex, RwLock};
use tokio::time::{sleep, timeout};

use crate::blocking;
use crate::context::NodeContext;
use crate::replica::{self, Replica, Shutdown};
use crate::replication::HEARTBEAT_INTERVAL;

pub(crate) struct Reconciler {
    pub context: Arc<NodeContext>,
    cluster_id: Option<u64>,
    replicas: RwLock<HashMap<ReplicaId, Arc<Replica>>>,
    /// The map that every replica has adopted, until the node closes. Holding the lock keeps it so.
    adopted: Mutex<Option<Arc<ClusterMap>>>,
    /// One entry for each group of a collection's replicas that is still being removed.
    removing: Mutex<Vec<String>>,
}

impl Reconciler {
    pub fn new(context: NodeContext) -> Self {
        let map = context.catalog.map();
        Self {
            context: Arc::new(context),
            cluster_id: map.cluster_id,
            replicas: RwLock::default(),
            adopted: Mutex::new(Some(map)),
            removing: Mutex::default(),
        }
    }

    pub fn replica(&self, id: ReplicaId) -> Reply<Arc<Replica>> {
        self.replicas.read().get(&id).cloned().ok_or_else(|| {
            Refusal::misdirected(format_args!(
                "node {} has no replica {id}",
                self.context.settings.name
            ))
        })
    }

    pub fn replicas(&self) -> Vec<Arc<Replica>> {
        self.replicas.read().values().cloned().collect()
    }

    pub fn reconcile(self: &Arc<Self>) {
        self.with_newest_map(|_| ());
    }

    /// Brings the replicas up to the newest map, and runs `then` before any can see a newer one.
    pub fn with_newest_map<T>(
        self: &Arc<Self>,
        then: impl FnOnce(&Arc<ClusterMap>) -> T,
    ) -> Option<T> {
        let mut adopted = self.adopted.lock();
        let (adopted, map) = (adopted.as_mut()?, self.context.catalog.map());
        if map.cluster_id != self.cluster_id {
            // By the map of an emptied store, every replica here would have to go.
            if std::mem::replace(adopted, map).cluster_id == self.cluster_id {
                tracing::error!(
                    "the metadata store no longer holds this cluster; changing nothing"
                );
            }
            return None;
        }
        *adopted = map;
        self.adopt(adopted);
        Some(then(adopted))
    }

    fn adopt(self: &Arc<Self>, map: &ClusterMap) {
        let node = &self.context.settings.name;
        let mut gone = BTreeMap::<_, Vec<_>>::new();
        for replica in self.replicas() {
            let listed = map.collections.get(&replica.collection).filter(|collection| {
                collection
                    .shards
                    .get(replica.index)
                    .is_some_and(|it| it.replica(replica.id).is_some())
            });
            match listed {
                Some(collection) => replica.adopt(collection),
                None => {
                    self.replicas.write().remove(&replica.id);
                    gone.entry(replica.collection.clone()).or_default().push(replica);
                }
            }
        }
        for (name, replicas) in gone {
            let ending =
                if map.check_readable(&name).is_ok() { Shutdown::Remove } else { Shutdown::Close };
            self.shut_down(name, replicas, ending);
        }
        for (name, collection) in &map.collections {
            // A new collection may need the folders of an old one with the same name.
            if self.context.is_standalone() && self.removing.lock().contains(name) {
                continue;
            }
            for (index, shard) in collection.shards.iter().enumerate() {
                for record in shard.replicas.iter().filter(|replica| replica.node == *node) {
                    if !self.replicas.read().contains_key(&record.id) {
                        let replica =
                            replica::start(&self.context, name, collection, index, record.id);
                        self.replicas.write().insert(record.id, replica);
                    }
                }
            }
        }
    }

    fn shut_down(self: &Arc<Self>, name: String, replicas: Vec<Arc<Replica>>, ending: Shutdown) {
        self.removing.lock().push(name.clone());
        let endings: Vec<_> = replicas.iter().map(|replica| replica.end(ending)).collect();
        let reconciler = self.clone();
        tokio::spawn(async move {
            join_all(endings).await;
            if let Some(folder) = reconciler.context.settings.layout.collection_folder(&name)
                && let Err(error) = blocking::run(move || remove_unfinished(&folder)).await
            {
                tracing::warn!(%error, "cannot remove a collection's folder");
            }
            let mut removing = reconciler.removing.lock();
            removing.iter().position(|it| *it == name).map(|at| removing.swap_remove(at));
            reconciler.context.notify();
        });
    }

    /// Waits until no replica is being opened or removed.
    pub async fn at_rest(self: &Arc<Self>) {
        let mut changes = self.context.changes.subscribe();
        loop {
            self.reconcile();
            if self.removing.lock().is_empty() && !self.replicas().iter().any(|it| it.is_opening())
            {
                return;
            }
            let _ = changes.changed().await;
        }
    }

    pub async fn close(self: &Arc<Self>) {
        self.reconcile();
        *self.adopted.lock() = None;
        let replicas = std::mem::take(&mut *self.replicas.write());
        join_all(replicas.values().map(|replica| replica.end(Shutdown::Close))).await;
        self.at_rest().await;
    }
}

pub(crate) async fn follow_map(reconciler: Arc<Reconciler>) {
    let mut maps = reconciler.context.catalog.subscribe();
    loop {
        reconciler.reconcile();
        if maps.changed().await.is_err() {
            return;
        }
    }
}

/// All that a node asks of the store goes through this one loop, so its replicas do not race each
/// other for their collection's record. Nothing is remembered between rounds: what is still wanted
/// after a failure is simply proposed again.
pub(crate) async fn propose_changes(reconciler: Arc<Reconciler>) {
    let (mut maps, mut changes) =
        (reconciler.context.catalog.subscribe(), reconciler.context.changes.subscribe());
    loop {
        let proposals =
            reconciler.with_newest_map(|map| propose(&reconciler, map)).unwrap_or_default();
        let commits = join_all(
            proposals.into_iter().map(|changes| reconciler.context.catalog.commit(changes)),
        );
        let (outcomes, ()) = tokio::join!(commits, confirm_leases(&reconciler));
        if let Some(error) = outcomes.into_iter().find_map(Result::err) {
            tracing::warn!(%error, "cannot change the cluster's map");
            sleep(HEARTBEAT_INTERVAL).await;
        }
        let woken = async {
            tokio::select! { _ = maps.changed() => {}, _ = changes.changed() => {} }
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

fn propose(reconciler: &Reconciler, map: &ClusterMap) -> Vec<Changes> {
    let mut proposals = Vec::new();
    for (name, replicas) in by_collection(reconciler.replicas()) {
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
async fn confirm_leases(reconciler: &Arc<Reconciler>) {
    let mut replicas = reconciler.replicas();
    replicas.retain(|replica| replica.lease_runs_short());
    let confirm = |(name, replicas): (String, Vec<Arc<Replica>>)| async move {
        let asked_at = Instant::now();
        if reconciler.context.catalog.fresh_for(&name).await.is_ok() {
            reconciler
                .with_newest_map(|_| replicas.iter().for_each(|replica| replica.confirm(asked_at)));
        }
    };
    join_all(by_collection(replicas).into_iter().map(confirm)).await;
}
