//! The search actor. It hands searches on whole, and never waits for one.

use std::sync::Arc;

use dvs_engine::{MAX_QUERIES, Partition};
use dvs_shared::{Answer, Error, Result, Search};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::task::JoinHandle;
use tracing::{Instrument, Span};

use crate::blocking;
use crate::supervisor::{Address, Child, unanswered};

/// The most queries of one shard that wait or run at once.
const MAX_ADMITTED_QUERIES: usize = 4 * MAX_QUERIES;

/// The most filtered, exact or point-reading searches of one shard that hold a thread at once.
const MAX_BLOCKING_SEARCHES: usize = 32;

pub(super) struct Admitted {
    search: Search,
    reply: oneshot::Sender<Result<Vec<Answer>>>,
    permit: OwnedSemaphorePermit,
    span: Span,
}

/// The bounded way to the search actor.
pub(crate) struct Searches {
    pub(super) actor: Address<Admitted>,
    partition: Partition,
    queries: Arc<Semaphore>,
}

impl Searches {
    pub(super) fn new(partition: Partition) -> Arc<Self> {
        let queries = Arc::new(Semaphore::new(MAX_ADMITTED_QUERIES));
        Arc::new(Self { actor: Address::default(), partition, queries })
    }

    pub(super) fn actor(self: &Arc<Self>, span: Span) -> Child {
        Child::new("search", span, SearchActor(self.clone()))
    }

    pub(super) fn close(&self) {
        self.actor.close();
    }

    /// The nearest points to each query. It sees uncommitted writes too.
    pub async fn search(&self, search: Search) -> Result<Vec<Answer>> {
        let queries = search.queries.len().clamp(1, MAX_QUERIES);
        let permit = self.queries.clone().try_acquire_many_owned(queries as u32).map_err(|_| {
            Error::overloaded(format_args!(
                "the shard is overloaded: it admits {MAX_ADMITTED_QUERIES} queries at once"
            ))
        })?;
        let span = tracing::debug_span!("search", queries, k = search.params.k);
        let (reply, answers) = oneshot::channel();
        self.actor.send(Admitted { search, reply, permit, span }).await?;
        answers.await.map_err(|_| unanswered())?
    }
}

#[derive(Clone)]
struct SearchActor(Arc<Searches>);

struct SearchState {
    threads: Arc<Semaphore>,
    linker: Option<JoinHandle<()>>,
}

impl Actor for SearchActor {
    type Msg = Admitted;
    type State = SearchState;
    type Arguments = ();

    async fn pre_start(
        &self,
        myself: ActorRef<Admitted>,
        (): (),
    ) -> Result<SearchState, ActorProcessingErr> {
        self.0.actor.bind(myself);
        Ok(SearchState { threads: Arc::new(Semaphore::new(MAX_BLOCKING_SEARCHES)), linker: None })
    }

    async fn handle(
        &self,
        _: ActorRef<Admitted>,
        admitted: Admitted,
        state: &mut SearchState,
    ) -> Result<(), ActorProcessingErr> {
        let partition = &self.0.partition;
        if admitted.reply.is_closed() {
            return Ok(());
        }
        if partition.can_submit(&admitted.search) {
            let Admitted { search, reply, permit, span } = admitted;
            partition.submit(search, move |answers| drop((permit, span, reply.send(answers))));
        } else {
            tokio::spawn(search_on_thread(partition.clone(), admitted, state.threads.clone()));
        }
        // Only searches profit from the buffer's graph, so a shard that is being filled skips it.
        if partition.wants_linking() && state.linker.as_ref().is_none_or(JoinHandle::is_finished) {
            let partition = partition.clone();
            state.linker = Some(tokio::task::spawn_blocking(move || {
                while partition.wants_linking() {
                    partition.link_some();
                }
            }));
        }
        Ok(())
    }
}

async fn search_on_thread(partition: Partition, admitted: Admitted, threads: Arc<Semaphore>) {
    let Admitted { search, reply, permit, span } = admitted;
    let _thread = threads.acquire().await;
    if !reply.is_closed() {
        let answers = blocking::run(move || partition.search(search)).instrument(span).await;
        drop((permit, reply.send(answers)));
    }
}
