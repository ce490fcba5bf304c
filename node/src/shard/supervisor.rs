//! The shard actor: it logs the writes, and restarts any of its children that fails.

use std::sync::Arc;
use std::time::Duration;

use dvs_engine::MaintenanceTask;
use dvs_shared::Result;
use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, SupervisionEvent};
use tokio::time::Instant;
use tracing::Instrument;

use super::retries::back_off;
use super::search::SearchActor;
use super::upkeep::UpkeepActor;
use super::writes::log_group;
use super::{Core, blocking};

/// A child that has lived this long starts its back-off anew.
const STEADY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub(super) enum Child {
    Search,
    Upkeep(MaintenanceTask),
}

const CHILDREN: [Child; 4] = [
    Child::Search,
    Child::Upkeep(MaintenanceTask::Merge),
    Child::Upkeep(MaintenanceTask::Gc),
    Child::Upkeep(MaintenanceTask::Rebuild),
];

pub(super) enum Task {
    /// Log the next group of waiting writes, if the buffer has room.
    LogWrites,
    Start(Child),
}

pub(super) struct ShardActor {
    pub core: Arc<Core>,
}

/// One child's latest run of failures.
#[derive(Clone, Copy, Default)]
pub(super) struct Restarts {
    count: u32,
    last: Option<Instant>,
}

impl ShardActor {
    async fn start(&self, child: Child, parent: ActorCell) -> Result<(), ActorProcessingErr> {
        let core = self.core.clone();
        match child {
            Child::Search => {
                drop(Actor::spawn_linked(None, SearchActor { core }, (), parent).await?)
            }
            Child::Upkeep(task) => {
                drop(Actor::spawn_linked(None, UpkeepActor { core, task }, (), parent).await?);
            }
        }
        Ok(())
    }

    fn is(&self, child: Child, cell: &ActorCell) -> bool {
        match child {
            Child::Search => self.core.searches.mailbox.is_of(cell.get_id()),
            Child::Upkeep(task) => self.core.desk(task).mailbox.is_of(cell.get_id()),
        }
    }

    async fn log_writes(&self) {
        // Waiting here would hold up the restart of the very merge that makes room.
        let full = self.core.partition.is_full();
        let group = if full { Vec::new() } else { self.core.writes.next_group() };
        if group.is_empty() {
            return;
        }
        let span = tracing::debug_span!(parent: &self.core.span, "log", writes = group.len());
        let partition = self.core.partition.clone();
        if let Err(cause) =
            blocking::spawn(move || log_group(&partition, group)).instrument(span).await
        {
            let error = blocking::interrupted(cause);
            tracing::error!(parent: &self.core.span, %error, "a group of writes failed");
        }
        self.core.announce_change();
    }
}

impl Actor for ShardActor {
    type Msg = Task;
    type State = [Restarts; CHILDREN.len()];
    type Arguments = ();

    async fn pre_start(
        &self,
        myself: ActorRef<Task>,
        (): (),
    ) -> Result<Self::State, ActorProcessingErr> {
        for child in CHILDREN {
            self.start(child, myself.get_cell()).await?;
        }
        self.core.supervisor.open(myself);
        Ok(Default::default())
    }

    async fn handle(
        &self,
        myself: ActorRef<Task>,
        task: Task,
        _: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        match task {
            Task::LogWrites => self.log_writes().await,
            Task::Start(child) => self.start(child, myself.get_cell()).await?,
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<Task>,
        event: SupervisionEvent,
        restarts: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        let (cell, cause) = match event {
            SupervisionEvent::ActorFailed(cell, cause) => (cell, cause.to_string()),
            SupervisionEvent::ActorTerminated(cell, _, cause) => (cell, cause.unwrap_or_default()),
            _ => return Ok(()),
        };
        let ended = CHILDREN.into_iter().zip(restarts).find(|(child, _)| self.is(*child, &cell));
        if let Some((child, restarts)) = ended {
            let recent = restarts.last.is_some_and(|last| last.elapsed() < STEADY);
            let count = if recent { restarts.count.saturating_add(1) } else { 1 };
            *restarts = Restarts { count, last: Some(Instant::now()) };
            tracing::error!(parent: &self.core.span, ?child, cause, count, "restarting an actor");
            myself.send_after(back_off(count), move || Task::Start(child));
        }
        Ok(())
    }
}
