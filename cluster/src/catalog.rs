//! A process's view of the metadata store: a map that follows it, and guarded changes to it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_shared::service::ReplicaId;
use dvs_shared::{Error, Result, Version};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::format::encode;
use crate::record::{self, CheckpointMarker, CollectionRecord};
use crate::store::{Backend, Operation, Revision, Store, Value};
use crate::stored::Persist;
use crate::{ClusterMap, Task};

/// How long a watch may lag before someone who needs a revision lists the store instead.
const WATCH_TIMEOUT: Duration = Duration::from_millis(200);

const RELIST_DELAY: Duration = Duration::from_millis(500);

/// The store counts as having been away if it renewed no lease of this process for this long.
const OUTAGE_TIME: Duration = Duration::from_secs(10);

const MAX_TOMBSTONES: usize = 1024;

/// The cluster's map, kept up to date. Clones share it.
#[derive(Clone)]
pub struct Catalog {
    mirror: Mirror,
    /// The first and the last lease renewal since the store was last away.
    renewals: Arc<Mutex<Option<(Instant, Instant)>>>,
    _follower: Arc<Task>,
}

#[derive(Clone)]
struct Mirror {
    store: Arc<dyn Backend>,
    map: watch::Sender<Arc<ClusterMap>>,
    /// Held while the map changes.
    source: Arc<Mutex<Source>>,
}

/// What the map was made from. A restored store uses revisions again, so they alone do not tell.
#[derive(Default)]
struct Source {
    fingerprints: BTreeMap<String, (Revision, u64)>,
    /// How often the store was seen to have gone back.
    replacements: u64,
}

fn fingerprint(value: &Value) -> (Revision, u64) {
    (value.revision, crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, &value.bytes))
}

impl Catalog {
    /// Reads the store, and follows it from then on. An empty store gets a cluster of the newest
    /// version; any other is not written to, and so may be full.
    pub async fn open(store: Store) -> Result<Self> {
        let store = store.into_backend();
        let mirror = Mirror { store, map: watch::Sender::default(), source: Arc::default() };
        mirror.list().await?;
        if !mirror.source.lock().fingerprints.contains_key(record::CLUSTER) {
            let id = encode(&rand::random::<u64>(), Version::NEWEST)?;
            let put = vec![Operation::put(record::CLUSTER, id)];
            mirror.store.transact(vec![(record::CLUSTER.into(), 0)], put).await?;
            mirror.list().await?;
        }
        mirror.map.borrow().check_key(record::CLUSTER)?;
        let follower = Arc::new(Task::spawn(mirror.clone().follow()));
        Ok(Self { mirror, renewals: Arc::default(), _follower: follower })
    }

    /// For how long the store has been renewing this process's leases without a long gap.
    pub fn in_touch_for(&self) -> Duration {
        let current = self.renewals.lock().filter(|(_, last)| last.elapsed() < OUTAGE_TIME);
        current.map_or(Duration::ZERO, |(first, _)| first.elapsed())
    }

    pub(crate) fn note_renewal(&self) {
        let (mut renewals, now) = (self.renewals.lock(), Instant::now());
        let current = renewals.filter(|(_, last)| now - *last < OUTAGE_TIME);
        *renewals = Some((current.map_or(now, |(first, _)| first), now));
    }

    pub(crate) fn store(&self) -> &Arc<dyn Backend> {
        &self.mirror.store
    }

    /// The newest map that this process has seen.
    pub fn map(&self) -> Arc<ClusterMap> {
        self.mirror.map.borrow().clone()
    }

    /// Tells of each newer map.
    pub fn subscribe(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.mirror.map.subscribe()
    }

    /// A map with every change that was made before this call.
    pub async fn fresh(&self) -> Result<Arc<ClusterMap>> {
        self.mirror.list().await?;
        Ok(self.map())
    }

    /// As [`Catalog::fresh`] for one collection and the aliases, which is much cheaper.
    pub async fn fresh_for(&self, name: &str) -> Result<Arc<ClusterMap>> {
        let (store, key) = (self.store(), record::collection_key(name));
        let known = self.map().collections.get(name).map_or(0, |it| it.revision);
        let (collection, aliases) = tokio::try_join!(store.get(&key), store.get(record::ALIASES))?;
        let was_dropped = collection.is_none() && self.map().collections.contains_key(name);
        if was_dropped || collection.as_ref().is_some_and(|now| now.revision < known) {
            return self.fresh().await;
        }
        let revisions = collection.iter().chain(&aliases).map(|value| value.revision);
        self.reach(revisions.max().unwrap_or(0)).await
    }

