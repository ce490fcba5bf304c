//! The search actor. It hands searches on whole, and never waits for one.

use std::sync::Arc;

use dvs_engine::{MAX_QUERIES, Partition};
use dvs_shared::{Answer, Error, Findings, Result, Search, ShardAnswer, ShardQuery, Stage};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tracing::{Instrument, Span};

use crate::blocking;
use crate::supervisor::{Address, Child, unanswered};

/// The most queries of one shard that wait or run at once.
const MAX_ADMITTED_QUERIES: usize = 4 * MAX_QUERIES;

/// The most searches of one shard that scan vectors or payloads at once, each on a thread.
const MAX_BLOCKING_SEARCHES: usize = 32;

pub(super) struct Admitted {
    search: Search,
    stage: Stage,
    reply: oneshot::Sender<Result<Findings>>,
    permit: OwnedSemaphorePermit,
    span: Span,
}

/// The bounded way to the search actor.
pub(crate) struct Searches {
    pub(super) actor: Address<Admitted>,
    partition: Partition,
    queries: Arc<Semaphore>,
    /// The threads for scans.
    threads: Arc<Semaphore>,
}

impl Searches {
    pub(super) fn new(partition: Partition) -> Arc<Self> {
        let queries = Arc::new(Semaphore::new(MAX_ADMITTED_QUERIES));
        let threads = Arc::new(Semaphore::new(MAX_BLOCKING_SEARCHES));
        Arc::new(Self { actor: Address::default(), partition, queries, threads })
    }

    pub(super) fn actor(self: &Arc<Self>, span: Span) -> Child {
        Child::new("search", span, SearchActor(self.clone()))
    }

    pub(super) fn close(&self) {
        self.actor.close();
    }

    /// The nearest points to each query. It sees uncommitted writes too.
    pub async fn search(&self, search: Search) -> Result<Vec<Answer>> {
        self.find(search, Stage::Whole).await.map(Findings::into_answers)
    }

    /// One stage of such a search.
    pub async fn find(&self, search: Search, stage: Stage) -> Result<Findings> {
        let queries = search.queries.len().clamp(1, MAX_QUERIES);
        let permit = self.admit(queries)?;
        let span = tracing::debug_span!("search", queries, k = search.params.k);
        let (reply, answers) = oneshot::channel();
        self.actor.send(Admitted { search, stage, reply, permit, span }).await?;
        answers.await.map_err(|_| unanswered())?
    }

    /// Any other leaf of a query. It reads with blocking calls, so it takes a thread.
    pub async fn answer(&self, query: ShardQuery) -> Result<ShardAnswer> {
        let (permit, partition) = (self.admit(1)?, self.partition.clone());
        let thread = self.threads.clone().acquire_owned().await;
        let answer = move || {
            let _permits = (permit, thread);
            partition.answer(query)
        };
        blocking::run(answer).instrument(tracing::debug_span!("query")).await
    }

    fn admit(&self, queries: usize) -> Result<OwnedSemaphorePermit> {
        self.queries.clone().try_acquire_many_owned(queries as u32).map_err(|_| {
            Error::overloaded(format_args!(
                "the shard is overloaded: it admits {MAX_ADMITTED_QUERIES} queries at once"
            ))
        })
    }
}

#[derive(Clone)]
struct SearchActor(Arc<Searches>);

impl Actor for SearchActor {
    type Msg = Admitted;
    type State = ();
    type Arguments = ();

    async fn pre_start(
        &self,
        myself: ActorRef<Admitted>,
        (): (),
    ) -> Result<Self::State, ActorProcessingErr> {
        self.0.actor.bind(myself);
        Ok(())
    }

    async fn handle(
        &self,
        _: ActorRef<Admitted>,
        admitted: Admitted,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let partition = &self.0.partition;
        if admitted.reply.is_closed() {
            return Ok(());
        }
        if partition.can_submit(&admitted.search) {
            let Admitted { search, stage, reply, permit, span } = admitted;
            partition
                .submit(search, stage, move |answers| drop((permit, span, reply.send(answers))));
        } else {
            tokio::spawn(scan_on_thread(partition.clone(), admitted, self.0.threads.clone()));
        }
        Ok(())
    }
}

async fn scan_on_thread(partition: Partition, admitted: Admitted, threads: Arc<Semaphore>) {
    let Admitted { search, stage, reply, permit, span } = admitted;
    let _thread = threads.acquire().await;
    if !reply.is_closed() {
        let done = move |answers| drop((permit, reply.send(answers)));
        // After a panic the reply is dropped, which tells the caller.
        let _ = blocking::spawn(move || partition.start_search(search, stage, done))
            .instrument(span)
            .await;
    }
}
