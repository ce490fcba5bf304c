//! Evens out replicas and primaries over the nodes, while the cluster has nothing more urgent.

use super::Planner;
use super::repair::Fitness;
use crate::{ReplicaRecord, ShardRecord};

impl<'a> Planner<'a> {
    /// Makes at most one move, and none while another is under way. It leaves alone the shards that
    /// have a replica which is not sound.
    pub(super) fn balance(&mut self, shards: &mut [ShardRecord]) {
        if self.unsettled > 0 {
            return;
        }
        let whole = |shard: &&mut ShardRecord| shard.replicas.iter().all(|it| self.is_sound(it));
        let mut shards: Vec<_> = shards.iter_mut().filter(whole).collect();
        // The fullest node gives first.
        let mut replicas: Vec<_> = (shards.iter().enumerate())
            .flat_map(|(at, shard)| shard.replicas.iter().map(move |replica| (at, replica)))
            .collect();
        replicas.sort_by_key(|(at, replica)| {
            let load = self.load(&replica.node);
            let is_backup = replica.id != shards[*at].primary;
            std::cmp::Reverse((load.own_replicas, load.weight, is_backup))
        });
        let better = |(at, replica): (usize, &ReplicaRecord)| {
            Some((at, replica.id, self.better_node(shards[at], replica)?))
        };
        match replicas.into_iter().find_map(better) {
            Some((at, id, node)) => {
                if self.add_replica(shards[at], node) {
                    self.mark_replaced(shards[at], id);
                }
            }
            None => shards.into_iter().for_each(|shard| self.balance_primary(shard)),
        }
    }

    /// A node with room where the replica would spread its shard over more zones, or else even out
    /// its collection, or else even out the cluster's weight. No move undoes a gain that ranks
    /// higher, so moves come to an end.
    fn better_node(&self, shard: &ShardRecord, replica: &ReplicaRecord) -> Option<&'a str> {
        let size = self.size(shard);
        // A large replica moves only for a clear gain, or every change in size would move one.
        let weight = size.weight() + size.weight() / 2;
        let others = || shard.replicas.iter().filter(|other| other.id != replica.id);
        let rank = |node: &str, arriving: u64| {
            let load = self.load(node);
            let mates = self.zone_mates(node, others());
            (mates, load.own_replicas + arriving, load.weight + arriving * weight)
        };
        let free = self.free_nodes(&shard.replicas).filter(|node| self.has_room(node, size));
        let best = free.min_by_key(|node| rank(node, 1))?;
        (rank(best, 1) < rank(&replica.node, 0)).then_some(best)
    }

    fn balance_primary(&mut self, shard: &mut ShardRecord) {
        let led = |replica: &ReplicaRecord| self.load(&replica.node).primaries;
        let fit = shard.in_sync().filter(|it| self.fitness(it) == Fitness::Sound);
        let idlest = fit.min_by_key(|replica| led(replica));
        if let Some(successor) =
            idlest.filter(|successor| led(successor) + 2 <= led(shard.primary()))
        {
            self.promote(shard, successor.id);
        }
    }
}
