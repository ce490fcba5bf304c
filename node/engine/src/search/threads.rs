//! The search threads. Each owns a ring, and works on one query while the others wait for reads.
//!
//! A query never blocks: its executor runs it until it needs a read.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crossbeam_channel::{Receiver, SendError, Sender};
use dvs_shared::{Candidate, Error, Fields, Hit, Point, Result, SearchCost, SearchParams};
use itertools::Itertools;

use super::context::{Context, Effort, Goal, QUERY_PAGES};
use super::fetch::Fetcher;
use super::rerank::Reranker;
use super::seed::Seeder;
use super::walk::Walk;
use crate::distance::Query;
use crate::generation::{Generation, Scope};
use crate::io::Ring;
use crate::pool::Pool;
use crate::quantize::Table;
use crate::segment::{Decoding, Unpacker};

/// The queries that one thread interleaves.
const EXECUTORS: usize = 16;
const MAX_READS_HELD: usize = 24;
const MAX_TURNS_HELD: usize = 6;
const MAX_THREADS: usize = 1024;

/// The most short queries that one thread takes at once.
const MAX_TAKEN: usize = 16;

/// An executor frees its buffers after a pool larger than this.
const MAX_KEPT_POOL: usize = 8192;

/// What a query found in a generation.
pub(crate) struct Found<'a> {
    /// Best first, unless they were picked.
    pub hits: &'a [Hit],
    /// The place of each hit among those that were picked.
    pub picked: &'a [u32],
    pub candidates: Vec<Candidate>,
    /// One for each hit, if any fields were wanted.
    pub points: Vec<Point>,
    pub cost: SearchCost,
}

/// Receives a query's outcome, on the search thread.
type Done = Box<dyn FnOnce(Result<Found>) + Send>;

enum Task {
    Query(QueryTask),
    /// Queries that one thread takes in turn.
    Queries(Vec<QueryTask>),
    /// Short work that comes before some queries.
    Prepare(Box<dyn FnOnce() + Send>),
}

/// One thread's end of the queue.
struct Inbox {
    queue: Receiver<Task>,
    taken: std::vec::IntoIter<QueryTask>,
}

impl Inbox {
    fn new(queue: Receiver<Task>) -> Self {
        Self { queue, taken: Vec::new().into_iter() }
    }

    /// Takes up the next task, if there is one, and does it unless it is a query.
    fn next(&mut self, wait: bool) -> Option<Option<QueryTask>> {
        if let Some(query) = self.taken.next() {
            return Some(Some(query));
        }
        Some(match if wait { self.queue.recv().ok()? } else { self.queue.try_recv().ok()? } {
            Task::Query(query) => Some(query),
            Task::Queries(queries) => {
                self.taken = queries.into_iter();
                self.taken.next()
            }
            Task::Prepare(work) => {
                // A panic drops the search, whose caller then gets an error.
                let _ = catch_unwind(AssertUnwindSafe(work));
                None
            }
        })
    }
}

/// One query, which has passed [`dvs_shared::Space::check_query`].
pub(crate) struct QueryTask {
    pub generation: Arc<Generation>,
    pub scope: Scope,
    pub query: Vec<f32>,
    pub params: SearchParams,
    /// It takes the place of the list size and the recall in `params`.
    pub list: f32,
    pub fields: Fields,
    pub goal: Goal,
    pub done: Done,
}

/// The threads that search a node's partitions. They end when the last clone is dropped.
#[derive(Clone)]
pub struct SearchThreads {
    tasks: Sender<Task>,
    threads: usize,
}

impl SearchThreads {
    /// Starts from 1 to 1,024 threads. One for each core is best.
    pub fn new(threads: usize) -> Result<Self> {
        if !(1..=MAX_THREADS).contains(&threads) {
            return Err(Error::invalid(format_args!(
                "{threads} search threads are not from 1 to {MAX_THREADS}"
            )));
        }
        let (tasks, queue) = crossbeam_channel::unbounded();
        for _ in 0..threads {
            let queue = queue.clone();
            let thread = std::thread::Builder::new()
                .name("dvs-search".into())
                .spawn(move || run(Inbox::new(queue), EXECUTORS, true));
            thread.map_err(|cause| {
                Error::unavailable(format_args!("cannot start a search thread: {cause}"))
            })?;
        }
        Ok(Self { tasks, threads })
    }

    /// The queue has no bound of its own: the caller admits queries.
    pub(crate) fn submit(&self, task: QueryTask) {
        if let Err(SendError(Task::Query(refused))) = self.tasks.send(Task::Query(task)) {
            refuse(refused);
        }
    }

    /// For the queries of one generation that are each only a part of a search. Bringing its tables
    /// into a core's cache takes about as long as one of them, so a thread takes several.
    pub(crate) fn submit_short(&self, tasks: impl ExactSizeIterator<Item = QueryTask>) {
        let taken = (2 * tasks.len() / self.threads).clamp(1, MAX_TAKEN);
        for queries in &tasks.chunks(taken) {
            if let Err(SendError(Task::Queries(refused))) =
                self.tasks.send(Task::Queries(queries.collect()))
            {
                refused.into_iter().for_each(refuse);
            }
        }
    }

