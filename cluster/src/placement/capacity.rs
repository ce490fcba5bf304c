//! The disk and RAM that shards take and that nodes have, and the watermarks between them.
//!
//! A node takes a replica only if it then stays under the low watermark, and sheds replicas while
//! it is above the high one. The gap between the two keeps a replica from moving back and forth.

use dvs_shared::service::NodeHealth;
use dvs_shared::{ErrorKind, PartitionInfo};

use super::Planner;
use crate::{CollectionRecord, ReplicaRecord, ShardRecord};

const GIB: u64 = 1 << 30;

/// At the low watermark, one part in this many of a disk is free beside the node's reserve. At the
/// high watermark it is half as much.
const HEADROOM_ONE_IN: u64 = 20;
const MAX_HEADROOM_BYTES: u64 = 128 * GIB;

/// What a consolidation copies at most beside the runs: about eight segments of 512 MiB, and one
/// more that it has begun.
const MAX_COPIED_BYTES: u64 = 5 * GIB;

/// The runs are about a twelfth of a shard, and are written twice: to be sorted, and for good.
const RUNS_ONE_IN: u64 = 6;

/// The free disk that a replica needs for one consolidation, which takes more than any flush or GC.
pub fn upkeep_bytes(info: &PartitionInfo) -> u64 {
    let bytes = &info.bytes;
    let segments_bytes = bytes.vectors + bytes.codes + bytes.payloads;
    let copied_bytes = segments_bytes.min(MAX_COPIED_BYTES + segments_bytes / RUNS_ONE_IN);
    bytes.graph + bytes.ids + copied_bytes + bytes.log.min(info.buffer_bytes)
}

fn headroom_bytes(health: &NodeHealth) -> u64 {
    MAX_HEADROOM_BYTES.min(health.disk_total_bytes / HEADROOM_ONE_IN)
}

/// What one replica of a shard takes.
#[derive(Clone, Copy, Default)]
pub(super) struct Size {
    pub disk_bytes: u64,
    /// Without the write buffer, which comes and goes.
    pub ram_bytes: u64,
    upkeep_bytes: u64,
}

impl Size {
    /// What the replica counts for when nodes are compared: one, and one more for each GiB.
    pub fn weight(self) -> u64 {
        1 + self.disk_bytes / GIB
    }

    /// With the scratch files of its build, which are about as large as the raw vectors.
    pub fn while_built(self) -> Self {
        Self { upkeep_bytes: self.upkeep_bytes.max(self.disk_bytes + self.disk_bytes / 4), ..self }
    }
}

