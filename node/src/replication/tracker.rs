//! What a primary knows of its backups, and the decisions that follow from it. It does no I/O, and
//! is told the time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use dvs_cluster::{Intent, LOST_WRITES, ReplicaRecord, Revision, ShardRecord};
use dvs_shared::service::ReplicaId;
use dvs_shared::{ErrorKind, Position, Seq};

use super::timing::{EVICTION_WAIT, FAILURE_LIMIT, READ_LEASE};

pub(super) struct Tracker {
    pub backups: BTreeMap<ReplicaId, BackupState>,
    /// The end of the primary's own log when it took office, once that is known.
    pub inherited: Option<Position>,
    /// The end of the primary's own log.
    pub last: Seq,
    /// Every replica that counts has the log up to here.
    pub committed: Seq,
    /// The primary's own shard knows that much to be committed.
    pub applied: Seq,
    /// The primary's log is known to hold every acknowledged write. One that was just read from
    /// disk may be an older copy, so until then it cuts nothing from an in-sync backup's log.
    pub log_is_complete: bool,
    /// An in-sync backup whose log is longer than the primary's, and that should therefore lead.
    pub longer_log: Option<ReplicaId>,
    node: String,
    min_in_sync: u32,
    lacks_copies: bool,
    evictions: u64,
    /// Nothing is committed before then.
    pub blocked_until: Option<Instant>,
    /// A backup has committed writes that the primary lacks.
    pub outdated: bool,
    /// Why the primary could not write or read its own log in this term.
    pub log_failure: Option<ErrorKind>,
    /// Since when it has taken no writes, because other shards are to take over.
    pub sealed_at: Option<Instant>,
    pub deposed: bool,
}

#[derive(Default)]
pub(super) struct BackupState {
    pub node: String,
    pub in_sync: bool,
    /// It counts for commits before it is in the set, so that it misses none on its way in.
    joining: bool,
    /// It was proposed for the set on this revision. Until a later one is seen, it may be in.
    proposed_on: Option<Revision>,
    /// Its log is the primary's up to here, with nothing from an older epoch after that.
    pub matched: Option<Seq>,
    /// It may yet ask for the log after here.
    pub needs: Seq,
    /// When the last heartbeat that it answered was sent.
    pub answered: Option<Instant>,
    pub silent_since: Option<Instant>,
    pub stuck_since: Option<Instant>,
    /// Its port refuses connections, so there is no need to wait and see.
    pub refused: bool,
    /// It works, but takes no entries until a merge has made room.
    pub busy: bool,
    /// Its last answer said that it takes no more points.
    pub disk_is_full: bool,
    /// Why the log cannot bring it up to date.
    pub needs_copy: Option<&'static str>,
}

impl BackupState {
    /// Whether commits wait for it.
    pub fn counts(&self) -> bool {
        self.in_sync || self.joining
    }

    /// Whether it may be given a read lease: it is in the set, and its log has been compared.
    pub fn may_serve(&self) -> bool {
        self.in_sync && self.matched.is_some()
    }

    pub fn is_failing(&self, now: Instant) -> bool {
        let long = |since: Instant| now >= since + FAILURE_LIMIT;
        self.needs_copy.is_some()
            || self.refused
            || self.silent_since.is_some_and(long)
            || self.stuck_since.is_some_and(long)
    }

    /// It has caught up, and commits wait for it from now on.
    pub fn start_joining(&mut self) -> bool {
        let starts = !self.counts() && self.answered.is_some() && self.silent_since.is_none();
        self.joining |= starts;
        starts
    }
}

impl Tracker {
    pub fn new(record: &ShardRecord, committed: Seq, log_is_complete: bool) -> Self {
        Self {
            backups: BTreeMap::new(),
            inherited: None,
            last: committed,
            committed,
            applied: committed,
            log_is_complete,
            longer_log: None,
            node: record.primary().node.clone(),
            min_in_sync: 1,
            lacks_copies: true,
            evictions: record.evictions_waited,
            blocked_until: None,
            outdated: false,
            log_failure: None,
            sealed_at: None,
            deposed: false,
        }
    }

