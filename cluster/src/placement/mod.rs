//! The controller's decisions: from the map as it is, the next record of a collection.
//!
//! Nothing here touches a clock or a network. A step is safe on a map that lags, because it takes
//! effect only by a compare-and-swap on the record that it was decided from.

mod balance;
mod capacity;
mod rebuild;
mod repair;
mod reshard;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use dvs_shared::service::{CollectionId, NodeHealth, ReplicaId, ReplicaReport};
use dvs_shared::{CollectionConfig, Error, Result};
use rand::RngCore;

use self::capacity::Size;
pub use self::capacity::upkeep_bytes;
use crate::{ClusterMap, CollectionRecord, Intent, Rebuild, ReplicaRecord, ShardRecord};

/// The most copies that the controller has under way to one node.
const MAX_COPIES_PER_NODE: usize = 4;

/// What the controller has learnt from watching over time.
#[derive(Clone, Debug, Default)]
pub struct Liveness {
    /// The store has been steady for long enough that a node without a lease is really gone.
    pub trusts_absence: bool,
    /// The nodes that have been gone for longer than the grace period.
    pub lost: BTreeSet<String>,
    /// What the nodes last said of themselves. One that tells nothing counts as having room.
    pub nodes: BTreeMap<String, NodeHealth>,
    /// What they last said of their replicas.
    pub replicas: BTreeMap<ReplicaId, ReplicaReport>,
    /// The nodes that get no copy for now: they have yet to tell their room, or have just run out.
    pub barred: BTreeSet<String>,
    /// The copies that are known never to have been finished.
    pub unfinished: BTreeSet<ReplicaId>,
    /// The collections whose index should be rebuilt.
    pub rebuilds_due: BTreeSet<String>,
    /// By id, the collections whose shards are too large, each with the number that it should have.
    pub splits_due: BTreeMap<u64, u32>,
    /// By id, the collections whose shards were sealed for too long, and take writes for a while.
    pub cutovers_postponed: BTreeSet<u64>,
}

/// What is placed on one node, not counting replicas that are on their way out.
#[derive(Clone, Copy, Default)]
struct NodeLoad {
    /// The sum of [`Size::weight`].
    weight: u64,
    primaries: usize,
    /// Of the collection that is being planned.
    own_replicas: u64,
    copying: usize,
    /// The targets of reshardings that it has yet to build.
    builds: usize,
    ram_bytes: u64,
    /// What the copies under way have yet to write.
    arriving_bytes: u64,
    /// What the replicas on their way out will free.
    leaving_bytes: u64,
}

/// Plans the collections of one map, one after another.
pub struct Planner<'a> {
    map: &'a ClusterMap,
    liveness: &'a Liveness,
    random: &'a mut (dyn RngCore + Send),
    loads: BTreeMap<&'a str, NodeLoad>,
    /// Replicas that are being copied or moved, or whose node may be about to return. Those that
    /// nothing can be done for do not count, or they would stop all balancing.
    unsettled: usize,
    /// Whether some rolling rebuild is under way and can go on.
    is_rebuilding: bool,
    is_resharding: bool,
}

impl<'a> Planner<'a> {
    /// `random` gives the ids of new collections and replicas.
    pub fn new(
        map: &'a ClusterMap,
        liveness: &'a Liveness,
        random: &'a mut (dyn RngCore + Send),
    ) -> Self {
        let loads = map.nodes.keys().map(|node| (node.as_str(), NodeLoad::default())).collect();
        let is_resharding = map.collections.values().any(|it| it.running_reshard().is_some());
        let (unsettled, is_rebuilding) = (0, false);
        let mut planner =
            Self { map, liveness, random, loads, unsettled, is_rebuilding, is_resharding };
        for collection in map.collections.values() {
            planner.is_rebuilding |=
                collection.running_rebuild().is_some() && planner.can_rebuild(collection);
            for shard in &collection.shards {
                planner.count(shard, planner.size(shard), collection.loading);
            }
            let size = planner.target_size(collection);
            for target in collection.targets() {
                planner.count(&target.shard, size, !target.is_built());
                if let Some(load) = planner.load_mut(&target.shard.primary().node) {
                    load.builds += usize::from(!target.is_built());
                }
            }
        }
        planner
    }

