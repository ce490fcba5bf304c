//! The actors that flush, merge, collect garbage, index and rebuild: one for each maintenance task.
//!
//! What is due follows from the partition alone, so an actor that is restarted forgets nothing.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dvs_cluster::{Catalog, upkeep_bytes};
use dvs_engine::{MaintenanceTask, Partition};
use dvs_shared::{Error, ErrorKind, PartitionInfo, Result, Seq, Version};
use parking_lot::Mutex;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::futures::Notified;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, timeout};
use tracing::{Instrument, Span};

use crate::blocking;
use crate::disk::{DiskMonitor, Reservation};
use crate::supervisor::{Address, Child, back_off, unanswered};

/// A task that has failed this often in a row waits until something asks for it anew.
pub(super) const MAX_ATTEMPTS: u32 = 5;

/// A write after this long gives a task that was given up one more attempt.
const PAUSE_AFTER_GIVING_UP: Duration = Duration::from_secs(60);

/// How often the flush actor looks whether the writes have paused, while they have left anything.
const IDLE_TICK: Duration = Duration::from_millis(500);

/// A pause counts once it is this long, and as long as the last flush took. So a trickle of
/// writes cannot keep a large index flushing more than half the time.
const MIN_IDLE_TIME: Duration = Duration::from_secs(2);

/// What the maintenance of all the shards of a node shares.
#[derive(Clone)]
pub(crate) struct SharedUpkeep {
    /// Merges do not take it: writers wait for them, and a build can last for hours.
    pub build_permit: Arc<Semaphore>,
    disk: Arc<DiskMonitor>,
    cluster: Option<Catalog>,
    /// The node lives for one command, which must change no file if it only reads.
    pub waits_for_a_write: bool,
}

impl SharedUpkeep {
    pub fn new(disk: Arc<DiskMonitor>, cluster: Option<Catalog>) -> Self {
        Self { build_permit: Arc::new(Semaphore::new(1)), disk, cluster, waits_for_a_write: false }
    }

    /// Whether the cluster's controller starts the rebuilds that are due.
    fn rebuilds_roll(&self) -> bool {
        self.cluster.as_ref().is_some_and(|catalog| catalog.map().version >= Version::V2)
    }

    fn is_rolling_a_rebuild(&self) -> bool {
        let map = self.cluster.as_ref().map(Catalog::map);
        map.is_some_and(|map| map.collections.values().any(|it| it.running_rebuild().is_some()))
    }
}

/// The state of one partition's maintenance, which its actors and their callers share.
pub(crate) struct Maintenance {
    partition: Partition,
    upkeep: SharedUpkeep,
    /// Until it is closed.
    reservation: Mutex<Option<Reservation>>,
    span: Span,
    tasks: [TaskState; MaintenanceTask::ALL.len()],
    idle_timer: Mutex<IdleTimer>,
    /// A [`Request::IfIdle`] is on its way.
    is_ticking: AtomicBool,
    merges_at_start: u64,
    damage: Mutex<Option<Error>>,
    changed: Notify,
    on_change: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct TaskState {
    actor: Address<Request>,
    /// A [`Request::IfDue`] is on its way or being done, so that a stream of writes sends just one.
    pending: AtomicBool,
    /// The user cancelled the task, so only the user starts it again.
    cancelled: AtomicBool,
    failures: Mutex<Option<Failures>>,
}

/// A run of failures.
#[derive(Clone)]
struct Failures {
    count: u32,
    error: Error,
    at: Instant,
}

enum Request {
    /// Do the task if a threshold calls for it.
    IfDue,
    /// Send [`Request::IfIdle`] in a while.
    Tick,
    /// Flush the leftovers if the writes have paused.
    IfIdle,
    /// Do it now, thoroughly.
    Now(oneshot::Sender<Result<()>>),
}

impl TaskState {
    fn failures(&self) -> Option<Failures> {
        self.failures.lock().clone()
    }

    fn given_up(&self) -> Option<Failures> {
        self.failures().filter(|failures| failures.count >= MAX_ATTEMPTS)
    }

    /// Asks the actor to look, unless it will anyway, or it gave up less than `pause` ago.
    fn request(&self, pause: Duration) {
        let resting = self.given_up().is_some_and(|failures| failures.at.elapsed() < pause);
        if !resting && !self.pending.swap(true, Ordering::SeqCst) {
            self.actor.tell(Request::IfDue);
        }
    }

