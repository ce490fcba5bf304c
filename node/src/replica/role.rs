//! The role that the map gives a replica, and what the replica wants changed in the map.

use std::time::{Duration, Instant};

use dvs_cluster::{ClusterMap, CollectionRecord, Intent, LOST_WRITES, ReplicaRecord, ShardRecord};
use dvs_shared::service::ReplicaId;
use dvs_shared::{Epoch, ErrorKind, Version};

use super::rebuild::RollingRebuild;
use super::state::{Replica, State};
use crate::replication::{Leadership, Placement, READ_LEASE};

/// Keeps replicas whose disks all fail from passing the lead round without pause. It is short of
/// the time after which a primary that cannot read its log would evict its sound backups.
const MIN_TERM: Duration = Duration::from_secs(1);

impl Replica {
    /// Takes in a map that lists it.
    pub fn adopt(&self, map: &ClusterMap) {
        let (record, mut state) = (&map.collections[&self.collection], self.state.lock());
        if (state.recoveries, state.record.revision) != (map.recoveries, record.revision) {
            let own = self.place(record).1;
            state.recoveries = map.recoveries;
            state.outdated &= own.in_sync && !own.lacks_writes();
            state.mended &= own.fault.is_some();
            if own.fault.is_some() {
                self.faulted.notify_one();
            }
            if self.place(record).0.epoch != self.place(&state.record).0.epoch {
                state.term_began = Instant::now();
            }
            state.record = record.clone();
            self.update_role(&mut state);
            self.shutdown.send_modify(|_| ());
        }
    }

    /// Starts, updates or ends a term as primary, as the record and the known epoch require.
    pub(super) fn update_role(&self, state: &mut State) {
        let record = state.record.clone();
        let (placed, _) = self.place(&record);
        state.epoch = state.epoch.max(placed.epoch);
        let leads =
            placed.primary == self.id && placed.epoch == state.epoch && !self.lacks_writes(state);
        let shard = state.shard.clone().filter(|_| leads);
        state.leadership.take_if(|it| shard.is_none() || it.elected != placed.epoch);
        let needs_epoch = self.needs_epoch_after(state).is_some();
        let placement = Placement {
            shard: placed,
            is_sealed: record.is_sealed() && !self.is_target_in(&record),
        };
        match (&mut state.leadership, shard) {
            (Some(leadership), _) => leadership.adopt(&record, placement),
            (None, Some(shard)) if !needs_epoch => {
                state.leadership =
                    Some(Leadership::start(&self.context, shard, &record, placement));
            }
            _ => {}
        }
        self.follow_rebuild(state);
        self.follow_reshard(state);
    }

    fn follow_rebuild(&self, state: &mut State) {
        let (placed, own) = self.place(&state.record);
        let wanted = state.record.is_building(placed, own).then_some(placed.build);
        match (wanted, &state.shard) {
            (Some(_), Some(_)) if state.rebuild.as_ref().map(|it| it.number) == wanted => {}
            (Some(number), Some(shard)) => {
                state.rebuild = None;
                state.rebuild =
                    Some(RollingRebuild::start(self.context.clone(), shard.clone(), number));
            }
            _ => state.rebuild = None,
        }
    }

    /// A primary that restarts must not lead in its old epoch again: messages and proposals of its
    /// former self may still be on their way. Restored files may come with any epoch, too.
    fn needs_epoch_after(&self, state: &State) -> Option<Epoch> {
        let (placed, used) =
            (self.place(&state.record).0, state.shard.as_ref()?.partition.log_state().epoch);
        let waiting =
            placed.primary == self.id && state.leadership.is_none() && !self.lacks_writes(state);
        (waiting && used >= placed.epoch && !self.context.is_standalone()).then_some(used)
    }

    /// The replica to hand the lead to, if this is a primary whose disk fails, hangs or is full.
    /// The controller cannot see that: the node still holds its lease.
    pub(super) fn successor(&self, state: &State, shard: &ShardRecord) -> Option<ReplicaId> {
        let log_failure = state.primary().and_then(|primary| primary.log_failure());
        let fails = state.error.is_some()
            || log_failure.is_some()
            || self.context.disk.check_responsive().is_err();
        // The successor will have to evict this replica before it can serve.
        let dispensable = shard.copies(Some(self.id)) >= state.record.config.min_in_sync;
        if shard.primary != self.id || !fails || !dispensable {
            return None;
        }
        let map = self.context.catalog.map();
        let needs_room = log_failure == Some(ErrorKind::OutOfSpace);
        let fit = |other: &&ReplicaRecord| {
            other.node != self.context.settings.name
                && other.intent != Intent::Retire
                && !other.lacks_writes()
                && !other.stopped
                && map.is_staying(&other.node)
                && state.primary().is_none_or(|it| it.could_hand_over_to(other.id, needs_room))
        };
        // The next in a circle, so that two that fail do not keep the lead between them.
        shard.in_sync().filter(fit).map(|it| it.id).min_by_key(|id| (*id < self.id, *id))
    }

