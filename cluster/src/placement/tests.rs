use std::sync::Arc;

use dvs_shared::{
    Element, Epoch, ErrorKind, Metric, PartitionInfo, Position, RebuildState, Seq, Space, Version,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::{LOST_WRITES, NodeRecord, Reshard, TargetStage, Versioned};

const GIB: u64 = 1 << 30;

/// A controller, and nodes that do their part at once.
struct World {
    map: ClusterMap,
    liveness: Liveness,
    random: StdRng,
    /// Whether clients write, which takes the replicas of dead nodes out of their sets.
    writes: bool,
    /// The size of each node's disk that is reported, and of a replica of each shard.
    disks: BTreeMap<String, u64>,
    shard_bytes: Vec<u64>,
    ram_limit_bytes: u64,
}

impl World {
    fn new(zones: &[&str], shards: u32, replicas: u32) -> Self {
        let liveness = Liveness { trusts_absence: true, ..Liveness::default() };
        let mut world = Self {
            map: ClusterMap::default(),
            liveness,
            random: StdRng::seed_from_u64(1),
            writes: true,
            disks: BTreeMap::new(),
            shard_bytes: vec![0; shards as usize],
            ram_limit_bytes: u64::MAX,
        };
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

    fn shard(&self) -> ShardRecord {
        self.collection().shards.remove(0)
    }

    /// Changes the replica at this position in the first shard.
    fn edit(&mut self, at: usize, change: impl FnOnce(&mut ReplicaRecord)) -> ReplicaRecord {
        let mut collection = self.collection();
        change(&mut collection.shards[0].replicas[at]);
        self.set(collection);
        self.shard().replicas.remove(at)
    }

    fn damage(&mut self, at: usize) -> ReplicaRecord {
        self.edit(at, |replica| replica.fault = Some("a bad page".into()))
    }

    /// Has the nodes report. A replica takes a tenth as much RAM as disk.
    fn observe(&mut self) {
        self.liveness.replicas.clear();
        let mut used = BTreeMap::<String, u64>::new();
        for (shard, &bytes) in self.collection().shards.iter().zip(&self.shard_bytes) {
            for replica in shard.replicas.iter().filter(|it| it.in_sync || it.fault.is_some()) {
                *used.entry(replica.node.clone()).or_default() += bytes;
                let mut info = PartitionInfo::default();
                (info.bytes.vectors, info.ram_bytes) = (bytes, bytes / 10);
                let report = ReplicaReport {
                    replica: replica.id,
                    log: None,
                    info: Some(info),
                    work: None,
                    error: None,
                    rebuild_is_due: false,
                    recall: None,
                    cached_bytes: 0,
                };
                self.liveness.replicas.insert(replica.id, report);
            }
        }
        for (node, &total_bytes) in &self.disks {
            let free_bytes = total_bytes.saturating_sub(used.get(node).copied().unwrap_or(0));
            let health = NodeHealth {
                disk_total_bytes: total_bytes,
                disk_free_bytes: free_bytes,
                disk_reserve_bytes: GIB,
                ram_limit_bytes: self.ram_limit_bytes,
                problems: Vec::from_iter((free_bytes < GIB).then(|| "it is full".into())),
                ..NodeHealth::default()
            };
            self.liveness.nodes.insert(node.clone(), health);
        }
    }

    fn assert_safe_step(&self, old: &ShardRecord, new: &ShardRecord, wanted: usize) {
        let alive = |it: &ReplicaRecord| self.map.nodes.contains_key(&it.node);
        let has_source = old.in_sync().any(|it| alive(it) && it.fault.is_none());
        let stays = |it: &ReplicaRecord| {
            it.intent == Intent::Keep
                && it.fault.is_none()
                && !self.map.draining.contains(&it.node)
                && !self.liveness.lost.contains(&it.node)
        };
        let sound = old.in_sync().filter(|it| alive(it) && stays(it)).map(|it| &it.node);
        let sound = sound.collect::<BTreeSet<_>>().len();
        let spares =
            old.replicas.iter().filter(|it| !new.replica(it.id).is_some_and(stays)).count();
        let dispensable = sound >= wanted || (sound > 0 && spares > wanted + 1);
        for gone in old.replicas.iter().filter(|it| new.replica(it.id).is_none()) {
            let is_in_the_way = sound > 0 && self.disks.contains_key(&gone.node);
            let is_out = !gone.in_sync || new.evictions > old.evictions;
            assert!(is_out && (dispensable || is_in_the_way), "{old:?} became {new:?}");
        }
        assert!(has_source || new.replicas.iter().all(|it| old.replica(it.id).is_some()));
        if new.primary != old.primary {
            assert!(!new.primary().lacks_writes() && !new.primary().stopped);
        }
    }

    fn control(&mut self) {
        self.observe();
        let old = self.collection();
        let Some(new) = Planner::new(&self.map, &self.liveness, &mut self.random).step(&old) else {
            return;
        };
        let wanted = old.config.replicas as usize;
        for (old, new) in old.shards.iter().zip(&new.shards) {
            self.assert_safe_step(old, new, wanted);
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
                    if self.writes || replica.intent == Intent::Retire {
                        shard.evict(replica.id, old.config.min_in_sync);
                    }
                } else if replica.intent == Intent::Retire {
                    let spare = shard.can_spare(replica.id, old.config.min_in_sync);
                    shard.set_in_sync(replica.id, replica.in_sync && !spare);
                } else if old.is_building(was, replica) {
                    shard.replica_mut(replica.id).unwrap().build = was.build;
                } else if replica.intent == Intent::Keep && replica.fault.is_none() {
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
fn a_damaged_replica_stays_until_its_successor_on_the_same_node_is_in_sync() {
    let mut world = World::new(&[""; 2], 1, 2);
    let damaged = world.damage(0);
    (0..5).for_each(|_| world.control());
    let shard = world.shard();
    assert!(shard.primary != damaged.id && shard.replica(damaged.id) == Some(&damaged));
    assert_eq!(world.replicas_on(&damaged.node), 2);
    world.settle();
    assert_eq!(world.shard().replica(damaged.id), None);
    world.assert_whole();
}

#[test]
fn damaged_replicas_are_left_to_mend_each_other_and_lead_only_if_they_must() {
    let mut world = World::new(&[""; 3], 1, 2);
    let [primary, backup] = [0, 1].map(|at| world.damage(at));
    let before = world.collection();
    world.control();
    assert_eq!(world.collection(), before);
    world.map.nodes.remove(&primary.node);
    world.edit(1, |replica| replica.stopped = true);
    world.control();
    world.edit(1, |replica| (replica.stopped, replica.fault) = (false, Some(LOST_WRITES.into())));
    world.control();
    assert_eq!(world.shard().primary, primary.id);
    world.damage(1);
    world.control();
    assert_eq!(world.shard().primary, backup.id);
}

#[test]
fn successors_that_keep_failing_do_not_pile_up() {
    for in_sync in [false, true] {
        let mut world = World::new(&[""; 2], 1, 2);
        let first = world.damage(1);
        for _ in 0..20 {
            world.control();
            let last = world.shard().replicas.len() - 1;
            world.edit(last, |replica| replica.in_sync = in_sync);
            world.damage(last);
            world.work();
        }
        let shard = world.shard();
        assert!(shard.replicas.len() <= 6 && shard.replica(first.id).is_some(), "{shard:?}");
    }
}

#[test]
fn a_replica_that_is_out_of_sync_makes_way_only_if_there_is_no_room_for_both() {
    for (disk_bytes, makes_way) in [(150 * GIB, true), (250 * GIB, false)] {
        let mut world = World::new(&[""; 2], 1, 2);
        let damaged = world.damage(1);
        world.shard_bytes = vec![100 * GIB];
        world.disks.insert(damaged.node.clone(), disk_bytes);
        world.control();
        assert!(world.shard().replica(damaged.id).is_some());
        world.edit(1, |replica| replica.in_sync = false);
        world.control();
        assert_eq!(world.shard().replica(damaged.id).is_none(), makes_way);
        world.settle();
        world.assert_whole();
    }
}

#[test]
fn copies_under_way_count_against_disk_and_ram() {
    for (disk_bytes, ram_limit_bytes) in [(250 * GIB, u64::MAX), (4000 * GIB, 25 * GIB)] {
        let mut world = World::new(&[""], 4, 1);
        world.start("n1", "");
        world.disks.insert("n1".into(), disk_bytes);
        (world.shard_bytes, world.ram_limit_bytes) = (vec![100 * GIB; 4], ram_limit_bytes);
        let mut collection = world.collection();
        collection.config.replicas = 2;
        world.set(collection);
        (0..5).for_each(|_| world.control());
        world.settle();
        assert_eq!(world.replicas_on("n1"), 2);
    }
}

#[test]
fn a_node_above_the_high_watermark_sheds_only_what_it_must() {
    let mut world = World::new(&[""; 2], 6, 1);
    world.shard_bytes = vec![100 * GIB; 6];
    for (disk_bytes, left) in [(312 * GIB, 3), (305 * GIB, 2), (312 * GIB, 2), (350 * GIB, 3)] {
        world.disks.insert("n0".into(), disk_bytes);
        world.settle();
        assert_eq!(world.replicas_on("n0"), left, "{disk_bytes}");
    }
}

#[test]
fn a_new_collection_avoids_a_full_node_but_not_one_that_is_nine_tenths_full() {
    let mut world = World::new(&[""; 3], 6, 1);
    for (node, total_bytes, free_bytes) in
        [("n0", 6 << 20, 5 << 20), ("n1", 250 * GIB, 25 * GIB), ("n2", 4000 * GIB, 100 * GIB)]
    {
        let (disk_total_bytes, disk_free_bytes) = (total_bytes, free_bytes);
        let health = NodeHealth { disk_total_bytes, disk_free_bytes, ..NodeHealth::default() };
        world.liveness.nodes.insert(node.into(), health);
    }
    let config = world.collection().config;
    let placed = Planner::new(&world.map, &world.liveness, &mut world.random).place(config);
    world.set(placed.unwrap());
    assert_eq!(["n0", "n1", "n2"].map(|node| world.replicas_on(node)), [3, 3, 0]);
}

#[test]
fn balancing_evens_out_bytes_where_the_counts_allow() {
    let mut world = World::new(&[""; 2], 3, 1);
    assert_eq!(world.replicas_on("n0"), 2);
    world.shard_bytes = vec![300 * GIB, 10 * GIB, 300 * GIB];
    world.settle();
    let shards = world.collection().shards;
    assert_ne!(shards[0].primary().node, shards[2].primary().node);
}

#[test]
fn one_automatic_rebuild_runs_at_a_time() {
    let mut world = World::new(&[""; 2], 2, 2);
    let other = CollectionRecord { id: CollectionId(7), ..world.collection() };
    world.map.collections.insert("d".into(), Arc::new(Versioned { revision: 1, record: other }));
    world.liveness.rebuilds_due = ["c".into(), "d".into()].into();
    let starts = |world: &mut World| {
        let mut planner = Planner::new(&world.map, &world.liveness, &mut world.random);
        let steps = world.map.collections.values().map(|collection| planner.step(collection));
        steps.map(|step| step.is_some_and(|it| it.rebuild.is_some())).collect::<Vec<_>>()
    };
    assert_eq!(starts(&mut world), [true, false]);
    world.control();
    assert!(!starts(&mut world)[1]);
    world.liveness.rebuilds_due.remove("c");
    world.settle();
    assert_eq!(starts(&mut world), [false, true]);
}

#[test]
fn any_history_of_troubles_ends_whole_once_the_nodes_are_back() {
    for seed in 0..400 {
        let (mut world, mut dice) = (World::new(&[""; 4], 3, 2), StdRng::seed_from_u64(seed));
        world.map.version = if seed % 2 == 0 { Version::V1 } else { Version::V2 };
        world.shard_bytes = (0..3).map(|_| dice.random_range(0..100 * GIB)).collect();
        for _ in 0..100 {
            let (node, mut collection) =
                (format!("n{}", dice.random_range(0..4)), world.collection());
            let is_idle = collection.running_rebuild().is_none();
            let replicas = &mut collection.shards[dice.random_range(0..3)].replicas;
            let (count, at) = (replicas.len(), dice.random_range(0..replicas.len()));
            assert!(count <= 12, "seed {seed}");
            match dice.random_range(0..18) {
                0 => drop(world.map.nodes.remove(&node)),
                1 if !world.map.nodes.contains_key(&node) => drop(world.liveness.lost.insert(node)),
                2 => world.start(&node, ""),
                3 => drop(world.map.draining.insert(node)),
                4 => world.map.draining.clear(),
                5 => collection.config.replicas = dice.random_range(1..=3),
                6 if is_idle => {
                    let number = collection.rebuild.map_or(1, |last| last.number + 1);
                    let state = RebuildState::Running;
                    collection.rebuild = Some(Rebuild { number, shards_at_once: 2, state });
                }
                7 => replicas[at].fault = Some("a bad page".into()),
                8 => replicas[at].fault = Some(LOST_WRITES.into()),
                9 if replicas[at].in_sync => replicas[at].fault = None,
                10 => world.writes = dice.random(),
                11 if seed % 4 == 0 => {
                    world.disks.insert(node, dice.random_range(1..400 * GIB));
                }
                _ => {}
            }
            world.set(collection);
            if dice.random() { world.control() } else { world.work() }
        }
        (0..4).for_each(|at| world.start(&format!("n{at}"), ""));
        world.map.draining.clear();
        // It comes to rest even where there is too little room, or nothing sound to copy.
        world.settle();
        world.disks.values_mut().for_each(|bytes| *bytes = 4000 * GIB);
        let mut collection = world.collection();
        for shard in &mut collection.shards {
            shard.replica_mut(shard.primary).unwrap().fault = None;
        }
        world.set(collection);
        world.settle();
        world.assert_whole();
        assert_eq!(world.collection().running_rebuild(), None, "seed {seed}");
    }
}

impl World {
    fn start_reshard(&mut self, shards: u32) -> Result<()> {
        self.map.version = Version::V2;
        self.observe();
        let old = self.collection();
        let new =
            Planner::new(&self.map, &self.liveness, &mut self.random).start_reshard(&old, shards);
        new.map(|new| self.set(new))
    }

    fn edit_reshard(&mut self, change: impl FnOnce(&mut Reshard)) {
        let mut collection = self.collection();
        change(collection.reshard.as_mut().unwrap());
        self.set(collection);
    }

    /// Every target is built and copied, and has the sources' logs up to `seq`.
    fn catch_up(&mut self, seq: u64) {
        let collection = self.collection();
        self.edit_reshard(|reshard| {
            for (index, target) in reshard.targets.iter_mut().enumerate() {
                let cursor = Position { epoch: Epoch(1), seq: Seq(seq) };
                target.cursors = vec![cursor; collection.sources_of(index).len()];
                target.stage = TargetStage::CaughtUp;
                target.shard.replicas.iter_mut().for_each(|replica| replica.in_sync = true);
            }
        });
    }

    /// Each sealed primary says that its log ends at `seq`.
    fn name_ends(&mut self, seq: u64) {
        let end = |shard: &ShardRecord| Some(Position { epoch: shard.epoch, seq: Seq(seq) });
        let ends = self.collection().shards.iter().map(end).collect();
        self.edit_reshard(|reshard| reshard.ends = ends);
    }

    /// Whether the shards are sealed, and their number, after one step of the controller.
    fn reshard_step(&mut self) -> (bool, usize) {
        self.observe();
        let old = self.collection();
        let new = Planner::new(&self.map, &self.liveness, &mut self.random).step(&old);
        let new = new.unwrap_or(old);
        let stored = crate::format::encode(&new, Version::V2).unwrap();
        assert_eq!(crate::format::decode("key", &stored), Ok(new.clone()));
        self.set(new.clone());
        (new.is_sealed(), new.shards.len())
    }
}

#[test]
fn targets_take_over_only_at_the_ends_that_the_present_primaries_have_named() {
    let mut world = World::new(&[""; 3], 2, 2);
    world.start_reshard(3).unwrap();
    let builders =
        world.collection().targets().iter().map(|it| it.shard.primary().node.clone()).collect();
    assert_eq!(BTreeSet::len(&builders), 3);
    assert_eq!(world.reshard_step(), (false, 2));
    world.catch_up(7);
    assert_eq!(world.collection().log_needed_after(1), Some(Seq(7)));
    assert_eq!(world.reshard_step(), (true, 2));
    world.name_ends(9);
    assert_eq!(world.reshard_step(), (true, 2));

    world.catch_up(9);
    let mut collection = world.collection();
    let shard = &mut collection.shards[1];
    shard.promote(shard.replicas.iter().find(|it| it.id != shard.primary).unwrap().id);
    world.set(collection);
    assert_eq!(world.reshard_step(), (true, 2));

    world.name_ends(9);
    assert_eq!(world.reshard_step(), (false, 3));
    let collection = world.collection();
    assert_eq!((collection.config.shards, collection.config.layout), (3, 1));
    assert!(collection.shards.iter().all(|shard| shard.evictions > shard.evictions_waited));
    world.assert_whole();
}

#[test]
fn the_seal_is_lifted_when_a_target_loses_a_copy_or_the_cutover_takes_too_long() {
    let mut world = World::new(&[""; 2], 1, 2);
    world.start_reshard(2).unwrap();
    world.catch_up(1);
    assert_eq!(world.reshard_step(), (true, 1));
    world.liveness.cutovers_postponed.insert(world.collection().id.0);
    assert_eq!([world.reshard_step(), world.reshard_step()], [(false, 1); 2]);
    world.liveness.cutovers_postponed.clear();
    assert_eq!(world.reshard_step(), (true, 1));
    world.name_ends(1);
    world.edit_reshard(|reshard| reshard.targets[1].shard.replicas[1].in_sync = false);
    assert_eq!(world.reshard_step(), (false, 1));
}

#[test]
fn a_target_that_is_lost_is_made_anew_but_not_for_ever() {
    let mut world = World::new(&[""; 2], 1, 1);
    world.start_reshard(2).unwrap();
    let before = world.collection();
    world.edit_reshard(|it| (it.targets[0].stage, it.targets[0].tries) = (TargetStage::Lost, 2));
    world.reshard_step();
    let (old, new) = (before.targets(), world.collection().targets().to_vec());
    assert!(new[0].shard.primary != old[0].shard.primary && new[1] == old[1]);
    assert_eq!((new[0].stage, new[0].tries), (TargetStage::Building, 2));
    world.edit_reshard(|reshard| reshard.targets[1].tries = 12);
    world.reshard_step();
    assert!(matches!(world.collection().reshard.unwrap().state, RebuildState::Failed(_)));
    assert_eq!(world.collection().shards, before.shards);
}

#[test]
fn a_resharding_keeps_to_the_watermarks_and_to_ram() {
    let mut world = World::new(&[""; 2], 2, 1);
    world.shard_bytes = vec![100 * GIB; 2];
    world.disks = ["n0", "n1"].map(|node| (node.to_owned(), 260 * GIB)).into();
    assert_eq!(world.start_reshard(4).unwrap_err().kind(), ErrorKind::OutOfSpace);
    world.disks.values_mut().for_each(|disk| *disk = 300 * GIB);
    world.ram_limit_bytes = 19 * GIB;
    assert_eq!(world.start_reshard(4).unwrap_err().kind(), ErrorKind::OutOfSpace);
    world.ram_limit_bytes = 21 * GIB;
    world.start_reshard(4).unwrap();
    world.reshard_step();
    assert_eq!(world.collection().targets().len(), 4);

    world.shard_bytes[0] = 295 * GIB;
    world.reshard_step();
    let RebuildState::Failed(error) = world.collection().reshard.unwrap().state else { panic!() };
    assert_eq!(error.kind(), ErrorKind::OutOfSpace);
}