    /// The alarms that the store has raised. One of kind `OutOfSpace` means that it takes no new
    /// records and no new leases.
    pub async fn alarms(&self) -> Result<Vec<Error>> {
        self.store().alarms().await
    }

    /// A map that is no older than `revision`.
    pub async fn reach(&self, revision: Revision) -> Result<Arc<ClusterMap>> {
        let mut maps = self.subscribe();
        let reached = async { maps.wait_for(|map| map.revision >= revision).await.is_ok() };
        match timeout(WATCH_TIMEOUT, reached).await {
            Ok(true) => Ok(self.map()),
            _ => self.fresh().await,
        }
    }

    /// Makes the changes if nothing that they depend on has changed, and says whether it did.
    /// Either way the map has moved on when this returns. After an error of kind `Unavailable` the
    /// outcome is unknown. Changes that are too large for the store are `Invalid`.
    pub async fn commit(&self, changes: Changes) -> Result<bool> {
        let operations = changes.operations.into_iter().collect::<Result<_>>()?;
        match self.store().transact(changes.checks, operations).await? {
            Some(revision) => self.reach(revision).await.map(|_| true),
            None => self.fresh().await.map(|_| false),
        }
    }

    /// Commits what `decide` makes of a fresh map, deciding again whenever another change wins.
    pub async fn update<T>(
        &self,
        mut decide: impl FnMut(&ClusterMap, &mut Changes) -> Result<T>,
    ) -> Result<T> {
        let mut map = self.fresh().await?;
        loop {
            let mut changes = Changes::default();
            let outcome = decide(&map, &mut changes)?;
            // The map has no revision for a record that it cannot read, so no try could succeed.
            changes.checks.iter().try_for_each(|(key, _)| map.check_key(key))?;
            if changes.operations.is_empty() || self.commit(changes).await? {
                return Ok(outcome);
            }
            map = self.map();
        }
    }
}

impl Mirror {
    async fn list(&self) -> Result<()> {
        loop {
            let replacements = self.source.lock().replacements;
            let before = self.map.borrow().revision;
            let (revision, values) = self.store.list().await?;
            let mut source = self.source.lock();
            // Otherwise this listing may be from the store that is gone.
            if source.replacements == replacements {
                self.take_listing(&mut source, before, revision, &values);
                return Ok(());
            }
        }
    }

    /// `before` is the map's revision from before the listing was asked for.
    fn take_listing(
        &self,
        source: &mut Source,
        before: Revision,
        revision: Revision,
        values: &[(String, Value)],
    ) {
        let known = self.map.borrow().clone();
        if (before..known.revision).contains(&revision) {
            return;
        }
        let fingerprints = values.iter().map(|(key, it)| (key.clone(), fingerprint(it))).collect();
        if revision == known.revision && source.fingerprints == fingerprints {
            return;
        }
        source.fingerprints = fingerprints;
        source.replacements += u64::from(revision <= known.revision);
        let addresses = known.addresses.clone();
        let mut listed = ClusterMap { revision, addresses, ..ClusterMap::default() };
        values.iter().for_each(|(key, value)| listed.apply(key, Some(value)));
        self.map.send_replace(Arc::new(listed));
    }

    /// Watches lag, break and get compacted, so any trouble leads back to a full listing.
    async fn follow(self) {
        loop {
            let Err(error) = self.watch().await;
            tracing::debug!(%error, "the watch on the metadata store ended");
            while self.list().await.is_err() {
                sleep(RELIST_DELAY).await;
            }
            sleep(RELIST_DELAY / 10).await;
        }
    }

