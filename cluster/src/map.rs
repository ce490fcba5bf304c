//! Everything in the metadata store, decoded, as of one revision.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::sync::Arc;

use dvs_shared::{Error, Result};

use crate::record::{self, CollectionRecord, NodeRecord, decode};
use crate::store::{Revision, Value};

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
#[derive(Clone, Debug, Default)]
pub struct ClusterMap {
    /// Every change up to here is in it.
    pub revision: Revision,
    /// Tells this cluster from one in another store, or in the same store after it was emptied.
    pub cluster_id: Option<u64>,
    /// By name, those that are loading included.
    pub collections: BTreeMap<String, Arc<Versioned<CollectionRecord>>>,
    /// Each alias with its collection.
    pub aliases: Versioned<BTreeMap<String, String>>,
    /// The nodes that hold a lease.
    pub nodes: BTreeMap<String, NodeRecord>,
    /// Where each node was last seen. One whose lease has lapsed may well still be there.
    pub addresses: BTreeMap<String, String>,
    /// The nodes that are being emptied.
    pub draining: BTreeSet<String>,
    /// The address of the elected coordinator.
    pub controller: Option<String>,
    /// Keys whose records cannot be read. They must not be mistaken for absent ones.
    pub unreadable: BTreeMap<String, Error>,
}

impl ClusterMap {
    /// The collection that clients know under this name or alias, with its own name.
    pub fn resolve(&self, name: &str) -> Result<(&str, &Arc<Versioned<CollectionRecord>>)> {
        let name = self.aliases.get(name).map_or(name, String::as_str);
        match self.collections.get_key_value(name) {
            Some((name, collection)) if !collection.loading => Ok((name, collection)),
            _ => {
                self.check_readable(name)?;
                self.check_key(record::ALIASES)?;
                Err(Error::not_found(format_args!("collection {name:?} does not exist")))
            }
        }
    }

    /// Whether a node holds a lease, and is not about to stop.
    pub fn is_staying(&self, node: &str) -> bool {
        self.nodes.get(node).is_some_and(|node| !node.stopping)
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
        if let Err(error) = self.read(key, value) {
            tracing::error!(%error, "cannot read a record of the cluster");
            self.unreadable.insert(key.into(), error);
        }
    }

    fn read(&mut self, key: &str, value: Option<&Value>) -> Result<()> {
        fn versioned<T: serde::de::DeserializeOwned>(
            key: &str,
            value: Option<&Value>,
        ) -> Result<Option<Versioned<T>>> {
            let Some(Value { bytes, revision, .. }) = value else { return Ok(None) };
            Ok(Some(Versioned { revision: *revision, record: decode(key, bytes)? }))
        }
        if let Some(name) = key.strip_prefix(record::COLLECTIONS) {
            self.collections.remove(name);
            if let Some(collection) = versioned::<CollectionRecord>(key, value)? {
                dvs_shared::check_name(name)?;
                collection.check().map_err(|error| error.at(format_args!("record {key:?}")))?;
                self.collections.insert(name.into(), Arc::new(collection));
            }
        } else if let Some(name) = key.strip_prefix(record::NODES) {
            self.nodes.remove(name);
            if let Some(node) = versioned::<NodeRecord>(key, value)? {
                self.addresses.insert(name.into(), node.address.clone());
                self.nodes.insert(name.into(), node.record);
            }
        } else if let Some(name) = key.strip_prefix(record::DRAINING) {
            self.draining.remove(name);
            self.draining.extend(value.map(|_| name.to_owned()));
        } else if key == record::ALIASES {
            self.aliases = versioned(key, value)?.unwrap_or_default();
        } else if key == record::CONTROLLER {
            self.controller = versioned(key, value)?.map(|address| address.record);
        } else if key == record::CLUSTER {
            self.cluster_id = versioned(key, value)?.map(|id| id.record);
        }
        Ok(())
    }
}
