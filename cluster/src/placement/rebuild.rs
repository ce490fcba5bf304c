//! Takes a rebuild from shard to shard.
//!
//! A shard's turn comes when its `build` is raised. Its primary then builds a new index and raises
//! its own. Each other replica is replaced by a copy of the finished files, on the same node, and
//! serves until that copy is in sync. If its node has no room for both, the copy goes to another
//! node, or waits.

use dvs_shared::RebuildState;

use super::Planner;
use crate::{CollectionRecord, Intent, Rebuild, ReplicaRecord, ShardRecord};

impl Rebuild {
    /// The next rebuild of a collection, as it starts.
    pub fn after(collection: &CollectionRecord, shards_at_once: u32) -> Self {
        let number = collection.rebuild.as_ref().map_or(1, |last| last.number + 1);
        Self { number, shards_at_once, state: RebuildState::Running }
    }
}

impl Planner<'_> {
    /// Whether to start a rebuild that nobody asked for. It waits for every other one.
    pub(super) fn should_rebuild(&self, collection: &CollectionRecord) -> bool {
        let is_due = |name| self.map.collections.get(name).is_some_and(|it| it.id == collection.id);
        !self.is_rebuilding
            && self.liveness.rebuilds_due.iter().any(is_due)
            && self.can_rebuild(collection)
    }

    pub(super) fn can_rebuild(&self, collection: &CollectionRecord) -> bool {
        collection.shards.iter().all(|shard| self.can_copy(shard))
    }

    pub(super) fn roll_rebuild(&mut self, collection: &mut CollectionRecord) {
        let Some(rebuild) = &mut collection.rebuild else { return };
        let number = rebuild.number;
        let mut under_way = 0;
        for shard in collection.shards.iter_mut().filter(|shard| shard.build == number) {
            if shard.primary().build == number {
                self.replace_old_builds(shard);
            }
            // A replica that is away, or only kept until it is replaced, must not hold the rest up.
            let is_done = |it: &ReplicaRecord| match it.in_sync {
                _ if !self.is_alive(&it.node) => true,
                true => it.build == number,
                false => !self.stays(it),
            };
            let done = shard.primary().build == number && shard.replicas.iter().all(is_done);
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
        let size = self.size(shard);
        let is_old = |it: &&ReplicaRecord| it.build < shard.build && it.intent == Intent::Keep;
        for old in shard.replicas.iter().filter(is_old).cloned().collect::<Vec<_>>() {
            let node = match self.has_room_for_both(&old.node, size) {
                true => Some(old.node.as_str()),
                false => self.best_node(&shard.replicas, size),
            };
            if !self.stays(&old)
                || !self.is_open(&old.node)
                || node.is_some_and(|node| self.add_replica(shard, node))
            {
                self.mark_replaced(shard, old.id);
            }
        }
    }
}
