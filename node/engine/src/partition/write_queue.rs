//! The bounded queue in which writes wait for their group's sync.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use dvs_shared::{Epoch, Error, RequestId, Result};
use parking_lot::Mutex;

use super::resolve::Step;
use super::write::Logged;

/// The most writes of a primary, and the most bytes of them, that wait in the queue. The library's
/// writes need no limit, because each blocks a thread.
const MAX_QUEUED_WRITES: usize = 1024;
const MAX_QUEUED_BYTES: usize = 256 << 20;

/// A primary's group is logged once it has this size.
const GROUP_BYTES: usize = 8 << 20;

/// Keeps a write in the queue. Dropping it withdraws the write, unless a group has taken it.
#[doc(hidden)]
#[must_use = "dropping the ticket withdraws the write"]
#[derive(Debug)]
pub struct WriteTicket {
    _alive: Arc<()>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    /// The caller has checked the write, and the sync commits it.
    Library,
    Primary(Epoch),
}

pub(super) struct QueuedWrite {
    pub origin: Origin,
    pub request: Option<RequestId>,
    pub step: Step,
    size_bytes: usize,
    ticket: Weak<()>,
    pub done: Box<dyn FnOnce(Result<Logged>) + Send>,
}

impl QueuedWrite {
    fn is_wanted(&self) -> bool {
        self.ticket.strong_count() > 0
    }
}

#[derive(Default)]
pub(super) struct WriteQueue(Mutex<State>);

#[derive(Default)]
struct State {
    writes: VecDeque<QueuedWrite>,
    /// What every write fails with, once the queue is closed.
    refusal: Option<Error>,
}

impl WriteQueue {
    pub fn push(
        &self,
        origin: Origin,
        request: Option<RequestId>,
        step: Step,
        done: impl FnOnce(Result<Logged>) + Send + 'static,
    ) -> Result<WriteTicket> {
        let (alive, size_bytes, done) = (Arc::new(()), step.size_bytes(), Box::new(done));
        let State { writes, refusal } = &mut *self.0.lock();
        refusal.clone().map_or(Ok(()), Err)?;
        if origin != Origin::Library {
            writes.retain(QueuedWrite::is_wanted);
            let total_bytes: usize = writes.iter().map(|queued| queued.size_bytes).sum();
            if writes.len() >= MAX_QUEUED_WRITES || total_bytes >= MAX_QUEUED_BYTES {
                return Err(Error::overloaded(format_args!(
                    "the shard is overloaded: {} writes of {total_bytes} bytes are waiting",
                    writes.len()
                )));
            }
        }
        let ticket = Arc::downgrade(&alive);
        writes.push_back(QueuedWrite { origin, request, step, size_bytes, ticket, done });
        Ok(WriteTicket { _alive: alive })
    }

    pub fn is_empty(&self) -> bool {
        !self.0.lock().writes.iter().any(QueuedWrite::is_wanted)
    }

    /// Fails the queued writes, and all later ones.
    pub fn close(&self, refusal: Error) {
        let closed = State { writes: VecDeque::new(), refusal: Some(refusal.clone()) };
        let open = std::mem::replace(&mut *self.0.lock(), closed);
        for queued in open.writes.into_iter().filter(QueuedWrite::is_wanted) {
            (queued.done)(Err(refusal.clone()));
        }
    }

    /// The next writes that can share a sync. Only the first may depend on what is in the log.
    pub fn next_group(&self) -> Vec<QueuedWrite> {
        let writes = &mut self.0.lock().writes;
        writes.retain(QueuedWrite::is_wanted);
        let (mut group, mut size_bytes) = (Vec::<QueuedWrite>::new(), 0);
        while let Some(next) = writes.pop_front_if(|next| {
            group.first().is_none_or(|first| {
                let fits = size_bytes < GROUP_BYTES || first.origin == Origin::Library;
                fits && next.origin == first.origin && !next.step.reads_points()
            })
        }) {
            size_bytes += next.size_bytes;
            group.push(next);
        }
        group
    }
}
