//! One query on its way through the steps. It never blocks: it runs until it needs a read.

use std::sync::Arc;

use dvs_shared::{Error, Result, SearchCost};

use super::effort::Effort;
use super::rerank::Reranker;
use super::walk::Walk;
use super::{Admitted, Done, Job, Seeder};
use crate::distance::Query;
use crate::generation::{Generation, Scope};
use crate::io::Ring;
use crate::pool::Pool;
use crate::quantize::Table;
use crate::segment::Decoding;

/// The ring's memory that one query has. The longest vector record takes 26 pages.
pub(super) const QUERY_PAGES: usize = 64;

/// What the steps of one query share.
pub(super) struct Context<'a, 'r> {
    pub generation: &'a Generation,
    scope: &'a Scope,
    pub effort: &'a Effort,
    /// The step of the query's table.
    pub step: f32,
    pub cost: &'r mut SearchCost,
    pub ring: &'r mut Ring,
    pub first_page: usize,
}

impl<'a> Context<'a, '_> {
    pub fn admitted(&self) -> Admitted<'a> {
        Admitted::new(&self.generation.layout, self.scope, Some(&self.generation.ids.dead))
    }
}

/// What a thread's queries take turns with.
#[derive(Default)]
pub(super) struct Scratch {
    seeder: Seeder,
    decoding: Decoding,
}

#[derive(PartialEq)]
enum Step {
    Seeding,
    Walking {
        prefetched: bool,
    },
    Reranking,
    Answered,
    /// Its reads must end before its memory and its files are let go.
    Failed(Error),
}

struct Running {
    generation: Arc<Generation>,
    scope: Scope,
    query: Query,
    /// What code space divides the query by.
    length: f32,
    effort: Effort,
    cost: SearchCost,
    step: Step,
    done: Done,
}

/// A place for one query after another, which keeps its buffers.
pub(super) struct Lane {
    first_page: usize,
    running: Option<Running>,
    table: Table,
    pool: Pool,
    walk: Walk,
    reranker: Reranker,
}

impl Lane {
    pub fn new(first_page: usize) -> Self {
        let (table, pool, walk, reranker) = Default::default();
        Self { first_page, running: None, table, pool, walk, reranker }
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_none()
    }

    pub fn admit(&mut self, job: Job) {
        let Job { generation, scope, query, params, done } = job;
        let query = Query::from_vec(generation.layout.model.space, query);
        let (effort, cost) = (Effort::new(&params, generation.points()), SearchCost::default());
        self.running = Some(Running {
            generation,
            scope,
            query,
            length: 1.0,
            effort,
            cost,
            step: Step::Seeding,
            done,
        });
        self.walk.reset();
        self.reranker.reset();
    }

    /// Whether [`Lane::advance`] has anything to do.
    #[inline]
    pub fn is_ready(&self, ring: &Ring) -> bool {
        let ended = |read: Option<usize>| read.is_none_or(|at| ring.has_ended(at));
        self.running.as_ref().is_some_and(|running| match running.step {
            Step::Seeding | Step::Answered => true,
            Step::Walking { .. } => ended(self.walk.awaited()),
            Step::Reranking => ended(self.reranker.awaited()),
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
            match self
                .running
                .take_if(|running| matches!(running.step, Step::Answered | Step::Failed(_)))
            {
                Some(Running { step: Step::Failed(error), done, .. }) => done(Err(error)),
                Some(Running { cost, done, .. }) => done(Ok((&self.reranker.hits, cost))),
                None => self.step(ring, scratch).unwrap_or_else(|error| self.fail(error)),
            }
        }
    }

    fn step(&mut self, ring: &mut Ring, scratch: &mut Scratch) -> Result<()> {
        let Self { first_page, running: Some(running), table, pool, walk, reranker } = self else {
            return Ok(());
        };
        let Running { generation, scope, query, length, effort, cost, step, .. } = running;
        let cx = &mut Context {
            generation,
            scope,
            effort,
            step: table.step(),
            cost,
            ring,
            first_page: *first_page,
        };
        match step {
            Step::Seeding => {
                *length = scratch.seeder.aim(&generation.layout, query.values(), table);
                let seeded =
                    scratch.seeder.seed(cx.admitted(), effort.cells, effort.pool, table, pool);
                cx.cost.codes_scored += seeded.codes_scored;
                if !seeded.complete {
                    walk.start_reads(cx, pool);
                }
                *step = Step::Walking { prefetched: false };
            }
            Step::Walking { prefetched } if walk.awaited().is_some() => {
                walk.take_up(cx, table, pool)?;
                walk.start_reads(cx, pool);
                if walk.has_settled()
                    && walk.awaited().is_some()
                    && !std::mem::replace(prefetched, true)
                {
                    reranker.prefetch(cx, pool.entries())?;
                }
            }
            Step::Reranking if reranker.awaited().is_some() => {
                reranker.take_up(cx, query, &mut scratch.decoding)?
            }
            Step::Walking { .. } | Step::Reranking => {
                if *step != Step::Reranking {
                    reranker.begin(cx, pool.entries(), *length);
                }
                reranker.next_round(cx)?;
                *step = if reranker.awaited().is_some() { Step::Reranking } else { Step::Answered };
            }
            Step::Answered | Step::Failed(_) => {}
        }
        Ok(())
    }
}
