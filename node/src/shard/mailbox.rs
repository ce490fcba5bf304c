//! An actor's address that outlives its restarts.

use dvs_shared::{Error, Result};
use ractor::{ActorId, ActorRef, Message, MessagingErr};
use tokio::sync::watch;

pub(super) struct Mailbox<M>(watch::Sender<Address<M>>);

enum Address<M> {
    Starting,
    At(ActorRef<M>),
    Closed,
}

impl<M> Default for Mailbox<M> {
    fn default() -> Self {
        Self(watch::Sender::new(Address::Starting))
    }
}

impl<M: Message> Mailbox<M> {
    pub fn open(&self, actor: ActorRef<M>) {
        self.0.send_modify(|address| match address {
            Address::Closed => actor.stop(None),
            _ => *address = Address::At(actor),
        });
    }

    /// Stops the actor, for good.
    pub fn close(&self) {
        if let Address::At(actor) = self.0.send_replace(Address::Closed) {
            actor.stop(None);
        }
    }

    pub fn actor(&self) -> Option<ActorRef<M>> {
        match &*self.0.borrow() {
            Address::At(actor) => Some(actor.clone()),
            Address::Starting | Address::Closed => None,
        }
    }

    pub fn is_of(&self, id: ActorId) -> bool {
        self.actor().is_some_and(|actor| actor.get_id() == id)
    }

    /// Sends a message that is dropped if the actor is down.
    pub fn tell(&self, message: M) {
        if let Some(actor) = self.actor() {
            let _ = actor.cast(message);
        }
    }

    /// Sends a message, waiting for the actor's restart if it is down.
    pub async fn send(&self, mut message: M) -> Result<()> {
        let mut addresses = self.0.subscribe();
        loop {
            message = match &*addresses.borrow_and_update() {
                Address::Starting => message,
                Address::Closed => return Err(closed()),
                Address::At(actor) => match actor.cast(message) {
                    Ok(()) => return Ok(()),
                    Err(MessagingErr::SendErr(message)) => message,
                    Err(cause) => return Err(Error::unavailable(cause)),
                },
            };
            addresses.changed().await.map_err(|_| closed())?;
        }
    }
}

pub(super) fn closed() -> Error {
    Error::unavailable("the shard was closed, or its actor restarted, before it answered")
}
