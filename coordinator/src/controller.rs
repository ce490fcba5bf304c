//! The loop that the elected coordinator runs: look at the map, and commit the planner's steps.
//!
//! All its progress is in the store. A successor loses only what this one has observed, and so errs
//! towards waiting and towards keeping replicas.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::mem;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_cluster::{
    Changes, ClusterMap, CollectionRecord, Liveness, Planner, ReplicaRecord, Reshard, Term,
};
use dvs_shared::service::{CollectionId, NodeHealth, ReplicaId};
use dvs_shared::{Error, ErrorKind, RebuildState};
use futures::{StreamExt, stream};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};

use crate::reports::{Reports, health_of_all};
use crate::routing::Router;
use crate::{rebuild, reshard};

/// How long a node may be gone before its replicas are made again elsewhere.
pub const DEFAULT_GRACE: Duration = Duration::from_secs(30);

/// The points of a shard beyond which its collection is split.
pub const DEFAULT_SPLIT_POINTS: u64 = 100_000_000;

/// What an operator chooses for the controller.
#[derive(Clone, Copy, Debug)]
pub struct ControllerSettings {
    /// How long a node may be gone before its replicas are made again elsewhere.
    pub grace: Duration,
    /// The points of a shard beyond which its collection is split, if it is ever to be.
    pub split_points: Option<NonZeroU64>,
}

/// After the store was away all leases may have ended. Nodes get this long to register again.
const REGISTRATION_TIME: Duration = Duration::from_secs(3);

/// How often it plans while it waits for some time to pass.
const TICK: Duration = Duration::from_millis(250);

const MAX_COMMITS_IN_FLIGHT: usize = 16;

/// The longest pause between two polls of the nodes, and the shortest, after the map has changed.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// While all is well, the replicas' reports are used for this long for each replica, up to a limit.
const REPORT_AGE_PER_REPLICA: Duration = Duration::from_millis(10);
const MAX_REPORT_AGE: Duration = Duration::from_secs(30);

/// A node's room counts as changed once it has moved by one part in this many of its disk.
const ROOM_CHANGE_ONE_IN: u64 = 1000;

/// How long a node gets no copy after one has failed there for lack of room.
const PAUSE_AFTER_FULL_DISK: Duration = Duration::from_secs(60);

/// How long a collection gets no automatic rebuild, or split, after one has failed.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(3600);

/// How long a cutover may hold writes back, and how long they then go on before the next try.
const MAX_SEALED_TIME: Duration = Duration::from_secs(5);
const PAUSE_AFTER_SLOW_CUTOVER: Duration = Duration::from_secs(10);

/// What the nodes said, and the map as it was when they were asked.
type Poll = (Arc<ClusterMap>, Reports);

pub(crate) struct Controller {
    /// Of the last round. One that lasts is logged once.
    failure: Option<Error>,
    router: Arc<Router>,
    settings: ControllerSettings,
    observer: Observer,
    random: StdRng,
}

impl Controller {
    pub fn new(router: Arc<Router>, settings: ControllerSettings) -> Self {
        Self {
            failure: None,
            router,
            settings,
            observer: Observer::default(),
            random: StdRng::from_os_rng(),
        }
    }

    pub async fn run(self, terms: watch::Receiver<Option<Term>>) {
        let (router, (sender, polls)) = (self.router.clone(), mpsc::channel(1));
        // Side by side, so that a node which is slow to answer delays no failover.
        tokio::join!(poll_nodes(&router, terms.clone(), sender), self.control(terms, polls));
    }

    async fn control(
        mut self,
        mut terms: watch::Receiver<Option<Term>>,
        mut polls: mpsc::Receiver<Poll>,
    ) {
        let (mut maps, mut last) = (self.router.catalog.subscribe(), self.router.catalog.map());
        loop {
            let (map, term) = (maps.borrow_and_update().clone(), *terms.borrow_and_update());
            // A map that lacks records would make it give up replicas that are in use.
            match term.filter(|_| map.check_recovered().is_ok()) {
                Some(term) => {
                    log_changes(&last, &map);
                    self.act(&map, &term).await;
                }
                None => self.observer = Observer::default(),
            }
            last = map;
            let needs_timer = term.is_some() && (self.failure.is_some() || self.observer.waits());
            tokio::select! {
                Ok(()) = maps.changed() => {}
                Ok(()) = terms.changed() => {}
                Some(poll) = polls.recv() => {
                    self.observer.note_splits(&poll, self.settings.split_points, Instant::now());
                    self.observer.note_poll(poll, Instant::now());
                }
                () = sleep(TICK), if needs_timer => {}
            }
        }
    }

