//! The records in the metadata store, as they are in memory. `stored.rs` has their JSON form.
//!
//! | key | record | leased |
//! | --- | --- | --- |
//! | `cluster` | a random number that tells this cluster from any other. Its format is the cluster's version | no |
//! | `collections/NAME` | [`CollectionRecord`] | no |
//! | `aliases` | each alias with its collection | no |
//! | `draining/NODE` | `null` | no |
//! | `tombstones/ID` | the collection or replica with this id was dropped on purpose; `true` if as an unfinished load | no |
//! | `kept/ID` | `null`: this replica is out of use, but must stay on its node | no |
//! | `checkpoints/NODE` | [`CheckpointMarker`] | no |
//! | `recoveries` | how often the store was written again from the nodes | no |
//! | `nodes/NODE` | [`NodeRecord`] | yes |
//! | `coordinators/ID` | a coordinator's address, under a random id | yes |
//! | `controller` | the elected coordinator's address | yes |
//! | `survey` | nothing: `dvs cluster upgrade` is looking for older coordinators, so no other stands for election | yes |

use std::collections::BTreeSet;

use dvs_shared::service::{CollectionId, ReplicaId};
use dvs_shared::{
    CollectionConfig, Epoch, Error, ErrorKind, RELEASE, RebuildState, Result, Version,
};

use crate::reshard::Reshard;

pub(crate) const CLUSTER: &str = "cluster";
pub(crate) const COLLECTIONS: &str = "collections/";
pub(crate) const ALIASES: &str = "aliases";
pub(crate) const DRAINING: &str = "draining/";
pub(crate) const NODES: &str = "nodes/";
pub(crate) const TOMBSTONES: &str = "tombstones/";
pub(crate) const KEPT: &str = "kept/";
pub(crate) const CHECKPOINTS: &str = "checkpoints/";
pub(crate) const RECOVERIES: &str = "recoveries";
pub(crate) const COORDINATORS: &str = "coordinators/";
pub(crate) const CONTROLLER: &str = "controller";
pub(crate) const SURVEY: &str = "survey";

/// The [`ReplicaRecord::fault`] of a copy that lacks writes which it, or its shard, acknowledged.
pub const LOST_WRITES: &str = "it has lost writes that it once held";

pub(crate) fn collection_key(name: &str) -> String {
    format!("{COLLECTIONS}{name}")
}

/// Whether a key's record is one that a recovery has to bring back.
pub(crate) fn is_lasting(key: &str) -> bool {
    [CLUSTER, ALIASES, RECOVERIES].contains(&key)
        || [COLLECTIONS, DRAINING, TOMBSTONES, KEPT].iter().any(|prefix| key.starts_with(prefix))
}

/// The release of dvs that a process runs, and the cluster versions that it can work in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Release {
    /// Such as `0.1.0`.
    pub name: String,
    /// The oldest version.
    pub oldest: Version,
    /// The newest version.
    pub newest: Version,
}

impl Release {
    /// That of this process.
    pub(crate) fn current() -> Self {
        Self { name: RELEASE.into(), oldest: Version::OLDEST, newest: Version::NEWEST }
    }

    /// The only release that does not register its name.
    pub(crate) fn first() -> Self {
        Self { name: "0.1.0".into(), oldest: Version::V1, newest: Version::V1 }
    }
}

/// A live coordinator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoordinatorRecord {
    /// Where it listens. Several may have the same, such as `0.0.0.0:7000`.
    pub address: String,
    /// What it runs.
    pub release: Release,
}

/// A live node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeRecord {
    /// Where other processes reach it.
    pub address: String,
    /// Replicas of one shard are spread over zones where they can be.
    pub zone: Option<String>,
    /// Names its data folder, to tell a restart from a second node with the same name.
    pub folder_id: u64,
    /// It is handing over its work before it exits.
    pub stopping: bool,
    /// Names the lock on its data folder. Two processes with the same one cannot both be running,
    /// whereas a copy of the folder has another.
    pub lock_id: Option<u64>,
    /// Why it does not follow the store. Until that is mended, nobody changes the map.
    pub needs_recovery: Option<String>,
}

impl NodeRecord {
    /// Whether `other` is of this process, or of one that must have ended before it began.
    pub fn succeeds(&self, other: &Self) -> bool {
        // Release 0.1.0 names no lock, but two processes cannot both be at one address.
        let same_place = match other.lock_id {
            Some(_) => other.lock_id == self.lock_id,
            None => other.address == self.address,
        };
        other.folder_id == self.folder_id && same_place
    }
}

