//! Everything in the metadata store, decoded, as of one revision.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::Deref;
use std::sync::Arc;

use dvs_shared::service::{CollectionId, ReplicaId};
use dvs_shared::{Error, Result, Version};

use crate::format::{decode, decode_envelope};
use crate::record::{
    self, CheckpointMarker, CollectionRecord, CoordinatorRecord, NodeRecord, Release,
};
use crate::store::{Revision, Value};
use crate::stored::Persist;

/// A record, with the revision at which it last changed.
#[derive(Clone, Debug, Default)]
pub struct Versioned<T> {
    /// What a compare-and-swap on the record compares. 0 stands for no record.
    pub revision: Revision,
    /// The record.
    pub record: T,
}

impl<T> Deref for Versioned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.record
    }
}

/// The cluster as of one revision. It may lag behind the store.
#[derive(Clone, Debug)]
pub struct ClusterMap {
    /// Every change up to here is in it.
    pub revision: Revision,
    /// Tells this cluster from one in another store, or in the same store after it was emptied.
    pub cluster_id: Option<u64>,
    /// No process may write a record, a file or a log entry of a newer version. It only rises.
    pub version: Version,
    /// The revision of the `cluster` record.
    pub version_revision: Revision,
    /// By name, those that are loading included.
    pub collections: BTreeMap<String, Arc<Versioned<CollectionRecord>>>,
    /// Each alias with its collection.
    pub aliases: Versioned<BTreeMap<String, String>>,
    /// The nodes that hold a lease.
    pub nodes: BTreeMap<String, NodeRecord>,
    /// What each node that holds a lease runs.
    pub releases: BTreeMap<String, Release>,
    /// Where each node was last seen. One whose lease has lapsed may well still be there.
    pub addresses: BTreeMap<String, String>,
    /// The nodes that are being emptied.
    pub draining: BTreeSet<String>,
    /// The address of the elected coordinator.
    pub controller: Option<String>,
    /// The coordinators that hold a lease, by key. One of release 0.1.0 shows only while elected.
    pub coordinators: BTreeMap<String, CoordinatorRecord>,
    /// The ids of the latest collections and replicas to be dropped, each with whether it was a
    /// load that had not finished. See [`ClusterMap::was_dropped`].
    pub tombstones: BTreeMap<u64, Versioned<bool>>,
    /// The replicas that are out of use, but must stay on their nodes.
    pub kept: BTreeSet<ReplicaId>,
    /// By node.
    pub markers: BTreeMap<String, Versioned<CheckpointMarker>>,
    /// How often the store was written again from the nodes. Revisions from before such a time
    /// cannot be compared with later ones.
    pub recoveries: u64,
    /// The lasting records as they are stored, apart from the markers.
    pub(crate) values: BTreeMap<String, Arc<Value>>,
    /// Keys whose records cannot be read. They must not be mistaken for absent ones.
    pub unreadable: BTreeMap<String, Error>,
}

impl Default for ClusterMap {
    fn default() -> Self {
        Self {
            revision: 0,
            cluster_id: None,
            version: Version::V1,
            version_revision: 0,
            collections: BTreeMap::new(),
            aliases: Versioned::default(),
            nodes: BTreeMap::new(),
            releases: BTreeMap::new(),
            addresses: BTreeMap::new(),
            draining: BTreeSet::new(),
            controller: None,
            coordinators: BTreeMap::new(),
            tombstones: BTreeMap::new(),
            kept: BTreeSet::new(),
            markers: BTreeMap::new(),
            recoveries: 0,
            values: BTreeMap::new(),
            unreadable: BTreeMap::new(),
        }
    }
}

impl ClusterMap {
    /// Whether a tombstone gives up the collection `id`, of which the caller knows if it is
    /// `loading`. A store that was restored gives up loads that had gone on to be published.
    pub fn was_dropped(&self, id: CollectionId, loading: bool) -> bool {
        self.tombstones.get(&id.0).is_some_and(|of_load| loading || !of_load.record)
    }

    /// Refuses `what`, such as "a sparse vector", until the cluster has reached `version`.
    pub fn require(&self, version: Version, what: impl Display) -> Result<()> {
        if self.version >= version {
            return Ok(());
        }
        Err(Error::invalid(format_args!(
            "{what} needs cluster version {version}, and this cluster is at version {}: upgrade \
             every process, then run `dvs cluster upgrade`",
            self.version
        )))
    }

    /// The collection that clients know under this name or alias, with its own name.
    pub fn resolve(&self, name: &str) -> Result<(&str, &Arc<Versioned<CollectionRecord>>)> {
        let name = self.aliases.get(name).map_or(name, String::as_str);
        match self.collections.get_key_value(name) {
            Some((name, collection)) if !collection.loading => Ok((name, collection)),
            _ => {
                self.check_readable(name)?;
                self.check_key(record::ALIASES)?;
                self.check_recovered()?;
                Err(Error::not_found(format_args!("collection {name:?} does not exist")))
            }
        }
    }

