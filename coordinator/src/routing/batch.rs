//! Joins the calls that several shards make to one node at the same moment into one request.
//!
//! Each shard still chooses its replica, hedges and tries again by itself. It only hands its call to
//! a [`Batch`] in place of the node.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use dvs_cluster::NodeClient;
use dvs_shared::service::{Refusal, ReplicaId, Replies, Reply};
use dvs_shared::{Error, ErrorKind, Version};
use futures::StreamExt;
use futures::channel::oneshot;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tarpc::context::Context;

use super::{Attempt, Route};

/// A read that a node answers for one replica, or for several at once.
pub(crate) trait ShardCall: Sync {
    /// What differs from shard to shard.
    type Part: Sync;
    type Answer: Send;

    fn one(
        &self,
        to: &Attempt,
        part: &Self::Part,
    ) -> impl Future<Output = Reply<Self::Answer>> + Send;

    /// It needs cluster version 2.
    fn many(
        &self,
        to: (&NodeClient, Context),
        parts: &[(ReplicaId, &Self::Part)],
    ) -> impl Future<Output = Replies<Self::Answer>> + Send;
}

struct Waiting<'p, C: ShardCall> {
    to: Attempt,
    part: &'p C::Part,
    reply: oneshot::Sender<Reply<C::Answer>>,
}

pub(crate) struct Batch<'p, C: ShardCall> {
    call: C,
    /// Whether calls are joined at all.
    joins: bool,
    waiting: Mutex<Vec<Waiting<'p, C>>>,
}

impl<'p, C: ShardCall> Batch<'p, C> {
    pub fn new(route: &Route<'_>, call: C) -> Self {
        let joins = route.shards().len() > 1 && route.router.catalog.map().version >= Version::V2;
        Self { call, joins, waiting: Mutex::default() }
    }

    /// One shard's call. It must be made by the work that [`Batch::run`] runs.
    pub async fn call(&self, to: Attempt, part: &'p C::Part) -> Reply<C::Answer> {
        if !self.joins {
            return self.call.one(&to, part).await;
        }
        let (reply, answer) = oneshot::channel();
        self.waiting.lock().push(Waiting { to, part, reply });
        answer.await.unwrap_or_else(|_| Err(Error::unavailable("the node left it out").into()))
    }

    /// Runs `work`, and sends its calls whenever it can make no more without an answer.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> T {
        if !self.joins {
            return work.await;
        }
        let (mut work, mut requests) = (pin!(work), FuturesUnordered::new());
        let step = poll_fn(|cx| {
            loop {
                let before = self.waiting.lock().len();
                if let Poll::Ready(outcome) = work.as_mut().poll(cx) {
                    return Poll::Ready(outcome);
                }
                // A join of many futures may yield before it has polled them all.
                if self.waiting.lock().len() > before {
                    continue;
                }
                let mut by_node = HashMap::<_, Vec<_>>::new();
                for mut waiting in self.waiting.lock().drain(..) {
                    by_node.entry(std::mem::take(&mut waiting.to.name)).or_default().push(waiting);
                }
                requests.extend(by_node.into_values().map(|calls| self.send(calls)));
                if requests.poll_next_unpin(cx) != Poll::Ready(Some(())) {
                    return Poll::Pending;
                }
            }
        });
        step.await
    }

    async fn send(&self, calls: Vec<Waiting<'p, C>>) {
        let together = match &calls[..] {
            [Waiting { to, .. }, _, ..] => {
                let parts: Vec<_> = calls.iter().map(|it| (it.to.replica, it.part)).collect();
                match self.call.many((&to.node, to.context), &parts).await {
                    Ok(replies) => Some(replies),
                    // What is too large for one message may fit in several.
                    Err(Refusal::Failed(error)) if error.kind() == ErrorKind::Invalid => None,
                    Err(refusal) => Some(calls.iter().map(|_| Err(refusal.clone())).collect()),
                }
            }
            _ => None,
        };
        let Some(replies) = together else {
            let alone = async |Waiting { to, part, reply }: Waiting<'p, C>| {
                drop(reply.send(self.call.one(&to, part).await));
            };
            return drop(join_all(calls.into_iter().map(alone)).await);
        };
        calls.into_iter().zip(replies).for_each(|(call, reply)| drop(call.reply.send(reply)));
    }
}

/// The parts as a request holds them.
pub(crate) fn owned<P: Clone>(parts: &[(ReplicaId, &P)]) -> Vec<(ReplicaId, P)> {
    parts.iter().map(|&(replica, part)| (replica, part.clone())).collect()
}
