//! The merge, GC and rebuild actors: one of a kind for each task.
//!
//! What is due follows from the partition alone, so an actor that is restarted forgets nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dvs_engine::{MaintenanceTask, Partition};
use dvs_shared::{Error, Result};
use parking_lot::Mutex;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::Instrument;

use super::mailbox::{Mailbox, closed};
use super::retries::{Failures, back_off};
use super::{Core, blocking, lull};

/// A write after this long gives a task that was given up one more attempt.
const PAUSE_AFTER_GIVING_UP: Duration = Duration::from_secs(60);

pub(super) enum Order {
    /// Do the task if a threshold calls for it.
    Check,
    /// Merge the leftovers if the writes have paused.
    Tick,
    /// Do it now, thoroughly.
    Run(oneshot::Sender<Result<()>>),
}

/// What is known of one task outside its actor.
#[derive(Default)]
pub(super) struct Desk {
    pub mailbox: Mailbox<Order>,
    /// An [`Order::Check`] is on its way or being done, so that a stream of writes sends just one.
    checking: AtomicBool,
    /// The user cancelled the task, so only the user starts it again.
    pub cancelled: AtomicBool,
    failures: Mutex<Option<Failures>>,
}

impl Desk {
    pub fn failures(&self) -> Option<Failures> {
        self.failures.lock().clone()
    }

    pub fn is_checking(&self) -> bool {
        self.checking.load(Ordering::SeqCst)
    }

    /// Asks for a check, unless one is coming, or the task was given up less than `pause` ago.
    pub fn prompt(&self, pause: Duration) {
        let resting = |failures: Failures| failures.gave_up() && failures.at.elapsed() < pause;
        if !self.failures().is_some_and(resting) && !self.checking.swap(true, Ordering::SeqCst) {
            self.mailbox.tell(Order::Check);
        }
    }

    pub async fn run(&self) -> Result<()> {
        let (reply, outcome) = oneshot::channel();
        self.cancelled.store(false, Ordering::SeqCst);
        self.mailbox.send(Order::Run(reply)).await?;
        outcome.await.map_err(|_| closed())?
    }

    fn note(&self, outcome: &Result<()>) {
        let mut failures = self.failures.lock();
        let error = outcome.clone().err().filter(|_| !self.cancelled.load(Ordering::SeqCst));
        *failures = error.map(|error| Failures::after(failures.as_ref(), error, Instant::now()));
    }
}

impl Core {
    pub(super) fn desk(&self, task: MaintenanceTask) -> &Desk {
        &self.desks[task as usize]
    }

    pub(super) fn is_due(&self, task: MaintenanceTask) -> bool {
        !self.desk(task).cancelled.load(Ordering::SeqCst) && self.partition.is_due(task)
    }

    /// Whether the buffer is to be merged once the writes pause.
    pub(super) fn awaits_lull(&self) -> bool {
        let committed = self.partition.log_state().committed.seq;
        self.partition.has_leftovers() && self.lull.lock().is_ahead(committed)
    }

    fn lull_has_come(&self) -> bool {
        let committed = self.partition.log_state().committed.seq;
        let mut lull = self.lull.lock();
        // A merge that is failing has its own, bounded, retries.
        let failing = self.desk(MaintenanceTask::Merge).failures().is_some();
        let has_come = lull.has_come(committed, Instant::now());
        if has_come && failing {
            lull.spend();
        }
        has_come && !failing && self.partition.has_leftovers()
    }

    /// Prompts the actors whose thresholds are reached.
    pub(super) fn prompt_upkeep(&self) {
        let due = MaintenanceTask::ALL.into_iter().filter(|&task| self.is_due(task));
        due.for_each(|task| self.desk(task).prompt(PAUSE_AFTER_GIVING_UP));
    }
}

pub(super) struct UpkeepActor {
    pub core: Arc<Core>,
    pub task: MaintenanceTask,
}

impl Actor for UpkeepActor {
    type Msg = Order;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<Order>, (): ()) -> Result<(), ActorProcessingErr> {
        let desk = self.core.desk(self.task);
        if self.task == MaintenanceTask::Merge {
            myself.send_interval(lull::TICK, || Order::Tick);
        }
        desk.mailbox.open(myself);
        // A check may have been lost with the actor before this one.
        desk.checking.store(false, Ordering::SeqCst);
        self.core.prompt_upkeep();
        self.core.changed.notify_waiters();
        Ok(())
    }

    async fn handle(
        &self,
        myself: ActorRef<Order>,
        order: Order,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let (core, task, desk) = (&self.core, self.task, self.core.desk(self.task));
        if matches!(order, Order::Tick) && !core.lull_has_come() {
            return Ok(());
        }
        let (partition, ordered) = (core.partition.clone(), !matches!(order, Order::Check));
        let cancelled = desk.cancelled.load(Ordering::SeqCst);
        let work = move || match cancelled {
            true => Err(Error::unavailable(format_args!("the {task} was cancelled"))),
            false => perform(&partition, task, ordered),
        };
        let span = tracing::info_span!(parent: &core.span, "upkeep", %task);
        let started = Instant::now();
        let ended = blocking::spawn(work).instrument(span).await.map_err(blocking::interrupted);
        let outcome = ended.clone().flatten();
        desk.note(&outcome);
        if task == MaintenanceTask::Merge {
            core.lull.lock().note_merge(started, Instant::now());
        }

        let failures = desk.failures().filter(|_| !core.is_closed());
        if let Some(Failures { count, error, .. }) = &failures {
            tracing::warn!(parent: &core.span, %error, attempt = count, "the {task} failed");
        }
        match (order, failures.filter(|failures| !failures.gave_up())) {
            (Order::Run(reply), _) => drop(reply.send(outcome)),
            (Order::Tick, _) => core.lull.lock().spend(),
            (Order::Check, Some(failures)) => {
                myself.send_after(back_off(failures.count), || Order::Check);
            }
            (Order::Check, None) => desk.checking.store(false, Ordering::SeqCst),
        }
        // After a panic, the supervisor starts a fresh actor.
        drop(ended?);
        core.announce_change();
        Ok(())
    }
}

fn perform(partition: &Partition, task: MaintenanceTask, ordered: bool) -> Result<()> {
    match task {
        _ if !ordered => partition.do_if_due(task),
        MaintenanceTask::Merge => partition.merge(),
        MaintenanceTask::Gc => partition.collect_garbage(),
        MaintenanceTask::Rebuild => partition.rebuild(),
    }
}