    async fn watch(&self) -> Result<std::convert::Infallible> {
        let replacements = self.source.lock().replacements;
        let after = self.map.borrow().revision;
        let mut maps = self.map.subscribe();
        let mut watch = self.store.watch(after).await?;
        // The store may have been replaced since the last listing. A watch does not tell of that:
        // it waits for its revision in silence, and then gives the changes of another history.
        self.list().await?;
        let is_replaced = || Error::unavailable("the store has gone back in time");
        loop {
            let events = tokio::select! {
                events = watch.next() => events?,
                _ = maps.wait_for(|map| map.revision < after).map(drop) => return Err(is_replaced()),
            };
            let mut source = self.source.lock();
            if source.replacements != replacements {
                return Err(is_replaced());
            }
            self.map.send_if_modified(|map| {
                let known = map.revision;
                for event in events.iter().filter(|event| event.revision > known) {
                    match event.value.as_ref().map(fingerprint) {
                        Some(new) => source.fingerprints.insert(event.key.clone(), new),
                        None => source.fingerprints.remove(&event.key),
                    };
                    let map = Arc::make_mut(map);
                    map.apply(&event.key, event.value.as_ref());
                    map.revision = event.revision;
                }
                map.revision > known
            });
        }
    }
}

/// Changes that are made together, and only if the records that they were decided on still stand.
#[derive(Default)]
pub struct Changes {
    checks: Vec<(String, Revision)>,
    /// A record that cannot be encoded fails the commit.
    operations: Vec<Result<Operation>>,
}

impl Changes {
    /// Depends on a collection, or its absence, being as in `map`.
    pub fn rely_on_collection(&mut self, map: &ClusterMap, name: &str) {
        let revision = map.collections.get(name).map_or(0, |collection| collection.revision);
        self.rely_on(&record::collection_key(name), revision);
    }

    /// Depends on the aliases being as in `map`.
    pub fn rely_on_aliases(&mut self, map: &ClusterMap) {
        self.rely_on(record::ALIASES, map.aliases.revision);
    }

    pub(crate) fn rely_on(&mut self, key: &str, revision: Revision) {
        self.checks.push((key.into(), revision));
    }

    /// Replaces, makes or removes a collection that is as in `map`. Removal leaves a tombstone,
    /// without which the nodes would keep its data.
    pub fn set_collection(&mut self, map: &ClusterMap, name: &str, new: Option<&CollectionRecord>) {
        self.rely_on_collection(map, name);
        self.set(record::collection_key(name), new, map.version);
        if let (None, Some(old)) = (new, map.collections.get(name)) {
            self.add_tombstones(map, &[old.id.0], old.loading);
        }
    }

    /// Has its node keep a replica that is being taken out of the map.
    pub fn keep_replica(&mut self, map: &ClusterMap, id: ReplicaId) {
        self.set(format!("{}{id}", record::KEPT), Some(&()), map.version);
    }

    /// Has their nodes remove replicas that the map does not list.
    pub fn discard_replicas(&mut self, map: &ClusterMap, ids: &[ReplicaId]) {
        for id in ids.iter().filter(|id| map.kept.contains(id)) {
            self.set(format!("{}{id}", record::KEPT), None::<&()>, map.version);
        }
        self.add_tombstones(map, &Vec::from_iter(ids.iter().map(|id| id.0)), false);
    }

    /// The oldest make room. A node that was away for longer than that keeps what they stood for.
    fn add_tombstones(&mut self, map: &ClusterMap, ids: &[u64], of_load: bool) {
        let key = |id: &u64| format!("{}{id:016x}", record::TOMBSTONES);
        let mut oldest: Vec<_> = map.tombstones.iter().filter(|it| !ids.contains(it.0)).collect();
        oldest.sort_unstable_by_key(|(_, tombstone)| tombstone.revision);
        let surplus = (oldest.len() + ids.len()).saturating_sub(MAX_TOMBSTONES);
        for (id, _) in oldest.into_iter().take(surplus.min(ids.len() + 1)) {
            self.set(key(id), None::<&()>, map.version);
        }
        ids.iter().for_each(|id| self.set(key(id), Some(&of_load), map.version));
    }

    /// Replaces a node's marker, which is as in `map`.
    pub fn set_marker(&mut self, map: &ClusterMap, node: &str, marker: &CheckpointMarker) {
        let key = format!("{}{node}", record::CHECKPOINTS);
        self.rely_on(&key, map.markers.get(node).map_or(0, |old| old.revision));
        self.set(key, Some(marker), map.version);
    }