    /// Runs `work`, which holds up a thread's queries and so must be short.
    pub(crate) fn prepare(&self, work: impl FnOnce() + Send + 'static) {
        let _ = self.tasks.send(Task::Prepare(Box::new(work)));
    }
}

fn refuse(task: QueryTask) {
    (task.done)(Err(Error::unavailable("the search threads have stopped")));
}

/// Does `tasks` on this thread, and leaves the cache to the users' searches.
pub(super) fn search_here(tasks: impl Iterator<Item = QueryTask>) {
    let (sender, queue) = crossbeam_channel::unbounded();
    tasks.for_each(|task| drop(sender.send(Task::Query(task))));
    drop(sender);
    let executors = queue.len().clamp(1, EXECUTORS);
    run(Inbox::new(queue), executors, false);
}

fn run(mut inbox: Inbox, executors: usize, fills_cache: bool) {
    // The ring's memory is taken at the first query, so a process that never searches has none.
    while let Some(task) = inbox.next(true) {
        let Some(task) = task else { continue };
        let mut executors: Vec<Executor> =
            (0..executors).map(|executor| Executor::new(executor * QUERY_PAGES)).collect();
        let mut ring = match Ring::new(executors.len() * QUERY_PAGES) {
            Ok(ring) => ring,
            Err(error) => {
                (task.done)(Err(error));
                continue;
            }
        };
        ring.fills_cache = fills_cache;
        executors[0].admit(task);
        if let Err(error) = serve(&mut inbox, &mut ring, &mut executors) {
            tracing::error!(%error, "a search thread is starting again with a new ring");
            drop(ring);
            executors.into_iter().for_each(|executor| executor.abandon(error.clone()));
        }
    }
}

/// Returns when the queue has closed, or the ring has failed.
fn serve(inbox: &mut Inbox, ring: &mut Ring, executors: &mut [Executor]) -> Result<()> {
    let (mut scratch, mut turns_held) = (Scratch::default(), 0);
    loop {
        let mut worked = false;
        for executor in executors.iter_mut() {
            if executor.is_ready(ring) {
                worked = true;
                if catch_unwind(AssertUnwindSafe(|| executor.advance(ring, &mut scratch))).is_err()
                {
                    executor.fail(Error::unavailable("the search failed on an internal error"));
                }
            }
        }
        // One new query a turn, so that a thread does not take what an idle one could.
        let all_idle = executors.iter().all(Executor::is_idle);
        if let Some(executor) = executors.iter_mut().find(|executor| executor.is_idle()) {
            match inbox.next(all_idle) {
                Some(task) => {
                    task.into_iter().for_each(|query| executor.admit(query));
                    worked = true;
                }
                None if all_idle => return Ok(()),
                None => {}
            }
        }
        // Submitting has a high fixed cost, so reads are gathered while there is other work.
        turns_held += 1;
        if !worked || turns_held == MAX_TURNS_HELD || ring.unsubmitted() >= MAX_READS_HELD {
            ring.turn(!worked)?;
            turns_held = 0;
        }
    }
}

/// What a thread's queries take turns with.
#[derive(Default)]
pub(super) struct Scratch {
    seeder: Seeder,
    decoding: Decoding,
    unpacker: Unpacker,
}

#[derive(PartialEq)]
enum Step {
    Seeding,
    /// Seeding again, for more candidates than the codes could rank.
    Widening,
    Walking {
        prefetched: bool,
    },
    Reranking,
    /// The whole of a query for [`Goal::Distances`].
    ReadingPicked,
    Fetching,
    Answered,
    /// Its reads must end before its memory and its files are let go.
    Failed(Error),
}

struct Running {
    generation: Arc<Generation>,
    scope: Scope,
    query: Query,
    /// What the query is divided by.
    length: f32,
    effort: Effort,
    cost: SearchCost,
    step: Step,
    done: Done,
}

/// Runs one query after another, and keeps its buffers.
pub(super) struct Executor {
    first_page: usize,
    running: Option<Running>,
    table: Table,
    /// The step that each frame's table had.
    steps: Vec<f32>,
    pool: Pool,
    walk: Walk,
    reranker: Reranker,
    fetcher: Fetcher,
}

impl Executor {
    pub fn new(first_page: usize) -> Self {
        let (table, steps, pool, walk, reranker, fetcher) = Default::default();
        Self { first_page, running: None, table, steps, pool, walk, reranker, fetcher }
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_none()
    }

    pub fn admit(&mut self, task: QueryTask) {
        let QueryTask { generation, scope, query, params, list, fields, goal, done } = task;
        let query = Query::from_vec(generation.layout.model.space, query);
        let effort = Effort::new(&goal, &params, list, (&generation, &scope));
        self.walk.reset();
        self.reranker.reset(fields);
        self.fetcher.reset();
        let mut step = Step::Seeding;
        if let Goal::Distances(picks) = &goal {
            self.reranker.begin_picked(&generation, picks);
            step = Step::ReadingPicked;
        }
        let cost = SearchCost::default();
        self.running =
            Some(Running { generation, scope, query, length: 1.0, effort, cost, step, done });
    }

