use std::sync::Arc;

use dvs_shared::{Element, Metric, RebuildState, Space};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::{NodeRecord, Rebuild, Versioned};

/// A controller, and nodes that do their part at once.
struct World {
    map: ClusterMap,
    liveness: Liveness,
    random: StdRng,
}

impl World {
    fn new(zones: &[&str], shards: u32, replicas: u32) -> Self {
        let liveness = Liveness { trusts_absence: true, ..Liveness::default() };
        let mut world =
            Self { map: ClusterMap::default(), liveness, random: StdRng::seed_from_u64(1) };
        zones.iter().enumerate().for_each(|(at, zone)| world.start(&format!("n{at}"), zone));
        let mut config =
            CollectionConfig::new(Space { dimension: 2, element: Element::U8, metric: Metric::L2 });
        (config.shards, config.replicas) = (shards, replicas);
        let placed = Planner::new(&world.map, &world.liveness, &mut world.random).place(config);
        world.set(CollectionRecord { loading: false, ..placed.unwrap() });
        world.settle();
        world
    }

    fn start(&mut self, name: &str, zone: &str) {
        let zone = (!zone.is_empty()).then(|| zone.into());
        let node = NodeRecord {
            address: name.into(),
            zone,
            folder_id: 0,
            stopping: false,
            ..NodeRecord::default()
        };
        self.map.nodes.insert(name.into(), node);
        self.liveness.lost.remove(name);
    }

    fn collection(&self) -> CollectionRecord {
        self.map.collections["c"].record.clone()
    }

    fn set(&mut self, record: CollectionRecord) {
        record.check().unwrap();
        self.map.collections.insert("c".into(), Arc::new(Versioned { revision: 1, record }));
    }

    fn control(&mut self) {
        let old = self.collection();
        let Some(new) = Planner::new(&self.map, &self.liveness, &mut self.random).step(&old) else {
            return;
        };
        for (old, new) in old.shards.iter().zip(&new.shards) {
            let was_in_sync = |id| old.replica(id).is_some_and(|replica| replica.in_sync);
            assert!(new.in_sync().all(|replica| was_in_sync(replica.id)), "only a primary adds");
            assert!(new.primary == old.primary || new.epoch > old.epoch);
            assert!(
                new.in_sync().count() == old.in_sync().count() || new.evictions > old.evictions
            );
        }
        self.set(new);
    }

    fn work(&mut self) {
        let (old, mut new) = (self.collection(), self.collection());
        let alive = |replica: &ReplicaRecord| self.map.nodes.contains_key(&replica.node);
        for (was, shard) in
            old.shards.iter().zip(&mut new.shards).filter(|it| alive(it.0.primary()))
        {
            for replica in &was.replicas {
                if !alive(replica) {
                    shard.evict(replica.id, old.config.min_in_sync);
                } else if replica.intent == Intent::Retire || replica.fault.is_some() {
                    let spare = shard.can_spare(replica.id, old.config.min_in_sync);
                    shard.set_in_sync(replica.id, replica.in_sync && !spare);
                } else if old.is_building(was, replica) {
                    shard.replica_mut(replica.id).unwrap().build = was.build;
                } else {
                    shard.set_in_sync(replica.id, true);
                }
            }
        }
        self.set(new);
    }

    fn settle(&mut self) {
        for _ in 0..1000 {
            let before = self.collection();
            self.control();
            self.work();
            if self.collection() == before {
                return;
            }
        }
        panic!("the controller never comes to rest");
    }

    fn replicas_on(&self, node: &str) -> usize {
        let shards = self.collection().shards;
        shards.iter().flat_map(|shard| &shard.replicas).filter(|it| it.node == node).count()
    }

    fn assert_whole(&self) {
        let collection = self.collection();
        for shard in &collection.shards {
            assert_eq!(shard.replicas.len() as u32, collection.config.replicas, "{shard:?}");
            assert_eq!(shard.copies(None), collection.config.replicas, "{shard:?}");
        }
    }
}

#[test]
fn replicas_spread_over_nodes_and_zones() {
    let world = World::new(&["east", "east", "west", "west"], 6, 2);
    world.assert_whole();
    for shard in world.collection().shards {
        let zone = |at: usize| &world.map.nodes[&shard.replicas[at].node].zone;
        assert_ne!(zone(0), zone(1));
    }
    assert_eq!(["n0", "n1", "n2", "n3"].map(|node| world.replicas_on(node)), [3; 4]);
}

