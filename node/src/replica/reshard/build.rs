//! Builds the index of a new shard from its share of the old shards' points.
//!
//! As after a bulk load, the result is a closed folder, which is opened once the map knows of it.

use std::time::{Duration, Instant};

use dvs_cluster::{CollectionRecord, NodeClient, ReplicaRecord, Target, TargetStage};
use dvs_engine::{Loader, Partition};
use dvs_shared::service::{PointStream, Refusal, Reply};
use dvs_shared::transport::{flatten, within};
use dvs_shared::{Epoch, Error, ErrorKind, Point, Position, Progress, Result};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::sources::{CALL_TIME, Sources};
use crate::blocking;
use crate::replica::Replica;
use crate::replication::HEARTBEAT_INTERVAL;
use crate::transfer::remove_replica;

/// A build that fails this often on its own node fails the resharding.
const MAX_FAILURES: u32 = 3;

/// How long a build waits for a source before it lets others have their turn, and starts again.
const PATIENCE: Duration = Duration::from_secs(30);

const MIN_PAUSE: Duration = Duration::from_millis(5);

/// The share of the time that goes on reading the points, roughly.
const READING_SHARE: f32 = 0.1;

/// What the map is to know of the build.
#[derive(Default)]
pub(super) struct Build {
    /// The number of the latest try, and the cursors that it asks for.
    begun: Option<(u32, Vec<Position>)>,
    is_done: bool,
    pub failure: Option<Error>,
}

impl Build {
    pub fn propose(&self, target: &mut Target) {
        match &self.begun {
            Some((number, cursors)) if *number > target.tries => {
                (target.tries, target.cursors) = (*number, cursors.clone());
            }
            Some((number, _)) if *number == target.tries && self.is_done => {
                target.stage = TargetStage::CatchingUp;
            }
            _ => {}
        }
    }
}

impl Replica {
    /// Whether it belongs to a new shard that has no index yet.
    pub(in crate::replica) fn awaits_build(&self, record: &CollectionRecord) -> bool {
        record.target_with(self.index, self.id).is_some_and(|target| !target.is_built())
    }

