//! The actors around one open partition.
//!
//! ```text
//! shard actor     logs groups of writes, and supervises:
//! |- search       hands admitted searches to the node's search threads
//! |- flush        |
//! |- join         |
//! |- consolidate  |
//! |- GC           | each waits for its threshold, then computes on the low-priority pool
//! |- index        |
//! `- rebuild      |
//! ```

mod maintenance;
mod search;
#[cfg(test)]
mod tests;

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use dvs_engine::{Logged, MaintenanceTask, Partition, Settings, Step};
use dvs_shared::{Entry, Epoch, Error, Position, RequestId, Result, Seq};
use ractor::{Actor, ActorProcessingErr, ActorRef, SupervisionEvent};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use tracing::{Instrument, Span};

use self::maintenance::Maintenance;
pub(crate) use self::maintenance::SharedUpkeep;
use self::search::Searches;
use crate::blocking;
use crate::supervisor::{Address, Child, Children, Supervisor, unanswered};

/// How long a write waits for a flush to make room.
const MAX_WAIT_FOR_ROOM: Duration = Duration::from_secs(20);

/// How often a waiting write looks at the flush, and retries one that was given up.
const WAITING_TICK: Duration = Duration::from_secs(1);

/// The supervisor of a node's actors, with what the maintenance of all its shards shares.
pub(crate) struct ShardSupervisor {
    supervisor: Supervisor,
    upkeep: SharedUpkeep,
}

impl ShardSupervisor {
    pub async fn start(upkeep: SharedUpkeep) -> Result<Self> {
        Ok(Self { supervisor: Supervisor::start().await?, upkeep })
    }
}

impl Deref for ShardSupervisor {
    type Target = Supervisor;

    fn deref(&self) -> &Supervisor {
        &self.supervisor
    }
}

/// One open partition, and the ways to its actors. They run until [`Shard::close`].
pub(crate) struct Shard {
    /// Calls that do not block are made on it directly.
    pub partition: Partition,
    pub searches: Arc<Searches>,
    pub maintenance: Arc<Maintenance>,
    /// Since it was opened, its log has been compared with those of the other in-sync replicas.
    pub log_is_complete: AtomicBool,
    /// An in-sync replica was found to have a longer log. It counts until the log is complete.
    pub log_was_short: AtomicBool,
    actor: Arc<Address<ShardMessage>>,
    span: Span,
}

impl Shard {
    /// Opens the partition in `path`. The end of its log may be uncommitted. `kept_log` is as for
    /// [`Shard::keep_log`], and holds before any upkeep can start.
    pub async fn open(
        supervisor: &ShardSupervisor,
        engine: &Settings,
        path: &Path,
        kept_log: Option<Seq>,
    ) -> Result<Arc<Self>> {
        let (folder, settings) = (path.to_owned(), engine.clone());
        let partition = blocking::run(move || Partition::open(folder, settings)).await?;
        partition.keep_log(kept_log);
        let span = tracing::info_span!(parent: None, "shard", folder = ?path);
        let actor = Arc::<Address<_>>::default();
        let (writer, queue) = (actor.clone(), partition.clone());
        let resume_writes = move || {
            if queue.has_queued_writes() {
                writer.tell(ShardMessage::LogWrites);
            }
        };
        let upkeep = supervisor.upkeep.clone();
        let shard = Arc::new(Self {
            searches: Searches::new(partition.clone()),
            maintenance: Maintenance::new(partition.clone(), upkeep, span.clone(), resume_writes),
            partition,
            log_is_complete: AtomicBool::new(false),
            log_was_short: AtomicBool::new(false),
            actor,
            span,
        });
        supervisor.add(Child::new("shard", shard.span.clone(), ShardActor(shard.clone())));
        Ok(shard)
    }

    /// Cancels its upkeep, stops its actors and unlocks its folder.
    pub async fn close(&self) {
        self.partition.interrupt();
        self.searches.close();
        self.maintenance.close();
        self.actor.close();
        let partition = self.partition.clone();
        let _ = blocking::spawn(move || partition.close()).await;
    }