#[test]
fn a_dead_node_loses_its_primaries_at_once_and_its_replicas_after_the_grace_period() {
    let mut world = World::new(&[""; 3], 3, 2);
    world.map.nodes.remove("n0");
    world.settle();
    assert!(world.collection().shards.iter().all(|shard| shard.primary().node != "n0"));
    assert_eq!(world.replicas_on("n0"), 2);
    world.liveness.lost.insert("n0".into());
    world.settle();
    assert_eq!(world.replicas_on("n0"), 0);
    world.assert_whole();
}

#[test]
fn a_replica_that_is_out_of_sync_is_never_promoted_and_the_last_data_is_never_dropped() {
    let mut world = World::new(&[""; 2], 1, 2);
    let shard = world.collection().shards.remove(0);
    let [primary, backup] = [0, 1].map(|at| shard.replicas[at].node.clone());
    world.map.nodes.remove(&backup);
    world.settle();
    let before = world.collection();
    world.map.nodes.remove(&primary);
    world.liveness.lost.insert(primary);
    world.start(&backup, "");
    world.settle();
    assert_eq!(world.collection(), before);
}

#[test]
fn nothing_changes_just_after_the_store_was_away() {
    let mut world = World::new(&[""; 3], 4, 2);
    let before = world.collection();
    world.liveness.trusts_absence = false;
    world.map.nodes.retain(|name, _| name == "n1");
    world.control();
    assert_eq!(world.collection(), before);
}

#[test]
fn a_new_node_takes_its_share_and_a_drained_one_gives_all() {
    let mut world = World::new(&[""; 3], 4, 2);
    world.start("n3", "");
    world.settle();
    assert_eq!(["n0", "n1", "n2", "n3"].map(|node| world.replicas_on(node)), [2; 4]);
    world.map.draining.insert("n1".into());
    world.settle();
    assert_eq!(world.replicas_on("n1"), 0);
    world.assert_whole();
}

#[test]
fn a_rebuild_takes_one_shard_at_a_time_and_never_lowers_the_copies() {
    let mut world = World::new(&[""; 3], 4, 2);
    let rebuild = Some(Rebuild { number: 1, shards_at_once: 1, state: RebuildState::Running });
    world.set(CollectionRecord { rebuild, ..world.collection() });
    for _ in 0..100 {
        world.control();
        let shards = world.collection().shards;
        let old = |shard: &&ShardRecord| shard.replicas.iter().any(|it| it.build < shard.build);
        assert!(shards.iter().filter(old).count() <= 1);
        assert!(shards.iter().all(|shard| shard.copies(None) == 2));
        world.work();
    }
    let collection = world.collection();
    assert_eq!(collection.rebuild.unwrap().state, RebuildState::Done);
    assert!(collection.shards.iter().flat_map(|it| &it.replicas).all(|it| it.build == 1));
    world.assert_whole();
}

#[test]
fn any_history_of_troubles_ends_whole_once_the_nodes_are_back() {
    for seed in 0..200 {
        let (mut world, mut dice) = (World::new(&[""; 4], 3, 2), StdRng::seed_from_u64(seed));
        for _ in 0..60 {
            let (node, mut collection) =
                (format!("n{}", dice.random_range(0..4)), world.collection());
            match dice.random_range(0..12) {
                0 => drop(world.map.nodes.remove(&node)),
                1 if !world.map.nodes.contains_key(&node) => drop(world.liveness.lost.insert(node)),
                2 => world.start(&node, ""),
                3 => drop(world.map.draining.insert(node)),
                4 => world.map.draining.clear(),
                5 => collection.config.replicas = dice.random_range(1..=3),
                6 if collection.running_rebuild().is_none() => {
                    let number = collection.rebuild.map_or(1, |last| last.number + 1);
                    let state = RebuildState::Running;
                    collection.rebuild = Some(Rebuild { number, shards_at_once: 2, state });
                }
                _ => {}
            }
            world.set(collection);
            if dice.random() { world.control() } else { world.work() }
        }
        (0..4).for_each(|at| world.start(&format!("n{at}"), ""));
        world.map.draining.clear();
        world.settle();
        world.assert_whole();
        assert_eq!(world.collection().running_rebuild(), None, "seed {seed}");
    }
}