    /// Takes in the shard's record as of `revision`. `log_start` is where the primary's log begins.
    pub fn adopt(
        &mut self,
        record: &ShardRecord,
        revision: Revision,
        min_in_sync: u32,
        log_start: Seq,
        now: Instant,
    ) {
        let wanted =
            |it: &&ReplicaRecord| it.in_sync || (it.intent == Intent::Keep && it.fault.is_none());
        self.backups.retain(|id, _| record.replica(*id).as_ref().is_some_and(wanted));
        for replica in record.replicas.iter().filter(wanted).filter(|it| it.id != record.primary) {
            let backup = self.backups.entry(replica.id).or_insert_with(|| BackupState {
                node: replica.node.clone(),
                needs: log_start,
                ..BackupState::default()
            });
            backup.proposed_on.take_if(|proposed_on| *proposed_on < revision);
            backup.in_sync = replica.in_sync;
            backup.joining &= !replica.in_sync;
        }
        self.longer_log.take_if(|id| record.in_sync().all(|replica| replica.id != *id));
        (self.min_in_sync, self.lacks_copies) = (min_in_sync, record.copies(None) < min_in_sync);
        if record.evictions > self.evictions {
            (self.evictions, self.blocked_until) = (record.evictions, Some(now + EVICTION_WAIT));
        }
    }

    pub fn set_sealed(&mut self, is_sealed: bool, now: Instant) {
        self.sealed_at = is_sealed.then(|| self.sealed_at.unwrap_or(now));
    }

    /// The end of a sealed log, once that is committed, and known to hold every acknowledged write.
    pub fn sealed_end(&self, now: Instant) -> Option<Seq> {
        let is_final = self.log_is_complete && self.is_ready(now) && self.applied == self.last;
        self.sealed_at.filter(|_| is_final && !self.outdated).map(|_| self.last)
    }

    fn counted(&self) -> impl Iterator<Item = &BackupState> {
        self.backups.values().filter(|backup| backup.counts())
    }

    /// Commits all that can be committed.
    pub fn advance(&mut self, now: Instant) {
        self.blocked_until.take_if(|until| *until <= now);
        if self.deposed || self.blocked_until.is_some() || self.inherited.is_none() {
            return;
        }
        let everywhere =
            self.counted().try_fold(self.last, |least, it| Some(least.min(it.matched?)));
        if let Some(everywhere) = everywhere {
            self.log_is_complete = true;
            if !self.lacks_copies {
                self.committed = self.committed.max(everywhere);
            }
        }
    }

    /// Whether the primary's shard shows every write that any primary has acknowledged. A backup
    /// that is down need not be evicted for that, unless the log's end waits for its commit.
    pub fn is_ready(&self, now: Instant) -> bool {
        let compared = |backup: &BackupState| backup.matched.is_some() || backup.is_failing(now);
        (self.log_is_complete || self.counted().all(compared))
            && self.longer_log.is_none()
            && self.inherited.is_some_and(|inherited| self.applied >= inherited.seq)
    }

    /// Whether a new write could be committed, once the backups that fail are evicted.
    pub fn can_commit(&self, now: Instant) -> bool {
        self.has_minimum(|backup| !backup.is_failing(now))
    }

    /// An in-sync backup that has no room for points, and that the set cannot do without.
    pub fn needed_full_backup(&self) -> Option<&BackupState> {
        let full = self.backups.values().find(|backup| backup.in_sync && backup.disk_is_full);
        full.filter(|_| !self.has_minimum(|backup| !backup.disk_is_full))
    }

    fn has_minimum(&self, works: impl Fn(&BackupState) -> bool) -> bool {
        let working = self.backups.values().filter(|backup| backup.in_sync && works(backup));
        let nodes = || working.map(|it| &it.node).chain([&self.node]).collect::<BTreeSet<_>>();
        self.min_in_sync <= 1 || nodes().len() as u32 >= self.min_in_sync
    }

    /// Whether a write waits for a backup that will not take it.
    pub fn wants_eviction(&self, now: Instant) -> bool {
        self.last > self.committed && self.counted().any(|backup| backup.is_failing(now))
    }

    /// An in-sync backup that writers have to wait for.
    pub fn busy_backup(&self) -> Option<&BackupState> {
        self.backups.values().find(|backup| backup.in_sync && backup.busy)
    }

    /// How much of the primary's lease is left at `when`. With no backup there can be no rival,
    /// other than the shards that it is sealed for.
    pub fn lease_left(&self, when: Instant) -> Duration {
        let left = |since: Instant| (since + READ_LEASE).saturating_duration_since(when);
        let by_backups = self.counted().map(|backup| backup.answered.map_or(Duration::ZERO, left));
        by_backups.chain(self.sealed_at.map(left)).min().unwrap_or(READ_LEASE)
    }

    /// The log after here is still needed by some backup that has been heard from lately.
    pub fn retain(&self, retention: Duration, now: Instant) -> Option<Seq> {
        let given_up = |backup: &BackupState| {
            backup.silent_since.is_some_and(|since| now >= since + retention)
        };
        let waited_for = self.backups.values().filter(|it| it.counts() || !given_up(it));
        waited_for.map(|backup| backup.needs).min()
    }

