//! A replica's task: wait for the load, copy if there is no data, open, serve, and close.

use std::sync::Arc;
use std::time::Duration;

use dvs_cluster::{CollectionRecord, Versioned};
use dvs_shared::service::{Refusal, ReplicaId, Reply};
use dvs_shared::transport::{MAX_CALL_TIME, flatten, within};
use dvs_shared::{Error, ErrorKind, Progress, Result};
use tokio::time::sleep;

use super::state::{Replica, Shutdown};
use crate::blocking;
use crate::context::NodeContext;
use crate::shard::Shard;
use crate::transfer::{Receiver, remove_replica};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const MAX_PAUSE: Duration = Duration::from_secs(10);

/// The time allowed for each call of a copy.
const COPY_CALL_TIME: Duration = Duration::from_secs(10);

/// Starts the replica `id` of shard `index`, which `record` must list.
pub(crate) fn start(
    context: &Arc<NodeContext>,
    collection: &str,
    record: &Arc<Versioned<CollectionRecord>>,
    index: usize,
    id: ReplicaId,
) -> Arc<Replica> {
    let replica = Arc::new(Replica::new(context, collection, record, index, id));
    tokio::spawn(replica.clone().run());
    replica
}

impl Replica {
    async fn run(self: Arc<Self>) {
        let mut shutdown = self.shutdown.subscribe();
        while shutdown.borrow_and_update().is_none() && self.record().loading {
            let _ = shutdown.changed().await;
        }
        if let Some(shard) = self.open_with_retries().await {
            self.serve(&shard).await;
            self.snapshots.clear();
            shard.close().await;
        }
        self.load.discard().await;
        if *self.shutdown.borrow() == Some(Shutdown::Remove) {
            let folder = self.folder.clone();
            if let Err(error) = blocking::run(move || remove_replica(&folder)).await {
                tracing::warn!(%error, "cannot remove a replica");
            }
        }
        self.ended.send_replace(true);
    }

    async fn unless_ended<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut shutdown = self.shutdown.subscribe();
        tokio::select! {
            biased;
            _ = async { shutdown.wait_for(Option::is_some).await.is_ok() } => None,
            done = work => Some(done),
        }
    }

    async fn open_with_retries(&self) -> Option<Arc<Shard>> {
        let mut pause = FIRST_PAUSE;
        loop {
            let outcome = match self.unless_ended(self.copy_if_missing()).await? {
                // Opening is not cut short, or the folder would stay locked behind our back.
                Ok(()) => self.open().await.map_err(Refusal::Failed),
                Err(refusal) => Err(refusal),
            };
            match outcome {
                Ok(shard) => return Some(shard),
                Err(Refusal::Misdirected(_)) => pause = pause.min(FIRST_PAUSE * 16),
                Err(Refusal::Failed(error)) => {
                    pause = pause.max(MAX_PAUSE / 32);
                    let mut state = self.state.lock();
                    if state.error.replace(error.clone()).as_ref() != Some(&error) {
                        tracing::info!(collection = self.collection, %error, "cannot open a replica");
                    }
                    self.context.notify();
                }
            }
            self.state.lock().copying = None;
            self.unless_ended(sleep(pause)).await?;
            pause = (pause * 2).min(MAX_PAUSE);
        }
    }

    /// Copies the primary's files, unless this replica has files or is supposed to.
    async fn copy_if_missing(&self) -> Reply<()> {
        let record = self.record();
        let (shard, own) = self.place(&record);
        if own.in_sync || self.folder.exists() {
            return Ok(());
        }
        let (primary, context) = (shard.primary(), &self.context);
        let source = context.copy_peers.client(&context.catalog.map(), &primary.node)?;
        let opened = source.open_snapshot(within(COPY_CALL_TIME), primary.id).await;
        let (snapshot, size_bytes) = flatten(opened)?;
        let (mut receiver, mut copied_bytes) =
            (Receiver::new(&context.files, &self.folder, record.config.space).await?, 0);
        for number in 0.. {
            let fraction = copied_bytes as f32 / size_bytes.max(1) as f32;
            let phase = format!("copying from {}", primary.node);
            self.state.lock().copying = Some(Progress { phase, fraction });
            let read = source.read_snapshot(within(COPY_CALL_TIME), primary.id, snapshot, number);
            let Some(piece) = flatten(read.await)? else { break };
            copied_bytes += piece.size_bytes();
            context.throttle.admit(piece.size_bytes()).await;
            receiver.write(piece).await?;
        }
        let installed = receiver.install(&context.engine).await;
        if installed.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damaged) {
            // If the damage is the primary's, every copy fails until it finds out and is replaced.
            let _ = source.verify(within(MAX_CALL_TIME), primary.id).await;
        }
        Ok(installed?)
    }

    async fn open(&self) -> Result<Arc<Shard>> {
        let opened = match self.folder.try_exists() {
            Ok(false) => Err(Error::damaged(&self.folder, "it is missing")),
            _ => Shard::open(&self.context.supervisor, &self.context.engine, &self.folder).await,
        };
        opened.inspect_err(|error| {
            if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::NotFound) {
                self.mark_damaged(&mut self.state.lock(), error);
            }
        })
    }

    async fn serve(&self, shard: &Arc<Shard>) {
        let (mut shutdown, mut indexes) = (self.shutdown.subscribe(), Vec::new());
        while shutdown.borrow_and_update().is_none() {
            let record = self.record();
            if record.config.payload_indexes != indexes {
                indexes = record.config.payload_indexes.clone();
                let (partition, indexes) = (shard.partition.clone(), indexes.clone());
                let set = blocking::spawn(move || partition.set_payload_indexes(indexes));
                if let Err(error) = set.await {
                    tracing::warn!(%error, "cannot set the payload indexes; filters scan instead");
                }
            }
            self.publish(shard);
            let _ = shutdown.changed().await;
        }
    }
}
