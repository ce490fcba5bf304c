//! Which calls a replica may answer, and where the caller of one that fails is sent.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use dvs_engine::Partition;
use dvs_shared::service::{Append, Heartbeat, Refusal, ReplicaInfo, Reply, Stamp};
use dvs_shared::{Change, Epoch, ErrorKind, PointId, Result, Selection, Write};
use tokio::time::{sleep, timeout};

use super::state::{Replica, State};
use crate::replication::{HEARTBEAT_INTERVAL, Primary};
use crate::shard::Shard;

/// A replica that was just opened may be an older copy. It answers no search until its log has been
/// compared with another's, or for this long if no other answers.
const MAX_COMPARISON_WAIT: Duration = Duration::from_secs(3);

impl Replica {
    /// Whether reads are safe until `when`, as far as leases go.
    fn is_leased(&self, state: &State, when: Instant) -> bool {
        state.confirmed_until > when
            || self.backup.is_leased(when)
            || state.primary().is_some_and(|primary| primary.is_leased(when))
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

    /// The check before a client's write. A refusal here is sure to have changed nothing.
    pub async fn writable(&self, write: &Write) -> Reply<Arc<Primary>> {
        match write {
            Write::Upsert(points) | Write::UpsertIf(points, _) => {
                self.check_owns(points.iter().map(|point| point.id))?
            }
            Write::Delete(Selection::Ids(ids))
            | Write::EditPayloads(Selection::Ids(ids), _)
            | Write::EditVectors(Selection::Ids(ids), _) => self.check_owns(ids.iter().copied())?,
            _ => self.check_owns([])?,
        }
        self.leading().await
    }

    /// Refuses ids that are another shard's, and any while its own shard does not serve.
    pub fn check_owns(&self, ids: impl IntoIterator<Item = PointId>) -> Reply<()> {
        let record = self.record();
        if self.is_target_in(&record) {
            return Err(self.misdirected("does not serve yet"));
        }
        match ids.into_iter().find(|id| record.config.shard_of(*id) as usize != self.index) {
            Some(id) => Err(self.misdirected(&format!("does not own id {id}"))),
            None => Ok(()),
        }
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

    pub fn info(&self) -> Reply<ReplicaInfo> {
        let shard = self.readable()?;
        let mut info = shard.maintenance.info();
        if let (0, Some(folder)) =
            (self.index, self.context.settings.layout.collection_folder(&self.collection))
        {
            info.bytes.other += dvs_cluster::settings_bytes(&folder);
        }
        Ok(ReplicaInfo { partition: info, recall: shard.partition.recall() })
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

    fn misdirected(&self, why: &str) -> Refusal {
        Refusal::misdirected(format_args!("the replica on {} {why}", self.context.settings.name))
    }
}
