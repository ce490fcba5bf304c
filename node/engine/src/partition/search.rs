//! Searches a view: the index on the search threads, and then the buffer.

use std::sync::Arc;

use dvs_shared::{
    Answer, Error, Fields, Hit, Result, Search, SearchCost, SearchParams, SearchRequest,
    SearchResponse,
};
use parking_lot::Mutex;
use roaring::RoaringBitmap;

use super::{Partition, View};
use crate::distance::Query;
use crate::generation::Scope;
use crate::search::QueryTask;

/// The most queries in one [`Search`].
pub const MAX_QUERIES: usize = 4096;

type Done = Box<dyn FnOnce(Result<Vec<Answer>>) + Send>;

/// What all the queries of one search share.
struct Plan {
    view: Arc<View>,
    params: SearchParams,
    scope: Scope,
    /// The buffer's rows that match the filter.
    rows: Option<RoaringBitmap>,
}

/// The answers of one search, while the search threads hand them in.
struct PendingAnswers {
    answers: Vec<Answer>,
    missing: usize,
    done: Option<Done>,
}

impl Partition {
    /// The nearest points to each query: `k`, or as many as match. The queries run in parallel,
    /// and see every write that was acknowledged before.
    pub fn search(&self, search: Search) -> Result<Vec<Answer>> {
        let (view, Search { with_payload, with_vector, .. }) = (self.latest_view(), &search);
        let (with_payload, with_vector) = (*with_payload, *with_vector);
        let mut answers = self.find_and_wait(view.clone(), search)?;
        if with_payload || with_vector {
            for answer in &mut answers {
                let ids: Vec<_> = answer.hits.iter().map(|hit| hit.id).collect();
                answer.points = view.get(&ids, with_payload, with_vector)?;
            }
        }
        Ok(answers)
    }

    /// As [`Partition::search`], with a request and a response that can grow. It takes up to
    /// [`MAX_QUERIES`] queries. A partition is one shard, so none is ever missing.
    pub fn query(&self, request: SearchRequest) -> Result<SearchResponse> {
        let SearchRequest { queries, params, filter, fields, .. } = request;
        let (view, mut response) = (self.latest_view(), SearchResponse::default());
        let search = Search { filter, ..Search::new(queries, params) };
        for Answer { hits, cost, .. } in self.find_and_wait(view.clone(), search)? {
            response.hits.push(hits);
            response.cost += cost;
        }
        if fields != Fields::NONE {
            let mut ids: Vec<_> = response.hits.iter().flatten().map(|hit| hit.id).collect();
            ids.sort_unstable();
            ids.dedup();
            response.points = view.get(&ids, fields.payload, fields.vector)?;
        }
        Ok(response)
    }

    /// Whether the search threads can do all of `search`, so that it suits [`Partition::submit`].
    #[doc(hidden)]
    pub fn can_submit(&self, search: &Search) -> bool {
        let plain = search.filter.is_none() && !search.with_payload && !search.with_vector;
        plain && !search.params.exact && self.0.published.load().latest.generation.is_some()
    }

    /// Starts a search without blocking. `done` runs on a search thread.
    #[doc(hidden)]
    pub fn submit(&self, search: Search, done: impl FnOnce(Result<Vec<Answer>>) + Send + 'static) {
        self.find(self.latest_view(), search, Box::new(done));
    }