    /// Whether it has nothing to propose and no lease to renew, however much time passes. That
    /// holds only for the sole replica of a shard, since any other depends on its peers.
    pub fn is_quiescent(&self) -> bool {
        let state = self.state.lock();
        let (placed, own) = self.place(&state.record);
        let is_sound = !state.outdated && state.fault.is_none() && own.fault.is_none();
        let is_changing = state.record.loading || state.record.running_reshard().is_some();
        let is_busy = is_changing || state.rebuild.is_some() || own.stopped;
        let has_its_role =
            state.shard.is_none() || state.primary().is_some_and(|it| it.is_quiescent(placed));
        placed.replicas.len() == 1 && is_sound && !is_busy && has_its_role
    }

    /// Makes its changes to `next`, a copy of the adopted record. They are committed only if that
    /// record still stands.
    pub fn propose(&self, map: &ClusterMap, next: &mut CollectionRecord) {
        let state = self.state.lock();
        let min_in_sync = next.config.min_in_sync;
        if let Some(rebuild) = &state.rebuild {
            rebuild.propose(next, self.index, self.id);
        }
        if !state.outdated {
            self.propose_reshard(&state, next);
        }
        // A resharding that has just been given up has taken its targets with it.
        let Some(shard) = next.shard_with_mut(self.index, self.id) else { return };
        if state.outdated {
            return self.leave_as_outdated(shard);
        }
        if let Some(used) = self.needs_epoch_after(&state) {
            shard.epoch = Epoch(used.0 + 1);
        }
        if let Some(primary) = state.primary() {
            primary.propose(map, state.record.revision, shard);
        }
        if let Some(own) = shard.replica_mut(self.id) {
            own.stopped = self.is_stopping(&state.record) && map.version >= Version::V2;
            if let Some(fault) = &state.fault {
                own.fault.get_or_insert_with(|| fault.to_string());
            } else if state.mended && !own.lacks_writes() {
                own.fault = None;
            }
        }
        if state.term_began.elapsed() >= MIN_TERM
            && let Some(successor) = self.successor(&state, shard)
        {
            shard.promote(successor);
            // Its log may end with entries that it can no longer send, and must not win the lead back.
            if state.primary().is_some_and(|primary| primary.log_failure().is_some()) {
                shard.evict(self.id, min_in_sync);
            }
        }
        if self.is_withdrawing(&state.record) && shard.can_spare(self.id, min_in_sync) {
            shard.set_in_sync(self.id, false);
        }
    }

    /// Leaves the set, whatever its minimum, and catches up from the log. If it is the last, only
    /// the operator can decide that it serves.
    fn leave_as_outdated(&self, shard: &mut ShardRecord) {
        let other = shard.in_sync().find(|it| it.id != self.id && !it.lacks_writes());
        match (other.map(|other| other.id), shard.replica_mut(self.id)) {
            (Some(other), _) => {
                if shard.primary == self.id {
                    shard.promote(other);
                }
                shard.set_in_sync(self.id, false);
                // The process that ran on the newer folder may still hold a read lease.
                shard.evictions += 1;
            }
            (None, Some(own)) => own.fault = Some(LOST_WRITES.into()),
            (None, None) => {}
        }
    }

    /// Whether it serves, and its peers have not renewed its lease for a while.
    pub fn lease_runs_short(&self) -> bool {
        let (state, soon) = (self.state.lock(), Instant::now() + READ_LEASE / 2);
        let leased = match state.primary() {
            Some(primary) => primary.is_leased(soon),
            None => self.backup.is_leased(soon),
        };
        let serves = state.shard.is_some() && self.place(&state.record).1.in_sync;
        serves && !leased && state.confirmed_until <= soon
    }

    /// The adopted record was current at `asked_at` or later. Whoever evicts this replica does so
    /// after that, and then waits for a whole lease.
    pub fn confirm(&self, asked_at: Instant) {
        let mut state = self.state.lock();
        if self.place(&state.record).1.in_sync {
            state.confirmed_until = state.confirmed_until.max(asked_at + READ_LEASE);
        }
    }
}
