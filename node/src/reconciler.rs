//! Keeps a node's replicas equal to what the cluster's map says, and writes their proposals to it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use dvs_cluster::{Changes, ClusterMap, LeasedKey, NodeRecord, remove_unfinished};
use dvs_shared::service::{NodeHealth, Refusal, ReplicaId, Reply};
use futures::future::join_all;
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::blocking;
use crate::context::NodeContext;
use crate::membership::Standing;
use crate::replica::{self, Replica, Shutdown};
use crate::replication::HEARTBEAT_INTERVAL;

/// An older copy of the data folder is known for one if it is at least this old.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);

/// With more collections than this to confirm, one listing of the store is cheaper than asking for each.
const MAX_SINGLE_CONFIRMATIONS: usize = 8;

pub(crate) struct Reconciler {
    pub context: Arc<NodeContext>,
    pub registration: LeasedKey,
    /// What the node says of itself in the store.
    record: Mutex<NodeRecord>,
    /// What it made of the last map.
    pub standing: watch::Sender<Standing>,
    replicas: RwLock<HashMap<ReplicaId, Arc<Replica>>>,
    /// The last map that was examined, until the node closes. Holding the lock keeps it so.
    adopted: Mutex<Option<Arc<ClusterMap>>>,
    /// One entry for each group of a collection's replicas that is still being removed.
    removing: Mutex<Vec<String>>,
    /// A collection of the adopted map has not been started, because it waits for such a removal.
    deferred: AtomicBool,
}

impl Reconciler {
    /// `registration` holds `record`.
    pub fn new(context: NodeContext, registration: LeasedKey, record: NodeRecord) -> Self {
        Self {
            context: Arc::new(context),
            registration,
            record: record.into(),
            standing: watch::Sender::new(Standing::Follows),
            replicas: RwLock::default(),
            adopted: Mutex::new(Some(Arc::default())),
            removing: Mutex::default(),
            deferred: AtomicBool::new(false),
        }
    }

    /// Tells the cluster that the node is about to exit.
    pub fn announce_stop(&self) {
        self.record.lock().stopping = true;
        self.announce();
    }

    fn announce(&self) {
        let record = self.record.lock();
        let needs_recovery = match *self.standing.borrow() {
            Standing::NeedsRecovery(cause) => Some(cause.to_owned()),
            _ => None,
        };
        // To a coordinator of release 0.1.0 that is the only way to say that it takes no replicas.
        let stopping = record.stopping || needs_recovery.is_some();
        self.registration.announce(&NodeRecord { stopping, needs_recovery, ..record.clone() });
    }

    pub fn health(&self) -> NodeHealth {
        let NodeContext { disk, membership, engine, .. } = &*self.context;
        let (usage, checks) = (disk.usage(), [disk.check_responsive(), disk.check_room()]);
        NodeHealth {
            disk_total_bytes: usage.total_bytes,
            disk_free_bytes: usage.free_bytes,
            disk_reserve_bytes: usage.reserve_bytes,
            ram_limit_bytes: crate::settings::ram_limit_bytes(engine),
            problems: checks.into_iter().filter_map(|it| Some(it.err()?.to_string())).collect(),
            orphans: membership.iter().flat_map(|membership| membership.orphans()).collect(),
        }
    }

