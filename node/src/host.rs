//! The set of replicas on a node, kept equal to what the cluster's map says.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use dvs_cluster::{ClusterMap, remove_unfinished};
use dvs_shared::service::{Refusal, ReplicaId, Reply};
use futures::future::join_all;
use parking_lot::{Mutex, RwLock};

use crate::replica::{Ending, Replica};
use crate::site::{Site, blocking};

pub(crate) struct Host {
    pub site: Arc<Site>,
    cluster_id: Option<u64>,
    replicas: RwLock<HashMap<ReplicaId, Arc<Replica>>>,
    /// The map that every replica has adopted, until the node closes. Holding the lock keeps it so.
    adopted: Mutex<Option<Arc<ClusterMap>>>,
    /// One entry for each group of a collection's replicas that is still being removed.
    removing: Mutex<Vec<String>>,
}

impl Host {
    pub fn new(site: Site) -> Self {
        let map = site.catalog.map();
        Self {
            site: Arc::new(site),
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
                self.site.settings.name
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
        let (adopted, map) = (adopted.as_mut()?, self.site.catalog.map());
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
        let node = &self.site.settings.name;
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
                if map.check_readable(&name).is_ok() { Ending::Remove } else { Ending::Close };
            self.dismiss(name, replicas, ending);
        }
        for (name, collection) in &map.collections {
            // A new collection may need the folders of an old one with the same name.
            if self.site.is_standalone() && self.removing.lock().contains(name) {
                continue;
            }
            for (index, shard) in collection.shards.iter().enumerate() {
                for record in shard.replicas.iter().filter(|replica| replica.node == *node) {
                    if !self.replicas.read().contains_key(&record.id) {
                        let replica =
                            Replica::start(&self.site, name, collection, index, record.id);
                        self.replicas.write().insert(record.id, replica);
                    }
                }
            }
        }
    }

    fn dismiss(self: &Arc<Self>, name: String, replicas: Vec<Arc<Replica>>, ending: Ending) {
        self.removing.lock().push(name.clone());
        let endings: Vec<_> = replicas.iter().map(|replica| replica.end(ending)).collect();
        let host = self.clone();
        tokio::spawn(async move {
            join_all(endings).await;
            if let Some(folder) = host.site.settings.layout.collection_folder(&name)
                && let Err(error) = blocking(move || remove_unfinished(&folder)).await
            {
                tracing::warn!(%error, "cannot remove a collection's folder");
            }
            let mut removing = host.removing.lock();
            removing.iter().position(|it| *it == name).map(|at| removing.swap_remove(at));
            host.site.announce();
        });
    }

    /// Waits until no replica is being opened or removed.
    pub async fn at_rest(self: &Arc<Self>) {
        let mut news = self.site.news.subscribe();
        loop {
            self.reconcile();
            if self.removing.lock().is_empty() && !self.replicas().iter().any(|it| it.is_opening())
            {
                return;
            }
            let _ = news.changed().await;
        }
    }

    pub async fn close(self: &Arc<Self>) {
        self.reconcile();
        *self.adopted.lock() = None;
        let replicas = std::mem::take(&mut *self.replicas.write());
        join_all(replicas.values().map(|replica| replica.end(Ending::Close))).await;
        self.at_rest().await;
    }
}
