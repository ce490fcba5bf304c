//! A replica's state: the role that the map gives it, which calls it may answer, and what it wants
//! changed in the map.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use dvs_cluster::{
    ClusterMap, CollectionRecord, Descriptor, Intent, LOST_WRITES, ReplicaRecord, ShardRecord,
    Versioned,
};
use dvs_engine::Partition;
use dvs_shared::metrics::ReplicaMetrics;
use dvs_shared::service::{Append, Heartbeat, Refusal, ReplicaId, ReplicaReport, Reply, Stamp};
use dvs_shared::{Change, Epoch, Error, ErrorKind, PartitionInfo, Progress, Result, Version};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::load::BulkLoad;
use super::rebuild::RollingRebuild;
use crate::context::NodeContext;
use crate::replication::{Backup, HEARTBEAT_INTERVAL, Leadership, Primary, READ_LEASE};
use crate::shard::Shard;
use crate::transfer::Snapshots;

/// Keeps replicas whose disks all fail from passing the lead round without pause. It is short of
/// the time after which a primary that cannot read its log would evict its sound backups.
const MIN_TERM: Duration = Duration::from_secs(1);

/// A replica that was just opened may be an older copy. It answers no search until its log has been
/// compared with another's, or for this long if no other answers.
const MAX_COMPARISON_WAIT: Duration = Duration::from_secs(3);

/// What becomes of a replica's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shutdown {
    Close,
    Remove,
}

pub(crate) struct Replica {
    pub id: ReplicaId,
    pub collection: String,
    /// Its shard's number.
    pub index: usize,
    pub snapshots: Snapshots,
    pub load: Arc<BulkLoad>,
    pub backup: Backup,
    pub(super) folder: PathBuf,
    pub(super) context: Arc<NodeContext>,
    pub(super) state: Mutex<State>,
    /// Tells its task of a new record, and of the end.
    pub(super) shutdown: watch::Sender<Option<Shutdown>>,
    /// Set by its task once the folder is closed or gone.
    pub(super) ended: watch::Sender<bool>,
    /// Tells its task that it, or its record, has a fault.
    pub(super) faulted: Notify,
}

pub(super) struct State {
    pub record: Arc<Versioned<CollectionRecord>>,
    /// That of the map which the record is from.
    recoveries: u64,
    pub shard: Option<Arc<Shard>>,
    opened_at: Instant,
    leadership: Option<Leadership>,
    /// The highest epoch in the map or in any primary's message.
    epoch: Epoch,
    /// When the map last showed a new epoch.
    term_began: Instant,
    /// Until when it may answer because the store showed it in the in-sync set.
    confirmed_until: Instant,
    /// It is from an older copy of the data folder, and the map does not know that yet.
    outdated: bool,
    /// The damage that was found in its files.
    pub fault: Option<Error>,
    /// The damage that its record tells of has been mended.
    pub mended: bool,
    /// Why the last try to open or copy it failed.
    pub error: Option<Error>,
    /// How far its copy or its repair has come.
    pub work: Option<Progress>,
    rebuild: Option<RollingRebuild>,
}

impl State {
    fn primary(&self) -> Option<&Arc<Primary>> {
        self.leadership.as_ref().map(|leadership| &leadership.primary)
    }
}

impl Replica {
    pub(super) fn new(
        context: &Arc<NodeContext>,
        map: &ClusterMap,
        collection: &str,
        index: usize,
        id: ReplicaId,
    ) -> Self {
        let record = &map.collections[collection];
        let state = State {
            recoveries: map.recoveries,
            outdated: context.membership.as_ref().is_some_and(|it| it.is_outdated(id)),
            mended: false,
            record: record.clone(),
            shard: None,
            opened_at: Instant::now(),
            leadership: None,
            epoch: record.shards[index].epoch,
            term_began: Instant::now(),
            confirmed_until: Instant::now(),
            fault: None,
            error: None,
            work: None,
            rebuild: None,
        };
        let folder = context.settings.layout.replica_folder(collection, index, id);
        Self {
            id,
            collection: collection.into(),
            index,
            snapshots: Snapshots::new(context.files.clone()),
            backup: Backup::new(),
            load: BulkLoad::new(context, folder.clone()),
            folder,
            context: context.clone(),
            state: state.into(),
            shutdown: watch::Sender::new(None),
            ended: watch::Sender::new(false),
            faulted: Notify::new(),
        }
    }

    /// Stops it from answering at once. The future is ready when its files are closed or gone.
    pub fn end(&self, ending: Shutdown) -> impl Future<Output = ()> + use<> {
        self.shutdown.send_replace(Some(ending));
        let mut state = self.state.lock();
        state.shard = None;
        self.update_role(&mut state);
        let mut ended = self.ended.subscribe();
        async move { drop(ended.wait_for(|ended| *ended).await) }
    }

