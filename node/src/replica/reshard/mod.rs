//! A replica's part in a change of the number of shards. `dvs_cluster::Reshard` has the steps.
//!
//! | module | job |
//! | --- | --- |
//! | `supply` | an old shard's side: streams its points, and pages through its log |
//! | `sources` | a new shard's calls to those |
//! | `build` | fills a new shard's primary |
//! | `replay` | keeps a new shard up with the logs of the old ones |

mod build;
mod replay;
mod sources;
mod supply;

use std::sync::Arc;

use dvs_cluster::{CollectionRecord, TargetStage};
use dvs_shared::{Position, Seq};
pub(crate) use supply::PointStreams;

use self::build::Build;
use self::replay::Replay;
use self::sources::Sources;
use super::state::{Replica, State};

/// What the primary of a new shard has under way.
#[derive(Default)]
pub(super) struct TargetWork {
    build: Build,
    replay: Option<Replay>,
}

impl Replica {
    /// Whether its shard is a new one, which does not serve yet.
    pub fn is_target(&self) -> bool {
        self.is_target_in(&self.record())
    }

    pub(super) fn is_target_in(&self, record: &CollectionRecord) -> bool {
        record.target_with(self.index, self.id).is_some()
    }

    /// A resharding needs its log after here.
    pub(super) fn log_needed_after(&self, record: &CollectionRecord) -> Option<Seq> {
        (!self.is_target_in(record)).then(|| record.log_needed_after(self.index)).flatten()
    }

    /// Starts or ends what its record and its role call for.
    pub(super) fn follow_reshard(&self, state: &mut State) {
        let record = state.record.clone();
        state.shard.iter().for_each(|shard| shard.keep_log(self.log_needed_after(&record)));
        if record.running_reshard().is_none() || state.shard.is_none() {
            self.point_streams.clear();
        }
        let target = record.target_with(self.index, self.id).filter(|target| target.is_built());
        let Some((target, primary)) = target.zip(state.primary().cloned()) else {
            state.target.replay = None;
            return;
        };
        match &mut state.target.replay {
            Some(replay) if Arc::ptr_eq(&replay.primary, &primary) => replay.adopt(target),
            replay => *replay = Some(Replay::start(Sources::of(self, &record), primary, target)),
        }
    }

    /// Makes its changes to the resharding in `next`, a copy of the adopted record.
    pub(super) fn propose_reshard(&self, state: &State, next: &mut CollectionRecord) {
        let (placed, is_sealed) = (self.place(&state.record).0, state.record.is_sealed());
        let Some(reshard) = next.reshard.as_mut().filter(|_| placed.primary == self.id) else {
            return;
        };
        if !self.is_target_in(&state.record) {
            if let Some(end) = reshard.ends.get_mut(self.index)
                && let Some(seq) = state.primary().and_then(|primary| primary.sealed_end())
            {
                *end = Some(Position { epoch: placed.epoch, seq });
            }
            return;
        }
        let TargetWork { build, replay } = &state.target;
        let unopened = state.error.as_ref().filter(|_| placed.in_sync().count() == 1);
        // In a cluster, damage has the target made anew.
        if let Some(error) = build.failure.as_ref().or(unopened.filter(|_| state.fault.is_none())) {
            return reshard.fail(self.index, error.clone());
        }
        match (reshard.targets.get_mut(self.index), replay) {
            (Some(target), _) if target.stage == TargetStage::Building => build.propose(target),
            (Some(target), Some(replay)) => replay.propose(target, is_sealed),
            _ => {}
        }
    }
}
