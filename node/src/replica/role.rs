//! How a replica follows its record in the map, and what it wants changed there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_cluster::{ClusterMap, CollectionRecord, Intent, ReplicaRecord, ShardRecord, Versioned};
use dvs_shared::Epoch;
use dvs_shared::service::ReplicaId;

use super::{Replica, State};
use crate::replication::{Primary, READ_LEASE};

/// Keeps replicas whose disks all fail from passing the lead round without pause. It is short of
/// the time after which a primary that cannot read its log would evict its sound backups.
const SHORTEST_TERM: Duration = Duration::from_secs(1);

impl Replica {
    pub fn adopt(&self, record: &Arc<Versioned<CollectionRecord>>) {
        self.snapshots.expire();
        let mut state = self.state.lock();
        if state.record.revision != record.revision {
            if self.place(record).0.epoch != self.place(&state.record).0.epoch {
                state.term_began = Instant::now();
            }
            state.record = record.clone();
            self.take_role(&mut state);
            self.orders.send_modify(|_| ());
        }
    }

    /// Starts, updates or ends a term as primary, as the record and the known epoch require.
    pub(super) fn take_role(&self, state: &mut State) {
        let record = state.record.clone();
        let (placed, _) = self.place(&record);
        state.epoch = state.epoch.max(placed.epoch);
        let leads = placed.primary == self.id && placed.epoch == state.epoch;
        let shard = state.shard.clone().filter(|_| leads);
        if let Some(old) =
            state.primary.take_if(|it| shard.is_none() || it.elected() != placed.epoch)
        {
            old.depose();
        }
        match (&state.primary, shard) {
            (Some(primary), _) => primary.adopt(&record),
            (None, Some(shard)) if self.needs_epoch_after(state).is_none() => {
                state.primary = Some(Primary::start(&self.site, shard, &record, self.index));
            }
            _ => {}
        }
        self.follow_rebuild(state);
    }

    /// A primary that restarts must not lead in its old epoch again: messages and proposals of its
    /// former self may still be on their way. Restored files may come with any epoch, too.
    fn needs_epoch_after(&self, state: &State) -> Option<Epoch> {
        let (placed, used) = (self.place(&state.record).0, state.shard.as_ref()?.log_state().epoch);
        let waiting = placed.primary == self.id && state.primary.is_none();
        (waiting && used >= placed.epoch && !self.site.is_standalone()).then_some(used)
    }

    /// The replica to hand the lead to, if this is a primary whose disk fails. The controller
    /// cannot see that: the node still holds its lease.
    pub(super) fn successor(&self, state: &State, shard: &ShardRecord) -> Option<ReplicaId> {
        let fails =
            state.error.is_some() || state.primary.as_ref().is_some_and(|it| it.has_faltered());
        // The successor will have to evict this replica before it can serve.
        let dispensable = shard.copies(Some(self.id)) >= state.record.config.min_in_sync;
        if shard.primary != self.id || !fails || !dispensable {
            return None;
        }
        let map = self.site.catalog.map();
        let fit = |other: &&ReplicaRecord| {
            other.node != self.site.settings.name
                && other.intent != Intent::Retire
                && other.fault.is_none()
                && map.is_staying(&other.node)
        };
        // The next in a circle, so that two that fail do not keep the lead between them.
        shard.in_sync().filter(fit).map(|it| it.id).min_by_key(|id| (*id < self.id, *id))
    }

    /// Makes its changes to `next`, a copy of the adopted record. They are committed only if that
    /// record still stands.
    pub fn propose(&self, map: &ClusterMap, next: &mut CollectionRecord) {
        let state = self.state.lock();
        let min_in_sync = next.config.min_in_sync;
        if let Some(rebuild) = &state.rebuild {
            rebuild.propose(next, self.index, self.id);
        }
        let shard = &mut next.shards[self.index];
        if let Some(used) = self.needs_epoch_after(&state) {
            shard.epoch = Epoch(used.0 + 1);
        }
        if let Some(primary) = &state.primary {
            primary.propose(map, state.record.revision, shard, min_in_sync);
        }
        // The last copy is never written off: it serves what it can, and its disk may come back.
        if let (Some(fault), true) = (&state.fault, self.has_sound_twin(shard))
            && let Some(own) = shard.replica_mut(self.id)
        {
            own.fault.get_or_insert_with(|| fault.to_string());
        }
        if state.term_began.elapsed() >= SHORTEST_TERM
            && let Some(successor) = self.successor(&state, shard)
        {
            shard.promote(successor);
        }
        if self.is_withdrawing(&state.record) && shard.can_spare(self.id, min_in_sync) {
            shard.set_in_sync(self.id, false);
        }
    }

    /// Whether it serves, and its peers have not renewed its lease for a while.
    pub fn lease_runs_short(&self) -> bool {
        let (state, soon) = (self.state.lock(), Instant::now() + READ_LEASE / 2);
        let leased = match &state.primary {
            Some(primary) => primary.is_leased(soon),
            None => state.granted_until > soon,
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