    async fn act(&mut self, map: &ClusterMap, term: &Term) {
        let (observer, now) = (&mut self.observer, Instant::now());
        observer.note_absences(map, term, self.settings.grace, now);
        observer.note_map(map, now);
        observer.note_seals(map, now);
        let mut planner = Planner::new(map, &observer.liveness, &mut self.random);
        let (mut steps, mut new_copies) = (Vec::new(), Vec::new());
        for (name, collection) in &map.collections {
            let next = planner.step(collection);
            if next.is_some() || planner.is_abandoned(collection) {
                let mut changes = Changes::default();
                changes.rely_on_election(term);
                changes.set_collection(map, name, next.as_ref());
                steps.push(self.router.catalog.commit(changes));
                let old: BTreeSet<_> = collection.replicas().map(|it| it.id).collect();
                let ids = next.iter().flat_map(|next| next.replicas()).map(|it| it.id);
                new_copies.extend(ids.filter(|id| !old.contains(id)));
            }
        }
        observer.liveness.unfinished.extend(new_copies);
        if steps.is_empty() {
            self.failure = None;
            return self.pause(map, now.elapsed()).await;
        }
        let outcomes: Vec<_> =
            stream::iter(steps).buffer_unordered(MAX_COMMITS_IN_FLIGHT).collect().await;
        let earlier = mem::replace(&mut self.failure, outcomes.into_iter().find_map(Result::err));
        if let Some(error) = &self.failure {
            if earlier.as_ref() != Some(error) {
                tracing::warn!(%error, "the controller cannot change the map");
            }
            sleep(TICK).await;
        }
    }

    /// Each plan covers every collection, so a large map that changes all the time must not be
    /// planned for each change. A node that comes, stops or goes ends the pause at once.
    async fn pause(&self, planned: &ClusterMap, planning_time: Duration) {
        let mut maps = self.router.catalog.subscribe();
        let nodes_changed = async { maps.wait_for(|map| map.nodes != planned.nodes).await.is_ok() };
        let _ = timeout(TICK.min(planning_time * 8), nodes_changed).await;
    }
}

/// Asks the nodes for their room and their replicas, whenever this coordinator is the controller.
async fn poll_nodes(
    router: &Router,
    mut terms: watch::Receiver<Option<Term>>,
    polls: mpsc::Sender<Poll>,
) {
    let mut maps = router.catalog.subscribe();
    while terms.wait_for(Option::is_some).await.is_ok() {
        let (map, began) = (maps.borrow_and_update().clone(), Instant::now());
        let reports = Reports::of_all(router, &map).await;
        // A large map that changes all the time must not keep the nodes busy.
        let pause = (began.elapsed() * 8).clamp(MIN_POLL_INTERVAL, POLL_INTERVAL);
        let (valid_until, health) = (began + lifetime(&map, &reports), reports.nodes.clone());
        let _ = polls.send((map.clone(), reports)).await;
        sleep(pause).await;
        let outdated = async {
            sleep(POLL_INTERVAL - pause).await;
            while Instant::now() < valid_until
                && is_unchanged(&health, &health_of_all(router, &map).await)
            {
                sleep(POLL_INTERVAL).await;
            }
        };
        tokio::select! {
            Ok(()) = maps.changed() => {}
            Ok(()) = terms.changed() => {}
            () = outdated => {}
        }
    }
}

/// For how long it is enough to ask the nodes for their health, which costs the same with any number
/// of replicas. A replica that is open and in sync reports only its size and whether a rebuild is
/// due. Whatever else befalls it shows in the map, or in its node's health.
fn lifetime(map: &ClusterMap, reports: &Reports) -> Duration {
    let is_well = |replica: &ReplicaRecord| {
        let is_open = reports.of(replica.id).is_some_and(|it| it.info.is_some());
        let is_healthy = reports.nodes.get(&replica.node).is_some_and(|it| it.problems.is_empty());
        replica.in_sync && replica.fault.is_none() && is_open && is_healthy
    };
    let replicas = || map.collections.values().flat_map(|it| it.replicas());
    match replicas().all(is_well) {
        true => MAX_REPORT_AGE.min(REPORT_AGE_PER_REPLICA * replicas().count() as u32),
        false => Duration::ZERO,
    }
}

