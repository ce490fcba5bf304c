//! A change in a collection's number of shards, as its record holds it.
//!
//! The new shards, the *targets*, are made beside the old ones, the *sources*, which go on serving.
//!
//! 1. A target's primary notes a cursor in the log of each source that it overlaps. From then on
//!    every replica of those sources keeps its log.
//! 2. It reads its share of their points, and builds an index. Its backups copy that.
//! 3. It replays their logs from the cursors. An entry sets a point's state whatever that was, so
//!    it does no harm to start from a cursor that is too old.
//! 4. Once all targets have caught up, the controller seals the sources. Their primaries take no
//!    more writes, and note where their logs end.
//! 5. Once every cursor is at such an end, one compare-and-swap puts the targets in their place.
//!
//! A sealed primary extends no read lease, so those of the sources end within one lease of the
//! cutover. The targets wait that long before they commit a client's write, as after an eviction.

use std::ops::Range;

use dvs_shared::service::ReplicaId;
use dvs_shared::{CollectionConfig, Error, MAX_SHARDS, Position, RebuildState, Seq};

use crate::record::{CollectionRecord, ShardRecord};

/// A collection's running or last resharding.
#[derive(Clone, Debug, PartialEq)]
pub struct Reshard {
    /// Rises with each. It becomes the collection's [`CollectionConfig::layout`].
    pub number: u64,
    /// How many shards are wanted.
    pub shards: u32,
    /// Whether it runs, and how it ended.
    pub state: RebuildState,
    /// The new shards in order, while it runs.
    pub targets: Vec<Target>,
    /// While the sources are sealed, one for each: the last entry of its log, with the epoch of the
    /// primary that says so. A later primary may have inherited more, and has to say it again.
    pub ends: Vec<Option<Position>>,
}

/// A new shard that does not serve yet.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    /// Its replicas, which keep their ids and roles at the cutover.
    pub shard: ShardRecord,
    /// How far it has come.
    pub stage: TargetStage,
    /// How often its build has begun.
    pub tries: u32,
    /// For each of its sources, an entry up to which it has committed all. None before a build.
    pub cursors: Vec<Position>,
}

/// How far a [`Target`] has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TargetStage {
    /// Its primary builds the index, or waits for its turn to.
    Building,
    /// It replays the logs.
    CatchingUp,
    /// It is at most a moment behind.
    CaughtUp,
    /// It cannot catch up, and the controller is to make it anew.
    Lost,
}

impl Target {
    /// Whether its primary has an index, which the backups can copy.
    pub fn is_built(&self) -> bool {
        matches!(self.stage, TargetStage::CatchingUp | TargetStage::CaughtUp)
    }
}

impl Reshard {
    /// Ends it without a cutover, which gives up the targets and unseals the sources.
    pub fn end(&mut self, state: RebuildState) {
        (self.state, self.targets, self.ends) = (state, Vec::new(), Vec::new());
    }

    /// Ends it because of what befell one target.
    pub fn fail(&mut self, target: usize, error: Error) {
        self.end(RebuildState::Failed(error.at(format_args!("new shard {target}"))));
    }
}

/// Among `others` shards, those whose range of the hash overlaps that of `shard` among `shards`.
fn overlapping(shard: usize, shards: usize, others: usize) -> Range<usize> {
    shard * others / shards..((shard + 1) * others).div_ceil(shards)
}

impl CollectionRecord {
    /// The resharding that is under way.
    pub fn running_reshard(&self) -> Option<&Reshard> {
        self.reshard.as_ref().filter(|reshard| reshard.state == RebuildState::Running)
    }

    /// The targets of a resharding that is under way.
    pub fn targets(&self) -> &[Target] {
        self.reshard.as_ref().map_or(&[], |reshard| &reshard.targets)
    }

    /// Target `index`, if it has this replica.
    pub fn target_with(&self, index: usize, id: ReplicaId) -> Option<&Target> {
        self.targets().get(index).filter(|target| target.shard.replica(id).is_some())
    }

    /// The shard or the target with this number and this replica.
    pub fn shard_with(&self, index: usize, id: ReplicaId) -> Option<&ShardRecord> {
        let serving = self.shards.get(index).filter(|shard| shard.replica(id).is_some());
        serving.or_else(|| Some(&self.target_with(index, id)?.shard))
    }

    /// As [`CollectionRecord::shard_with`].
    pub fn shard_with_mut(&mut self, index: usize, id: ReplicaId) -> Option<&mut ShardRecord> {
        let target = self.reshard.as_mut().and_then(|reshard| reshard.targets.get_mut(index));
        let mut both = self.shards.get_mut(index).into_iter().chain(target.map(|it| &mut it.shard));
        both.find(|shard| shard.replica(id).is_some())
    }

