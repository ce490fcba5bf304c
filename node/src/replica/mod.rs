//! One copy of one shard on this node: its state, and which calls it may answer.

mod backup;
mod life;
mod load;
mod rebuild;
mod role;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use dvs_cluster::{CollectionRecord, Intent, ReplicaRecord, ShardRecord, Versioned};
use dvs_shared::metrics::ReplicaMetrics;
use dvs_shared::service::{Refusal, ReplicaId, ReplicaReport, Reply};
use dvs_shared::{Epoch, Error, ErrorKind, PartitionInfo, Progress, Result};
pub(crate) use life::Ending;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::Shard;
use crate::replication::{HEARTBEAT_INTERVAL, Primary};
use crate::site::Site;
use crate::transfer::Snapshots;

pub(crate) struct Replica {
    pub id: ReplicaId,
    pub collection: String,
    /// Its shard's number.
    pub index: usize,
    pub snapshots: Snapshots,
    folder: PathBuf,
    site: Arc<Site>,
    state: Mutex<State>,
    /// Tells its task of a new record, and of the end.
    orders: watch::Sender<Option<Ending>>,
    /// Set by its task once the folder is closed or gone.
    ended: watch::Sender<bool>,
    load: load::Loading,
    /// Orders a primary's changes to the log, so that a check and its change are one step.
    log_turn: tokio::sync::Mutex<()>,
}

struct State {
    record: Arc<Versioned<CollectionRecord>>,
    shard: Option<Shard>,
    primary: Option<Arc<Primary>>,
    /// The highest epoch in the map or in any primary's message.
    epoch: Epoch,
    /// When the map last showed a new epoch.
    term_began: Instant,
    /// Until when a primary allows it to answer searches.
    granted_until: Instant,
    /// Until when it may answer because the store showed it in the in-sync set.
    confirmed_until: Instant,
    /// Why its data cannot be trusted.
    fault: Option<Error>,
    /// Why the last try to open or copy it failed.
    error: Option<Error>,
    copying: Option<Progress>,
    rebuild: Option<rebuild::Rebuilding>,
}

