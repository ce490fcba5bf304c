//! Writes to a new shard, as its primary, what the logs of the old shards say of its ids.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_cluster::{Target, TargetStage, Task};
use dvs_shared::Position;
use dvs_shared::service::Reply;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::sources::Sources;
use crate::replication::{HEARTBEAT_INTERVAL, Primary};

const SOURCES_AT_ONCE: usize = 4;

/// The pause after a round that has reached the end of every log.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A shard counts as caught up while it has all that was committed this long ago.
const MAX_LAG: Duration = Duration::from_secs(2);

/// How often the map takes the cursors, which lets the sources trim their logs.
const RECORD_INTERVAL: Duration = Duration::from_secs(30);

/// The replay of one term. It ends when this is dropped.
pub(super) struct Replay {
    pub primary: Arc<Primary>,
    reached: Arc<Mutex<Reached>>,
    /// The cursors in the map, and since when they have been there.
    recorded: (Vec<Position>, Instant),
    _task: Task,
}

struct Reached {
    cursors: Vec<Position>,
    /// It has all that the sources had committed by then.
    complete_at: Option<Instant>,
    /// No replica of some source has the log that it needs.
    is_lost: bool,
}

impl Reached {
    fn stage(&self) -> TargetStage {
        match self.complete_at {
            _ if self.is_lost => TargetStage::Lost,
            Some(at) if at.elapsed() < MAX_LAG => TargetStage::CaughtUp,
            _ => TargetStage::CatchingUp,
        }
    }
}

impl Replay {
    pub fn start(sources: Sources, primary: Arc<Primary>, target: &Target) -> Self {
        let cursors = target.cursors.clone();
        let recorded = (cursors.clone(), Instant::now());
        let reached = Arc::new(Mutex::new(Reached { cursors, complete_at: None, is_lost: false }));
        let _task = Task::spawn(run(sources, primary.clone(), reached.clone()));
        Self { primary, reached, recorded, _task }
    }

    pub fn adopt(&mut self, target: &Target) {
        if self.recorded.0 != target.cursors {
            self.recorded = (target.cursors.clone(), Instant::now());
        }
    }

    pub fn propose(&self, target: &mut Target, is_sealed: bool) {
        let reached = self.reached.lock();
        let stage = reached.stage();
        if is_sealed || stage != target.stage || self.recorded.1.elapsed() >= RECORD_INTERVAL {
            (target.stage, target.cursors) = (stage, reached.cursors.clone());
        }
    }
}

async fn run(sources: Sources, primary: Arc<Primary>, reached: Arc<Mutex<Reached>>) {
    let mut maps = sources.context.catalog.subscribe();
    while primary.ready().await && !reached.lock().is_lost {
        let (began, before) = (Instant::now(), reached.lock().cursors.clone());
        let pages = stream::iter(sources.shards.clone())
            .map(|shard| replay_page(&sources, shard, &primary, &reached))
            .buffer_unordered(SOURCES_AT_ONCE);
        let ends: Reply<Vec<bool>> = pages.collect::<Vec<_>>().await.into_iter().collect();
        let is_complete = ends.as_ref().is_ok_and(|ends| ends.iter().all(|is_last| *is_last));
        let has_news = {
            let mut reached = reached.lock();
            let stage = reached.stage();
            reached.complete_at = reached.complete_at.max(is_complete.then_some(began));
            reached.stage() != stage || (reached.cursors != before && sources.are_sealed())
        };
        if has_news {
            sources.context.notify();
        }
        let pause = match ends {
            Ok(_) if is_complete => POLL_INTERVAL,
            Ok(_) => continue,
            Err(refusal) => {
                tracing::debug!(?refusal, "a new shard cannot catch up for now");
                HEARTBEAT_INTERVAL
            }
        };
        let _ = timeout(pause, maps.changed()).await;
    }
}

/// Says whether that was the last page of the shard's log.
async fn replay_page(
    sources: &Sources,
    shard: usize,
    primary: &Arc<Primary>,
    reached: &Mutex<Reached>,
) -> Reply<bool> {
    let at = shard - sources.shards.start;
    let cursor = reached.lock().cursors[at];
    let Some(page) = sources.changes(shard, Some(cursor)).await? else {
        tracing::warn!(shard, "no replica has the log that a new shard needs, so it is built anew");
        reached.lock().is_lost = true;
        return Ok(false);
    };
    if !page.changes.is_empty() {
        primary.replay(page.changes).await?;
    }
    reached.lock().cursors[at] = page.through;
    Ok(page.is_last)
}
