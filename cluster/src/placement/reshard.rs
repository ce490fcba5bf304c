//! Starts a resharding, looks after its targets, and decides on the cutover. The steps are in
//! `reshard.rs` at the top of the crate.

use std::collections::BTreeSet;

use dvs_shared::{Error, ErrorKind, MAX_SHARDS, RebuildState, Result, Version};

use super::Planner;
use super::capacity::Size;
use crate::{CollectionRecord, ReplicaRecord, Reshard, ShardRecord, Target, TargetStage};

/// A target whose build has begun this often fails the resharding. A build that kills its node
/// would otherwise go on doing so.
const MAX_TRIES: u32 = 12;

impl Planner<'_> {
    /// The collection with a resharding begun, and every new replica placed.
    pub fn start_reshard(
        &mut self,
        collection: &CollectionRecord,
        shards: u32,
    ) -> Result<CollectionRecord> {
        self.map.require(Version::V2, "a change in the number of shards")?;
        let mut next = with_reshard(collection, shards);
        next.target_config().check()?;
        self.check_room(&collection.config)?;
        if collection.running_rebuild().is_some() {
            return Err(Error::conflict(
                "the collection is being rebuilt: wait, or stop that with `dvs rebuild --cancel`. \
                 The new shards get new indexes anyway",
            ));
        }
        if let Some(silent) = collection.shards.iter().position(|shard| !self.is_reported(shard)) {
            return Err(Error::unavailable(format_args!("no replica of shard {silent} answers")));
        }
        let (size, wanted) = (self.target_size(&next), collection.config.replicas as usize);
        let loads = self.loads.clone();
        self.focus(&[]);
        let targets = (0..shards).map(|_| {
            self.place_target(collection, size).filter(|it| it.shard.replicas.len() == wanted)
        });
        let targets = targets.collect::<Option<Vec<_>>>().ok_or_else(|| {
            let Size { disk_bytes, ram_bytes, .. } = size;
            let cause = format_args!(
                "there is no room for {} new replicas beside the old ones: each takes {disk_bytes} \
                 bytes of disk, more while it is built, and {ram_bytes} bytes of RAM. Add a node, or \
                 make room",
                shards as usize * wanted
            );
            Error::new(ErrorKind::OutOfSpace, cause)
        });
        let checked = targets.and_then(|targets| {
            if let Some(reshard) = &mut next.reshard {
                reshard.targets = targets;
            }
            self.check_disks(&next).and(self.map.check_fits(&next))
        });
        if checked.is_err() {
            self.loads = loads;
        }
        checked.map(|()| next)
    }

    /// Starts the split that is due, unless it has to wait. A refusal stays in the record, where
    /// the operator sees it.
    pub(super) fn split(&mut self, collection: &CollectionRecord) -> Option<CollectionRecord> {
        let shards = *self.liveness.splits_due.get(&collection.id.0)?;
        if self.is_resharding || self.map.version < Version::V2 || !self.can_rebuild(collection) {
            return None;
        }
        let next = match self.start_reshard(collection, shards.min(MAX_SHARDS)) {
            Ok(next) => next,
            Err(error) if error.kind() == ErrorKind::Unavailable => return None,
            Err(error) => {
                let mut next = with_reshard(collection, shards.min(MAX_SHARDS));
                next.reshard.as_mut()?.end(RebuildState::Failed(error));
                next
            }
        };
        self.is_resharding = next.running_reshard().is_some();
        Some(next)
    }

    /// As many of its replicas as there is room for, or `None` if there is none for the build.
    fn place_target(&mut self, collection: &CollectionRecord, size: Size) -> Option<Target> {
        let build = collection.rebuild.as_ref().map_or(0, |rebuild| rebuild.number);
        // Builds take turns on a node, so they are spread first.
        let builders = self.open_nodes().filter(|node| self.has_room(node, size.while_built()));
        let builder = builders.min_by_key(|node| (self.load(node).builds, self.rank(node, &[])))?;
        let mut shard =
            ShardRecord { build, ..ShardRecord::new(self.new_replica(builder, build, size)) };
        self.shift_primary(None, builder);
        self.load_mut(builder)?.builds += 1;
        while shard.replicas.len() < collection.config.replicas as usize
            && let Some(node) = self.best_node(&shard.replicas, size)
        {
            shard.replicas.push(self.new_replica(node, build, size));
        }
        Some(Target { shard, stage: TargetStage::Building, tries: 0, cursors: Vec::new() })
    }

    pub(super) fn advance_reshard(&mut self, collection: &mut CollectionRecord) {
        let before = collection.clone();
        let Some(reshard) = &mut collection.reshard else { return };
        if let Err(error) = self.check_disks(&before) {
            return reshard.end(RebuildState::Failed(error));
        }
        if let Some(index) = reshard.targets.iter().position(|it| it.tries >= MAX_TRIES) {
            let cause = format_args!("its build has had to begin {MAX_TRIES} times");
            return reshard.fail(index, Error::unavailable(cause));
        }
        self.focus(&Vec::from_iter(before.targets().iter().map(|target| target.shard.clone())));
        for target in &mut reshard.targets {
            if self.is_lost(target) {
                let anew = self.place_target(&before, self.target_size(&before));
                anew.into_iter().for_each(|anew| *target = Target { tries: target.tries, ..anew });
            } else if target.is_built() {
                self.repair(&mut target.shard, &before.config);
            }
        }
        let is_ready = !self.liveness.cutovers_postponed.contains(&before.id.0)
            && before.shards.iter().all(|shard| self.is_alive(&shard.primary().node))
            && reshard.targets.iter().all(|target| self.can_take_over(target, &before));
        if !is_ready {
            reshard.ends.clear();
        } else if reshard.ends.is_empty() {
            reshard.ends = vec![None; before.shards.len()];
        } else if collection.has_drained() {
            collection.cut_over();
        }
    }

    fn is_lost(&self, target: &Target) -> bool {
        let is_usable =
            |it: &ReplicaRecord| it.fault.is_none() && !self.liveness.lost.contains(&it.node);
        target.stage == TargetStage::Lost || !target.shard.in_sync().any(is_usable)
    }

    /// The sources are removed at the cutover, so a target must have all its copies.
    fn can_take_over(&self, target: &Target, collection: &CollectionRecord) -> bool {
        let needed = collection.config.replicas as usize;
        let sound = target.shard.replicas.iter().filter(|replica| self.is_sound(replica));
        target.stage == TargetStage::CaughtUp
            && self.is_sound(target.shard.primary())
            && sound.map(|replica| &replica.node).collect::<BTreeSet<_>>().len() >= needed
    }

    /// The targets, and the logs that the sources keep for them, give way to the writes of clients.
    fn check_disks(&self, collection: &CollectionRecord) -> Result<()> {
        let targets = collection.targets().iter().flat_map(|target| &target.shard.replicas);
        let nearly_full =
            targets.map(|it| &it.node).find(|node| self.is_above_high_watermark(node));
        let full = || collection.replicas().map(|it| &it.node).find(|node| self.is_full(node));
        match nearly_full.or_else(full) {
            Some(node) => Err(Error::new(
                ErrorKind::OutOfSpace,
                format_args!("the disk of node {node} is too full: add a node, or make room"),
            )),
            None => Ok(()),
        }
    }
}

/// With a resharding that has no targets yet.
fn with_reshard(collection: &CollectionRecord, shards: u32) -> CollectionRecord {
    let last = collection.reshard.as_ref().map_or(0, |last| last.number);
    let number = last.max(collection.config.layout) + 1;
    let (targets, ends) = Default::default();
    let reshard = Some(Reshard { number, shards, state: RebuildState::Running, targets, ends });
    CollectionRecord { reshard, ..collection.clone() }
}
