//! Gives a shard a working primary and the number of replicas that it should have.
//!
//! A replica leaves the record only once the shard has its wanted number of sound ones. There are
//! three exceptions, and each needs a live in-sync replica without a fault:
//!
//! - a copy that was never finished;
//! - one that is out of sync, and takes the only room that there is for its successor;
//! - the latest of a run of successors that fail, which would otherwise pile up without bound.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use dvs_shared::{CollectionConfig, Version};

use super::Planner;
use crate::{Intent, ReplicaRecord, ShardRecord};

/// How fit a replica is to lead, the fittest first. The lead moves only to a fitter replica, so it
/// cannot go back and forth.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fitness {
    Sound,
    Leaving,
    /// It is damaged, or its disk is full or hangs. A primary that cannot write hands over by
    /// itself, also to a damaged replica, so neither of the two ranks above the other.
    Impaired,
    Stopping,
    Unable,
}

impl Planner<'_> {
    pub(super) fn repair(&mut self, shard: &mut ShardRecord, config: &CollectionConfig) {
        self.choose_primary(shard, config.min_in_sync);
        let wanted = config.replicas as usize;
        if self.can_copy(shard) {
            self.mark_surplus(shard, wanted);
            self.relocate(shard);
            self.shed(shard, wanted);
            self.replenish(shard, wanted);
        } else if self.is_alive(&shard.primary().node) {
            // Damaged replicas mend each other, and may need every one that is still in sync.
            let retiring = shard.replicas.iter_mut().filter(|it| it.intent == Intent::Retire);
            retiring.for_each(|replica| replica.intent = Intent::Replace);
        }
    }

    pub(super) fn fitness(&self, replica: &ReplicaRecord) -> Fitness {
        let report = self.liveness.replicas.get(&replica.id);
        let is_closed = report.is_some_and(|it| it.info.is_none() && it.error.is_some());
        if self.is_gone(&replica.node) || replica.lacks_writes() {
            Fitness::Unable
        } else if self.is_alive(&replica.node) && !self.map.is_staying(&replica.node) {
            Fitness::Stopping
        } else if replica.fault.is_some() || is_closed || self.is_impaired(&replica.node) {
            Fitness::Impaired
        } else if self.stays(replica) {
            Fitness::Sound
        } else {
            Fitness::Leaving
        }
    }

    fn choose_primary(&mut self, shard: &mut ShardRecord, min_in_sync: u32) {
        let old = shard.primary().clone();
        if !self.is_alive(&old.node) && !self.is_gone(&old.node) && old.fault.is_none() {
            return;
        }
        let fitter = shard.in_sync().filter(|it| {
            self.is_alive(&it.node) && !it.stopped && self.fitness(it) < self.fitness(&old)
        });
        let best = fitter.min_by_key(|it| {
            (self.fitness(it), it.fault.is_some(), Reverse(it.build), self.load(&it.node).primaries)
        });
        if let Some(successor) = best.map(|replica| replica.id) {
            self.promote(shard, successor);
            // From version 2 on, the next write does that, if there is one before it returns.
            if self.is_gone(&old.node) && self.map.version < Version::V2 {
                shard.evict(old.id, min_in_sync);
            }
        }
    }

    /// Marks one replica too many. A replica that was mended, or whose node came back, may have a
    /// successor by then, even on its own node.
    fn mark_surplus(&mut self, shard: &mut ShardRecord, wanted: usize) {
        let staying = || shard.replicas.iter().filter(|replica| self.stays(replica));
        let shares_node =
            |it: &ReplicaRecord| staying().any(|other| other.node == it.node && other.id != it.id);
        let surplus = staying()
            .filter(|it| it.id != shard.primary && (shares_node(it) || staying().count() > wanted))
            .max_by_key(|it| {
                let mates = self.zone_mates(&it.node, shard.replicas.iter());
                (shares_node(it), !self.is_sound(it), mates, self.load(&it.node).own_replicas)
            });
        if let Some(surplus) = surplus.map(|it| it.id) {
            self.mark_replaced(shard, surplus);
        }
    }

    /// Moves a replica off a node where it cannot catch up, or that is above the high watermark.
    fn relocate(&mut self, shard: &mut ShardRecord) {
        let size = self.size(shard);
        let must_move = |it: &&ReplicaRecord| {
            self.stays(it)
                && self.is_alive(&it.node)
                && (self.is_stranded(it, size) || (it.in_sync && self.is_overfull(&it.node)))
        };
        for old in shard.replicas.iter().filter(must_move).cloned().collect::<Vec<_>>() {
            let node = self.best_node(&shard.replicas, size);
            let has_successor = node.is_some_and(|node| self.add_replica(shard, node));
            // What an unfinished copy has written only keeps the disk full.
            if has_successor || self.is_unfinished(&old) {
                self.mark_replaced(shard, old.id);
            }
        }
    }

    /// Lets go of the replicas that are on their way out, once the shard can do without them.
    fn shed(&mut self, shard: &mut ShardRecord, wanted: usize) {
        let sound = shard.replicas.iter().filter(|it| self.is_sound(it)).map(|it| &it.node);
        let sound = sound.collect::<BTreeSet<_>>().len();
        shard.replicas.retain(|replica| self.stays(replica) || !self.is_unfinished(replica));
        let mut leaving: Vec<_> = shard.replicas.iter().filter(|it| !self.stays(it)).collect();
        // The sort is stable, and the record lists the oldest replica first.
        leaving.sort_by_key(|replica| !replica.in_sync);
        let kept = match sound {
            0 => leaving.len(),
            _ if sound >= wanted => 0,
            _ => wanted + 1,
        };
        let unneeded = leaving.iter().skip(kept).map(|replica| replica.id);
        let unneeded: BTreeSet<_> = unneeded.filter(|id| *id != shard.primary).collect();
        for replica in &mut shard.replicas {
            if unneeded.contains(&replica.id) {
                replica.intent = Intent::Retire;
            } else if replica.intent == Intent::Retire {
                replica.intent = Intent::Replace;
            }
        }
        shard.replicas.retain(|replica| replica.in_sync || !unneeded.contains(&replica.id));
    }

    fn replenish(&mut self, shard: &mut ShardRecord, wanted: usize) {
        let (size, replicas) = (self.size(shard), &shard.replicas);
        if replicas.iter().filter(|replica| self.stays(replica)).count() >= wanted {
            return;
        }
        let replaceable = || {
            let is_free = |node: &str| self.free_nodes(replicas).any(|free| free == node);
            replicas.iter().filter(move |old| is_free(&old.node))
        };
        // One that left a node above the watermarks must not get its successor there.
        let in_place = replaceable().find(|old| {
            let freed_bytes = size.disk_bytes - self.missing_bytes(old, size);
            self.has_room_for_both(&old.node, size)
                && self.has_room_after_freeing(&old.node, size, freed_bytes)
        });
        let node = self.best_node(replicas, size).or(in_place.map(|old| old.node.as_str()));
        if let Some(node) = node.map(str::to_owned) {
            self.add_replica(shard, &node);
        } else if replicas.iter().any(|replica| self.is_sound(replica)) {
            let in_the_way = replaceable().find(|old| {
                !old.in_sync
                    && !self.has_room_for_both(&old.node, size)
                    && self.has_room_after_freeing(&old.node, size, size.disk_bytes)
                    && (self.is_full(&old.node) || !self.is_impaired(&old.node))
            });
            if let Some(id) = in_the_way.map(|old| old.id) {
                shard.replicas.retain(|replica| replica.id != id);
            }
        }
    }
}