    /// Whether it should have data, and has neither opened it nor failed to.
    pub fn is_opening(&self) -> bool {
        let state = self.state.lock();
        let expected = !state.record.loading && self.place(&state.record).1.in_sync;
        expected && state.shard.is_none() && state.error.is_none()
    }

    /// Whether it has caught up with its shard, if it has been given data at all. A copy can take
    /// hours, and the node's other replicas serve meanwhile.
    pub fn is_up_to_date(&self) -> bool {
        let state = self.state.lock();
        let own = self.place(&state.record).1;
        let is_being_replaced = own.intent != Intent::Keep || own.fault.is_some();
        match state.shard {
            Some(_) => {
                (own.in_sync || is_being_replaced) && !own.stopped && !self.lacks_writes(&state)
            }
            None => !own.in_sync || state.record.loading,
        }
    }

    pub fn record(&self) -> Arc<Versioned<CollectionRecord>> {
        self.state.lock().record.clone()
    }

    /// What its folder should say of it.
    pub fn descriptor(&self) -> Descriptor {
        let state = self.state.lock();
        Descriptor::of(&self.collection, &state.record, state.recoveries, self.id)
            .expect("a replica adopts only records that list it")
    }

    pub(super) fn publish(&self, shard: &Arc<Shard>) {
        let mut state = self.state.lock();
        if state.shard.is_none() && self.shutdown.borrow().is_none() {
            (state.shard, state.opened_at) = (Some(shard.clone()), Instant::now());
            (state.error, state.fault, state.work) = (None, None, None);
            self.update_role(&mut state);
            self.context.notify();
        }
    }

    /// Whether it waits for the client of a bulk load that has stopped calling.
    pub fn is_abandoned(&self) -> bool {
        let record = self.record();
        record.loading && self.place(&record).0.primary == self.id && self.load.is_abandoned()
    }

