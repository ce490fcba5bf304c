//! The supervision tree, and its one policy: restart what fails, with back-off, for ever.
//!
//! ```text
//! supervisor
//! |- reconciler, proposer, scrubber     the node's loops
//! `- shard actor, one for each open replica
//!    `- search, merge, GC and rebuild actors
//! ```
//!
//! An actor that fails takes its children with it. No state is in the actors, so none is lost.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use dvs_shared::{Error, Result};
use futures::future::BoxFuture;
use ractor::{
    Actor, ActorCell, ActorId, ActorProcessingErr, ActorRef, Message, MessagingErr, SpawnErr,
    SupervisionEvent,
};
use tokio::sync::watch;
use tokio::time::Instant;
use tracing::Span;

const MIN_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(5);

/// A child that has lived this long starts its back-off anew.
const STEADY_TIME: Duration = Duration::from_secs(60);

/// The reason given to an actor that is not to be restarted.
const CLOSED: &str = "closed";

/// The pause after so many failures in a row.
pub(crate) fn back_off(failures: u32) -> Duration {
    MIN_PAUSE.saturating_mul(2u32.saturating_pow(failures.saturating_sub(1))).min(MAX_PAUSE)
}

/// How to start an actor, and how often in a row it has failed.
pub(crate) struct Child {
    name: String,
    span: Span,
    spawn: Box<dyn Fn(ActorCell) -> BoxFuture<'static, Result<ActorId, SpawnErr>> + Send + Sync>,
    failures: u32,
    started: Instant,
}

impl Child {
    pub fn new<A: Actor<Arguments = ()> + Clone>(
        name: impl ToString,
        span: Span,
        actor: A,
    ) -> Self {
        let spawn = move |parent| -> BoxFuture<'static, _> {
            let spawned = Actor::spawn_linked(None, actor.clone(), (), parent);
            Box::pin(async { Ok(spawned.await?.0.get_id()) })
        };
        let (name, spawn) = (name.to_string(), Box::new(spawn));
        Self { name, span, spawn, failures: 0, started: Instant::now() }
    }
}

/// The running children of an actor whose messages can carry a [`Child`] to start.
#[derive(Default)]
pub(crate) struct Children(HashMap<ActorId, Child>);

impl Children {
    pub async fn start<M: Message + From<Child>>(
        &mut self,
        parent: &ActorRef<M>,
        mut child: Child,
    ) {
        child.started = Instant::now();
        match (child.spawn)(parent.get_cell()).await {
            Ok(id) => drop(self.0.insert(id, child)),
            Err(cause) => restart(parent, child, &cause.to_string()),
        }
    }

    pub fn supervise<M: Message + From<Child>>(
        &mut self,
        parent: &ActorRef<M>,
        event: SupervisionEvent,
    ) {
        let (cell, cause) = match event {
            SupervisionEvent::ActorFailed(cell, cause) => (cell, cause.to_string()),
            SupervisionEvent::ActorTerminated(cell, _, cause) => (cell, cause.unwrap_or_default()),
            _ => return,
        };
        if let Some(child) = self.0.remove(&cell.get_id()).filter(|_| cause != CLOSED) {
            restart(parent, child, &cause);
        }
    }
}

fn restart<M: Message + From<Child>>(parent: &ActorRef<M>, mut child: Child, cause: &str) {
    let recent = child.started.elapsed() < STEADY_TIME;
    child.failures = if recent { child.failures.saturating_add(1) } else { 1 };
    let Child { name, failures, span, .. } = &child;
    tracing::error!(parent: span, actor = name, cause, failures, "restarting an actor");
    parent.send_after(back_off(child.failures), move || child.into());
}

/// The root of the tree. All its actors end when it is stopped or dropped.
pub(crate) struct Supervisor(ActorRef<Child>);

impl Supervisor {
    pub async fn start() -> Result<Self> {
        Ok(Self(Actor::spawn(None, Root, ()).await.map_err(Error::unavailable)?.0))
    }

    pub fn add(&self, child: Child) {
        // It refuses only once the node has stopped.
        let _ = self.0.cast(child);
    }

