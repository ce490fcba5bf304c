//! A replica's state, and what it reports of it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use dvs_cluster::{
    ClusterMap, CollectionRecord, Descriptor, Intent, ReplicaRecord, ShardRecord, Versioned,
};
use dvs_shared::metrics::ReplicaMetrics;
use dvs_shared::service::{ReplicaId, ReplicaReport};
use dvs_shared::{Epoch, Error, Progress, Version};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::load::BulkLoad;
use super::rebuild::RollingRebuild;
use super::reshard::{PointStreams, TargetWork};
use crate::context::NodeContext;
use crate::replication::{Backup, Leadership, Primary};
use crate::shard::Shard;
use crate::transfer::Snapshots;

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
    pub(super) point_streams: PointStreams,
    pub folder: PathBuf,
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
    pub recoveries: u64,
    pub shard: Option<Arc<Shard>>,
    pub opened_at: Instant,
    pub leadership: Option<Leadership>,
    /// The highest epoch in the map or in any primary's message.
    pub epoch: Epoch,
    /// When the map last showed a new epoch.
    pub term_began: Instant,
    /// Until when it may answer because the store showed it in the in-sync set.
    pub confirmed_until: Instant,
    /// It is from an older copy of the data folder, and the map does not know that yet.
    pub outdated: bool,
    /// The damage that was found in its files.
    pub fault: Option<Error>,
    /// The damage that its record tells of has been mended.
    pub mended: bool,
    /// Why the last try to open or copy it failed.
    pub error: Option<Error>,
    /// How far its copy or its repair has come.
    pub work: Option<Progress>,
    pub rebuild: Option<RollingRebuild>,
    pub target: TargetWork,
}

impl State {
    pub fn primary(&self) -> Option<&Arc<Primary>> {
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
        let descriptor = Descriptor::of(collection, record, map.recoveries, id)
            .expect("a replica starts from a record that lists it");
        let state = State {
            recoveries: map.recoveries,
            outdated: context.membership.as_ref().is_some_and(|it| it.is_outdated(id)),
            mended: false,
            record: record.clone(),
            shard: None,
            opened_at: Instant::now(),
            leadership: None,
            epoch: descriptor.epoch,
            term_began: Instant::now(),
            confirmed_until: Instant::now(),
            fault: None,
            error: None,
            work: None,
            rebuild: None,
            target: TargetWork::default(),
        };
        let folder = context.settings.layout.replica_folder(&descriptor);
        Self {
            id,
            collection: collection.into(),
            index,
            snapshots: Snapshots::new(context.files.clone()),
            backup: Backup::new(),
            point_streams: PointStreams::default(),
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
        let is_served = !state.record.loading && !self.is_target_in(&state.record);
        let expected = is_served && self.place(&state.record).1.in_sync;
        expected && state.shard.is_none() && state.error.is_none()
    }

    /// Whether it has caught up with its shard, if it has been given data at all. A copy can take
    /// hours, and the node's other replicas serve meanwhile.
    pub fn is_up_to_date(&self) -> bool {
        let state = self.state.lock();
        let own = self.place(&state.record).1;
        let is_being_replaced = own.intent != Intent::Keep || own.fault.is_some();
        match state.shard {
            _ if self.is_target_in(&state.record) => true,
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
        let shard = record.shard_with(self.index, self.id);
        shard
            .zip(shard.and_then(|shard| shard.replica(self.id)))
            .expect("a replica adopts only records that list it")
    }

    /// Whether it is about to take itself out of the in-sync set. Nobody waits for its lease then,
    /// so it must already have stopped answering. Damage is no reason: it serves what it can until
    /// its successor is in sync.
    pub(super) fn is_withdrawing(&self, record: &CollectionRecord) -> bool {
        let (shard, own) = self.place(record);
        // Release 0.1.0 cannot tell a backup that has stopped from one that may still answer.
        let stops = self.is_stopping(record) && self.context.catalog.map().version < Version::V2;
        (own.intent == Intent::Retire || own.lacks_writes() || stops)
            && shard.can_spare(self.id, record.config.min_in_sync)
    }

    /// Whether it gives up its read lease, because its node is about to exit.
    pub(super) fn is_stopping(&self, record: &CollectionRecord) -> bool {
        self.context.stopping.load(Ordering::SeqCst) && self.place(record).0.primary != self.id
    }

    pub(super) fn lacks_writes(&self, state: &State) -> bool {
        state.outdated || self.place(&state.record).1.lacks_writes()
    }

    pub fn shard(&self) -> Option<Arc<Shard>> {
        self.state.lock().shard.clone()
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

    pub fn report(&self) -> ReplicaReport {
        let state = self.state.lock();
        let (shard, copying) = (state.shard.clone(), state.work.clone());
        let error = state.error.clone().or_else(|| state.fault.clone());
        drop(state);
        let mut info = shard.as_ref().map(|shard| shard.maintenance.info());
        let cached_bytes = shard.as_ref().map_or(0, |shard| shard.partition.cached_bytes());
        info.iter_mut().for_each(|it| it.ram_bytes = it.ram_bytes.saturating_sub(cached_bytes));
        let work = info.as_ref().and_then(|info| info.progress.clone()).or(copying);
        let (log, work) = (
            shard.as_ref().map(|it| it.partition.log_state()),
            work.or_else(|| self.load.progress()),
        );
        let recall = shard.as_ref().and_then(|shard| shard.partition.recall());
        let rebuild_is_due = shard.is_some_and(|shard| shard.maintenance.awaits_rolling_rebuild());
        ReplicaReport {
            replica: self.id,
            log,
            info,
            work,
            error,
            rebuild_is_due,
            recall,
            cached_bytes,
        }
    }

    pub fn metrics(&self) -> Option<ReplicaMetrics> {
        let primary = self.state.lock().primary().cloned();
        let shard = self.shard().filter(|_| !self.is_target())?;
        Some(ReplicaMetrics {
            collection: self.collection.clone(),
            shard: self.index as u32,
            replica: self.id.to_string(),
            primary: primary.is_some(),
            info: shard.maintenance.info(),
            recall: shard.partition.recall(),
            lag: primary.map_or(0, |primary| primary.lag()),
        })
    }
}