    /// Says why the node is not ready to take its share of the calls.
    pub fn check_ready(&self) -> Result<(), &'static str> {
        let checks = [
            (*self.standing.borrow() == Standing::Follows, "it does not follow the cluster's map"),
            (!self.record.lock().stopping, "it is stopping"),
            (self.context.disk.check_responsive().is_ok(), "its disk hangs"),
            (!self.replicas().iter().any(|it| it.is_opening()), "it is opening its replicas"),
            (
                self.replicas().iter().all(|it| it.is_up_to_date()),
                "a replica has failed, or is catching up",
            ),
        ];
        checks.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, cause)| Err(cause))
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

    /// Those that may have something to propose, or a lease to renew.
    fn active_replicas(&self) -> Vec<Arc<Replica>> {
        let mut replicas = self.replicas();
        replicas.retain(|replica| !replica.is_quiescent());
        replicas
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
        let is_new = !Arc::ptr_eq(adopted, &map);
        if is_new && let Some(membership) = &self.context.membership {
            self.set_standing(membership.examine(&map));
        }
        *adopted = map;
        if *self.standing.borrow() != Standing::Follows {
            return None;
        }
        if self.deferred.swap(false, Ordering::Relaxed) || is_new {
            self.adopt(adopted);
        }
        Some(then(adopted))
    }

    fn set_standing(&self, standing: Standing) {
        if self.standing.send_replace(standing.clone()) != standing {
            match standing {
                Standing::Follows => tracing::info!("following the cluster's map"),
                Standing::NeedsRecovery(cause) => {
                    tracing::error!("{cause}; changing nothing until `dvs cluster recover`");
                }
                Standing::WaitsFor(node) => {
                    tracing::warn!(node, "changing nothing, because of a node")
                }
                Standing::Superseded => {}
            }
            self.announce();
        }
    }

    fn adopt(self: &Arc<Self>, map: &ClusterMap) {
        let node = &self.context.settings.name;
        let (mut staying, mut gone) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for replica in self.replicas() {
            let collection = map.collections.get(&replica.collection);
            let shard =
                collection.and_then(|collection| collection.shard_with(replica.index, replica.id));
            if shard.and_then(|shard| shard.replica(replica.id)).is_some_and(|it| it.node == *node)
            {
                staying.push(replica);
            } else {
                self.replicas.write().remove(&replica.id);
                gone.entry(replica.collection.clone()).or_default().push(replica);
            }
        }
        gone.into_iter().for_each(|(name, replicas)| self.shut_down(map, name, replicas));
        // In this order, so that old shards have stopped answering before new ones take writes.
        staying.iter().for_each(|replica| replica.adopt(map));
        for (name, collection) in &map.collections {
            // A new collection may need the folders of an old one with the same name.
            if self.context.is_standalone() && self.removing.lock().contains(name) {
                self.deferred.store(true, Ordering::Relaxed);
                continue;
            }
            for (index, shard) in collection.all_shards() {
                for record in shard.replicas.iter().filter(|replica| replica.node == *node) {
                    if !self.replicas.read().contains_key(&record.id) {
                        let replica = replica::start(&self.context, map, name, index, record.id);
                        self.replicas.write().insert(record.id, replica);
                    }
                }
            }
        }
    }

    fn shut_down(self: &Arc<Self>, map: &ClusterMap, name: String, replicas: Vec<Arc<Replica>>) {
        self.removing.lock().push(name.clone());
        let end = |replica: &Arc<Replica>| match replica.descriptor().is_given_up(map) {
            true => replica.end(Shutdown::Remove),
            false => replica.end(Shutdown::Close),
        };
        let endings: Vec<_> = replicas.iter().map(end).collect();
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

    /// Writes a checkpoint of the map that the node follows.
    pub async fn save_checkpoint(self: &Arc<Self>) -> dvs_shared::Result<()> {
        let Some(membership) = &self.context.membership else { return Ok(()) };
        membership.save(&self.context.catalog, || self.with_newest_map(Arc::clone)).await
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
/// after a failure is simply proposed again. It needs no timer while every replica is quiescent.
pub(crate) async fn propose_changes(reconciler: Arc<Reconciler>) {
    let (mut maps, mut changes) =
        (reconciler.context.catalog.subscribe(), reconciler.context.changes.subscribe());
    let mut failure = None;
    loop {
        let round = reconciler.with_newest_map(|map| {
            let active = reconciler.active_replicas();
            (propose(&active, map), active)
        });
        let (proposals, active) =
            round.unwrap_or_else(|| (Vec::new(), reconciler.active_replicas()));
        let needs_timer = !active.is_empty();
        let commits = join_all(
            proposals.into_iter().map(|changes| reconciler.context.catalog.commit(changes)),
        );
        let (outcomes, ()) = tokio::join!(commits, confirm_leases(&reconciler, active));
        let earlier = std::mem::replace(&mut failure, outcomes.into_iter().find_map(Result::err));
        if let Some(error) = &failure {
            if earlier.as_ref() != Some(error) {
                tracing::warn!(%error, "cannot change the cluster's map");
            }
            sleep(HEARTBEAT_INTERVAL).await;
        }
        tokio::select! {
            _ = maps.changed() => {}
            _ = changes.changed() => {}
            () = sleep(HEARTBEAT_INTERVAL), if needs_timer => {}
        }
    }
}

fn by_collection(replicas: &[Arc<Replica>]) -> BTreeMap<&str, Vec<&Arc<Replica>>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for replica in replicas {
        groups.entry(replica.collection.as_str()).or_default().push(replica);
    }
    groups
}

fn propose(replicas: &[Arc<Replica>], map: &ClusterMap) -> Vec<Changes> {
    let mut proposals = Vec::new();
    for (name, replicas) in by_collection(replicas) {
        let (old, mut changes) = (&map.collections[name].record, Changes::default());
        let mut new = old.clone();
        replicas.iter().for_each(|replica| replica.propose(map, &mut new));
        if replicas.iter().any(|replica| replica.is_abandoned()) {
            tracing::warn!(collection = name, "giving up a load whose client has gone silent");
            changes.set_collection(map, name, None);
        } else if new != *old {
            changes.set_collection(map, name, Some(&new));
        } else {
            continue;
        }
        proposals.push(changes);
    }
    proposals
}

/// Renews from the store the read leases that the other replicas have stopped renewing. This is
/// what keeps searches going between the death of a primary and the promotion of the next.
async fn confirm_leases(reconciler: &Arc<Reconciler>, mut replicas: Vec<Arc<Replica>>) {
    replicas.retain(|replica| replica.lease_runs_short());
    let (catalog, groups) = (&reconciler.context.catalog, by_collection(&replicas));
    let confirm = async |name: Option<&str>, replicas: Vec<&Arc<Replica>>| {
        let asked_at = Instant::now();
        let current = match name {
            Some(name) => catalog.fresh_for(name).await,
            None => catalog.fresh().await,
        };
        if current.is_ok() {
            reconciler.with_newest_map(|_| replicas.iter().for_each(|it| it.confirm(asked_at)));
        }
    };
    if groups.len() > MAX_SINGLE_CONFIRMATIONS {
        return confirm(None, replicas.iter().collect()).await;
    }
    let mut confirmations = Vec::new();
    for (name, replicas) in groups {
        confirmations.push(confirm(Some(name), replicas));
    }
    join_all(confirmations).await;
}

/// Writes a checkpoint whenever the map changes for this node, and removes what it has given up.
pub(crate) async fn keep_data_folder(reconciler: Arc<Reconciler>) {
    let Some(membership) = &reconciler.context.membership else { return };
    let (mut maps, mut saved_at) = (reconciler.context.catalog.subscribe(), None::<Instant>);
    let mut needs_sweep = false;
    loop {
        let (follows, began) = (reconciler.with_newest_map(|_| ()).is_some(), Instant::now());
        if follows
            && (membership.has_news()
                || saved_at.is_none_or(|at| at.elapsed() >= CHECKPOINT_INTERVAL))
        {
            (needs_sweep, saved_at) = (true, Some(began));
            if let Err(error) = reconciler.save_checkpoint().await {
                tracing::debug!(%error, "cannot write a checkpoint");
                sleep(HEARTBEAT_INTERVAL * 4).await;
            }
        }
        if follows && needs_sweep && reconciler.removing.lock().is_empty() {
            let (membership, reconciler) = (membership.clone(), reconciler.clone());
            let sweep = move || membership.sweep(|| reconciler.with_newest_map(Arc::clone));
            needs_sweep = blocking::run(sweep).await.is_err();
        }
        // A large map that changes all the time must not keep the disk busy.
        sleep((began.elapsed() * 4).clamp(HEARTBEAT_INTERVAL / 25, HEARTBEAT_INTERVAL * 4)).await;
        let is_done = follows && !needs_sweep && !membership.has_news();
        let until_due = saved_at
            .filter(|_| is_done)
            .map_or(Duration::ZERO, |at| CHECKPOINT_INTERVAL.saturating_sub(at.elapsed()));
        let _ = timeout(until_due.max(HEARTBEAT_INTERVAL * 4), maps.changed()).await;
    }
}