    fn record(&self, outcome: &Result<()>) {
        let mut failures = self.failures.lock();
        let count = failures.as_ref().map_or(0, |earlier| earlier.count).saturating_add(1);
        let error = outcome.clone().err().filter(|_| !self.cancelled.load(Ordering::SeqCst));
        *failures = error.map(|error| Failures { count, error, at: Instant::now() });
    }
}

impl Maintenance {
    /// `on_change` runs whenever the partition has changed.
    pub(super) fn new(
        partition: Partition,
        upkeep: SharedUpkeep,
        span: Span,
        on_change: impl Fn() + Send + Sync + 'static,
    ) -> Arc<Self> {
        let (info, reservation) = (partition.info(), upkeep.disk.reserve());
        reservation.set(upkeep_bytes(&info));
        Arc::new(Self {
            idle_timer: IdleTimer::new(partition.log_state().last.seq, Instant::now()).into(),
            is_ticking: AtomicBool::new(false),
            merges_at_start: info.upkeep.merges,
            partition,
            upkeep,
            reservation: Some(reservation).into(),
            span,
            tasks: Default::default(),
            damage: Mutex::default(),
            changed: Notify::new(),
            on_change: Box::new(on_change),
        })
    }

    pub(super) fn actor(self: &Arc<Self>, task: MaintenanceTask) -> Child {
        Child::new(task, self.span.clone(), MaintenanceActor { maintenance: self.clone(), task })
    }

    pub(super) fn close(&self) {
        self.tasks.iter().for_each(|state| state.actor.close());
        *self.reservation.lock() = None;
        self.changed.notify_waiters();
    }

    /// The partition's figures, with the work that is to come and the last failure.
    pub fn info(&self) -> PartitionInfo {
        let mut info = self.partition.info();
        let due = MaintenanceTask::ALL.into_iter().any(|task| self.is_due(task));
        // After a cancel no rebuild is to come, so being due is not enough.
        let queued = self.awaits_rolling_rebuild() && self.upkeep.is_rolling_a_rebuild();
        info.busy = info.progress.is_some() || due || queued || self.awaits_idle_time();
        info.error = MaintenanceTask::ALL.into_iter().find_map(|task| {
            let Failures { count, error, .. } = self.state(task).failures()?;
            Some(format!("the {task} failed (attempt {count}): {error}"))
        });
        info
    }

    /// The damage that a task has run into since the last call.
    pub fn take_damage(&self) -> Option<Error> {
        self.damage.lock().take()
    }

    /// Whether a rebuild is due that is left to the cluster's controller.
    pub fn awaits_rolling_rebuild(&self) -> bool {
        self.partition.is_due(MaintenanceTask::Rebuild) && self.upkeep.rebuilds_roll()
    }

    /// Does a task now, whatever its threshold.
    pub async fn run(&self, task: MaintenanceTask) -> Result<()> {
        let (state, (reply, outcome)) = (self.state(task), oneshot::channel());
        state.cancelled.store(false, Ordering::SeqCst);
        state.actor.send(Request::Now(reply)).await?;
        outcome.await.map_err(|_| unanswered())?
    }

    /// Merges the committed writes, and then collects all garbage.
    pub async fn compact(&self) -> Result<()> {
        self.run(MaintenanceTask::Consolidate).await?;
        self.run(MaintenanceTask::Gc).await
    }

    /// Makes a running rebuild fail soon. None starts by itself until one is asked for.
    pub fn cancel_rebuild(&self) {
        self.state(MaintenanceTask::Rebuild).cancelled.store(true, Ordering::SeqCst);
        self.partition.cancel_rebuild();
    }

    /// Waits until no task is running or due. Fails with the error of any that was given up.
    ///
    /// After writes that took a flush, it also flushes what they left over. Smaller ones leave
    /// that to a later write, so that a series of short commands does not flush each time.
    pub async fn settle(&self) -> Result<()> {
        self.finish_what_is_due().await?;
        if self.awaits_idle_time() && self.partition.info().upkeep.merges > self.merges_at_start {
            self.run(MaintenanceTask::Flush).await?;
        }
        self.finish_what_is_due().await
    }

    async fn finish_what_is_due(&self) -> Result<()> {
        loop {
            let (changed, mut busy) = (self.changed(), false);
            for task in MaintenanceTask::ALL {
                let (state, due) = (self.state(task), self.is_due(task));
                let pending = state.pending.load(Ordering::SeqCst);
                if state.actor.is_closed() {
                    return Err(unanswered());
                }
                if let Some(failures) = state.given_up().filter(|_| due && !pending) {
                    return Err(failures.error.at(format_args!("the {task} failed")));
                }
                busy |= due || pending;
            }
            if !busy {
                return Ok(());
            }
            self.start_what_is_due();
            let _ = timeout(Duration::from_secs(1), changed).await;
        }
    }

