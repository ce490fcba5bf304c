//! A replica's task: wait for the load, copy if there is no data, open, serve, and close.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_cluster::{CollectionRecord, Versioned};
use dvs_shared::service::{Refusal, ReplicaId, Reply};
use dvs_shared::transport::{MAX_CALL_TIME, flatten, within};
use dvs_shared::{Error, ErrorKind, Progress, Result};
use tokio::sync::watch;
use tokio::time::sleep;

use super::{Replica, State};
use crate::Shard;
use crate::site::{Site, blocking};
use crate::transfer::{Receiver, remove_replica};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// The time allowed for each call of a copy.
const COPY_CALL_TIME: Duration = Duration::from_secs(10);

/// What becomes of a replica's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Close,
    Remove,
}

impl Replica {
    pub fn start(
        site: &Arc<Site>,
        collection: &str,
        record: &Arc<Versioned<CollectionRecord>>,
        index: usize,
        id: ReplicaId,
    ) -> Arc<Self> {
        let state = State {
            record: record.clone(),
            shard: None,
            primary: None,
            epoch: record.shards[index].epoch,
            term_began: Instant::now(),
            granted_until: Instant::now(),
            confirmed_until: Instant::now(),
            fault: None,
            error: None,
            copying: None,
            rebuild: None,
        };
        let replica = Arc::new(Self {
            id,
            collection: collection.into(),
            index,
            snapshots: Default::default(),
            folder: site.settings.layout.replica_folder(collection, index, id),
            site: site.clone(),
            state: state.into(),
            orders: watch::Sender::new(None),
            ended: watch::Sender::new(false),
            load: Default::default(),
            log_turn: Default::default(),
        });
        tokio::spawn(replica.clone().live());
        replica
    }

    /// Stops it from answering at once. The future is ready when its files are closed or gone.
    pub fn end(&self, ending: Ending) -> impl Future<Output = ()> + use<> {
        self.orders.send_replace(Some(ending));
        let mut state = self.state.lock();
        state.shard = None;
        self.take_role(&mut state);
        let mut ended = self.ended.subscribe();
        async move { drop(ended.wait_for(|ended| *ended).await) }
    }

    /// Whether it should have data, and has neither opened it nor failed to.
    pub fn is_opening(&self) -> bool {
        let state = self.state.lock();
        let expected = !state.record.loading && self.place(&state.record).1.in_sync;
        expected && state.shard.is_none() && state.error.is_none()
    }

    async fn live(self: Arc<Self>) {
        let mut orders = self.orders.subscribe();
        while orders.borrow_and_update().is_none() && self.record().loading {
            let _ = orders.changed().await;
        }
        if let Some(shard) = self.open_persistently().await {
            self.serve(&shard).await;
            self.snapshots.clear();
            shard.close().await;
        }
        self.load.discard().await;
        if *self.orders.borrow() == Some(Ending::Remove) {
            let folder = self.folder.clone();
            if let Err(error) = blocking(move || remove_replica(&folder)).await {
                tracing::warn!(%error, "cannot remove a replica");
            }
        }
        self.ended.send_replace(true);
    }

    pub(super) fn record(&self) -> Arc<Versioned<CollectionRecord>> {
        self.state.lock().record.clone()
    }

    async fn unless_ended<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut orders = self.orders.subscribe();
        tokio::select! {
            biased;
            _ = async { orders.wait_for(Option::is_some).await.is_ok() } => None,
            done = work => Some(done),
        }
    }

    async fn open_persistently(&self) -> Option<Shard> {
        let mut pause = FIRST_PAUSE;
        loop {
            let outcome = match self.unless_ended(self.obtain()).await? {
                // Opening is not cut short, or the folder would stay locked behind our back.
                Ok(()) => self.open().await.map_err(Refusal::Failed),
                Err(refusal) => Err(refusal),
            };
            match outcome {
                Ok(shard) => return Some(shard),
                Err(Refusal::Misdirected(_)) => pause = pause.min(FIRST_PAUSE * 16),
                Err(Refusal::Failed(error)) => {
                    pause = pause.max(LONGEST_PAUSE / 32);
                    let mut state = self.state.lock();
                    if state.error.replace(error.clone()).as_ref() != Some(&error) {
                        tracing::info!(collection = self.collection, %error, "cannot open a replica");
                    }
                    self.site.announce();
                }
            }
            self.state.lock().copying = None;
            self.unless_ended(sleep(pause)).await?;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// Copies the primary's files, unless this replica has files or is supposed to.
    async fn obtain(&self) -> Reply<()> {
        let record = self.record();
        let (shard, own) = self.place(&record);
        if own.in_sync || self.folder.exists() {
            return Ok(());
        }
        let (primary, site) = (shard.primary(), &self.site);
        let source = site.copy_peers.client(&site.catalog.map(), &primary.node)?;
        let opened = source.open_snapshot(within(COPY_CALL_TIME), primary.id).await;
        let (snapshot, size_bytes) = flatten(opened)?;
        let (mut receiver, mut copied_bytes) = (Receiver::new(&self.folder).await?, 0);
        for number in 0.. {
            let fraction = copied_bytes as f32 / size_bytes.max(1) as f32;
            let phase = format!("copying from {}", primary.node);
            self.state.lock().copying = Some(Progress { phase, fraction });
            let read = source.read_snapshot(within(COPY_CALL_TIME), primary.id, snapshot, number);
            let Some(piece) = flatten(read.await)? else { break };
            copied_bytes += piece.size_bytes();
            site.throttle.admit(piece.size_bytes()).await;
            receiver.write(piece).await?;
        }
        let installed = receiver.install(&site.shards, record.config.space).await;
        if installed.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damaged) {
            // If the damage is the primary's, every copy fails until it finds out and is replaced.
            let _ = source.verify(within(MAX_CALL_TIME), primary.id).await;
        }
        Ok(installed?)
    }

    async fn open(&self) -> Result<Shard> {
        let opened = match self.folder.try_exists() {
            Ok(false) => Err(Error::damaged(&self.folder, "it is missing")),
            _ => Shard::open(&self.site.shards, &self.folder).await,
        };
        opened.inspect_err(|error| {
            if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::NotFound) {
                self.condemn(&mut self.state.lock(), error);
            }
        })
    }

    async fn serve(&self, shard: &Shard) {
        let (mut orders, mut indexes) = (self.orders.subscribe(), Vec::new());
        while orders.borrow_and_update().is_none() {
            let record = self.record();
            if record.config.payload_indexes != indexes {
                indexes = record.config.payload_indexes.clone();
                if let Err(error) = shard.set_payload_indexes(indexes.clone()).await {
                    tracing::warn!(%error, "cannot set the payload indexes; filters scan instead");
                }
            }
            self.publish(shard);
            let _ = orders.changed().await;
        }
    }

    fn publish(&self, shard: &Shard) {
        let mut state = self.state.lock();
        if state.shard.is_none() && self.orders.borrow().is_none() {
            state.shard = Some(shard.clone());
            (state.error, state.fault, state.copying) = (None, None, None);
            self.take_role(&mut state);
            self.site.announce();
        }
    }
}