/// Names the last checkpoint that a node wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CheckpointMarker {
    /// See [`NodeRecord::folder_id`].
    pub folder_id: u64,
    /// Counts the folder's checkpoints.
    pub number: u64,
    /// Random, to tell it from one with the same number that a copy of the folder wrote.
    pub token: u64,
    /// Where the node was, for as long as it cannot register.
    pub address: String,
}

/// A collection with its whole shard map, so that one compare-and-swap covers any change to it.
#[derive(Clone, Debug, PartialEq)]
pub struct CollectionRecord {
    /// Tells it from an earlier collection of the same name.
    pub id: CollectionId,
    /// Its settings.
    pub config: CollectionConfig,
    /// Its primaries are being bulk-loaded. It holds its name, but clients do not see it.
    pub loading: bool,
    /// Its shards, in order.
    pub shards: Vec<ShardRecord>,
    /// Its running or last rebuild.
    pub rebuild: Option<Rebuild>,
    /// Its running or last resharding.
    pub reshard: Option<Reshard>,
}

impl CollectionRecord {
    /// A collection whose shards have just been placed, or found.
    pub(crate) fn new(
        id: CollectionId,
        config: CollectionConfig,
        shards: Vec<ShardRecord>,
    ) -> Self {
        Self { id, config, loading: false, shards, rebuild: None, reshard: None }
    }

    /// The replicas of all its shards, and of the targets of a resharding.
    pub fn replicas(&self) -> impl Iterator<Item = &ReplicaRecord> {
        self.all_shards().flat_map(|(_, shard)| &shard.replicas)
    }

    /// The number of the rebuild that is running.
    pub fn running_rebuild(&self) -> Option<u64> {
        let running = self.rebuild.as_ref().filter(|it| it.state == RebuildState::Running);
        running.map(|rebuild| rebuild.number)
    }

    /// Whether it is this replica's turn to build a new index. That falls to primaries.
    pub fn is_building(&self, shard: &ShardRecord, replica: &ReplicaRecord) -> bool {
        self.running_rebuild() == Some(shard.build)
            && replica.id == shard.primary
            && replica.build < shard.build
    }

    /// Refuses a record that breaks the rules which all readers rely on.
    pub(crate) fn check(&self) -> Result<()> {
        self.config.check()?;
        let led = |shard: &ShardRecord| shard.replica(shard.primary).is_some_and(|it| it.in_sync);
        if self.shards.len() == self.config.shards as usize
            && self.all_shards().all(|(_, shard)| led(shard))
            && self.has_consistent_reshard()
        {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Damaged, "its shard map is inconsistent"))
    }
}

/// A rolling rebuild.
#[derive(Clone, Debug, PartialEq)]
pub struct Rebuild {
    /// Counts the collection's rebuilds from 1.
    pub number: u64,
    /// The most shards that are rebuilt at the same time.
    pub shards_at_once: u32,
    /// Whether it runs, and how it ended.
    pub state: RebuildState,
}

/// Who holds a shard, and who leads it.
#[derive(Clone, Debug, PartialEq)]
pub struct ShardRecord {
    /// Rises each time that a primary takes office.
    pub epoch: Epoch,
    /// Always one of the in-sync replicas.
    pub primary: ReplicaId,
    /// In sync or not.
    pub replicas: Vec<ReplicaRecord>,
    /// Counts the replicas that were taken out of the in-sync set without their knowledge.
    pub evictions: u64,
    /// The evictions whose read leases a primary has waited out.
    pub evictions_waited: u64,
    /// The last rebuild that has reached this shard.
    pub build: u64,
}

impl ShardRecord {
    /// A shard whose only data is in `primary`.
    pub(crate) fn new(primary: ReplicaRecord) -> Self {
        Self {
            epoch: Epoch(1),
            primary: primary.id,
            replicas: vec![ReplicaRecord { in_sync: true, ..primary }],
            evictions: 0,
            evictions_waited: 0,
            build: 0,
        }
    }

    /// The replica with this id.
    pub fn replica(&self, id: ReplicaId) -> Option<&ReplicaRecord> {
        self.replicas.iter().find(|replica| replica.id == id)
    }

    /// The replica with this id.
    pub fn replica_mut(&mut self, id: ReplicaId) -> Option<&mut ReplicaRecord> {
        self.replicas.iter_mut().find(|replica| replica.id == id)
    }

    /// The replica that leads.
    pub fn primary(&self) -> &ReplicaRecord {
        self.replica(self.primary).expect("records are checked when they are read")
    }

