//! Evens out replicas and primaries over the nodes, while the cluster has nothing more urgent.

use super::Planner;
use crate::{Intent, ReplicaRecord, ShardRecord};

impl<'a> Planner<'a> {
    /// Makes at most one move, and none while another is under way.
    pub(super) fn balance(&mut self, shards: &mut [ShardRecord]) {
        if self.unsettled > 0 {
            return;
        }
        // The fullest node gives first.
        let mut replicas: Vec<_> = (shards.iter().enumerate())
            .flat_map(|(at, shard)| shard.replicas.iter().map(move |replica| (at, replica)))
            .collect();
        replicas.sort_by_key(|(at, replica)| {
            let load = self.load(&replica.node);
            let is_backup = replica.id != shards[*at].primary;
            std::cmp::Reverse((load.own_replicas, load.replicas, is_backup))
        });
        let better = |(at, replica): (usize, &ReplicaRecord)| {
            Some((at, replica.id, self.better_node(&shards[at], replica)?))
        };
        match replicas.into_iter().find_map(better) {
            Some((at, id, node)) => {
                self.add_replica(&mut shards[at], node);
                shards[at].replica_mut(id).into_iter().for_each(|old| old.intent = Intent::Replace);
            }
            None => shards.iter_mut().for_each(|shard| self.balance_primary(shard)),
        }
    }

    /// A node where the replica would spread its shard over more zones, or else even out its
    /// collection, or else even out the cluster. No move undoes a gain that ranks higher, so moves
    /// come to an end.
    fn better_node(&self, shard: &ShardRecord, replica: &ReplicaRecord) -> Option<&'a str> {
        let others = || shard.replicas.iter().filter(|other| other.id != replica.id);
        let rank = |node: &str, arriving: usize| {
            let load = self.load(node);
            let mates = self.zone_mates(node, others());
            (mates, load.own_replicas + arriving, load.replicas + arriving)
        };
        let free =
            self.open_nodes().filter(|node| shard.replicas.iter().all(|it| it.node != *node));
        let best = free.min_by_key(|node| rank(node, 1))?;
        (rank(best, 1) < rank(&replica.node, 0)).then_some(best)
    }

    fn balance_primary(&mut self, shard: &mut ShardRecord) {
        let led = |replica: &ReplicaRecord| self.load(&replica.node).primaries;
        let idlest = shard.in_sync().min_by_key(|replica| led(replica));
        if let Some(successor) =
            idlest.filter(|successor| led(successor) + 2 <= led(shard.primary()))
        {
            self.promote(shard, successor.id);
        }
    }
}
