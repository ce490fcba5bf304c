//! Deletes by filter and payload edits, which may be too large to log at once.
//!
//! Each step is committed before the next is queued, so merges can make room and other writes pass
//! between them. Only the last entry carries the request id, and the cursor is not logged: under a
//! new primary, a retry starts again from the lowest id. That is safe, as every edit is idempotent.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use dvs_engine::{Remainder, Step};
use dvs_shared::service::{Refusal, Reply};
use dvs_shared::{Error, ErrorKind, RequestId};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use super::primary::Primary;

/// The most deletes by filter and edits that a primary has under way.
const MAX_RUNNING: usize = 1024;

/// How many of them go beyond their first step at once. Each holds a few MiB of ids.
const MAX_CONTINUING: usize = 8;

/// How long a step leaves the last of the buffer to other writes, and how often it looks again.
const MAX_YIELD: Duration = Duration::from_secs(1);
const YIELD_TICK: Duration = Duration::from_millis(10);

/// The pause before a step that was refused is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

type Outcome = watch::Receiver<Option<Reply<()>>>;

/// The deletes by filter and the edits of one term.
pub(super) struct SteppedWrites {
    /// A write has ended once its sender is gone.
    running: Mutex<HashMap<RequestId, Outcome>>,
    continuing: Semaphore,
}

impl Default for SteppedWrites {
    fn default() -> Self {
        Self { running: Mutex::default(), continuing: Semaphore::new(MAX_CONTINUING) }
    }
}

impl Primary {
    /// The write goes on if its caller goes away. A retry waits for the same outcome.
    pub(super) async fn write_in_steps(
        self: Arc<Self>,
        request: RequestId,
        first: Step,
    ) -> Reply<()> {
        let mut outcome = self.start_or_join(request, first)?;
        let ended = outcome.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        ended.unwrap_or_else(|| Err(Error::unavailable("the write was interrupted").into()))
    }

    fn start_or_join(self: Arc<Self>, request: RequestId, first: Step) -> Reply<Outcome> {
        let mut running = self.stepped.running.lock();
        running.retain(|_, outcome| outcome.has_changed().is_ok());
        if let Some(outcome) = running.get(&request) {
            return Ok(outcome.clone());
        }
        if running.len() >= MAX_RUNNING {
            let cause = format_args!(
                "the shard is overloaded: {MAX_RUNNING} edits and deletes by filter are under way"
            );
            return Err(Error::overloaded(cause).into());
        }
        let ((reply, outcome), primary) = (watch::channel(None), self.clone());
        running.insert(request, outcome.clone());
        let write = async move {
            reply.send_replace(Some(primary.run_steps(request, first).await));
        };
        tokio::spawn(write.in_current_span());
        Ok(outcome)
    }

    async fn run_steps(self: &Arc<Self>, request: RequestId, first: Step) -> Reply<()> {
        let Some(mut rest) = self.take_step(request, first).await? else { return Ok(()) };
        let _turn = self.stepped.continuing.acquire().await.map_err(Error::unavailable)?;
        loop {
            self.yield_to_other_writes().await;
            let refusal = match self.take_step(request, Step::Next(rest.clone())).await {
                Ok(None) => return Ok(()),
                Ok(Some(next)) => {
                    rest = next;
                    continue;
                }
                Err(refusal) => refusal,
            };
            let passes = match &refusal {
                // The caller sends the write again, to the shards that serve by then.
                _ if refusal.is_not_applied() => false,
                Refusal::Misdirected(_) => !self.tracker.borrow().deposed,
                Refusal::Failed(error) => error.kind() == ErrorKind::Overloaded,
            };
            if !passes {
                return Err(stopped(&rest, refusal));
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn take_step(
        self: &Arc<Self>,
        request: RequestId,
        mut step: Step,
    ) -> Reply<Option<Remainder>> {
        self.admit(&step)?;
        if step.filter_to_scan().is_some() {
            step = self.shard.call(|it| step.prepare(&it.latest_view()).map(|()| step)).await?;
        }
        if self.tracker.borrow().deposed {
            return Err(Refusal::misdirected("the shard has another primary now"));
        }
        self.append_and_commit(Some(request), step).await
    }

    /// Steps come faster than merges, and in a full buffer every other write would wait too.
    async fn yield_to_other_writes(&self) {
        let end = Instant::now() + MAX_YIELD;
        while self.shard.partition.is_nearly_full() && Instant::now() < end {
            sleep(YIELD_TICK).await;
        }
    }
}

/// Says how far a write came, in the node's log too, since its caller may be gone.
fn stopped(rest: &Remainder, mut refusal: Refusal) -> Refusal {
    let (Refusal::Misdirected(error) | Refusal::Failed(error)) = &mut refusal;
    *error = rest.stopped_by(error.clone());
    tracing::warn!(%error, "a write is applied only in part");
    refusal
}