    /// Its shards and then its targets, each with its number.
    pub fn all_shards(&self) -> impl Iterator<Item = (usize, &ShardRecord)> {
        let targets = self.targets().iter().map(|target| &target.shard);
        self.shards.iter().enumerate().chain(targets.enumerate())
    }

    /// The settings that it will have after the cutover.
    pub fn target_config(&self) -> CollectionConfig {
        let mut config = self.config.clone();
        if let Some(reshard) = self.running_reshard() {
            (config.shards, config.layout) = (reshard.shards, reshard.number);
        }
        config
    }

    /// The shards that target `index` takes points from.
    pub fn sources_of(&self, index: usize) -> Range<usize> {
        overlapping(index, self.targets().len(), self.shards.len())
    }

    /// Whether its shards take no writes, because the targets are about to take over.
    pub fn is_sealed(&self) -> bool {
        self.reshard.as_ref().is_some_and(|reshard| !reshard.ends.is_empty())
    }

    /// Some target still needs the log of shard `source` after here.
    pub fn log_needed_after(&self, source: usize) -> Option<Seq> {
        let readers = overlapping(source, self.shards.len(), self.targets().len());
        let cursor =
            |index: usize| self.targets()[index].cursors.get(source - self.sources_of(index).start);
        readers.filter_map(cursor).map(|cursor| cursor.seq).min()
    }

    /// Whether every source is sealed, and every target has committed all of its sources' logs.
    pub(crate) fn has_drained(&self) -> bool {
        let Some(Reshard { targets, ends, .. }) =
            self.reshard.as_ref().filter(|_| self.is_sealed())
        else {
            return false;
        };
        let is_at_end = |(source, cursor): (usize, &Position)| {
            ends[source] == Some(Position { epoch: self.shards[source].epoch, seq: cursor.seq })
        };
        targets.iter().enumerate().all(|(index, target)| {
            target.is_built() && self.sources_of(index).zip(&target.cursors).all(is_at_end)
        })
    }

    /// Puts the targets in the place of the sources.
    pub(crate) fn cut_over(&mut self) {
        // A node takes in the whole of a record at once, so it needs no lease against itself.
        let first = &self.shards[0].primary().node;
        let must_wait = self.replicas().any(|replica| replica.node != *first);
        self.config = self.target_config();
        let Some(reshard) = &mut self.reshard else { return };
        self.shards = reshard.targets.drain(..).map(|target| target.shard).collect();
        self.shards.iter_mut().for_each(|shard| shard.evictions += u64::from(must_wait));
        reshard.end(RebuildState::Done);
        // Every index is new, so a rebuild that failed or was cancelled holds no later one back.
        self.rebuild.iter_mut().for_each(|rebuild| rebuild.state = RebuildState::Done);
    }

    /// Whether its resharding keeps the rules that all readers rely on.
    pub(crate) fn has_consistent_reshard(&self) -> bool {
        let Some(reshard) = &self.reshard else { return true };
        let wanted = if self.running_reshard().is_some() { reshard.shards as usize } else { 0 };
        let has_its_cursors = |(index, target): (usize, &Target)| {
            target.cursors.len() == self.sources_of(index).len()
                || (target.cursors.is_empty() && !target.is_built())
        };
        (1..=MAX_SHARDS).contains(&reshard.shards)
            && reshard.targets.len() == wanted
            && (reshard.ends.is_empty() || (wanted > 0 && reshard.ends.len() == self.shards.len()))
            && reshard.targets.iter().enumerate().all(has_its_cursors)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use dvs_shared::service::HashRange;

    use super::*;

    #[test]
    fn two_shards_overlap_just_if_they_can_share_an_id() {
        for (old, new) in [(1, 1), (1, 7), (7, 1), (2, 4), (3, 5), (6, 4), (12, 11)] {
            let owner = |id: u64, shards: usize| {
                let range =
                    |shard: &usize| HashRange { shard: *shard as u32, shards: shards as u32 };
                (0..shards).find(|shard| range(shard).contains(id.into())).unwrap()
            };
            let shared: BTreeSet<_> =
                (0..5000).map(|id| (owner(id, old), owner(id, new))).collect();
            let by_source =
                (0..old).flat_map(|it| overlapping(it, old, new).map(move |to| (it, to)));
            let by_target =
                (0..new).flat_map(|it| overlapping(it, new, old).map(move |of| (of, it)));
            assert_eq!(shared, by_source.collect(), "{old} to {new}");
            assert_eq!(shared, by_target.collect(), "{old} to {new}");
        }
    }
}