    /// Waits until its shard has an index or the replica ends. A primary builds that index.
    pub(in crate::replica) async fn until_built(&self) {
        let partition = Mutex::default();
        let build = async {
            if self.place(&self.record()).0.primary == self.id {
                let outcome = self.build_with_retries(&partition).await;
                let build = &mut self.state.lock().target.build;
                (build.is_done, build.failure) = (outcome.is_ok(), outcome.err());
                self.context.notify();
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            _ = self.until_record(|record| (!self.awaits_build(record)).then_some(())) => {}
            () = build => {}
        }
        close(&partition).await;
    }

    /// Waits until `read` finds something in its record. `None` if the replica ends first.
    async fn until_record<T>(&self, read: impl Fn(&CollectionRecord) -> Option<T>) -> Option<T> {
        let mut shutdown = self.shutdown.subscribe();
        while shutdown.borrow_and_update().is_none() {
            if let Some(found) = read(&self.record()) {
                return Some(found);
            }
            let _ = shutdown.changed().await;
        }
        None
    }

    async fn build_with_retries(&self, partition: &Mutex<Option<Partition>>) -> Result<()> {
        let mut failures = 0;
        loop {
            self.show("waiting for its turn".into(), 0.0);
            let permit = self.context.build_permit.acquire().await;
            let outcome = self.build(partition).await;
            close(partition).await;
            drop(permit);
            let error = match outcome {
                Ok(()) => return Ok(()),
                Err(Refusal::Misdirected(error)) => error,
                Err(Refusal::Failed(error)) => {
                    failures += 1;
                    if failures == MAX_FAILURES || error.kind() != ErrorKind::Unavailable {
                        return Err(error);
                    }
                    error
                }
            };
            let (collection, shard) = (&self.collection, self.index);
            tracing::warn!(collection, shard, %error, "the build of a new shard starts again");
            sleep(HEARTBEAT_INTERVAL * 4).await;
        }
    }

    /// `open` holds the partition, for the caller to close.
    async fn build(&self, open: &Mutex<Option<Partition>>) -> Reply<()> {
        let sources = Sources::of(self, &self.record());
        // 1. The map takes the cursors, after which no word of an earlier try can get into it.
        let cursors = self.record_cursors(&sources).await?;
        // 2. Read the points.
        let partition = self.create_partition().await?;
        *open.lock() = Some(partition.clone());
        let loading = partition.clone();
        // The first primary's epoch is 1, and it must not look as if it had led already.
        let mut loader = blocking::run(move || loading.load_as(Epoch(0), None)).await?;
        for (shard, cursor) in sources.shards.clone().zip(cursors) {
            loader = self.read_source(&sources, shard, cursor, loader).await?;
        }
        // 3. Build.
        let mut built = std::pin::pin!(blocking::run(move || loader.finish()));
        loop {
            if let Ok(outcome) = timeout(HEARTBEAT_INTERVAL, &mut built).await {
                return Ok(outcome?);
            }
            if let Some(Progress { phase, fraction }) = partition.info().progress {
                self.show(phase, READING_SHARE + (1.0 - READING_SHARE) * fraction);
            }
        }
    }

    async fn record_cursors(&self, sources: &Sources) -> Reply<Vec<Position>> {
        let mut cursors = Vec::new();
        for shard in sources.shards.clone() {
            self.show(format!("waiting for shard {shard}"), 0.0);
            cursors.push(patiently(|| sources.changes(shard, None)).await?.through);
        }
        let own = |record: &CollectionRecord| record.target_with(self.index, self.id).cloned();
        let number = own(&self.record()).map_or(0, |target| target.tries) + 1;
        self.state.lock().target.build.begun = Some((number, cursors));
        self.context.notify();
        let recorded =
            self.until_record(|record| own(record).filter(|it| it.tries >= number)).await;
        Ok(recorded.ok_or_else(|| Refusal::misdirected("the replica has ended"))?.cursors)
    }

    async fn create_partition(&self) -> Result<Partition> {
        let (folder, settings, descriptor) =
            (self.folder.clone(), self.context.engine.clone(), self.descriptor());
        let is_standalone = self.context.is_standalone();
        blocking::run(move || {
            remove_replica(&folder)?;
            let partition = Partition::create_for(&folder, &descriptor.config, settings)?;
            partition.follow(&descriptor.config);
            // Should the resharding end while this node is down, the folder can still be removed.
            if !is_standalone {
                descriptor.write(&folder)?;
            }
            Ok(partition)
        })
        .await
    }

    /// A replica on this node spares the network, and a backup the primary's disk.
    async fn read_source(
        &self,
        sources: &Sources,
        shard: usize,
        cursor: Position,
        mut loader: Loader,
    ) -> Reply<Loader> {
        let (context, range) = (&self.context, sources.range);
        let is_remote = |source: &ReplicaRecord| source.node != context.settings.name;
        let rank = |it: &ReplicaRecord, leads| 2 * u8::from(is_remote(it)) + u8::from(leads);
        let open = |node: NodeClient, replica| async move {
            flatten(node.open_points(within(CALL_TIME), replica, range, cursor).await)
        };
        let (PointStream { number, points, build_bytes }, source) =
            patiently(|| sources.ask(shard, rank, open)).await?;
        // The hash gives all the old shards about the same number of points.
        let share = f64::from(self.record().config.shards) / f64::from(range.shards);
        if shard == sources.shards.start {
            context.disk.check_room_to_build((build_bytes as f64 * share) as u64)?;
        }
        let (node, mut read_points) = (context.client(&source.node)?, 0);
        loop {
            let page = flatten(node.read_points(within(CALL_TIME), source.id, number).await);
            let page = page.map_err(|refusal| match refusal {
                Refusal::Failed(error) if error.kind() == ErrorKind::Damaged => {
                    error.at(format_args!("shard {shard}")).into()
                }
                passing => Refusal::Misdirected(passing.into()),
            });
            let Some(page) = page? else { return Ok(loader) };
            read_points += page.len();
            let own_points = (points as f64 * share.min(1.0)).max(1.0);
            let done = (shard - sources.shards.start) as f32
                + (read_points as f64 / own_points).min(1.0) as f32;
            self.show(
                format!("reading shard {shard}"),
                READING_SHARE * done / sources.shards.len() as f32,
            );
            if is_remote(&source) {
                context
                    .throttle
                    .admit(page.iter().map(Point::size_bytes).sum::<usize>() as u64)
                    .await;
            }
            loader = blocking::run(move || loader.push_stored(&page, &[]).map(|()| loader)).await?;
        }
    }
}

/// Calls until a source answers. One whose log has moved on calls for a new try, with new cursors.
async fn patiently<T, F: Future<Output = Reply<Option<T>>>>(call: impl Fn() -> F) -> Reply<T> {
    let (began, mut pause) = (Instant::now(), MIN_PAUSE);
    loop {
        match call().await {
            Err(Refusal::Misdirected(_)) if began.elapsed() < PATIENCE => sleep(pause).await,
            answer => return answer?.ok_or_else(|| Refusal::misdirected("a log was trimmed")),
        }
        pause = (pause * 2).min(HEARTBEAT_INTERVAL);
    }
}

/// Cancels its build, and lets go of the folder.
async fn close(partition: &Mutex<Option<Partition>>) {
    let open = partition.lock().clone();
    if let Some(open) = open {
        let _ = blocking::spawn(move || open.close()).await;
    }
    *partition.lock() = None;
}
