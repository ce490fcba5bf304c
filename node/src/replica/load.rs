//! Fills the first replica of a new shard, from points or from a snapshot's files.
//!
//! The result is a closed folder. It is opened like any other once the collection is published, so
//! the shards that are finished hold no memory while the next one is built.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_cluster::Task;
use dvs_shared::service::ShardBatch;
use dvs_shared::{Epoch, Error, Progress, Result, Source};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use super::Replica;
use crate::site::blocking;
use crate::transfer::{Receiver, remove_replica};
use crate::{Load, Shard};

/// A load that has heard nothing from its client for this long is given up.
const SILENCE_LIMIT: Duration = Duration::from_secs(30);

/// How long one call waits for the end before it reports progress.
const POLL_TIME: Duration = Duration::from_millis(200);

pub(super) struct Loading {
    stage: tokio::sync::Mutex<Stage>,
    shard: Mutex<Option<Shard>>,
    outcome: watch::Sender<Option<Result<()>>>,
    heard_at: Mutex<Instant>,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    Points {
        load: Box<Load>,
        is_empty: bool,
    },
    Files(Receiver),
    Finishing(Task),
    Discarded,
}

impl Default for Loading {
    fn default() -> Self {
        Self {
            stage: Default::default(),
            shard: Mutex::default(),
            outcome: watch::Sender::new(None),
            heard_at: Instant::now().into(),
        }
    }
}

impl Loading {
    pub fn progress(&self) -> Option<Progress> {
        self.shard.lock().clone()?.info().progress
    }

    /// Stops whatever is under way, and lets go of the folder.
    pub async fn discard(&self) {
        let stage = std::mem::replace(&mut *self.stage.lock().await, Stage::Discarded);
        match stage {
            Stage::Finishing(task) => task.stop().await,
            other => drop(other),
        }
        self.close().await;
    }

    async fn close(&self) {
        let shard = self.shard.lock().clone();
        if let Some(shard) = shard {
            shard.close().await;
        }
        *self.shard.lock() = None;
    }
}

impl Replica {
    /// Whether it waits for a client that has stopped calling.
    pub fn is_abandoned(&self) -> bool {
        let record = self.record();
        let awaited = record.loading && self.place(&record).0.primary == self.id;
        awaited
            && !self.site.is_single_command()
            && self.load.heard_at.lock().elapsed() > SILENCE_LIMIT
    }

    pub async fn begin_load(&self, source: Source) -> Result<()> {
        let (mut stage, record) = (self.load.stage.lock().await, self.record());
        if !record.loading || matches!(*stage, Stage::Discarded) {
            return Err(self.no_load());
        }
        if !matches!(*stage, Stage::Idle) {
            return Ok(());
        }
        self.load.close().await;
        let folder = self.folder.clone();
        blocking(move || remove_replica(&folder)).await?;
        *stage = match source {
            Source::Snapshots => Stage::Files(Receiver::new(&self.folder).await?),
            Source::Points { memory_bytes } => {
                let (space, options) = (record.config.space, record.config.index);
                let shard = Shard::create(&self.site.shards, &self.folder, space, options).await?;
                *self.load.shard.lock() = Some(shard.clone());
                // The first primary's epoch is 1, and it must not look as if it had led already.
                let load = Box::new(shard.load(Epoch(0), memory_bytes).await?);
                Stage::Points { load, is_empty: true }
            }
        };
        Ok(())
    }

    pub async fn push_load(&self, batch: Option<ShardBatch>) -> Result<()> {
        *self.load.heard_at.lock() = Instant::now();
        let Some(batch) = batch else { return Ok(()) };
        match (&mut *self.load.stage.lock().await, batch) {
            (Stage::Points { load, is_empty }, ShardBatch::Points(points)) => {
                *is_empty = false;
                load.push(points, Vec::new()).await
            }
            (Stage::Points { load, is_empty }, ShardBatch::Graph(rows)) => {
                *is_empty = false;
                let (points, edges) = rows.into_iter().unzip();
                load.push(points, edges).await
            }
            (Stage::Files(receiver), ShardBatch::Piece(piece)) => receiver.write(piece).await,
            (Stage::Points { .. } | Stage::Files(_), _) => Err(Error::invalid(
                "a load takes either points or snapshots, as it said at its start",
            )),
            _ => Err(self.no_load()),
        }
    }

    pub async fn finish_load(self: Arc<Self>) -> Result<Option<Progress>> {
        *self.load.heard_at.lock() = Instant::now();
        {
            let mut stage = self.load.stage.lock().await;
            match &*stage {
                Stage::Idle | Stage::Discarded => return Err(self.no_load()),
                Stage::Finishing(_) => {}
                _ => {
                    *stage = Stage::Finishing(Task::spawn(
                        self.clone().seal(std::mem::take(&mut *stage)),
                    ))
                }
            }
        }
        let mut outcomes = self.load.outcome.subscribe();
        let _ =
            timeout(POLL_TIME, async { outcomes.wait_for(Option::is_some).await.is_ok() }).await;
        let outcome = outcomes.borrow().clone();
        let waiting = || Progress { phase: "preparing".into(), fraction: 0.0 };
        match outcome {
            Some(outcome) => outcome.map(|()| None),
            None => Ok(Some(self.load.progress().unwrap_or_else(waiting))),
        }
    }

    async fn seal(self: Arc<Self>, stage: Stage) {
        let outcome = match stage {
            Stage::Points { load, is_empty } => {
                let _turn = if is_empty { None } else { self.site.build_turn.acquire().await.ok() };
                let built = load.finish().await.map(drop);
                self.load.close().await;
                built
            }
            Stage::Files(receiver) => {
                receiver.install(&self.site.shards, self.record().config.space).await
            }
            _ => Err(self.no_load()),
        };
        self.load.outcome.send_replace(Some(outcome));
    }

    fn no_load(&self) -> Error {
        Error::unavailable(format_args!(
            "{} has no load of {:?} under way; it may have been restarted",
            self.site.settings.name, self.collection
        ))
    }
}