    fn count(&mut self, shard: &ShardRecord, size: Size, loading: bool) {
        let can_copy = self.can_copy(shard);
        for replica in &shard.replicas {
            let (stays, missing_bytes) = (self.stays(replica), self.missing_bytes(replica, size));
            let report = self.liveness.replicas.get(&replica.id);
            let fails =
                report.is_some_and(|it| it.error.is_some()) || self.is_stranded(replica, size);
            let copying = stays && !replica.in_sync && can_copy && !fails && !loading;
            let retiring = replica.intent == Intent::Retire && can_copy;
            let away = !self.map.is_staying(&replica.node) && stays;
            self.unsettled += usize::from(copying || retiring || away);
            let Some(load) = self.load_mut(&replica.node) else { continue };
            load.primaries += usize::from(replica.id == shard.primary);
            load.copying += usize::from(copying);
            if stays {
                load.weight += size.weight();
                load.ram_bytes += size.ram_bytes;
                load.arriving_bytes += missing_bytes;
            } else {
                load.leaving_bytes += size.disk_bytes - missing_bytes;
            }
        }
    }

    /// Places a new collection, ready to be loaded into its primaries. It takes a node above the
    /// low watermark only if there are too few others.
    pub fn place(&mut self, config: CollectionConfig) -> Result<CollectionRecord> {
        self.focus(&[]);
        let (mut shards, size) = (Vec::new(), Size::default());
        for _ in 0..config.shards {
            let mut replicas: Vec<ReplicaRecord> = Vec::new();
            for _ in 0..config.replicas {
                let node = self.best_node(&replicas, size).or_else(|| {
                    let free = self.free_nodes(&replicas);
                    free.min_by_key(|node| (self.is_impaired(node), self.rank(node, &replicas)))
                });
                let node = node.ok_or_else(|| self.too_few(&config))?;
                replicas.push(self.new_replica(node, 0, size));
            }
            replicas.sort_by_key(|it| (self.is_impaired(&it.node), self.load(&it.node).primaries));
            self.shift_primary(None, &replicas[0].node);
            let mut shard = ShardRecord::new(replicas.remove(0));
            shard.replicas.extend(replicas);
            shards.push(shard);
        }
        let id = CollectionId(self.random.next_u64());
        Ok(CollectionRecord { loading: true, ..CollectionRecord::new(id, config, shards) })
    }

    /// Refuses more replicas than there are nodes to hold them.
    pub fn check_room(&self, config: &CollectionConfig) -> Result<()> {
        if self.open_nodes().count() < config.replicas as usize {
            return Err(self.too_few(config));
        }
        Ok(())
    }

    fn too_few(&self, config: &CollectionConfig) -> Error {
        match (self.open_nodes().count(), config.replicas) {
            (0, _) => Error::unavailable("the cluster has no node that can take a replica"),
            (nodes, replicas) => Error::invalid(format_args!(
                "{replicas} replicas need {replicas} nodes, and there are only {nodes} to take them"
            )),
        }
    }

    /// Whether a collection's load can never finish, because a node that it needs is lost.
    pub fn is_abandoned(&self, collection: &CollectionRecord) -> bool {
        let lost = |shard: &ShardRecord| self.liveness.lost.contains(&shard.primary().node);
        collection.loading && collection.shards.iter().any(lost)
    }

    /// The collection one step nearer to what is wanted, or `None` if there is nothing to do now.
    pub fn step(&mut self, collection: &CollectionRecord) -> Option<CollectionRecord> {
        if collection.loading {
            return None;
        }
        self.focus(&collection.shards);
        let mut next = collection.clone();
        for shard in &mut next.shards {
            self.repair(shard, &collection.config);
        }
        if next.running_reshard().is_some() {
            self.advance_reshard(&mut next);
        } else if next.running_rebuild().is_some() {
            self.roll_rebuild(&mut next);
        } else if let Some(split) = self.split(&next) {
            next = split;
        } else if self.should_rebuild(collection) {
            self.is_rebuilding = true;
            next.rebuild = Some(Rebuild::after(collection, 1));
        } else if next == *collection {
            self.balance(&mut next.shards);
        }
        (next != *collection).then_some(next)
    }

    fn focus(&mut self, shards: &[ShardRecord]) {
        self.loads.values_mut().for_each(|load| load.own_replicas = 0);
        for replica in shards.iter().flat_map(|shard| &shard.replicas) {
            if let (true, Some(load)) = (self.stays(replica), self.load_mut(&replica.node)) {
                load.own_replicas += 1;
            }
        }
    }

    fn load(&self, node: &str) -> NodeLoad {
        self.loads.get(node).copied().unwrap_or_default()
    }

    fn load_mut(&mut self, node: &str) -> Option<&mut NodeLoad> {
        self.loads.get_mut(node)
    }

    fn is_alive(&self, node: &str) -> bool {
        self.map.nodes.contains_key(node)
    }

    fn is_gone(&self, node: &str) -> bool {
        self.liveness.trusts_absence && !self.is_alive(node)
    }

    /// Whether a node may be given replicas.
    fn is_open(&self, node: &str) -> bool {
        self.map.is_staying(node) && !self.map.draining.contains(node)
    }