    /// Whether [`Tracker::propose`] leaves the adopted `record` as it is, now and later.
    pub fn is_quiescent(&self, record: &ShardRecord) -> bool {
        self.backups.is_empty() && !self.outdated && record.evictions_waited == self.evictions
    }

    /// Makes the primary's changes to `next`, a copy of the record that was adopted on `revision`.
    /// `is_staying` tells whether a node is registered and not about to stop.
    pub fn propose(
        &mut self,
        next: &mut ShardRecord,
        revision: Revision,
        is_staying: impl Fn(&str) -> bool,
        now: Instant,
    ) {
        if let Some(id) = self.longer_log {
            // In the set it could be given the lead again before it has caught up, over and over.
            let own = next.primary;
            next.promote(id);
            return next.evict(own, self.min_in_sync);
        }
        if let (true, Some(own)) = (self.outdated, next.replica_mut(next.primary)) {
            own.fault = Some(LOST_WRITES.into());
        }
        if self.blocked_until.is_none() {
            next.evictions_waited = self.evictions;
        }
        for (&id, backup) in &mut self.backups {
            // A proposal whose outcome is unknown is repeated until it has one.
            if backup.joining && backup.proposed_on.is_none() {
                backup.joining =
                    !backup.is_failing(now) && !backup.busy && is_staying(&backup.node);
                backup.proposed_on =
                    (backup.joining && backup.matched >= Some(self.committed)).then_some(revision);
            }
            if backup.proposed_on.is_some() {
                next.set_in_sync(id, true);
            }
        }
        for (&id, backup) in &self.backups {
            // While nothing is written, a backup that is away lacks nothing, and may have to lead.
            let retired = next.replica(id).is_some_and(|it| it.intent == Intent::Retire);
            let must_go = self.last > self.committed || retired || backup.needs_copy.is_some();
            if backup.in_sync && backup.is_failing(now) && must_go {
                next.evict(id, self.min_in_sync);
            }
            if let (Some(reason), Some(replica)) = (backup.needs_copy, next.replica_mut(id)) {
                replica.fault.get_or_insert_with(|| reason.into());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use dvs_shared::Epoch;

    use super::*;

    const BACKUP: ReplicaId = ReplicaId(2);

    /// A primary with five entries, none committed, and one backup.
    fn pair(in_sync: bool, min_in_sync: u32, now: Instant) -> (Tracker, ShardRecord) {
        let replica = |id: u64, in_sync| {
            let (node, intent) = (id.to_string(), Intent::Keep);
            ReplicaRecord {
                id: ReplicaId(id),
                node,
                in_sync,
                intent,
                fault: None,
                build: 0,
                stopped: false,
            }
        };
        let record = ShardRecord {
            epoch: Epoch(1),
            primary: ReplicaId(1),
            replicas: vec![replica(1, true), replica(2, in_sync)],
            evictions: 0,
            evictions_waited: 0,
            build: 0,
        };
        let mut tracker = Tracker::new(&record, Seq(0), false);
        tracker.adopt(&record, 1, min_in_sync, Seq(0), now);
        tracker.inherited = Some(Position { epoch: Epoch(1), seq: Seq(5) });
        tracker.last = Seq(5);
        (tracker, record)
    }

    fn backup(tracker: &mut Tracker) -> &mut BackupState {
        tracker.backups.get_mut(&BACKUP).unwrap()
    }

    fn committed(tracker: &mut Tracker, now: Instant) -> u64 {
        tracker.advance(now);
        tracker.committed.0
    }

    #[test]
    fn a_write_is_committed_only_when_every_in_sync_replica_has_it() {
        let now = Instant::now();
        let (mut tracker, _) = pair(true, 1, now);
        assert_eq!(committed(&mut tracker, now), 0);
        backup(&mut tracker).matched = Some(Seq(3));
        assert_eq!(committed(&mut tracker, now), 3);
    }

    #[test]
    fn nothing_is_committed_without_an_evicted_backup_until_its_lease_has_ended() {
        let start = Instant::now();
        let (mut tracker, mut record) = pair(true, 1, start);
        backup(&mut tracker).silent_since = Some(start);
        let now = start + FAILURE_LIMIT;
        tracker.propose(&mut record, 1, |_| true, now);
        assert_eq!((record.in_sync().count(), committed(&mut tracker, now)), (1, 0));
        tracker.adopt(&record, 2, 1, Seq(0), now);
        assert_eq!(committed(&mut tracker, now + READ_LEASE), 0);
        assert_eq!(committed(&mut tracker, now + EVICTION_WAIT), 5);
    }

    #[test]
    fn a_backup_that_is_down_is_evicted_only_for_a_write_and_at_once_if_it_stopped_cleanly() {
        let now = Instant::now();
        let (mut tracker, mut record) = pair(true, 1, now);
        (tracker.committed, tracker.applied) = (Seq(5), Seq(5));
        backup(&mut tracker).refused = true;
        record.replica_mut(BACKUP).unwrap().stopped = true;
        tracker.propose(&mut record, 1, |_| true, now);
        assert!(record.in_sync().count() == 2 && tracker.is_ready(now) && tracker.can_commit(now));
        tracker.last = Seq(6);
        tracker.propose(&mut record, 1, |_| true, now);
        tracker.adopt(&record, 2, 1, Seq(0), now);
        assert_eq!((record.in_sync().count(), committed(&mut tracker, now)), (1, 6));
    }

    #[test]
    fn a_primary_with_a_shorter_log_gives_up_the_lead_and_leaves_the_set() {
        let now = Instant::now();
        let (mut tracker, mut record) = pair(true, 1, now);
        tracker.longer_log = Some(BACKUP);
        tracker.propose(&mut record, 1, |_| true, now);
        assert_eq!(record.primary, BACKUP);
        assert_eq!(Vec::from_iter(record.in_sync().map(|it| it.id)), [BACKUP]);
    }

    #[test]
    fn a_backup_that_waits_for_its_merge_is_waited_for() {
        let now = Instant::now();
        let (mut tracker, mut record) = pair(true, 1, now);
        backup(&mut tracker).busy = true;
        tracker.propose(&mut record, 1, |_| true, now + FAILURE_LIMIT * 100);
        assert!(record.in_sync().count() == 2 && tracker.busy_backup().is_some());
    }

    #[test]
    fn a_new_primary_waits_out_an_eviction_that_the_last_one_did_not() {
        let now = Instant::now();
        let (_, mut record) = pair(true, 1, now);
        record.evict(BACKUP, 1);
        let mut successor = Tracker::new(&record, Seq(0), false);
        successor.adopt(&record, 2, 1, Seq(0), now);
        assert_eq!(successor.blocked_until, Some(now + EVICTION_WAIT));
    }

    #[test]
    fn a_backup_that_may_have_joined_counts_until_the_store_says_otherwise() {
        let now = Instant::now();
        let (mut tracker, record) = pair(false, 1, now);
        (backup(&mut tracker).matched, backup(&mut tracker).answered) = (Some(Seq(5)), Some(now));
        assert!(backup(&mut tracker).start_joining());
        tracker.propose(&mut record.clone(), 1, |_| true, now);

        (tracker.last, backup(&mut tracker).silent_since) = (Seq(6), Some(now));
        let later = now + FAILURE_LIMIT;
        tracker.propose(&mut record.clone(), 1, |_| true, later);
        assert_eq!(committed(&mut tracker, later), 5);
        tracker.adopt(&record, 2, 1, Seq(0), later);
        tracker.propose(&mut record.clone(), 2, |_| true, later);
        assert_eq!(committed(&mut tracker, later), 6);
    }

    #[test]
    fn nothing_is_committed_on_fewer_copies_than_the_minimum() {
        let now = Instant::now();
        let (mut tracker, _) = pair(false, 2, now);
        assert_eq!(committed(&mut tracker, now), 0);
        assert!(!tracker.can_commit(now));
    }

    #[test]
    fn a_sealed_primary_extends_no_lease_and_names_its_end_only_once_all_is_committed() {
        let now = Instant::now();
        let (mut tracker, _) = pair(true, 1, now);
        [now, now + READ_LEASE].into_iter().for_each(|when| tracker.set_sealed(true, when));
        backup(&mut tracker).answered = Some(now + READ_LEASE);
        assert_eq!(tracker.lease_left(now + READ_LEASE), Duration::ZERO);
        for (matched, end) in [(4, None), (5, Some(Seq(5)))] {
            backup(&mut tracker).matched = Some(Seq(matched));
            tracker.applied = Seq(committed(&mut tracker, now));
            assert_eq!(tracker.sealed_end(now), end);
        }
        tracker.set_sealed(false, now);
        assert_eq!(
            (tracker.sealed_end(now), tracker.lease_left(now + READ_LEASE)),
            (None, READ_LEASE)
        );
    }

    #[test]
    fn the_lease_runs_from_the_sending_of_an_answered_heartbeat() {
        let now = Instant::now();
        let (mut tracker, _) = pair(true, 1, now);
        assert_eq!(tracker.lease_left(now), Duration::ZERO);
        backup(&mut tracker).answered = Some(now);
        assert_eq!(tracker.lease_left(now + READ_LEASE / 2), READ_LEASE / 2);
        assert_eq!(tracker.lease_left(now + READ_LEASE), Duration::ZERO);
    }
}
