//! `replica.json`: what a replica's folder says of itself.

use std::path::Path;

use dvs_shared::service::{CollectionId, ReplicaId};
use dvs_shared::{CollectionConfig, Epoch, Error, Result, Version, check_name};
use serde::{Deserialize, Serialize};

use crate::folder::{read_sealed, write_sealed};
use crate::format::{seal, unseal};
use crate::map::{ClusterMap, Versioned};
use crate::record::CollectionRecord;
use crate::store::Revision;
use crate::stored::{Persist, stored_struct};

const FILE_NAME: &str = "replica.json";

/// A replica's place in its cluster, as of the last change to that.
#[derive(Clone, Debug, PartialEq)]
pub struct Descriptor {
    /// Its collection's name.
    pub collection: String,
    /// Its collection's id.
    pub collection_id: CollectionId,
    /// Its collection's settings, with the number of shards that it is one of.
    pub config: CollectionConfig,
    /// Its collection was not published yet.
    pub loading: bool,
    /// Its shard's number.
    pub shard: u32,
    /// Its own id.
    pub replica: ReplicaId,
    /// Its shard's epoch.
    pub epoch: Epoch,
    /// It was in the in-sync set.
    pub in_sync: bool,
    /// See [`ClusterMap::recoveries`].
    pub recoveries: u64,
    /// Of a record that listed it.
    pub revision: Revision,
    /// Its shard was the target of a resharding, and did not serve yet.
    pub is_target: bool,
}

stored_struct!(StoredDescriptor for Descriptor {
    collection: String,
    collection_id: CollectionId,
    config: CollectionConfig,
    loading: bool,
    shard: u32,
    replica: ReplicaId,
    epoch: Epoch,
    in_sync: bool,
    recoveries: u64,
    revision: i64,
} added {
    V2 is_target: bool,
});

impl Descriptor {
    /// `None` if the collection `name` does not list the replica.
    pub fn of(
        name: &str,
        record: &Versioned<CollectionRecord>,
        recoveries: u64,
        replica: ReplicaId,
    ) -> Option<Self> {
        let (shard, placed) = record.all_shards().find(|it| it.1.replica(replica).is_some())?;
        let is_target = record.target_with(shard, replica).is_some();
        Some(Self {
            collection: name.into(),
            collection_id: record.id,
            config: if is_target { record.target_config() } else { record.config.clone() },
            loading: record.loading,
            shard: shard as u32,
            replica,
            epoch: placed.epoch,
            in_sync: placed.replica(replica)?.in_sync,
            recoveries,
            revision: record.revision,
            is_target,
        })
    }

    /// That of a replica anywhere in `map`.
    pub fn find(map: &ClusterMap, replica: ReplicaId) -> Option<Self> {
        let mut collections = map.collections.iter();
        collections.find_map(|(name, record)| Self::of(name, record, map.recoveries, replica))
    }

    /// Reads the one in a replica's folder.
    pub fn read(folder: &Path) -> Result<Self> {
        read_sealed(&folder.join(FILE_NAME))
    }

    /// Puts it in a replica's folder, unless the one there differs only by an earlier revision.
    pub fn write(&self, folder: &Path) -> Result<()> {
        let says_the_same = |old: Self| {
            old.revision <= self.revision && Self { revision: self.revision, ..old } == *self
        };
        if Self::read(folder).is_ok_and(says_the_same) {
            return Ok(());
        }
        write_sealed(&folder.join(FILE_NAME), self)
    }

    /// For the way to a coordinator.
    pub fn encode(&self) -> Result<Vec<u8>> {
        seal(self)
    }

    /// The reverse of [`Descriptor::encode`].
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let descriptor: Self = unseal(FILE_NAME, bytes)?;
        let checked = check_name(&descriptor.collection).and(descriptor.config.check());
        checked.map(|()| descriptor).map_err(|cause| Error::damaged(Path::new(FILE_NAME), cause))
    }

    /// Whether `map` says that this replica is to go. Mere absence says nothing: it takes a
    /// tombstone, or a later record of the same collection in the same history that leaves it out.
    pub fn is_given_up(&self, map: &ClusterMap) -> bool {
        let leaves_it_out = map.collections.get(&self.collection).is_some_and(|record| {
            record.id == self.collection_id
                && map.recoveries == self.recoveries
                && record.revision > self.revision
                && record.replicas().all(|replica| replica.id != self.replica)
        });
        map.was_dropped(self.collection_id, self.loading)
            || map.tombstones.contains_key(&self.replica.0)
            || (leaves_it_out && !map.kept.contains(&self.replica))
    }
}