    fn open_nodes(&self) -> impl Iterator<Item = &'a str> {
        self.map.nodes.keys().map(String::as_str).filter(|node| self.is_open(node))
    }

    /// Whether a replica counts towards those wanted.
    fn stays(&self, replica: &ReplicaRecord) -> bool {
        replica.intent == Intent::Keep
            && replica.fault.is_none()
            && !self.map.draining.contains(&replica.node)
            && !self.liveness.lost.contains(&replica.node)
    }

    /// Whether a replica can be relied on, now and later.
    fn is_sound(&self, replica: &ReplicaRecord) -> bool {
        replica.in_sync && !replica.stopped && self.stays(replica) && self.is_open(&replica.node)
    }

    fn is_unfinished(&self, replica: &ReplicaRecord) -> bool {
        !replica.in_sync && self.liveness.unfinished.contains(&replica.id)
    }

    /// Whether a shard has a primary, and a live replica with all its data intact.
    fn can_copy(&self, shard: &ShardRecord) -> bool {
        self.is_alive(&shard.primary().node)
            && shard.in_sync().any(|it| it.fault.is_none() && self.is_alive(&it.node))
    }

    /// How many of `replicas` are in the zone of `node`.
    fn zone_mates<'r>(
        &self,
        node: &str,
        replicas: impl Iterator<Item = &'r ReplicaRecord>,
    ) -> usize {
        let zone_of = |node: &str| self.map.nodes.get(node).and_then(|node| node.zone.as_ref());
        let zone = zone_of(node);
        replicas.filter(|replica| zone.is_some() && zone_of(&replica.node) == zone).count()
    }

    /// The open nodes on which none of `replicas` is to stay.
    fn free_nodes(&self, replicas: &[ReplicaRecord]) -> impl Iterator<Item = &'a str> {
        let holds = |node: &str| replicas.iter().any(|it| it.node == node && self.stays(it));
        self.open_nodes().filter(move |node| !holds(node))
    }

    /// Orders the nodes for one more replica beside `replicas`: first those in the emptiest zone,
    /// then with the least of this collection, and then with the least of all.
    fn rank(&self, node: &str, replicas: &[ReplicaRecord]) -> (usize, u64, u64) {
        let (load, staying) = (self.load(node), replicas.iter().filter(|it| self.stays(it)));
        (self.zone_mates(node, staying), load.own_replicas, load.weight)
    }

    /// The first in [`Planner::rank`] of the nodes that have room.
    fn best_node(&self, replicas: &[ReplicaRecord], size: Size) -> Option<&'a str> {
        let free = self.free_nodes(replicas).filter(|node| self.has_room(node, size));
        free.min_by_key(|node| self.rank(node, replicas))
    }

    fn new_replica(&mut self, node: &str, build: u64, size: Size) -> ReplicaRecord {
        self.unsettled += 1;
        if let Some(load) = self.load_mut(node) {
            load.weight += size.weight();
            load.own_replicas += 1;
            load.copying += 1;
            load.ram_bytes += size.ram_bytes;
            load.arriving_bytes += size.disk_bytes;
        }
        ReplicaRecord::new(ReplicaId(self.random.next_u64()), node, build)
    }

    /// Starts a copy to `node`, unless that has enough to copy already, or the shard is not ready.
    fn add_replica(&mut self, shard: &mut ShardRecord, node: &str) -> bool {
        let starts = self.load(node).copying < MAX_COPIES_PER_NODE
            && self.can_copy(shard)
            && !self.awaits_size(shard);
        if starts {
            let replica = self.new_replica(node, shard.primary().build, self.size(shard));
            shard.replicas.push(replica);
        }
        starts
    }

    /// Has a replica leave once another has taken its place.
    fn mark_replaced(&mut self, shard: &mut ShardRecord, id: ReplicaId) {
        let size = self.size(shard);
        let Some(replica) = shard.replica_mut(id) else { return };
        if let (true, Some(load)) = (self.stays(replica), self.load_mut(&replica.node)) {
            load.weight = load.weight.saturating_sub(size.weight());
            load.own_replicas = load.own_replicas.saturating_sub(1);
            load.ram_bytes = load.ram_bytes.saturating_sub(size.ram_bytes);
            load.leaving_bytes += size.disk_bytes;
        }
        replica.intent = Intent::Replace;
    }

    fn promote(&mut self, shard: &mut ShardRecord, id: ReplicaId) {
        let from = shard.primary().node.clone();
        shard.promote(id);
        self.shift_primary(Some(&from), &shard.primary().node);
    }

    fn shift_primary(&mut self, from: Option<&str>, to: &str) {
        if let Some(load) = from.and_then(|from| self.load_mut(from)) {
            load.primaries = load.primaries.saturating_sub(1);
        }
        if let Some(load) = self.load_mut(to) {
            load.primaries += 1;
        }
    }
}
