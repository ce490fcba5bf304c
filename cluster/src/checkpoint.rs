//! What a node keeps on its own disk of the metadata store: enough to tell that the store has gone
//! back in time, and with the other nodes' to write it again.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use dvs_shared::{Error, Result, Version};
use serde::{Deserialize, Serialize};

use crate::folder::{read_sealed, write_sealed};
use crate::map::ClusterMap;
use crate::record;
use crate::store::{Revision, Value};
use crate::stored::Persist;

/// The most that a checkpoint holds of the collections that have no replica on its node.
const MAX_OTHERS_BYTES: usize = 16 << 20;

/// The store's lasting records, as one node saw them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Checkpoint {
    /// Of the map that it was taken from.
    pub(crate) revision: Revision,
    /// See [`ClusterMap::recoveries`].
    pub recoveries: u64,
    /// Each key with its revision and its text, in whichever format that has.
    pub(crate) records: BTreeMap<String, (Revision, String)>,
    /// The keys of the collections that have a replica on the node.
    pub(crate) own: BTreeSet<String>,
}

impl Checkpoint {
    /// What `node` keeps of `map`.
    pub fn of(map: &ClusterMap, node: &str) -> Self {
        let holds = |name: &str| {
            let mut replicas = map.collections.get(name).into_iter().flat_map(|it| it.replicas());
            replicas.any(|replica| replica.node == node)
        };
        let (mut records, mut own, mut others_bytes) = (BTreeMap::new(), BTreeSet::new(), 0);
        for (key, value) in &map.values {
            match key.strip_prefix(record::COLLECTIONS) {
                Some(name) if holds(name) => drop(own.insert(key.clone())),
                Some(_) if others_bytes + value.bytes.len() > MAX_OTHERS_BYTES => continue,
                Some(_) => others_bytes += value.bytes.len(),
                None => {}
            }
            records.insert(key.clone(), entry(value));
        }
        Self { revision: map.revision, recoveries: map.recoveries, records, own }
    }

    /// All of `map`.
    pub(crate) fn whole(map: &ClusterMap) -> Self {
        let records = map.values.iter().map(|(key, value)| (key.clone(), entry(value))).collect();
        Self { revision: map.revision, recoveries: map.recoveries, records, own: BTreeSet::new() }
    }

    /// The map that these records make.
    pub fn to_map(&self) -> ClusterMap {
        let mut map = ClusterMap { revision: self.revision, ..ClusterMap::default() };
        for (key, (revision, text)) in &self.records {
            let value = Value { bytes: text.clone().into(), revision: *revision, lease: None };
            map.apply(key, Some(&value));
        }
        map
    }

    /// Whether the node holds no replica by it.
    pub fn is_empty(&self) -> bool {
        self.own.is_empty()
    }

    /// Whether it differs from `other` in more than the collections of other nodes.
    pub fn differs_for_its_node(&self, other: &Self) -> bool {
        self.recoveries != other.recoveries || !self.own_records().eq(other.own_records())
    }

    fn own_records(&self) -> impl Iterator<Item = (&String, Revision)> {
        let records = self.records.iter().map(|(key, (revision, _))| (key, *revision));
        records.filter(|(key, _)| !key.starts_with(record::COLLECTIONS) || self.own.contains(*key))
    }

    /// Whether `map` lacks a change that is in here.
    pub fn is_ahead_of(&self, map: &ClusterMap) -> bool {
        self.records.iter().any(|(key, (revision, text))| match map.values.get(key) {
            Some(now) => now.revision < *revision && now.bytes != text.as_bytes(),
            None => map.revision < *revision,
        })
    }

    /// Whether `map` has the node's own collections exactly as they are in here.
    pub fn agrees_with(&self, map: &ClusterMap) -> bool {
        self.own.iter().all(|key| {
            let kept = self.records.get(key).map(|(_, text)| text.as_bytes());
            map.values.get(key).map(|now| &now.bytes[..]) == kept
        })
    }

    /// For the way to a coordinator.
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("its keys are strings")
    }

    /// The reverse of [`Checkpoint::encode`].
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        serde_json::from_slice(bytes)
            .map_err(|cause| Error::damaged(Path::new("a checkpoint"), cause))
    }
}

fn entry(value: &Value) -> (Revision, String) {
    (value.revision, String::from_utf8_lossy(&value.bytes).into_owned())
}

/// `checkpoint.json` in a node's data folder. A marker is given by its number and its token.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CheckpointFile {
    /// The marker that the store is known to have had.
    pub confirmed: Option<(u64, u64)>,
    /// The next one, which may or may not have reached the store.
    pub pending: Option<(u64, u64)>,
    /// The highest number that was ever confirmed. None is used twice.
    pub highest: u64,
    /// The records.
    pub checkpoint: Arc<Checkpoint>,
}

impl CheckpointFile {
    const NAME: &str = "checkpoint.json";

    /// Reads the one in a data folder. One that has none gives the default.
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(Self::NAME);
        if path.exists() { read_sealed(&path) } else { Ok(Self::default()) }
    }

    /// Replaces the one in a data folder, durably.
    pub fn write(&self, folder: &Path) -> Result<()> {
        write_sealed(&folder.join(Self::NAME), self)
    }
}

/// It holds only numbers and text, so it is its own stored form.
impl Persist for CheckpointFile {
    type Stored = Self;

    fn to_stored(&self, _: Version) -> Result<Self> {
        Ok(self.clone())
    }

    fn from_stored(stored: Self) -> Result<Self> {
        Ok(stored)
    }
}
