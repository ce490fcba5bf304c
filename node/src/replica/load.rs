//! Fills the first replica of a new shard, from points or from a snapshot's files.
//!
//! The result is a closed folder. It is opened like any other once the collection is published, so
//! the shards that are finished hold no memory while the next one is built. It also outlasts a
//! restart of the node, which a load that is still taking points or building does not.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_cluster::Task;
use dvs_engine::{Loader, Partition};
use dvs_shared::service::ShardBatch;
use dvs_shared::{CollectionConfig, Epoch, Error, ErrorKind, Load, Progress, Result, Seq, Source};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::blocking;
use crate::context::NodeContext;
use crate::transfer::{Receiver, remove_replica};

/// A load that has heard nothing from its client for this long is given up. Time in which
/// the client may have had no way through does not count, up to [`Load::RETRY_TIME`].
const MAX_SILENCE: Duration = Duration::from_secs(30);

/// How long one call waits for the end before it reports progress.
const POLL_TIME: Duration = Duration::from_millis(200);

pub(crate) struct BulkLoad {
    context: Arc<NodeContext>,
    folder: PathBuf,
    stage: Arc<tokio::sync::Mutex<Stage>>,
    /// That of the last batch that was loaded. It changes only while the stage is locked.
    last_number: Mutex<Option<u64>>,
    partition: Mutex<Option<Partition>>,
    outcome: watch::Sender<Option<Result<()>>>,
    silence: Mutex<Silence>,
}

/// Tells a client that has died from one that cannot get through.
struct Silence {
    heard_at: Instant,
    /// How many coordinators there were then. While there are fewer, the client's may be the one
    /// that is missing.
    coordinators: usize,
    /// When one was last seen to be missing.
    cut_off_at: Instant,
}

impl Silence {
    fn begin(now: Instant, coordinators: usize) -> Self {
        Self { heard_at: now, coordinators: coordinators.max(1), cut_off_at: now }
    }

    /// No coordinator starts while the store is away, so the store must have been there all along.
    fn is_too_long(&mut self, now: Instant, coordinators: usize, in_touch_for: Duration) -> bool {
        if coordinators < self.coordinators && now - self.heard_at < Load::RETRY_TIME {
            self.cut_off_at = now;
        }
        in_touch_for.min(now - self.cut_off_at) > MAX_SILENCE
    }
}