    /// Refuses to go by this map if it is known to lack records.
    pub fn check_recovered(&self) -> Result<()> {
        let waiting =
            self.nodes.iter().find_map(|(name, it)| Some((name, it.needs_recovery.as_ref()?)));
        let cause = match waiting {
            Some((node, cause)) => format!("node {node} says that {cause}"),
            None if self.cluster_id.is_none() && self.revision > 0 => {
                "etcd holds no cluster".into()
            }
            None => return Ok(()),
        };
        Err(Error::unavailable(format_args!("{cause}: run `dvs cluster recover`")))
    }

    /// Whether a node holds a lease, is not about to stop, and knows the cluster's version.
    pub fn is_staying(&self, node: &str) -> bool {
        self.nodes.get(node).is_some_and(|node| !node.stopping)
            && self.releases.get(node).is_none_or(|release| release.newest >= self.version)
    }

    /// Refuses a collection whose record is there but cannot be read.
    pub fn check_readable(&self, name: &str) -> Result<()> {
        self.check_key(&record::collection_key(name))
    }

    pub(crate) fn check_key(&self, key: &str) -> Result<()> {
        self.unreadable.get(key).cloned().map_or(Ok(()), Err)
    }

    /// Takes in a key's new value, or its removal.
    pub(crate) fn apply(&mut self, key: &str, value: Option<&Value>) {
        self.unreadable.remove(key);
        match value.filter(|it| it.lease.is_none() && record::is_lasting(key)) {
            Some(value) => drop(self.values.insert(key.into(), Arc::new(value.clone()))),
            None => drop(self.values.remove(key)),
        }
        if let Err(error) = self.read(key, value) {
            tracing::error!(%error, "cannot read a record of the cluster");
            self.unreadable.insert(key.into(), error);
        }
    }

    fn read(&mut self, key: &str, value: Option<&Value>) -> Result<()> {
        fn versioned<T: Persist>(key: &str, value: Option<&Value>) -> Result<Option<Versioned<T>>> {
            let Some(Value { bytes, revision, .. }) = value else { return Ok(None) };
            Ok(Some(Versioned { revision: *revision, record: decode(key, bytes)? }))
        }
        let coordinator = || -> Result<_> {
            let decoded = value.map(|value| decode_envelope(key, &value.bytes)).transpose()?;
            Ok(decoded.map(|it| CoordinatorRecord { address: it.record, release: it.release }))
        };
        if let Some(name) = key.strip_prefix(record::COLLECTIONS) {
            self.collections.remove(name);
            if let Some(collection) = versioned::<CollectionRecord>(key, value)? {
                dvs_shared::check_name(name)?;
                collection.check().map_err(|error| error.at(format_args!("record {key:?}")))?;
                self.collections.insert(name.into(), Arc::new(collection));
            }
        } else if let Some(name) = key.strip_prefix(record::NODES) {
            self.nodes.remove(name);
            self.releases.remove(name);
            if let Some(value) = value {
                let node = decode_envelope::<NodeRecord>(key, &value.bytes)?;
                self.addresses.insert(name.into(), node.record.address.clone());
                self.nodes.insert(name.into(), node.record);
                self.releases.insert(name.into(), node.release);
            }
        } else if let Some(name) = key.strip_prefix(record::DRAINING) {
            self.draining.remove(name);
            self.draining.extend(value.map(|_| name.to_owned()));
        } else if let Some(id) = key.strip_prefix(record::TOMBSTONES) {
            let ReplicaId(id) = id.parse()?;
            self.tombstones.remove(&id);
            self.tombstones.extend(versioned(key, value)?.map(|tombstone| (id, tombstone)));
        } else if let Some(id) = key.strip_prefix(record::KEPT) {
            let id = id.parse()?;
            self.kept.remove(&id);
            self.kept.extend(value.map(|_| id));
        } else if let Some(name) = key.strip_prefix(record::CHECKPOINTS) {
            self.markers.remove(name);
            if let Some(marker) = versioned::<CheckpointMarker>(key, value)? {
                self.addresses.entry(name.into()).or_insert_with(|| marker.address.clone());
                self.markers.insert(name.into(), marker);
            }
        } else if key == record::RECOVERIES {
            self.recoveries = versioned(key, value)?.map_or(0, |count| count.record);
        } else if key == record::ALIASES {
            self.aliases = versioned(key, value)?.unwrap_or_default();
        } else if key.starts_with(record::COORDINATORS) {
            self.coordinators.remove(key);
            self.coordinators.extend(coordinator()?.map(|it| (key.into(), it)));
        } else if key == record::CONTROLLER {
            self.coordinators.remove(key);
            let controller = coordinator()?;
            self.controller = controller.as_ref().map(|it| it.address.clone());
            // Later releases have a key of their own, and must not count twice.
            let unregistered = controller.filter(|it| it.release == Release::first());
            self.coordinators.extend(unregistered.map(|it| (key.into(), it)));
        } else if key == record::CLUSTER {
            let cluster = value.map(|value| decode_envelope(key, &value.bytes)).transpose()?;
            self.version = cluster.as_ref().map_or(Version::V1, |cluster| cluster.format);
            self.version_revision = value.map_or(0, |value| value.revision);
            self.cluster_id = cluster.map(|cluster| cluster.record);
        }
        Ok(())
    }
}