    /// Is ready after the next change to the partition.
    pub(super) fn changed(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// Wakes whatever may have been waiting for a change to the partition.
    pub(super) fn note_change(&self) {
        self.start_what_is_due();
        self.watch_for_idle_time();
        (self.on_change)();
        self.changed.notify_waiters();
    }

    pub(super) fn start_what_is_due(&self) {
        let due = MaintenanceTask::ALL.into_iter().filter(|&task| self.is_due(task));
        due.for_each(|task| self.state(task).request(PAUSE_AFTER_GIVING_UP));
    }

    pub(super) fn flush_given_up_since(&self, since: Instant) -> Option<Error> {
        let failures = self.state(MaintenanceTask::Flush).given_up()?;
        (failures.at > since).then_some(failures.error)
    }

    pub(super) fn retry_flush_after(&self, pause: Duration) {
        self.state(MaintenanceTask::Flush).request(pause);
    }

    fn state(&self, task: MaintenanceTask) -> &TaskState {
        &self.tasks[task as usize]
    }

    fn is_due(&self, task: MaintenanceTask) -> bool {
        let is_needed = self.partition.was_written() || self.partition.has_queued_writes();
        (is_needed || !self.upkeep.waits_for_a_write)
            && !self.state(task).cancelled.load(Ordering::SeqCst)
            && self.partition.is_due(task)
            && !(task == MaintenanceTask::Rebuild && self.upkeep.rebuilds_roll())
    }

    fn check_wanted(&self, task: MaintenanceTask) -> Result<()> {
        let state = self.state(task);
        if state.cancelled.load(Ordering::SeqCst) || state.actor.is_closed() {
            return Err(Error::unavailable(format_args!("the {task} was cancelled")));
        }
        Ok(())
    }

    /// Waits until no other build runs on the node, and checks that the disk has room for this one.
    async fn admit_rebuild(&self) -> Result<OwnedSemaphorePermit> {
        let mut turn = pin!(self.upkeep.build_permit.clone().acquire_owned());
        let permit = loop {
            let permit = timeout(IDLE_TICK, &mut turn).await;
            self.check_wanted(MaintenanceTask::Rebuild)?;
            if let Ok(permit) = permit {
                break permit.map_err(Error::unavailable)?;
            }
        };
        let (partition, info) = (&self.partition, self.partition.info());
        // A build holds the payloads twice: spooled, and sorted into slot order.
        let bytes = partition.build_disk_bytes().saturating_add(2 * info.bytes.payloads);
        self.upkeep.disk.check_room_to_build(bytes)?;
        Ok(permit)
    }

    fn update_reservation(&self) {
        if let Some(reservation) = &*self.reservation.lock() {
            reservation.set(upkeep_bytes(&self.partition.info()));
        }
    }

    /// Whether the buffer is to be flushed once the writes pause.
    fn awaits_idle_time(&self) -> bool {
        let committed = self.partition.log_state().committed.seq;
        self.partition.has_leftovers() && self.idle_timer.lock().is_armed(committed)
    }

    /// An idle shard has no timer running.
    fn watch_for_idle_time(&self) {
        if self.awaits_idle_time() && !self.is_ticking.swap(true, Ordering::SeqCst) {
            self.state(MaintenanceTask::Flush).actor.tell(Request::Tick);
        }
    }

    fn should_flush_leftovers(&self) -> bool {
        let (committed, mut timer) =
            (self.partition.log_state().committed.seq, self.idle_timer.lock());
        // A flush that is failing has its own, bounded, retries.
        let failing = self.state(MaintenanceTask::Flush).failures().is_some();
        let expired = timer.has_expired(committed, Instant::now());
        timer.armed &= !(expired && failing);
        expired && !failing && self.partition.has_leftovers()
    }
}

#[derive(Clone)]
struct MaintenanceActor {
    maintenance: Arc<Maintenance>,
    task: MaintenanceTask,
}

impl Actor for MaintenanceActor {
    type Msg = Request;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<Request>, (): ()) -> Result<(), ActorProcessingErr> {
        let state = self.maintenance.state(self.task);
        state.actor.bind(myself);
        // A request may have been lost with the actor before this one.
        state.pending.store(false, Ordering::SeqCst);
        if self.task == MaintenanceTask::Flush {
            self.maintenance.is_ticking.store(false, Ordering::SeqCst);
        }
        self.maintenance.note_change();
        Ok(())
    }