impl Planner<'_> {
    /// That of the shard's largest replica, or nothing if none has been reported.
    pub(super) fn size(&self, shard: &ShardRecord) -> Size {
        let infos = shard.replicas.iter().filter_map(|replica| self.info(replica));
        infos.max_by_key(|info| info.bytes.total()).map_or_else(Size::default, |info| Size {
            disk_bytes: info.bytes.total(),
            ram_bytes: info.ram_bytes.saturating_sub(info.buffer_bytes),
            upkeep_bytes: upkeep_bytes(info),
        })
    }

    /// What each target of a resharding will take. The hash gives them equal shares.
    pub(super) fn target_size(&self, collection: &CollectionRecord) -> Size {
        let Some(reshard) = collection.running_reshard() else { return Size::default() };
        let sizes: Vec<_> = collection.shards.iter().map(|shard| self.size(shard)).collect();
        let share = |part: fn(&Size) -> u64| {
            sizes.iter().map(part).sum::<u64>().div_ceil(reshard.shards.max(1).into())
        };
        Size {
            disk_bytes: share(|size| size.disk_bytes),
            ram_bytes: share(|size| size.ram_bytes),
            upkeep_bytes: share(|size| size.upkeep_bytes),
        }
    }

    pub(super) fn is_reported(&self, shard: &ShardRecord) -> bool {
        shard.replicas.iter().any(|replica| self.info(replica).is_some())
    }

    /// Whether the shard's size is unknown, but about to be reported.
    pub(super) fn awaits_size(&self, shard: &ShardRecord) -> bool {
        let node = &shard.primary().node;
        (self.liveness.nodes.contains_key(node) || self.liveness.barred.contains(node))
            && !self.is_reported(shard)
    }

    fn info(&self, replica: &ReplicaRecord) -> Option<&PartitionInfo> {
        self.liveness.replicas.get(&replica.id)?.info.as_ref()
    }

    /// The part of a replica that was not on its node's disk yet when the node last reported.
    pub(super) fn missing_bytes(&self, replica: &ReplicaRecord, size: Size) -> u64 {
        let done = match self.liveness.replicas.get(&replica.id) {
            Some(report) if report.info.is_some() => return 0,
            Some(report) => report.work.as_ref().map_or(0.0, |work| work.fraction),
            None => 0.0,
        };
        (size.disk_bytes as f64 * f64::from(1.0 - done.clamp(0.0, 1.0))) as u64
    }

    fn health(&self, node: &str) -> Option<&NodeHealth> {
        self.liveness.nodes.get(node).filter(|health| health.disk_total_bytes > 0)
    }

    /// Whether a node says that it cannot write, as when its disk is full or hangs.
    pub(super) fn is_impaired(&self, node: &str) -> bool {
        self.liveness.nodes.get(node).is_some_and(|health| !health.problems.is_empty())
    }

    pub(super) fn is_full(&self, node: &str) -> bool {
        self.health(node).is_some_and(|it| it.disk_free_bytes < it.disk_reserve_bytes)
    }

    /// Whether a node stays under the low watermark and its RAM limit with one more replica.
    pub(super) fn has_room(&self, node: &str, size: Size) -> bool {
        !self.is_impaired(node) && self.has_room_after_freeing(node, size, 0)
    }

    /// As [`Planner::has_room`], once `freed_bytes` have been removed from the node's disk.
    pub(super) fn has_room_after_freeing(&self, node: &str, size: Size, freed_bytes: u64) -> bool {
        let fits = |health: &NodeHealth| {
            self.spare_bytes(node, health, size, freed_bytes) >= Some(headroom_bytes(health))
                && self.load(node).ram_bytes + size.ram_bytes <= health.ram_limit_bytes
        };
        !self.liveness.barred.contains(node) && self.health(node).is_none_or(fits)
    }

    /// Whether a node can hold a replica's successor beside it. That passes, so it may cross the
    /// watermarks, though not enter the reserve.
    pub(super) fn has_room_for_both(&self, node: &str, size: Size) -> bool {
        let fits = |health| self.spare_bytes(node, health, size, 0).is_some();
        !self.liveness.barred.contains(node)
            && !self.is_impaired(node)
            && self.health(node).is_none_or(fits)
    }

    /// What is free beyond the reserve once the copies under way and one of `size` have arrived.
    fn spare_bytes(&self, node: &str, health: &NodeHealth, size: Size, freed: u64) -> Option<u64> {
        // The newcomer may be the largest replica there, and so raise the reserve.
        let reserve_bytes = health.disk_reserve_bytes + size.upkeep_bytes;
        let taken_bytes = self.load(node).arriving_bytes + size.disk_bytes + reserve_bytes;
        health.disk_free_bytes.saturating_add(freed).checked_sub(taken_bytes)
    }

    /// Whether a node is above the high watermark, or well above its RAM limit, even without the
    /// replicas that are leaving it.
    pub(super) fn is_overfull(&self, node: &str) -> bool {
        let lacks_ram = |health: &NodeHealth| {
            let limit_bytes = health.ram_limit_bytes;
            self.load(node).ram_bytes > limit_bytes.saturating_add(limit_bytes / 16)
        };
        self.is_above_high_watermark(node) || self.health(node).is_some_and(lacks_ram)
    }

    pub(super) fn is_above_high_watermark(&self, node: &str) -> bool {
        self.health(node).is_some_and(|health| {
            let least_bytes = health.disk_reserve_bytes + headroom_bytes(health) / 2;
            health.disk_free_bytes.saturating_add(self.load(node).leaving_bytes) < least_bytes
        })
    }

    /// Whether a replica that is out of sync cannot get into sync where it is.
    pub(super) fn is_stranded(&self, replica: &ReplicaRecord, size: Size) -> bool {
        let report = self.liveness.replicas.get(&replica.id);
        let error = report.and_then(|report| report.error.as_ref());
        let is_copying = report.is_some_and(|it| it.info.is_none() && it.work.is_some());
        let will_not_fit = |health: &NodeHealth| {
            health.disk_free_bytes < health.disk_reserve_bytes + self.missing_bytes(replica, size)
        };
        !replica.in_sync
            && (self.is_impaired(&replica.node)
                || error.is_some_and(|error| error.kind() == ErrorKind::OutOfSpace)
                || (is_copying && self.health(&replica.node).is_some_and(will_not_fit)))
    }
}
