//! What a cluster says about itself and its collections.

use serde::{Deserialize, Serialize};

use crate::{CollectionConfig, ComponentBytes, PartitionInfo, Progress};

/// A collection's size and state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CollectionInfo {
    /// Its own name, whichever alias led to it.
    pub name: String,
    /// Its settings.
    pub config: CollectionConfig,
    /// One replica's figures for each shard, in order.
    pub shards: Vec<PartitionInfo>,
    /// The recall@10 of a default search, as those replicas' indexes measured it: the lowest, if
    /// there are several. `None` if no index has a measurement.
    #[serde(default)]
    pub recall: Option<f32>,
}

impl CollectionInfo {
    #[doc(hidden)]
    pub fn new(name: String, config: CollectionConfig, shards: Vec<PartitionInfo>) -> Self {
        Self { name, config, shards, recall: None }
    }

    /// Live points in all shards.
    pub fn points(&self) -> u64 {
        self.shards.iter().map(|shard| shard.points).sum()
    }

    /// The size on disk of one copy of every shard.
    pub fn bytes(&self) -> ComponentBytes {
        let mut total = ComponentBytes::default();
        self.shards.iter().for_each(|shard| total += shard.bytes);
        total
    }
}

/// The cluster as one coordinator sees it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// Every replica that is wanted is in sync, on a live node.
    pub healthy: bool,
    /// Healthy, and no replica is being copied, moved, rebuilt or resharded.
    pub settled: bool,
    /// The address of the coordinator that is elected as the controller.
    pub controller: Option<String>,
    /// The nodes that are alive or hold a replica, by name.
    pub nodes: Vec<NodeStatus>,
    /// The collections, by name.
    pub collections: Vec<CollectionStatus>,
    /// The cluster's version, which `Client::upgrade` raises. A
    /// coordinator of release 0.1.0 does not tell it.
    #[serde(default)]
    pub version: Option<u16>,
    /// The coordinators that are alive. One of release 0.1.0 shows only while it is the controller.
    #[serde(default)]
    pub coordinators: Vec<CoordinatorStatus>,
    /// Why it is not healthy, one line for each cause. The words are for people, and may change.
    #[serde(default)]
    pub problems: Vec<String>,
}

/// One coordinator in a [`ClusterStatus`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CoordinatorStatus {
    /// Its RPC address.
    pub address: String,
    /// The release of dvs that it runs.
    pub release: String,
}

/// One node in a [`ClusterStatus`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its name, which outlives restarts.
    pub name: String,
    /// It holds a lease.
    pub alive: bool,
    /// Its RPC address, while it is alive.
    pub address: Option<String>,
    /// The failure zone that it was started in.
    pub zone: Option<String>,
    /// It is being emptied, and gets no new replicas.
    pub draining: bool,
    /// The replicas placed on it.
    pub replicas: usize,
    /// The release of dvs that it runs, while it is alive.
    #[serde(default)]
    pub release: Option<String>,
    /// The size of its disk, if it answered.
    #[serde(default)]
    pub disk_total_bytes: Option<u64>,
    /// The room on its disk, if it answered.
    #[serde(default)]
    pub disk_free_bytes: Option<u64>,
    /// The copies in its data folder that the cluster's map does not list.
    #[serde(default)]
    pub orphans: Vec<OrphanStatus>,
}

/// A copy of a shard that its node keeps although it is not in use, because nothing said to
/// remove it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OrphanStatus {
    /// Names the copy, and its folder.
    pub id: String,
    /// Its collection's name, if its folder tells.
    pub collection: Option<String>,
    /// Its shard's number, if its folder tells.
    pub shard: Option<u32>,
    /// Its size on disk.
    pub size_bytes: u64,
}

/// One collection in a [`ClusterStatus`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CollectionStatus {
    /// Its name.
    pub name: String,
    /// Copies wanted of each shard.
    pub replicas: u32,
    /// Its bulk load has not finished.
    pub loading: bool,
    /// Its running or last rebuild.
    pub rebuild: Option<RebuildStatus>,
    /// Its shards, in order.
    pub shards: Vec<ShardStatus>,
    /// Its running or last change in the number of shards.
    #[serde(default)]
    pub reshard: Option<ReshardStatus>,
}

/// One shard in a [`CollectionStatus`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShardStatus {
    /// Rises each time that a primary takes office.
    pub epoch: u64,
    /// Its copies.
    pub replicas: Vec<ReplicaStatus>,
}

/// One copy of a shard in a [`ShardStatus`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// Names this copy of the data, and its folder.
    pub id: String,
    /// The node that holds it.
    pub node: String,
    /// It orders the shard's writes.
    pub primary: bool,
    /// It holds every acknowledged write.
    pub in_sync: bool,
    /// It goes once its replacement is in sync.
    pub leaving: bool,
    /// The sequence number of its last write, if its node answered.
    pub seq: Option<u64>,
    /// Its live points, if its node answered.
    pub points: Option<u64>,
    /// The load, copy, merge or rebuild that it is busy with.
    pub work: Option<Progress>,
    /// What is wrong with it.
    pub error: Option<String>,
    /// The recall@10 of a default search, if its index has measured that and its node answered.
    #[serde(default)]
    pub recall: Option<f32>,
}

/// Where a rolling rebuild stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RebuildStatus {
    /// Counts the collection's rebuilds from 1.
    pub number: u64,
    /// Whether it runs, and how it ended.
    pub state: RebuildState,
    /// Of all shards together.
    pub progress: Progress,
}

impl RebuildStatus {
    #[doc(hidden)]
    pub fn new(number: u64, state: RebuildState, progress: Progress) -> Self {
        Self { number, state, progress }
    }
}

/// Where a change in the number of shards stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReshardStatus {
    /// Rises with each resharding of the collection.
    pub number: u64,
    /// How many shards it is to have.
    pub shards: u32,
    /// Whether it runs, and how it ended. Unless it is done, the old shards go on serving.
    pub state: RebuildState,
    /// Of all new shards together.
    pub progress: Progress,
    /// The new shards in order, while it runs.
    pub targets: Vec<ShardStatus>,
}

impl ReshardStatus {
    #[doc(hidden)]
    pub fn new(number: u64, shards: u32, state: RebuildState, progress: Progress) -> Self {
        Self { number, shards, state, progress, targets: Vec::new() }
    }
}

/// Whether a rebuild or a resharding runs, and how it ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RebuildState {
    /// Some replica still has its old index.
    Running,
    /// Every replica has a new index.
    Done,
    /// It was stopped. Shards that were finished keep their new index.
    Cancelled,
    /// It gave up for this reason. The old index goes on serving.
    Failed(crate::Error),
}

/// What a successful check of a collection covered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verified {
    /// Live points, each counted once.
    pub points: u64,
    /// Shards.
    pub shards: u32,
    /// Replicas read, of all shards together.
    pub replicas: u32,
}