    async fn handle(
        &self,
        myself: ActorRef<Request>,
        request: Request,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let (maintenance, task) = (&self.maintenance, self.task);
        match request {
            Request::Tick => {
                myself.send_after(IDLE_TICK, || Request::IfIdle);
                return Ok(());
            }
            Request::IfIdle => {
                maintenance.is_ticking.store(false, Ordering::SeqCst);
                if !maintenance.should_flush_leftovers() {
                    maintenance.watch_for_idle_time();
                    return Ok(());
                }
            }
            Request::IfDue | Request::Now(_) => {}
        }
        maintenance.update_reservation();
        let (state, started) = (maintenance.state(task), Instant::now());
        let ended = self.perform(matches!(request, Request::IfDue)).await;
        let outcome = ended.clone().flatten();
        state.record(&outcome);
        if let Err(error) = &outcome
            && error.kind() == ErrorKind::Damaged
        {
            *maintenance.damage.lock() = Some(error.clone());
        }
        maintenance.update_reservation();
        if task == MaintenanceTask::Flush {
            maintenance.idle_timer.lock().last_flush_time = started.elapsed();
        }

        let failures = state.failures().filter(|_| !state.actor.is_closed());
        if let Some(Failures { count, error, .. }) = &failures {
            tracing::warn!(parent: &maintenance.span, %error, attempt = count, "the {task} failed");
        }
        match (request, failures.filter(|failures| failures.count < MAX_ATTEMPTS)) {
            (Request::Now(reply), _) => drop(reply.send(outcome)),
            (Request::IfIdle | Request::Tick, _) => maintenance.idle_timer.lock().armed = false,
            (Request::IfDue, Some(failures)) => {
                myself.send_after(back_off(failures.count), || Request::IfDue);
            }
            (Request::IfDue, None) => state.pending.store(false, Ordering::SeqCst),
        }
        // After a panic, the shard actor starts a fresh actor.
        drop(ended?);
        maintenance.note_change();
        Ok(())
    }
}

impl MaintenanceActor {
    /// The outer error is a panic.
    async fn perform(&self, only_if_due: bool) -> Result<Result<()>> {
        let (maintenance, task) = (&self.maintenance, self.task);
        if let Err(error) = maintenance.check_wanted(task) {
            return Ok(Err(error));
        }
        let permit = match task {
            MaintenanceTask::Rebuild if only_if_due && !maintenance.is_due(task) => {
                return Ok(Ok(()));
            }
            MaintenanceTask::Rebuild => match maintenance.admit_rebuild().await {
                Ok(permit) => Some(permit),
                Err(error) => return Ok(Err(error)),
            },
            _ => None,
        };
        let partition = maintenance.partition.clone();
        let work = move || {
            // The work goes on if the actor is stopped, and needs the permit for as long.
            let _permit = permit;
            match task {
                _ if only_if_due => partition.do_if_due(task),
                MaintenanceTask::Flush => partition.flush(),
                MaintenanceTask::Consolidate => partition.merge(),
                MaintenanceTask::Join | MaintenanceTask::Index => partition.do_if_due(task),
                MaintenanceTask::Gc => partition.collect_garbage(),
                MaintenanceTask::Rebuild => partition.rebuild(),
            }
        };
        let span = tracing::info_span!(parent: &maintenance.span, "upkeep", %task);
        blocking::spawn(work).instrument(span).await.map_err(blocking::interrupted)
    }
}

/// Notices a pause in the writes, in which to flush what they left below the thresholds.
struct IdleTimer {
    /// The commit point, and since when it has stood there.
    committed: Seq,
    since: Instant,
    /// A write came since the opening or the last pause, so there may be something to flush.
    armed: bool,
    last_flush_time: Duration,
}

impl IdleTimer {
    fn new(committed: Seq, now: Instant) -> Self {
        Self { committed, since: now, armed: false, last_flush_time: Duration::ZERO }
    }

    /// Whether a pause is still to come after the writes up to `committed`.
    fn is_armed(&self, committed: Seq) -> bool {
        self.armed || committed != self.committed
    }

    fn has_expired(&mut self, committed: Seq, now: Instant) -> bool {
        if committed != self.committed {
            (self.committed, self.since, self.armed) = (committed, now, true);
        }
        self.armed && now - self.since >= MIN_IDLE_TIME.max(self.last_flush_time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_idle_timer_expires_once_after_writes_and_later_after_a_long_flush() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut timer = IdleTimer::new(Seq(5), start);
        assert!(!timer.has_expired(Seq(5), at(60)) && !timer.is_armed(Seq(5)));
        let expired = [60, 61, 62].map(|now| timer.has_expired(Seq(6), at(now)));
        assert_eq!(expired, [false, false, true]);
        (timer.last_flush_time, timer.armed) = (Duration::from_secs(10), false);
        assert!(!timer.has_expired(Seq(6), at(90)) && timer.is_armed(Seq(7)));
        let expired = [90, 99, 100].map(|now| timer.has_expired(Seq(7), at(now)));
        assert_eq!(expired, [false, false, true]);
    }
}
