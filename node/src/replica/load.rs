//! Fills the first replica of a new shard, from points or from a snapshot's files.
//!
//! The result is a closed folder. It is opened like any other once the collection is published, so
//! the shards that are finished hold no memory while the next one is built.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_cluster::Task;
use dvs_engine::{Loader, Partition};
use dvs_shared::service::ShardBatch;
use dvs_shared::{CollectionConfig, Epoch, Error, Progress, Result, Source};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::blocking;
use crate::context::NodeContext;
use crate::transfer::{Receiver, remove_replica};

/// A load that has heard nothing from its client for this long is given up.
const MAX_SILENCE: Duration = Duration::from_secs(30);

/// How long one call waits for the end before it reports progress.
const POLL_TIME: Duration = Duration::from_millis(200);

pub(crate) struct BulkLoad {
    context: Arc<NodeContext>,
    folder: PathBuf,
    stage: tokio::sync::Mutex<Stage>,
    partition: Mutex<Option<Partition>>,
    outcome: watch::Sender<Option<Result<()>>>,
    heard_at: Mutex<Instant>,
}

#[derive(Default)]
enum Stage {
    /// It has not begun, or a call was dropped midway.
    #[default]
    Idle,
    Points {
        loader: Box<Loader>,
        is_empty: bool,
    },
    Files(Receiver),
    Finishing(Task),
    Discarded,
}

impl BulkLoad {
    pub fn new(context: &Arc<NodeContext>, folder: PathBuf) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
            folder,
            stage: Default::default(),
            partition: Mutex::default(),
            outcome: watch::Sender::new(None),
            heard_at: Instant::now().into(),
        })
    }

    pub fn progress(&self) -> Option<Progress> {
        self.partition.lock().clone()?.info().progress
    }

    /// Whether its client has stopped calling.
    pub fn is_abandoned(&self) -> bool {
        !self.context.is_single_command() && self.heard_at.lock().elapsed() > MAX_SILENCE
    }

    pub async fn begin(&self, config: &CollectionConfig, source: Source) -> Result<()> {
        let mut stage = self.stage.lock().await;
        match *stage {
            Stage::Idle => {}
            Stage::Discarded => return Err(self.not_under_way()),
            _ => return Ok(()),
        }
        self.close().await;
        let folder = self.folder.clone();
        blocking::run(move || remove_replica(&folder)).await?;
        let (NodeContext { engine, files, .. }, space) = (&*self.context, config.space);
        *stage = match source {
            Source::Snapshots => Stage::Files(Receiver::new(files, &self.folder, space).await?),
            Source::Points { memory_bytes } => {
                let (folder, options, settings) =
                    (self.folder.clone(), config.index, engine.clone());
                let create = move || Partition::create(folder, space, options, settings);
                let partition = blocking::run(create).await?;
                *self.partition.lock() = Some(partition.clone());
                // The first primary's epoch is 1, and it must not look as if it had led already.
                let loader = blocking::run(move || partition.load_as(Epoch(0), memory_bytes));
                Stage::Points { loader: Box::new(loader.await?), is_empty: true }
            }
        };
        Ok(())
    }

    /// `None` only says that the client is still there.
    pub async fn push(&self, batch: Option<ShardBatch>, _number: Option<u64>) -> Result<()> {
        *self.heard_at.lock() = Instant::now();
        let Some(batch) = batch else { return Ok(()) };
        let mut stage = self.stage.lock().await;
        let (points, edges) = match (&mut *stage, batch) {
            (Stage::Files(receiver), ShardBatch::Piece(piece)) => {
                return receiver.write(piece).await;
            }
            (Stage::Points { .. }, ShardBatch::Points(points)) => (points, Vec::new()),
            (Stage::Points { .. }, ShardBatch::Graph(rows)) => rows.into_iter().unzip(),
            (Stage::Points { .. } | Stage::Files(_), _) => {
                return Err(Error::invalid(
                    "a load takes either points or snapshots, as it said at its start",
                ));
            }
            _ => return Err(self.not_under_way()),
        };
        let Stage::Points { mut loader, .. } = std::mem::take(&mut *stage) else {
            return Err(self.not_under_way());
        };
        let push = move || Ok((loader.push_linked(&points, &edges), loader));
        let (outcome, loader) = blocking::run(push).await?;
        *stage = Stage::Points { loader, is_empty: false };
        outcome
    }

    /// Waits a moment for the load to end, and answers `None` once it has.
    pub async fn finish(self: &Arc<Self>) -> Result<Option<Progress>> {
        *self.heard_at.lock() = Instant::now();
        let mut stage = self.stage.lock().await;
        match &*stage {
            Stage::Idle | Stage::Discarded => return Err(self.not_under_way()),
            Stage::Finishing(_) => {}
            Stage::Points { .. } | Stage::Files(_) => {
                let build = self.clone().build(std::mem::take(&mut *stage));
                *stage = Stage::Finishing(Task::spawn(build));
            }
        }
        drop(stage);
        let mut outcomes = self.outcome.subscribe();
        let _ =
            timeout(POLL_TIME, async { outcomes.wait_for(Option::is_some).await.is_ok() }).await;
        let outcome = outcomes.borrow().clone();
        let waiting = || Progress { phase: "preparing".into(), fraction: 0.0 };
        match outcome {
            Some(outcome) => outcome.map(|()| None),
            None => Ok(Some(self.progress().unwrap_or_else(waiting))),
        }
    }

    async fn build(self: Arc<Self>, stage: Stage) {
        let outcome = match stage {
            Stage::Points { loader, is_empty } => {
                let permit = &self.context.build_permit;
                let _permit = if is_empty { None } else { permit.acquire().await.ok() };
                let built = blocking::run(move || loader.finish()).await;
                self.close().await;
                built
            }
            Stage::Files(receiver) => receiver.install(&self.context.engine).await,
            _ => Err(self.not_under_way()),
        };
        self.outcome.send_replace(Some(outcome));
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
        let partition = self.partition.lock().clone();
        if let Some(partition) = partition {
            let _ = blocking::spawn(move || partition.close()).await;
        }
        *self.partition.lock() = None;
    }

    pub fn not_under_way(&self) -> Error {
        let node = &self.context.settings.name;
        Error::unavailable(format_args!(
            "{node} has no such load under way; it may have been restarted"
        ))
    }
}