    /// Puts or removes a record that is encoded already.
    pub(crate) fn set_encoded(&mut self, key: &str, value: Option<Vec<u8>>) {
        self.operations.push(Ok(Operation { key: key.into(), value, lease: None }));
    }

    /// Replaces the aliases, which are as in `map`.
    pub fn set_aliases(&mut self, map: &ClusterMap, aliases: &BTreeMap<String, String>) {
        self.rely_on_aliases(map);
        self.set(record::ALIASES.into(), Some(aliases), map.version);
    }

    /// Marks a node as being emptied, or as not.
    pub fn set_draining(&mut self, map: &ClusterMap, node: &str, draining: bool) {
        self.set(format!("{}{node}", record::DRAINING), draining.then_some(&()), map.version);
    }

    /// Changes the version of the cluster, which is as in `map`.
    pub(crate) fn set_version(&mut self, map: &ClusterMap, version: Version) -> Result<()> {
        let id = map.cluster_id.ok_or_else(|| Error::not_found("the store holds no cluster"))?;
        self.rely_on(record::CLUSTER, map.version_revision);
        self.set(record::CLUSTER.into(), Some(&id), version);
        Ok(())
    }

    fn set(&mut self, key: String, record: Option<&impl Persist>, format: Version) {
        let value = record.map(|record| encode(record, format)).transpose();
        self.operations.push(value.map(|value| Operation { key, value, lease: None }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn store_with_newer(key: &str) -> Store {
        let (store, value) = (Store::in_memory(), br#"{"format":99,"record":[]}"#.to_vec());
        let put = vec![Operation::put(key, value)];
        store.clone().into_backend().transact(Vec::new(), put).await.unwrap();
        store
    }

    /// A mirror of one store, which then finds another in its place. Each store has had `puts`
    /// changes to its aliases.
    async fn mirror_of_replaced_store(old_puts: usize, new_puts: usize) -> Mirror {
        let store_with = async |alias, puts| {
            let store = Store::in_memory().into_backend();
            for _ in 0..puts {
                put_alias(&*store, alias).await;
            }
            store
        };
        let store = store_with("old", old_puts).await;
        let mirror = Mirror { store, map: watch::Sender::default(), source: Arc::default() };
        mirror.list().await.unwrap();
        Mirror { store: store_with("new", new_puts).await, ..mirror }
    }

    async fn put_alias(store: &dyn Backend, alias: &str) {
        let aliases = BTreeMap::from([(alias.to_owned(), "c".to_owned())]);
        let put = Operation::put(record::ALIASES, encode(&aliases, Version::V1).unwrap());
        store.transact(Vec::new(), vec![put]).await.unwrap();
    }

    #[tokio::test]
    async fn a_replaced_store_is_noticed_and_followed_whatever_its_revision() {
        for new_puts in [1, 5, 9] {
            let mirror = mirror_of_replaced_store(5, new_puts).await;
            let _follower = Task::spawn(mirror.clone().follow());
            let mut maps = mirror.map.subscribe();
            let mut shows = async |alias| {
                let shown = maps.wait_for(|map| map.aliases.contains_key(alias));
                assert!(timeout(Duration::from_secs(60), shown).await.is_ok(), "{new_puts}");
            };
            shows("new").await;
            put_alias(&*mirror.store, "later").await;
            shows("later").await;
        }
    }

    #[tokio::test]
    async fn a_cluster_of_a_newer_format_is_refused_by_name() {
        let error = Catalog::open(store_with_newer(record::CLUSTER).await).await.err().unwrap();
        assert!(error.to_string().contains("\"cluster\" has format 99"), "{error}");
    }

    #[tokio::test]
    async fn a_record_of_a_newer_format_is_neither_replaced_nor_taken_for_absent() {
        for key in [record::ALIASES, "collections/c"] {
            let catalog = Catalog::open(store_with_newer(key).await).await.unwrap();
            let changed = catalog.update(|map, changes| {
                changes.set_aliases(map, &BTreeMap::new());
                changes.set_collection(map, "c", None);
                Ok(())
            });
            for error in [changed.await.unwrap_err(), catalog.map().resolve("c").unwrap_err()] {
                assert!(error.to_string().contains(&format!("{key:?} has format 99")), "{error}");
            }
        }
    }
}
