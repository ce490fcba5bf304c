//! Gives a shard a working primary and the number of replicas that it should have.

use std::cmp::Reverse;

use dvs_shared::{CollectionConfig, Version};

use super::Planner;
use crate::{Intent, ReplicaRecord, ShardRecord};

impl Planner<'_> {
    pub(super) fn repair(&mut self, shard: &mut ShardRecord, config: &CollectionConfig) {
        self.choose_primary(shard, config.min_in_sync);
        // Without a primary nothing can be copied, so whatever data there is stays.
        if self.is_alive(&shard.primary().node) {
            self.shed(shard, config);
            self.replenish(shard, config.replicas as usize);
        }
    }

    fn choose_primary(&mut self, shard: &mut ShardRecord, min_in_sync: u32) {
        let old = shard.primary().clone();
        let failed = self.is_gone(&old.node) || old.fault.is_some();
        if !failed && (self.is_sound(&old) || !self.is_alive(&old.node)) {
            return;
        }
        let fit = |replica: &&ReplicaRecord| {
            let works = self.is_alive(&replica.node) && replica.fault.is_none();
            replica.id != old.id && (self.is_sound(replica) || (failed && works))
        };
        let best = shard.in_sync().filter(fit).min_by_key(|replica| {
            (!self.is_sound(replica), Reverse(replica.build), self.load(&replica.node).primaries)
        });
        if let Some(successor) = best.map(|replica| replica.id) {
            self.promote(shard, successor);
            // From version 2 on, the next write does that, if there is one before it returns.
            if self.is_gone(&old.node) && self.map.version < Version::V2 {
                shard.evict(old.id, min_in_sync);
            }
        }
    }

    /// Lets go of the replicas that are on their way out, once the shard can do without them.
    fn shed(&mut self, shard: &mut ShardRecord, config: &CollectionConfig) {
        let wanted = config.replicas as usize;
        let staying = shard.replicas.iter().filter(|replica| self.stays(replica));
        if staying.clone().count() > wanted {
            let surplus = staying.filter(|replica| replica.id != shard.primary).max_by_key(|it| {
                let mates = self.zone_mates(&it.node, shard.replicas.iter());
                (!self.is_sound(it), mates, self.load(&it.node).own_replicas)
            });
            if let Some(surplus) = surplus.map(|it| it.id).and_then(|id| shard.replica_mut(id)) {
                surplus.intent = Intent::Replace;
            }
        }
        let whole = shard.replicas.iter().filter(|it| self.is_sound(it)).count() >= wanted;
        let primary = shard.primary;
        for replica in shard.replicas.iter_mut().filter(|replica| replica.id != primary) {
            if whole && replica.in_sync && !self.stays(replica) {
                replica.intent = Intent::Retire;
            }
        }
        // The data on a lost node is worth keeping until it is replaced: the node may come back.
        shard.replicas.retain(|replica| {
            let useless = replica.fault.is_some()
                || replica.intent != Intent::Keep
                || self.map.draining.contains(&replica.node);
            replica.in_sync || self.stays(replica) || !(whole || useless)
        });
    }

    fn replenish(&mut self, shard: &mut ShardRecord, wanted: usize) {
        let staying = shard.replicas.iter().filter(|replica| self.stays(replica)).count();
        if let (true, Some(node)) = (staying < wanted, self.best_node(&shard.replicas)) {
            self.add_replica(shard, node);
        }
    }
}