#[derive(Default)]
enum Stage {
    /// It has not begun in this process, or a push has panicked.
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
            last_number: Mutex::default(),
            partition: Mutex::default(),
            outcome: watch::Sender::new(None),
            silence: Silence::begin(Instant::now(), context.catalog.map().coordinators.len())
                .into(),
        })
    }

    pub fn progress(&self) -> Option<Progress> {
        self.partition.lock().clone()?.info().progress
    }

    /// Whether its client has stopped calling.
    pub fn is_abandoned(&self) -> bool {
        let catalog = &self.context.catalog;
        let (coordinators, in_touch_for) =
            (catalog.map().coordinators.len(), catalog.in_touch_for());
        !self.context.is_single_command()
            && self.silence.lock().is_too_long(Instant::now(), coordinators, in_touch_for)
    }

    fn note_call(&self) {
        let coordinators = self.context.catalog.map().coordinators.len();
        *self.silence.lock() = Silence::begin(Instant::now(), coordinators);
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
        let NodeContext { engine, files, .. } = &*self.context;
        *stage = match source {
            Source::Snapshots => Stage::Files(Receiver::new(files, &self.folder, config).await?),
            Source::Points { memory_bytes } => {
                let (folder, own, settings) = (self.folder.clone(), config.clone(), engine.clone());
                let create = move || Partition::create_for(folder, &own, settings);
                let partition = blocking::run(create).await?;
                partition.set_payload_indexes(config.payload_indexes.clone());
                *self.partition.lock() = Some(partition.clone());
                // The first primary's epoch is 1, and it must not look as if it had led already.
                let loader = blocking::run(move || partition.load_as(Epoch(0), memory_bytes));
                Stage::Points { loader: Box::new(loader.await?), is_empty: true }
            }
        };
        Ok(())
    }

    /// `None` only says that the client is still there. The numbers of a shard's batches rise, so
    /// one that does not is a retry, or a try that was given up and comes late.
    pub async fn push(
        self: &Arc<Self>,
        batch: Option<ShardBatch>,
        number: Option<u64>,
    ) -> Result<()> {
        self.note_call();
        let Some(batch) = batch else { return Ok(()) };
        let mut stage = self.stage.clone().lock_owned().await;
        if number.is_some() && number <= *self.last_number.lock() {
            return Ok(());
        }
        // A task of its own loads the whole batch, even if this call is dropped.
        let load = self.clone();
        let loaded = tokio::spawn(async move {
            load.add(&mut stage, batch).await?;
            let mut last_number = load.last_number.lock();
            *last_number = number.max(*last_number);
            Ok(())
        });
        loaded.await.map_err(blocking::interrupted)?
    }

    async fn add(&self, stage: &mut Stage, batch: ShardBatch) -> Result<()> {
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
            (Stage::Finishing(_), _) => return Err(Error::invalid("the load is being finished")),
            _ => return Err(self.not_under_way()),
        };
        let Stage::Points { mut loader, .. } = std::mem::take(stage) else {
            return Err(self.not_under_way());
        };
        let push = move || Ok((loader.push_stored(&points, &edges), loader));
        let (outcome, loader) = blocking::run(push).await?;
        *stage = Stage::Points { loader, is_empty: false };
        outcome
    }

    /// Waits a moment for the load to end, and answers `None` once it has.
    pub async fn finish(self: &Arc<Self>) -> Result<Option<Progress>> {
        self.note_call();
        let mut stage = self.stage.lock().await;
        match &*stage {
            Stage::Discarded => return Err(self.not_under_way()),
            Stage::Finishing(_) => {}
            Stage::Idle | Stage::Points { .. } | Stage::Files(_) => {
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
            _ => self.find_finished().await,
        };
        self.outcome.send_replace(Some(outcome));
    }

    /// Checks whether an earlier process finished the load. The log is empty until a build ends,
    /// and a snapshot's folder appears only when it is whole.
    async fn find_finished(&self) -> Result<()> {
        let (folder, settings) = (self.folder.clone(), self.context.engine.clone());
        let last = blocking::run(move || {
            let partition = Partition::open(folder, settings)?;
            let last = partition.log_state().last.seq;
            partition.close();
            Ok(last)
        });
        match last.await {
            Ok(last) if last > Seq(0) => Ok(()),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Err(self.not_under_way()),
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    const LONG: Duration = Duration::from_secs(24 * 3600);

    /// The first second at which a load is given up whose client was last heard at second 0, beside
    /// two coordinators. `at` gives their number, and the time since the store was last away.
    fn given_up_at(at: impl Fn(u64) -> (usize, Duration)) -> Option<u64> {
        let start = Instant::now();
        let mut silence = Silence::begin(start, 2);
        (0..LONG.as_secs()).find(|&second| {
            let (coordinators, in_touch_for) = at(second);
            silence.is_too_long(start + Duration::from_secs(second), coordinators, in_touch_for)
        })
    }

    #[test]
    fn silence_counts_only_while_the_client_has_a_way_through() {
        assert_eq!(given_up_at(|_| (2, LONG)), Some(31));
        let restart = |second| (if (4..=600).contains(&second) { 1 } else { 2 }, LONG);
        assert_eq!(given_up_at(restart), Some(631));
        let outage = |second: u64| (2, Duration::from_secs(second.saturating_sub(600)));
        assert_eq!(given_up_at(outage), Some(631));
        assert_eq!(given_up_at(|_| (1, LONG)), Some(Load::RETRY_TIME.as_secs() + 30));
    }
}