    /// The replicas that hold every acknowledged write.
    pub fn in_sync(&self) -> impl Iterator<Item = &ReplicaRecord> {
        self.replicas.iter().filter(|replica| replica.in_sync)
    }

    /// The nodes with an in-sync replica other than `without`. While a replica is being replaced,
    /// its node may hold two, which are no safer than one.
    pub fn copies(&self, without: Option<ReplicaId>) -> u32 {
        let others = self.in_sync().filter(|replica| Some(replica.id) != without);
        others.map(|replica| &replica.node).collect::<BTreeSet<_>>().len() as u32
    }

    /// Whether the in-sync set can do without this member.
    pub fn can_spare(&self, id: ReplicaId, min_in_sync: u32) -> bool {
        id != self.primary
            && self.replica(id).is_some_and(|replica| replica.in_sync)
            && self.copies(Some(id)) >= min_in_sync
    }

    /// Takes a replica out of the in-sync set, if the set can spare it. Unless it has stopped, it
    /// may answer reads until its lease ends, so the primary waits that long before it commits again.
    pub fn evict(&mut self, id: ReplicaId, min_in_sync: u32) {
        if self.can_spare(id, min_in_sync) {
            self.evictions += u64::from(self.replica(id).is_some_and(|it| !it.stopped));
            self.set_in_sync(id, false);
        }
    }

    /// Puts a replica in the set, or takes out one that has stopped answering reads by itself.
    pub fn set_in_sync(&mut self, id: ReplicaId, in_sync: bool) {
        if let Some(replica) = self.replica_mut(id) {
            replica.in_sync = in_sync;
        }
    }

    /// Starts a new epoch under an in-sync replica.
    pub fn promote(&mut self, id: ReplicaId) {
        let Some(build) = self.replica(id).filter(|it| it.in_sync).map(|it| it.build) else {
            return;
        };
        (self.primary, self.epoch) = (id, Epoch(self.epoch.0 + 1));
        // Those that have yet to copy will get the new primary's files.
        let copying = self.replicas.iter_mut().filter(|replica| !replica.in_sync);
        copying.for_each(|replica| replica.build = replica.build.min(build));
    }
}

/// One copy of a shard's data.
#[derive(Clone, Debug, PartialEq)]
pub struct ReplicaRecord {
    /// Names the data. Data that is lost or replaced comes back under a new id.
    pub id: ReplicaId,
    /// The node that holds it.
    pub node: String,
    /// It holds every acknowledged write.
    pub in_sync: bool,
    /// What the controller means to do with it.
    pub intent: Intent,
    /// Why its data cannot be used any more.
    pub fault: Option<String>,
    /// The rebuild that its index comes from.
    pub build: u64,
    /// It has given up its read lease, and answers no read until it has cleared this.
    pub stopped: bool,
}

impl ReplicaRecord {
    pub(crate) fn new(id: ReplicaId, node: &str, build: u64) -> Self {
        Self {
            id,
            node: node.into(),
            in_sync: false,
            intent: Intent::Keep,
            fault: None,
            build,
            stopped: false,
        }
    }

    /// The same copy, as the one that its shard goes on from.
    pub fn sole_copy(old: &Self) -> Self {
        Self { in_sync: true, ..Self::new(old.id, &old.node, old.build) }
    }

    /// Whether it lacks acknowledged writes, and so must not serve even if it is the last.
    pub fn lacks_writes(&self) -> bool {
        self.fault.as_deref() == Some(LOST_WRITES)
    }
}

/// What the controller means to do with a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// Keep it.
    Keep,
    /// Keep it until another has taken its place.
    Replace,
    /// It is not needed, and should leave the in-sync set by itself, which stalls no write.
    Retire,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_in_sync_set_keeps_its_primary_and_its_minimum() {
        let replica = |id, node| ReplicaRecord::new(ReplicaId(id), node, 0);
        let mut shard = ShardRecord::new(replica(1, "a"));
        shard.replicas.extend([replica(2, "b"), replica(3, "a")]);
        [2, 3].into_iter().for_each(|id| shard.set_in_sync(ReplicaId(id), true));
        shard.evict(ReplicaId(1), 1);
        shard.evict(ReplicaId(2), 2);
        assert_eq!((shard.in_sync().count(), shard.evictions), (3, 0));
        shard.evict(ReplicaId(2), 1);
        assert_eq!((shard.in_sync().count(), shard.evictions), (2, 1));
    }
}