    fn find_and_wait(&self, view: Arc<View>, search: Search) -> Result<Vec<Answer>> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.find(view, search, Box::new(move |answers| drop(sender.send(answers))));
        receiver.recv().map_err(|_| Error::unavailable("a search thread failed"))?
    }

    fn find(&self, view: Arc<View>, search: Search, done: Done) {
        let plan = match Plan::new(view, &search) {
            Ok(plan) => Arc::new(plan),
            Err(error) => return done(Err(error)),
        };
        let (queries, params) = (search.queries, search.params);
        let walks = !params.exact && !queries.is_empty();
        let Some(generation) = plan.view.generation.as_ref().filter(|_| walks) else {
            return done(plan.answer_here(&queries));
        };
        let (answers, missing) = (vec![Answer::default(); queries.len()], queries.len());
        let pending = Arc::new(Mutex::new(PendingAnswers { answers, missing, done: Some(done) }));
        for (at, query) in queries.into_iter().enumerate() {
            let (generation, scope) = (generation.clone(), plan.scope.clone());
            let (plan, pending, for_buffer) = (plan.clone(), pending.clone(), plan.query(&query));
            let done = Box::new(move |found: Result<(&[Hit], SearchCost)>| {
                let answer = found.map(|(hits, cost)| plan.answer(for_buffer, hits, cost));
                let complete = pending.lock().record(at, answer);
                if let Some((done, answers)) = complete {
                    done(answers);
                }
            });
            self.0.search_threads.submit(QueryTask { generation, scope, query, params, done });
        }
    }

    /// Whether searches scan so many buffered points that [`Partition::link_some`] would pay.
    #[doc(hidden)]
    pub fn wants_linking(&self) -> bool {
        !self.0.jobs.all_cancelled() && self.0.published.load().latest.buffer.wants_linking()
    }

    /// Links a few more of the buffer's points into its graph.
    #[doc(hidden)]
    pub fn link_some(&self) {
        self.latest_view().buffer.link_some();
    }
}

impl Plan {
    fn new(view: Arc<View>, search: &Search) -> Result<Self> {
        search.params.check()?;
        if search.queries.len() > MAX_QUERIES {
            return Err(Error::invalid(format_args!(
                "the search has {} queries, and the limit is {MAX_QUERIES}",
                search.queries.len()
            )));
        }
        for (row, query) in search.queries.iter().enumerate() {
            view.space.check_query(query).map_err(|error| error.at(format_args!("query {row}")))?;
        }
        let filter = search.filter.as_ref();
        let scope = Scope { deleted: view.deleted.clone(), allowed: view.matching_slots(filter)? };
        let rows = filter.map(|filter| view.buffer.matching(filter));
        Ok(Self { view, params: search.params, scope, rows })
    }

    /// The query to search the buffer with, unless that is empty.
    fn query(&self, values: &[f32]) -> Option<Query> {
        (self.view.buffer.points() > 0).then(|| Query::new(self.view.space, values))
    }

    fn answer(&self, query: Option<Query>, indexed: &[Hit], cost: SearchCost) -> Answer {
        let hits = match query {
            Some(query) => {
                self.view.buffer.search(&query, &self.params, self.rows.as_ref(), indexed)
            }
            None => indexed.to_vec(),
        };
        Answer { hits, points: Vec::new(), cost }
    }

    /// An exact search, or one without an index. The first answer bears the cost of the one pass.
    fn answer_here(&self, queries: &[Vec<f32>]) -> Result<Vec<Answer>> {
        let (indexed, mut cost) = match &self.view.generation {
            Some(generation) if !queries.is_empty() => {
                let queries: Vec<&[f32]> = queries.iter().map(Vec::as_slice).collect();
                generation.search_exact(&queries, self.params.k as usize, &self.scope)?
            }
            _ => (vec![Vec::new(); queries.len()], SearchCost::default()),
        };
        let answer = |(query, hits): (&Vec<f32>, Vec<Hit>)| {
            self.answer(self.query(query), &hits, std::mem::take(&mut cost))
        };
        Ok(queries.iter().zip(indexed).map(answer).collect())
    }
}

impl PendingAnswers {
    /// Gives the outcome with the last answer, or with the first error.
    fn record(&mut self, at: usize, answer: Result<Answer>) -> Option<(Done, Result<Vec<Answer>>)> {
        match answer {
            Ok(answer) => self.answers[at] = answer,
            Err(error) => return Some((self.done.take()?, Err(error))),
        }
        self.missing -= 1;
        let done = self.done.take_if(|_| self.missing == 0)?;
        Some((done, Ok(std::mem::take(&mut self.answers))))
    }
}