/// Whether the same nodes have answered, with the same problems and about the same room.
fn is_unchanged(old: &BTreeMap<String, NodeHealth>, new: &BTreeMap<String, NodeHealth>) -> bool {
    let is_alike = |(old, new): (&NodeHealth, &NodeHealth)| {
        let moved_bytes = old.disk_free_bytes.abs_diff(new.disk_free_bytes)
            + old.disk_reserve_bytes.abs_diff(new.disk_reserve_bytes);
        old.problems == new.problems && moved_bytes <= old.disk_total_bytes / ROOM_CHANGE_ONE_IN
    };
    old.keys().eq(new.keys()) && old.values().zip(new.values()).all(is_alike)
}

/// Turns what the controller sees over time into the planner's [`Liveness`].
#[derive(Default)]
struct Observer {
    liveness: Liveness,
    absent_since: HashMap<String, Instant>,
    /// The map of the last poll. Its nodes have been asked, whether or not they answered.
    polled: Arc<ClusterMap>,
    /// When a copy last failed on a node for lack of room.
    full_at: HashMap<String, Instant>,
    /// Since when a collection's rebuild with this number is known to have failed.
    failed_since: HashMap<(CollectionId, u64), Instant>,
    /// The same for its resharding.
    reshard_failed_since: HashMap<(CollectionId, u64), Instant>,
    /// When a collection's shards were sealed, for as long as that has consequences.
    sealed_at: HashMap<CollectionId, Instant>,
}

impl Observer {
    /// Whether the passing of time alone will change the [`Liveness`].
    fn waits(&self) -> bool {
        !self.liveness.trusts_absence
            || self.absent_since.len() > self.liveness.lost.len()
            || !self.full_at.is_empty()
            || !self.sealed_at.is_empty()
    }

    fn note_absences(&mut self, map: &ClusterMap, term: &Term, grace: Duration, now: Instant) {
        let trusts_absence = now >= term.steady_since + REGISTRATION_TIME;
        let holders = map.collections.values().flat_map(|it| it.replicas()).map(|it| &it.node);
        let absent: BTreeSet<_> =
            holders.filter(|node| trusts_absence && !map.nodes.contains_key(*node)).collect();
        self.absent_since.retain(|node, _| absent.contains(node));
        for node in absent {
            self.absent_since.entry(node.clone()).or_insert_with(|| {
                tracing::warn!(node, ?grace, "a node with replicas is gone");
                now
            });
        }
        let lost = self.absent_since.iter().filter(|(_, since)| now - **since >= grace);
        self.liveness.lost = lost.map(|(node, _)| node.clone()).collect();
        self.liveness.trusts_absence = trusts_absence;
    }

    /// A node that has not answered this time keeps what it said before.
    fn note_poll(&mut self, (map, reports): Poll, now: Instant) {
        for replica in map.collections.values().flat_map(|it| it.replicas()) {
            let Some(report) = reports.of(replica.id) else { continue };
            if report.log.is_some() {
                self.liveness.unfinished.remove(&replica.id);
            } else if !replica.in_sync && replica.fault.is_none() {
                self.liveness.unfinished.extend(report.work.as_ref().map(|_| replica.id));
                if report.error.as_ref().is_some_and(|it| it.kind() == ErrorKind::OutOfSpace) {
                    self.full_at.insert(replica.node.clone(), now);
                }
            }
        }
        let earlier = std::mem::take(&mut self.failed_since);
        self.liveness.rebuilds_due.clear();
        for (name, collection) in
            map.collections.iter().filter(|it| rebuild::is_due(it.1, &reports))
        {
            let since = rebuild::failed(collection).map(|number| {
                let key = (collection.id, number);
                *self.failed_since.entry(key).or_insert(earlier.get(&key).copied().unwrap_or(now))
            });
            if since.is_none_or(|since| now - since >= PAUSE_AFTER_FAILURE) {
                self.liveness.rebuilds_due.insert(name.clone());
            }
        }
        reports.add_to(&mut self.liveness);
        self.polled = map;
    }