    /// Runs a loop as an actor, so that a panic in it does not silently end that work.
    pub fn add_loop<F>(&self, name: &str, work: impl Fn() -> F + Send + Sync + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.add(Child::new(name, Span::none(), Loop(Arc::new(move || Box::pin(work())))));
    }

    pub fn stop(&self) {
        self.0.stop(None);
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.stop();
    }
}

struct Root;

impl Actor for Root {
    type Msg = Child;
    type State = Children;
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Child>, (): ()) -> Result<Children, ActorProcessingErr> {
        Ok(Children::default())
    }

    async fn handle(
        &self,
        myself: ActorRef<Child>,
        child: Child,
        children: &mut Children,
    ) -> Result<(), ActorProcessingErr> {
        children.start(&myself, child).await;
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<Child>,
        event: SupervisionEvent,
        children: &mut Children,
    ) -> Result<(), ActorProcessingErr> {
        children.supervise(&myself, event);
        Ok(())
    }
}

#[derive(Clone)]
struct Loop(Arc<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>);

impl Actor for Loop {
    type Msg = ();
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<()>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn post_start(
        &self,
        myself: ActorRef<()>,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        (self.0)().await;
        myself.stop(Some(CLOSED.into()));
        Ok(())
    }
}

/// An actor's address, which outlives its restarts.
pub(crate) struct Address<M>(watch::Sender<Target<M>>);

enum Target<M> {
    Starting,
    Actor(ActorRef<M>),
    Closed,
}

impl<M> Default for Address<M> {
    fn default() -> Self {
        Self(watch::Sender::new(Target::Starting))
    }
}

impl<M: Message> Address<M> {
    /// For the actor to call each time that it starts.
    pub fn bind(&self, actor: ActorRef<M>) {
        self.0.send_modify(|target| match target {
            Target::Closed => actor.stop(Some(CLOSED.into())),
            _ => *target = Target::Actor(actor),
        });
    }

    /// Stops the actor, for good.
    pub fn close(&self) {
        if let Target::Actor(actor) = self.0.send_replace(Target::Closed) {
            actor.stop(Some(CLOSED.into()));
        }
    }

    pub fn is_closed(&self) -> bool {
        matches!(*self.0.borrow(), Target::Closed)
    }

    pub fn actor(&self) -> Option<ActorRef<M>> {
        match &*self.0.borrow() {
            Target::Actor(actor) => Some(actor.clone()),
            Target::Starting | Target::Closed => None,
        }
    }

    /// Sends a message that is dropped if the actor is down.
    pub fn tell(&self, message: M) {
        if let Some(actor) = self.actor() {
            let _ = actor.cast(message);
        }
    }

    /// Sends a message, waiting for the actor's restart if it is down.
    pub async fn send(&self, mut message: M) -> Result<()> {
        let mut targets = self.0.subscribe();
        loop {
            message = match &*targets.borrow_and_update() {
                Target::Starting => message,
                Target::Closed => return Err(unanswered()),
                Target::Actor(actor) => match actor.cast(message) {
                    Ok(()) => return Ok(()),
                    Err(MessagingErr::SendErr(message)) => message,
                    Err(cause) => return Err(Error::unavailable(cause)),
                },
            };
            targets.changed().await.map_err(|_| unanswered())?;
        }
    }
}

pub(crate) fn unanswered() -> Error {
    Error::unavailable("the shard was closed, or its actor restarted, before it answered")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_limit() {
        let pauses_ms = [1, 2, 3, 7, u32::MAX].map(|failures| back_off(failures).as_millis());
        assert_eq!(pauses_ms, [100, 200, 400, 5000, 5000]);
    }

    #[tokio::test]
    async fn a_loop_is_started_again_after_a_panic_and_ends_with_the_supervisor() {
        let (supervisor, (starts, mut seen)) =
            (Supervisor::start().await.unwrap(), watch::channel(0));
        supervisor.add_loop("test", move || {
            let starts = starts.clone();
            async move {
                starts.send_modify(|starts| *starts += 1);
                assert!(*starts.borrow() > 2, "a fault in the loop");
                std::future::pending().await
            }
        });
        seen.wait_for(|starts| *starts == 3).await.unwrap();
        drop(supervisor);
        assert!(seen.changed().await.is_err(), "the loop has let go of its sender");
    }
}
