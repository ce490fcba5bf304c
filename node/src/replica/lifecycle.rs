//! A replica's task: wait for the load or the build, copy if there is no data, open, serve, and close.

use std::sync::Arc;
use std::time::Duration;

use dvs_cluster::ClusterMap;
use dvs_shared::service::{Refusal, ReplicaId};
use dvs_shared::{Error, ErrorKind, Result};
use tokio::time::sleep;

use super::state::{Replica, Shutdown};
use crate::blocking;
use crate::context::NodeContext;
use crate::shard::Shard;
use crate::transfer::remove_replica;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const MAX_PAUSE: Duration = Duration::from_secs(10);

/// Starts the replica `id` of shard `index`, which `map` must list.
pub(crate) fn start(
    context: &Arc<NodeContext>,
    map: &ClusterMap,
    collection: &str,
    index: usize,
    id: ReplicaId,
) -> Arc<Replica> {
    let replica = Arc::new(Replica::new(context, map, collection, index, id));
    tokio::spawn(replica.clone().run());
    replica
}

impl Replica {
    async fn run(self: Arc<Self>) {
        let mut shutdown = self.shutdown.subscribe();
        while shutdown.borrow_and_update().is_none() && self.record().loading {
            let _ = shutdown.changed().await;
        }
        self.until_built().await;
        if let Some(shard) = self.open_with_retries().await {
            tokio::select! {
                () = self.serve(&shard) => {}
                () = self.repair_when_damaged(&shard) => {}
            }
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
            self.state.lock().work = None;
            self.unless_ended(sleep(pause)).await?;
            pause = (pause * 2).min(MAX_PAUSE);
        }
    }

    async fn open(&self) -> Result<Arc<Shard>> {
        let opened = match tokio::fs::try_exists(&self.folder).await {
            Ok(false) => Err(Error::damaged(&self.folder, "it is missing")),
            _ => {
                let NodeContext { supervisor, engine, .. } = &*self.context;
                let kept_log = self.log_needed_after(&self.record());
                Shard::open(supervisor, engine, &self.folder, kept_log).await
            }
        };
        let shard = opened.inspect_err(|error| {
            if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::NotFound) {
                self.mark_damaged(&mut self.state.lock(), error);
            }
        })?;
        // A misplaced folder is no fault: it may be another shard's only copy, and must stay.
        if let Err(error) = self.check_identity(&shard).await {
            shard.close().await;
            return Err(error);
        }
        Ok(shard)
    }

    async fn serve(&self, shard: &Arc<Shard>) {
        let (mut shutdown, mut followed) = (self.shutdown.subscribe(), None);
        while shutdown.borrow_and_update().is_none() {
            let record = self.record();
            if followed.as_ref() != Some(&record.config) {
                let config = followed.insert(record.config.clone()).clone();
                let set = shard.change(move |partition| {
                    partition.follow(&config);
                    Ok(())
                });
                if let Err(error) = set.await {
                    tracing::warn!(%error, "cannot set the payload indexes; filters scan instead");
                }
            }
            self.publish(shard);
            if !self.context.is_standalone() {
                let (descriptor, folder) = (self.descriptor(), self.folder.clone());
                if let Err(error) = blocking::run(move || descriptor.write(&folder)).await {
                    tracing::warn!(%error, "cannot describe a replica in its folder");
                }
            }
            let _ = shutdown.changed().await;
        }
    }
}