    /// This replica's part of an adopted record, which always lists it.
    pub(super) fn place<'a>(
        &self,
        record: &'a CollectionRecord,
    ) -> (&'a ShardRecord, &'a ReplicaRecord) {
        let shard = &record.shards[self.index];
        (shard, shard.replica(self.id).expect("a replica adopts only records that list it"))
    }

    /// Whether it is about to take itself out of the in-sync set. Nobody waits for its lease then,
    /// so it must already have stopped answering. Damage is no reason: it serves what it can until
    /// its successor is in sync.
    fn is_withdrawing(&self, record: &CollectionRecord) -> bool {
        let (shard, own) = self.place(record);
        // Release 0.1.0 cannot tell a backup that has stopped from one that may still answer.
        let stops = self.is_stopping(record) && self.context.catalog.map().version < Version::V2;
        (own.intent == Intent::Retire || own.lacks_writes() || stops)
            && shard.can_spare(self.id, record.config.min_in_sync)
    }

    /// Whether it gives up its read lease, because its node is about to exit.
    fn is_stopping(&self, record: &CollectionRecord) -> bool {
        self.context.stopping.load(Ordering::SeqCst) && self.place(record).0.primary != self.id
    }

    fn lacks_writes(&self, state: &State) -> bool {
        state.outdated || self.place(&state.record).1.lacks_writes()
    }

    /// Whether reads are safe until `when`, as far as leases go.
    fn is_leased(&self, state: &State, when: Instant) -> bool {
        state.confirmed_until > when
            || self.backup.is_leased(when)
            || state.primary().is_some_and(|primary| primary.is_leased(when))
    }

    pub fn shard(&self) -> Option<Arc<Shard>> {
        self.state.lock().shard.clone()
    }

    fn open_shard(&self, state: &State) -> Reply<Arc<Shard>> {
        // Its own failure is the answer only if no other replica has the data.
        let (shard, own) = self.place(&state.record);
        let is_last = own.in_sync && shard.in_sync().count() == 1;
        let refuse =
            |error| if is_last { Refusal::Failed(error) } else { Refusal::Misdirected(error) };
        if self.lacks_writes(state) {
            return Err(refuse(self.misdirected("has lost acknowledged writes").into()));
        }
        if own.stopped || self.is_stopping(&state.record) {
            return Err(self.misdirected("is stopping or starting"));
        }
        self.context.disk.check_responsive().map_err(refuse)?;
        match (&state.shard, &state.error) {
            (Some(shard), _) => Ok(shard.clone()),
            (None, Some(error)) if is_last => Err(Refusal::Failed(error.clone())),
            (None, _) => Err(self.misdirected("is not open")),
        }
    }

    /// The check before searches: it holds every write that was acknowledged before now.
    pub fn readable(&self) -> Reply<Arc<Shard>> {
        let state = self.state.lock();
        let shard = self.open_shard(&state)?;
        if !self.place(&state.record).1.in_sync || self.is_withdrawing(&state.record) {
            return Err(self.misdirected("is not in sync"));
        }
        let now = Instant::now();
        let in_doubt = now < state.opened_at + MAX_COMPARISON_WAIT
            || shard.log_was_short.load(Ordering::Relaxed);
        if in_doubt
            && !shard.log_is_complete.load(Ordering::Relaxed)
            && self.place(&state.record).0.in_sync().count() > 1
        {
            return Err(self.misdirected("is comparing its log with those of the others"));
        }
        if !self.is_leased(&state, now) {
            return Err(self.misdirected("has lost touch with the other replicas and with etcd"));
        }
        Ok(shard)
    }

    /// The check before writes and reads by id: no other replica can have led since before now.
    pub async fn leading(&self) -> Reply<Arc<Primary>> {
        let primary = {
            let state = self.state.lock();
            self.open_shard(&state)?;
            state.primary().cloned().ok_or_else(|| self.misdirected("is not the primary"))?
        };
        let ready = timeout(HEARTBEAT_INTERVAL, primary.ready()).await == Ok(true);
        let (state, now) = (self.state.lock(), Instant::now());
        let in_office = state.primary().is_some_and(|it| Arc::ptr_eq(it, &primary));
        if ready && in_office && (state.confirmed_until > now || primary.is_leased(now)) {
            return Ok(primary);
        }
        Err(self.misdirected("is waiting for its backups"))
    }

    /// The shard, if this is a primary that cannot commit until another replica has copied it.
    pub fn leading_without_copies(&self) -> Option<Arc<Shard>> {
        let state = self.state.lock();
        state.primary().filter(|primary| primary.lacks_copies())?;
        state.shard.clone()
    }

    /// As [`Replica::readable`], once a backup has heard that the writes it holds are committed.
    pub async fn caught_up(&self) -> Reply<Arc<Shard>> {
        let shard = self.readable()?;
        let (last, patience) =
            (shard.partition.log_state().last.seq, Instant::now() + HEARTBEAT_INTERVAL * 2);
        while shard.partition.log_state().committed.seq < last && Instant::now() < patience {
            sleep(Duration::from_millis(2)).await;
        }
        Ok(shard)
    }

    /// The check before a primary's messages: it follows no newer one.
    pub fn following(&self, epoch: Epoch) -> Reply<Arc<Shard>> {
        let mut state = self.state.lock();
        self.accept_epoch(&mut state, epoch)?;
        state.shard.clone().ok_or_else(|| self.misdirected("is not open"))
    }

    /// As [`Replica::following`], for entries. A full disk refuses points, and so gets the replica
    /// evicted, unless the primary cannot do without it and has stopped taking them itself.
    pub fn accepting(&self, append: &Append) -> Reply<Arc<Shard>> {
        let (shard, record) = (self.following(append.epoch)?, self.record());
        let (placed, own) = self.place(&record);
        let needed = own.in_sync && !placed.can_spare(self.id, record.config.min_in_sync);
        if !needed && append.entries.iter().any(|entry| !matches!(entry.change, Change::Delete(_)))
        {
            self.context.disk.check_room()?;
        }
        Ok(shard)
    }

    pub fn heartbeat(&self, beat: Heartbeat) -> Reply<Stamp> {
        let mut state = self.state.lock();
        self.accept_epoch(&mut state, beat.epoch)?;
        self.context.disk.check_responsive()?;
        let last = state.shard.as_ref().map(|shard| shard.partition.log_state().last.seq);
        if last.is_some_and(|last| last < beat.committed) {
            state.outdated = self.place(&state.record).1.in_sync;
            return Err(self.misdirected("has lost writes that it once held"));
        }
        Ok(self.backup.heartbeat(state.shard.clone(), beat, !self.context.disk.has_room()))
    }

    /// Refuses a primary of an old epoch. A newer one ends this replica's own term, if it has one.
    fn accept_epoch(&self, state: &mut State, epoch: Epoch) -> Reply<()> {
        if epoch > state.epoch {
            state.epoch = epoch;
            if state.leadership.is_some() {
                self.context.notify();
            }
            self.update_role(state);
        }
        if epoch < state.epoch || state.leadership.is_some() {
            return Err(self.misdirected("follows a newer primary"));
        }
        Ok(())
    }

    pub fn info(&self) -> Reply<PartitionInfo> {
        let mut info = self.readable()?.maintenance.info();
        if let (0, Some(folder)) =
            (self.index, self.context.settings.layout.collection_folder(&self.collection))
        {
            info.bytes.other += dvs_cluster::settings_bytes(&folder);
        }
        Ok(info)
    }

    /// Unlike other calls, this one reports damage although another replica could cover for it.
    pub async fn verify(&self) -> Reply<()> {
        let outcome = self.readable()?.call(Partition::verify).await;
        match (self.triage(outcome.clone()), outcome) {
            (_, Err(error)) if error.kind() == ErrorKind::Damaged => Err(Refusal::Failed(error)),
            (triaged, _) => triaged,
        }
    }

    /// Turns a shard's failure into a refusal. Damage gets this copy replaced, and the caller is
    /// sent elsewhere if there is an elsewhere.
    pub fn triage<T>(&self, outcome: Result<T>) -> Reply<T> {
        outcome.map_err(|error| {
            let mut state = self.state.lock();
            let elsewhere = match error.kind() {
                ErrorKind::Damaged => {
                    self.mark_damaged(&mut state, &error);
                    self.has_healthy_peer(self.place(&state.record).0)
                }
                ErrorKind::Conflict | ErrorKind::Unavailable if state.shard.is_none() => true,
                ErrorKind::Unavailable | ErrorKind::OutOfSpace => {
                    self.successor(&state, self.place(&state.record).0).is_some()
                }
                _ => false,
            };
            if elsewhere { Refusal::Misdirected(error) } else { Refusal::Failed(error) }
        })
    }

    pub(super) fn mark_damaged(&self, state: &mut State, error: &Error) {
        if state.fault.is_none() && !self.context.is_standalone() {
            tracing::error!(collection = self.collection, shard = self.index, %error, "a replica is damaged");
            (state.fault, state.mended) = (Some(error.clone()), false);
            self.faulted.notify_one();
            self.context.notify();
        }
    }

    pub(super) fn has_healthy_peer(&self, shard: &ShardRecord) -> bool {
        let map = self.context.catalog.map();
        let sound =
            |other: &ReplicaRecord| other.fault.is_none() && map.nodes.contains_key(&other.node);
        shard.in_sync().any(|other| other.id != self.id && sound(other))
    }

    fn misdirected(&self, why: &str) -> Refusal {
        Refusal::misdirected(format_args!("the replica on {} {why}", self.context.settings.name))
    }

    pub fn report(&self) -> ReplicaReport {
        let state = self.state.lock();
        let (shard, copying) = (state.shard.clone(), state.work.clone());
        let error = state.error.clone().or_else(|| state.fault.clone());
        drop(state);
        let info = shard.as_ref().map(|shard| shard.maintenance.info());
        let work = info.as_ref().and_then(|info| info.progress.clone()).or(copying);
        let (log, work) = (
            shard.as_ref().map(|it| it.partition.log_state()),
            work.or_else(|| self.load.progress()),
        );
        let rebuild_is_due = shard.is_some_and(|shard| shard.maintenance.awaits_rolling_rebuild());
        ReplicaReport { replica: self.id, log, info, work, error, rebuild_is_due }
    }

    pub fn metrics(&self) -> Option<ReplicaMetrics> {
        let primary = self.state.lock().primary().cloned();
        Some(ReplicaMetrics {
            collection: self.collection.clone(),
            shard: self.index as u32,
            replica: self.id.to_string(),
            primary: primary.is_some(),
            info: self.shard()?.maintenance.info(),
            lag: primary.map_or(0, |primary| primary.lag()),
        })
    }
}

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
    fn update_role(&self, state: &mut State) {
        let record = state.record.clone();
        let (placed, _) = self.place(&record);
        state.epoch = state.epoch.max(placed.epoch);
        let leads =
            placed.primary == self.id && placed.epoch == state.epoch && !self.lacks_writes(state);
        let shard = state.shard.clone().filter(|_| leads);
        state.leadership.take_if(|it| shard.is_none() || it.elected != placed.epoch);
        let needs_epoch = self.needs_epoch_after(state).is_some();
        match (&mut state.leadership, shard) {
            (Some(leadership), _) => leadership.adopt(&record),
            (None, Some(shard)) if !needs_epoch => {
                state.leadership =
                    Some(Leadership::start(&self.context, shard, &record, self.index));
            }
            _ => {}
        }
        self.follow_rebuild(state);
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
    fn successor(&self, state: &State, shard: &ShardRecord) -> Option<ReplicaId> {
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
        let is_busy = state.record.loading || state.rebuild.is_some() || own.stopped;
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
        let shard = &mut next.shards[self.index];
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