    /// Whether [`Executor::advance`] has anything to do.
    #[inline]
    pub fn is_ready(&self, ring: &Ring) -> bool {
        let ended = |read: Option<usize>| read.is_none_or(|at| ring.has_ended(at));
        self.running.as_ref().is_some_and(|running| match running.step {
            Step::Seeding | Step::Widening | Step::Answered => true,
            Step::Walking { .. } => ended(self.walk.awaited()),
            Step::Reranking | Step::ReadingPicked => ended(self.reranker.awaited()),
            Step::Fetching => ended(self.fetcher.awaited()),
            Step::Failed(_) => (0..QUERY_PAGES).all(|page| ring.has_ended(self.first_page + page)),
        })
    }

    pub fn fail(&mut self, error: Error) {
        if let Some(running) = &mut self.running {
            running.step = Step::Failed(error);
        }
    }

    /// Fails the query at once. The ring must be gone.
    pub fn abandon(self, error: Error) {
        self.running.into_iter().for_each(|running| (running.done)(Err(error.clone())));
    }

    /// Runs until the query waits for a read, or has been answered.
    pub fn advance(&mut self, ring: &mut Ring, scratch: &mut Scratch) {
        while self.is_ready(ring) {
            let ended = self
                .running
                .take_if(|running| matches!(running.step, Step::Answered | Step::Failed(_)));
            if ended.is_some() {
                ring.release(self.first_page..self.first_page + QUERY_PAGES);
            }
            match ended {
                Some(Running { step: Step::Failed(error), done, .. }) => done(Err(error)),
                Some(Running { cost, done, effort, .. }) => {
                    let points = std::mem::take(&mut self.fetcher.points);
                    let Reranker { hits, ranks, .. } = &self.reranker;
                    let candidates = effort.shortlist.map(|_| self.reranker.shortlist());
                    let candidates = candidates.unwrap_or_default();
                    done(Ok(Found { hits, picked: ranks, candidates, points, cost }));
                    if effort.pool > MAX_KEPT_POOL {
                        *self = Self::new(self.first_page);
                    }
                }
                None => self.step(ring, scratch).unwrap_or_else(|error| self.fail(error)),
            }
        }
    }

    fn step(&mut self, ring: &mut Ring, scratch: &mut Scratch) -> Result<()> {
        let Self {
            first_page,
            running: Some(running),
            table,
            steps,
            pool,
            walk,
            reranker,
            fetcher,
        } = self
        else {
            return Ok(());
        };
        let Running { generation, scope, query, length, effort, cost, step, .. } = running;
        let cx = &mut Context { generation, scope, effort, cost, ring, first_page: *first_page };
        match step {
            Step::Seeding | Step::Widening => {
                let seeder = &mut scratch.seeder;
                *length = seeder.set_query(&generation.layout, query.values());
                let seeded = seeder.seed(cx.filter(), cx.effort, (table, steps), pool);
                cx.cost.codes_scored += seeded.codes_scored;
                if !seeded.complete && *step == Step::Seeding {
                    walk.start_reads(cx, pool);
                }
                *step = Step::Walking { prefetched: false };
            }
            Step::Walking { prefetched } if walk.awaited().is_some() => {
                walk.complete_read(cx, table, pool)?;
                walk.start_reads(cx, pool);
                if walk.has_settled()
                    && walk.awaited().is_some()
                    && cx.effort.shortlist.is_none()
                    && !std::mem::replace(prefetched, true)
                {
                    reranker.prefetch(cx, pool.entries())?;
                }
            }
            Step::Reranking | Step::ReadingPicked if reranker.awaited().is_some() => {
                reranker.complete_read(cx, query, &mut scratch.decoding)?
            }
            Step::ReadingPicked => {
                reranker.read_picked(cx)?;
                if reranker.awaited().is_none() {
                    *step = Step::Answered;
                }
            }
            Step::Walking { .. } if cx.effort.shortlist.is_some() => {
                reranker.begin(cx, pool, (*length, steps));
                *step = Step::Answered;
            }
            Step::Walking { .. } | Step::Reranking => {
                if *step != Step::Reranking {
                    reranker.begin(cx, pool, (*length, steps));
                }
                reranker.next_round(cx)?;
                *step = Step::Reranking;
                if reranker.awaited().is_some() {
                    return Ok(());
                }
                if reranker.needs_wider_pool(cx) && effort.widen() {
                    *step = Step::Widening;
                } else {
                    reranker.finish(effort.k);
                    reranker.pass_points(fetcher);
                    *step = Step::Fetching;
                }
            }
            Step::Fetching if fetcher.awaited().is_some() => {
                fetcher.complete_read(cx, &mut scratch.unpacker)?
            }
            Step::Fetching => {
                fetcher.next_round(cx, &mut scratch.unpacker)?;
                if fetcher.awaited().is_none() {
                    *step = Step::Answered;
                }
            }
            Step::Answered | Step::Failed(_) => {}
        }
        Ok(())
    }
}