impl Replica {
    /// This replica's part of an adopted record, which always lists it.
    fn place<'a>(&self, record: &'a CollectionRecord) -> (&'a ShardRecord, &'a ReplicaRecord) {
        let shard = &record.shards[self.index];
        (shard, shard.replica(self.id).expect("a replica adopts only records that list it"))
    }

    /// Whether it is about to take itself out of the in-sync set. Nobody waits for its lease then,
    /// so it must already have stopped answering.
    fn is_withdrawing(&self, record: &CollectionRecord) -> bool {
        let (shard, own) = self.place(record);
        (own.intent == Intent::Retire
            || own.fault.is_some()
            || self.site.stopping.load(Ordering::SeqCst))
            && shard.can_spare(self.id, record.config.min_in_sync)
    }

    /// Whether reads are safe until `when`, as far as leases go.
    fn is_leased(&self, state: &State, when: Instant) -> bool {
        state.granted_until.max(state.confirmed_until) > when
            || state.primary.as_ref().is_some_and(|primary| primary.is_leased(when))
    }

    pub fn shard(&self) -> Option<Shard> {
        self.state.lock().shard.clone()
    }

    fn open_shard(&self, state: &State) -> Reply<Shard> {
        // Its own failure is the answer only if no other replica has the data.
        let (shard, own) = self.place(&state.record);
        match (&state.shard, &state.error) {
            (Some(shard), _) => Ok(shard.clone()),
            (None, Some(error)) if own.in_sync && shard.in_sync().count() == 1 => {
                Err(Refusal::Failed(error.clone()))
            }
            (None, _) => Err(self.misdirected("is not open")),
        }
    }

    /// The gate of searches: it holds every write that was acknowledged before now.
    pub fn readable(&self) -> Reply<Shard> {
        let state = self.state.lock();
        let shard = self.open_shard(&state)?;
        if !self.place(&state.record).1.in_sync || self.is_withdrawing(&state.record) {
            return Err(self.misdirected("is not in sync"));
        }
        if !self.is_leased(&state, Instant::now()) {
            return Err(self.misdirected("has lost touch with the other replicas and with etcd"));
        }
        Ok(shard)
    }

    /// The gate of writes and of reads by id: no other replica can have led since before now.
    pub async fn leading(&self) -> Reply<Arc<Primary>> {
        let primary = {
            let state = self.state.lock();
            self.open_shard(&state)?;
            state.primary.clone().ok_or_else(|| self.misdirected("is not the primary"))?
        };
        let ready = timeout(HEARTBEAT_INTERVAL, primary.ready()).await == Ok(true);
        let (state, now) = (self.state.lock(), Instant::now());
        let in_office = state.primary.as_ref().is_some_and(|it| Arc::ptr_eq(it, &primary));
        if ready && in_office && (state.confirmed_until > now || primary.is_leased(now)) {
            return Ok(primary);
        }
        Err(self.misdirected("is waiting for its backups"))
    }

    /// The shard, if this is a primary that cannot commit until another replica has copied it.
    pub fn leading_without_copies(&self) -> Option<Shard> {
        let state = self.state.lock();
        state.primary.as_ref().filter(|primary| primary.lacks_copies())?;
        state.shard.clone()
    }

    /// As [`Replica::readable`], once a backup has heard that the writes it holds are committed.
    pub async fn caught_up(&self) -> Reply<Shard> {
        let shard = self.readable()?;
        let (last, patience) =
            (shard.log_state().last.seq, Instant::now() + HEARTBEAT_INTERVAL * 2);
        while shard.log_state().committed.seq < last && Instant::now() < patience {
            sleep(Duration::from_millis(2)).await;
        }
        Ok(shard)
    }

    pub fn info(&self) -> Reply<PartitionInfo> {
        let mut info = self.readable()?.info();
        if let (0, Some(folder)) =
            (self.index, self.site.settings.layout.collection_folder(&self.collection))
        {
            info.bytes.other += dvs_cluster::settings_bytes(&folder);
        }
        Ok(info)
    }

    /// Unlike other calls, this one reports damage although another replica could cover for it.
    pub async fn verify(&self) -> Reply<()> {
        let outcome = self.readable()?.verify().await;
        match (self.judge(outcome.clone()), outcome) {
            (_, Err(error)) if error.kind() == ErrorKind::Damaged => Err(Refusal::Failed(error)),
            (judged, _) => judged,
        }
    }

    /// Turns a shard's failure into a refusal. Damage gets this copy replaced, and the caller is
    /// sent elsewhere if there is an elsewhere.
    pub fn judge<T>(&self, outcome: Result<T>) -> Reply<T> {
        outcome.map_err(|error| {
            let mut state = self.state.lock();
            let elsewhere = match error.kind() {
                ErrorKind::Damaged => {
                    self.condemn(&mut state, &error);
                    self.has_sound_twin(self.place(&state.record).0)
                }
                ErrorKind::Conflict | ErrorKind::Unavailable if state.shard.is_none() => true,
                ErrorKind::Unavailable => {
                    self.successor(&state, self.place(&state.record).0).is_some()
                }
                _ => false,
            };
            if elsewhere { Refusal::Misdirected(error) } else { Refusal::Failed(error) }
        })
    }

    fn condemn(&self, state: &mut State, error: &Error) {
        if state.fault.is_none() && !self.site.is_standalone() {
            tracing::error!(collection = self.collection, shard = self.index, %error, "a replica is damaged");
            state.fault = Some(error.clone());
            self.site.announce();
        }
    }

    fn has_sound_twin(&self, shard: &ShardRecord) -> bool {
        let map = self.site.catalog.map();
        let sound =
            |other: &ReplicaRecord| other.fault.is_none() && map.nodes.contains_key(&other.node);
        shard.in_sync().any(|other| other.id != self.id && sound(other))
    }

    fn misdirected(&self, why: &str) -> Refusal {
        Refusal::misdirected(format_args!("the replica on {} {why}", self.site.settings.name))
    }

    pub fn report(&self) -> ReplicaReport {
        let state = self.state.lock();
        let (shard, copying) = (state.shard.clone(), state.copying.clone());
        let error = state.error.clone().or_else(|| state.fault.clone());
        drop(state);
        let info = shard.as_ref().map(Shard::info);
        let work = info.as_ref().and_then(|info| info.progress.clone()).or(copying);
        let (log, work) = (shard.map(|it| it.log_state()), work.or_else(|| self.load.progress()));
        ReplicaReport { replica: self.id, log, info, work, error }
    }

    pub fn metrics(&self) -> Option<ReplicaMetrics> {
        let primary = self.state.lock().primary.clone();
        Some(ReplicaMetrics {
            collection: self.collection.clone(),
            shard: self.index as u32,
            replica: self.id.to_string(),
            primary: primary.is_some(),
            info: self.shard()?.info(),
            lag: primary.map_or(0, |primary| primary.lag()),
        })
    }
}
