//! The controller's decisions: from the map as it is, the next record of a collection.
//!
//! Nothing here touches a clock or a network. A step is safe on a map that lags, because it takes
//! effect only by a compare-and-swap on the record that it was decided from.

mod balance;
mod rebuild;
mod repair;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use dvs_shared::service::{CollectionId, ReplicaId};
use dvs_shared::{CollectionConfig, Error, Result};
use rand::RngCore;

use crate::{ClusterMap, CollectionRecord, Intent, ReplicaRecord, ShardRecord};

/// The most copies that the controller has under way to one node.
const MAX_COPIES_PER_NODE: usize = 4;

/// What the controller has learnt from watching over time.
#[derive(Clone, Debug, Default)]
pub struct Liveness {
    /// The store has been steady for long enough that a node without a lease is really gone.
    pub trusts_absence: bool,
    /// The nodes that have been gone for longer than the grace period.
    pub lost: BTreeSet<String>,
}

/// What is placed on one node, not counting replicas that are on their way out.
#[derive(Clone, Copy, Default)]
struct NodeLoad {
    replicas: usize,
    primaries: usize,
    /// Of the collection that is being planned.
    own_replicas: usize,
    copying: usize,
}

/// Plans the collections of one map, one after another.
pub struct Planner<'a> {
    map: &'a ClusterMap,
    liveness: &'a Liveness,
    random: &'a mut (dyn RngCore + Send),
    loads: BTreeMap<&'a str, NodeLoad>,
    /// Replicas that are being copied or moved, or whose node is away.
    unsettled: usize,
}

impl<'a> Planner<'a> {
    /// `random` gives the ids of new collections and replicas.
    pub fn new(
        map: &'a ClusterMap,
        liveness: &'a Liveness,
        random: &'a mut (dyn RngCore + Send),
    ) -> Self {
        let loads = map.nodes.keys().map(|node| (node.as_str(), NodeLoad::default())).collect();
        let mut planner = Self { map, liveness, random, loads, unsettled: 0 };
        for shard in map.collections.values().flat_map(|collection| &collection.shards) {
            for replica in &shard.replicas {
                let stays = planner.stays(replica);
                planner.unsettled += usize::from(!planner.is_sound(replica));
                if let Some(load) = planner.load_mut(&replica.node) {
                    load.replicas += usize::from(stays);
                    load.copying += usize::from(stays && !replica.in_sync);
                    load.primaries += usize::from(replica.id == shard.primary);
                }
            }
        }
        planner
    }

    /// Places a new collection, ready to be loaded into its primaries.
    pub fn place(&mut self, config: CollectionConfig) -> Result<CollectionRecord> {
        self.focus(&[]);
        let mut shards = Vec::new();
        for _ in 0..config.shards {
            let mut replicas: Vec<ReplicaRecord> = Vec::new();
            for _ in 0..config.replicas {
                let node = self.best_node(&replicas).ok_or_else(|| self.too_few(&config))?;
                replicas.push(self.new_replica(node, 0));
            }
            replicas.sort_by_key(|replica| self.load(&replica.node).primaries);
            self.shift_primary(None, &replicas[0].node);
            let mut shard = ShardRecord::new(replicas.remove(0));
            shard.replicas.extend(replicas);
            shards.push(shard);
        }
        let id = CollectionId(self.random.next_u64());
        Ok(CollectionRecord { id, config, loading: true, shards, rebuild: None })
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
        if next.running_rebuild().is_some() {
            self.roll_rebuild(&mut next);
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
        replica.in_sync && self.stays(replica) && self.is_open(&replica.node)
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

    /// The node for one more replica beside `replicas`: in the emptiest zone, with the least of
    /// this collection, and with the least of all.
    fn best_node(&self, replicas: &[ReplicaRecord]) -> Option<&'a str> {
        let staying = || replicas.iter().filter(|replica| self.stays(replica));
        let free = self.open_nodes().filter(|node| staying().all(|it| it.node != *node));
        free.min_by_key(|node| {
            let load = self.load(node);
            (self.zone_mates(node, staying()), load.own_replicas, load.replicas)
        })
    }

    fn new_replica(&mut self, node: &str, build: u64) -> ReplicaRecord {
        self.unsettled += 1;
        if let Some(load) = self.load_mut(node) {
            load.replicas += 1;
            load.own_replicas += 1;
            load.copying += 1;
        }
        ReplicaRecord::new(ReplicaId(self.random.next_u64()), node, build)
    }

    /// Starts a copy from the primary to `node`, unless that has enough to copy already.
    fn add_replica(&mut self, shard: &mut ShardRecord, node: &str) -> bool {
        let has_room = self.load(node).copying < MAX_COPIES_PER_NODE;
        if has_room {
            let replica = self.new_replica(node, shard.primary().build);
            shard.replicas.push(replica);
        }
        has_room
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
