//! Takes a rebuild from shard to shard.
//!
//! A shard's turn comes when its `build` is raised. Its primary then builds a new index and raises
//! its own. Each other replica is replaced by a copy of the finished files, on the same node, and
//! serves until that copy is in sync.

use dvs_shared::RebuildState;

use super::Planner;
use crate::{CollectionRecord, Intent, ShardRecord};

impl Planner<'_> {
    pub(super) fn roll_rebuild(&mut self, collection: &mut CollectionRecord) {
        let Some(rebuild) = &mut collection.rebuild else { return };
        let number = rebuild.number;
        let mut under_way = 0;
        for shard in collection.shards.iter_mut().filter(|shard| shard.build == number) {
            if shard.primary().build == number {
                self.replace_old_builds(shard);
            }
            // A replica whose node is away must not hold the other shards up.
            let done = shard.replicas.iter().all(|replica| {
                replica.build == number && (replica.in_sync || !self.is_alive(&replica.node))
            });
            under_way += u32::from(!done);
        }
        let waiting = collection.shards.iter_mut().filter(|shard| shard.build < number);
        for shard in waiting.take(rebuild.shards_at_once.saturating_sub(under_way) as usize) {
            shard.build = number;
            under_way += 1;
        }
        if under_way == 0 {
            rebuild.state = RebuildState::Done;
        }
    }

    fn replace_old_builds(&mut self, shard: &mut ShardRecord) {
        for at in 0..shard.replicas.len() {
            let old = shard.replicas[at].clone();
            if old.build < shard.build
                && self.stays(&old)
                && (!self.is_open(&old.node) || self.add_replica(shard, &old.node))
            {
                shard.replicas[at].intent = Intent::Replace;
            }
        }
    }
}