    /// Runs a blocking call of the engine.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Partition) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let partition = self.partition.clone();
        blocking::run(move || work(&partition)).await
    }

    /// As [`Shard::call`], for work that can reach a threshold or make room in the buffer.
    pub async fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Partition) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let maintenance = self.maintenance.clone();
        self.call(move |partition| {
            let outcome = work(partition);
            maintenance.note_change();
            outcome
        })
        .await
    }

    /// As the primary, makes a step of a write durable and visible to searches. A request that is
    /// in the log already gives the position that it has there.
    pub async fn append(
        &self,
        epoch: Epoch,
        request: Option<RequestId>,
        step: impl Into<Step>,
    ) -> Result<Logged> {
        let ((reply, mut outcome), mut since) = (oneshot::channel(), Instant::now());
        let (step, done) = (step.into(), move |logged| drop(reply.send(logged)));
        let has_begun = matches!(step, Step::Next(_));
        let _ticket = self.partition.queue_write(epoch, request, step, done)?;
        self.actor.send(ShardMessage::LogWrites).await?;
        loop {
            match timeout(WAITING_TICK, &mut outcome).await {
                Ok(outcome) => return outcome.map_err(|_| unanswered())?,
                Err(_) => self.keep_waiting(since)?,
            }
            // A write that is applied in part keeps its place for as long as flushes work.
            if has_begun {
                since = Instant::now();
            }
        }
    }

    /// As a backup, takes the entries that follow `previous` in the primary's log, in place of any
    /// uncommitted ones that differ. Gives the position up to which the logs are known to be equal.
    pub async fn replicate(
        &self,
        epoch: Epoch,
        previous: Position,
        entries: Vec<Entry>,
        committed: Seq,
    ) -> Result<Position> {
        let (partition, since) = (&self.partition, Instant::now());
        let adds = entries.last().is_some_and(|last| last.position > partition.log_state().last);
        if adds && partition.is_full() {
            self.change(move |it| it.replicate(epoch, previous, Vec::new(), committed)).await?;
            // It waits only while a flush could make room. Uncommitted entries cannot be flushed,
            // and the primary may need this replica to take more before it commits them.
            while let changed = self.maintenance.changed()
                && partition.is_full()
                && partition.is_due(MaintenanceTask::Flush)
            {
                self.keep_waiting(since)?;
                let _ = timeout(WAITING_TICK, changed).await;
            }
        }
        self.change(move |it| it.replicate(epoch, previous, entries, committed)).await
    }

    /// Declares that the entries up to `seq` will never be taken back. Reads by id and merges see
    /// them from now on.
    pub async fn commit(&self, seq: Seq) -> Result<()> {
        if seq <= self.partition.log_state().committed.seq {
            return Ok(());
        }
        self.change(move |partition| partition.commit(seq)).await
    }

    /// Keeps merged entries after `after`, for replicas that lag.
    pub fn retain_log(&self, after: Option<Seq>) {
        self.partition.retain_log(after);
        self.maintenance.start_what_is_due();
    }

    /// Keeps all entries after `after`, for a resharding.
    pub fn keep_log(&self, after: Option<Seq>) {
        self.partition.keep_log(after);
        self.maintenance.start_what_is_due();
    }

    /// Fails a write that has waited for room since `since`, if none is in sight.
    fn keep_waiting(&self, since: Instant) -> Result<()> {
        if self.actor.is_closed() {
            return Err(unanswered());
        }
        if !self.partition.is_full() {
            return Ok(());
        }
        if let Some(error) = self.maintenance.flush_given_up_since(since) {
            return Err(error.at("the buffer is full, and merging it fails"));
        }
        if since.elapsed() >= MAX_WAIT_FOR_ROOM {
            return Err(Error::overloaded(
                "the buffer is full, and is being merged: retry shortly",
            ));
        }
        self.maintenance.retry_flush_after(WAITING_TICK);
        Ok(())
    }
}

enum ShardMessage {
    /// Log the next group of queued writes, if the buffer has room.
    LogWrites,
    Start(Child),
}

impl From<Child> for ShardMessage {
    fn from(child: Child) -> Self {
        Self::Start(child)
    }
}

#[derive(Clone)]
struct ShardActor(Arc<Shard>);

impl ShardActor {
    async fn log_writes(&self) -> Result<()> {
        let Shard { partition, maintenance, span, .. } = &*self.0;
        // Waiting for room here would hold up the restart of the very flush that makes it.
        if partition.is_full() || !partition.has_queued_writes() {
            return Ok(());
        }
        let (partition, span) = (partition.clone(), tracing::debug_span!(parent: span, "log"));
        let logged = blocking::spawn(move || partition.log_queued_writes()).instrument(span).await;
        maintenance.note_change();
        logged.map_err(blocking::interrupted)
    }
}

impl Actor for ShardActor {
    type Msg = ShardMessage;
    type State = Children;
    type Arguments = ();

    async fn pre_start(
        &self,
        myself: ActorRef<ShardMessage>,
        (): (),
    ) -> Result<Children, ActorProcessingErr> {
        let (Shard { searches, maintenance, actor, span, .. }, mut children) =
            (&*self.0, Children::default());
        children.start(&myself, searches.actor(span.clone())).await;
        for task in MaintenanceTask::ALL {
            children.start(&myself, maintenance.actor(task)).await;
        }
        actor.bind(myself);
        // Writes may have been queued for the actor before this one.
        maintenance.note_change();
        Ok(children)
    }

    async fn handle(
        &self,
        myself: ActorRef<ShardMessage>,
        message: ShardMessage,
        children: &mut Children,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            ShardMessage::LogWrites => self.log_writes().await?,
            ShardMessage::Start(child) => children.start(&myself, child).await,
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<ShardMessage>,
        event: SupervisionEvent,
        children: &mut Children,
    ) -> Result<(), ActorProcessingErr> {
        children.supervise(&myself, event);
        Ok(())
    }
}