    fn note_splits(&mut self, (map, reports): &Poll, limit: Option<NonZeroU64>, now: Instant) {
        let earlier = mem::take(&mut self.reshard_failed_since);
        self.liveness.splits_due.clear();
        for collection in map.collections.values() {
            let since = reshard::failed(collection).map(|number| {
                let key = (collection.id, number);
                *self.reshard_failed_since.entry(key).or_insert(*earlier.get(&key).unwrap_or(&now))
            });
            let limit = limit.filter(|_| since.is_none_or(|at| now - at >= PAUSE_AFTER_FAILURE));
            let shards = limit.and_then(|limit| reshard::split_due(collection, reports, limit));
            self.liveness.splits_due.extend(shards.map(|shards| (collection.id.0, shards)));
        }
    }

    /// Has the shards unsealed for a while if their cutover does not come about.
    fn note_seals(&mut self, map: &ClusterMap, now: Instant) {
        let earlier = mem::take(&mut self.sealed_at);
        let pause = MAX_SEALED_TIME..MAX_SEALED_TIME + PAUSE_AFTER_SLOW_CUTOVER;
        self.liveness.cutovers_postponed.clear();
        for collection in map.collections.values().filter(|it| it.running_reshard().is_some()) {
            let since = earlier.get(&collection.id).copied().unwrap_or(now);
            if collection.is_sealed() || pause.contains(&(now - since)) {
                self.sealed_at.insert(collection.id, since);
                let is_late = now - since >= MAX_SEALED_TIME;
                self.liveness.cutovers_postponed.extend(is_late.then_some(collection.id.0));
            }
        }
    }

    /// Forgets what `map` has made obsolete.
    fn note_map(&mut self, map: &ClusterMap, now: Instant) {
        let Self { liveness, polled, full_at, .. } = self;
        let (mut live, mut behind) = (BTreeSet::<ReplicaId>::new(), BTreeSet::new());
        for collection in map.collections.values() {
            for replica in collection.replicas() {
                live.extend(map.nodes.get(&replica.node).map(|_| replica.id));
                if !replica.in_sync {
                    behind.insert(replica.id);
                    liveness.unfinished.extend(collection.loading.then_some(replica.id));
                }
            }
        }
        liveness.replicas.retain(|id, _| live.contains(id));
        liveness.unfinished.retain(|id| behind.contains(id));
        liveness.nodes.retain(|node, _| map.nodes.contains_key(node));
        // A report says nothing of the index that a later rebuild or resharding has made.
        let is_as_polled = |name: &String| {
            let records = map.collections.get(name).zip(polled.collections.get(name));
            records.is_some_and(|(new, old)| {
                (new.id, &new.rebuild, &new.reshard) == (old.id, &old.rebuild, &old.reshard)
            })
        };
        liveness.rebuilds_due.retain(is_as_polled);
        liveness.splits_due.retain(|id, _| {
            map.collections.iter().any(|(name, it)| it.id.0 == *id && is_as_polled(name))
        });
        full_at.retain(|_, at| now - *at < PAUSE_AFTER_FULL_DISK);
        let unasked = map.nodes.keys().filter(|node| !polled.nodes.contains_key(*node));
        liveness.barred = unasked.chain(full_at.keys()).cloned().collect();
    }
}

/// Gives the cluster one log of who has held each shard, whoever made the change.
fn log_changes(old: &ClusterMap, new: &ClusterMap) {
    for (collection, new) in &new.collections {
        let Some(old) = old.collections.get(collection).filter(|old| old.revision < new.revision)
        else {
            continue;
        };
        let outcome =
            |it: &CollectionRecord| it.reshard.as_ref().map(|it| (it.number, it.state.clone()));
        if let Some(Reshard { shards, state, .. }) =
            new.reshard.as_ref().filter(|_| outcome(old) != outcome(new))
        {
            match state {
                RebuildState::Failed(error) => {
                    tracing::warn!(collection, shards, %error, "a resharding has failed")
                }
                _ => tracing::info!(collection, shards, ?state, "a resharding has begun or ended"),
            }
        }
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
