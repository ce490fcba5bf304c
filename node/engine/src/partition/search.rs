//! Searches a view: the index on the search threads, and then the buffer.

use std::sync::Arc;

use dvs_shared::{
    Answer, Error, Fields, Finding, Findings, Hit, Picks, Result, Search, SearchCost, SearchParams,
    SearchRequest, SearchResponse, Stage,
};
use parking_lot::Mutex;
use roaring::RoaringBitmap;

use super::column_view::{ColumnView, wanted_parts};
use super::query::nearest_by_manhattan;
use super::{Partition, View};
use crate::distance::Query;
use crate::generation::{Generation, Scope};
use crate::search::{EXACT_POINTS, Found, Goal, QueryTask, SearchThreads};

/// The most queries in one [`Search`].
pub const MAX_QUERIES: usize = 4096;

type Done = Box<dyn FnOnce(Result<Findings>) + Send>;

/// What all the queries of one search share.
struct Plan {
    view: Arc<ColumnView>,
    params: SearchParams,
    fields: Fields,
    scope: Scope,
    /// The buffer's rows that match the filter.
    rows: Option<RoaringBitmap>,
}

/// The answers of one search, while the search threads hand them in.
struct PendingAnswers {
    findings: Findings,
    missing: usize,
    done: Option<Done>,
}

impl Partition {
    /// The nearest points to each query: `k`, or as many as match. The queries run in parallel,
    /// and see every write that was acknowledged before.
    pub fn search(&self, search: Search) -> Result<Vec<Answer>> {
        search_and_wait(&self.0.search_threads, &self.latest_view(), search)
    }

    /// As [`Partition::search`], with a request and a response that can grow. It takes up to
    /// [`MAX_QUERIES`] queries. A partition is one shard, so none is ever missing.
    pub fn query(&self, request: SearchRequest) -> Result<SearchResponse> {
        let SearchRequest { queries, params, filter, fields, .. } = request;
        let (view, mut response) = (self.latest_view(), SearchResponse::default());
        let search = Search { filter, ..Search::new(queries, params) };
        for Answer { hits, cost, .. } in search_and_wait(&self.0.search_threads, &view, search)? {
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
        let Ok(view) = self.0.published.load().latest.column_for(search) else { return false };
        view.generation.is_some()
            && !view.shape.is_manhattan
            && !search.params.exact
            && search.filter.as_ref().is_none_or(|filter| view.filters_quickly(filter))
    }

    /// Starts a search without blocking. `done` runs on a search thread.
    #[doc(hidden)]
    pub fn submit(
        &self,
        search: Search,
        stage: Stage,
        done: impl FnOnce(Result<Findings>) + Send + 'static,
    ) {
        if search.filter.is_none() {
            return self.start_search(search, stage, done);
        }
        let (view, threads) = (self.latest_view(), self.0.search_threads.clone());
        self.0
            .search_threads
            .prepare(move || start(&threads, &view, search, stage, Box::new(done)));
    }

    /// Does the part of a search that may take long: an exact scan, or a filter that reads
    /// payloads. It leaves the rest to the search threads.
    #[doc(hidden)]
    pub fn start_search(
        &self,
        search: Search,
        stage: Stage,
        done: impl FnOnce(Result<Findings>) + Send + 'static,
    ) {
        start(&self.0.search_threads, &self.latest_view(), search, stage, Box::new(done));
    }
}

impl View {
    /// The column that a search is for.
    fn column_for(&self, search: &Search) -> Result<Arc<ColumnView>> {
        if search.with_vector && self.schema().plain().is_none() {
            return Err(Error::invalid("its points have several vectors, which only records hold"));
        }
        let column = self.columns.get(usize::from(search.params.column));
        let column = column.filter(|column| column.shape.position.is_some());
        column.cloned().ok_or_else(|| Error::invalid("there is no such dense vector to search"))
    }
}

fn wait(start: impl FnOnce(Done)) -> Result<Vec<Answer>> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    start(Box::new(move |answers| drop(sender.send(answers))));
    receiver
        .recv()
        .map_err(|_| Error::unavailable("a search thread failed"))?
        .map(Findings::into_answers)
}

fn search_and_wait(threads: &SearchThreads, view: &View, search: Search) -> Result<Vec<Answer>> {
    wait(|done| start(threads, view, search, Stage::Whole, done))
}

/// Searches by the metric of the column's index. The points of the answers are its rows.
pub(super) fn find_and_wait(
    threads: &SearchThreads,
    view: Arc<ColumnView>,
    search: Search,
) -> Result<Vec<Answer>> {
    wait(|done| find(threads, view, search, Stage::Whole, done))
}

/// Under Manhattan it blocks until the answers are there.
fn start(threads: &SearchThreads, view: &View, search: Search, stage: Stage, done: Done) {
    let view = match view.column_for(&search) {
        Ok(view) if view.shape.is_manhattan => view,
        Ok(view) => return find(threads, view, search, stage, done),
        Err(error) => return done(Err(error)),
    };
    let answer = |query: &Vec<f32>| {
        let mut answer = Answer::default();
        answer.hits = nearest_by_manhattan((&view, threads), (query, &search), &mut answer.cost)?;
        let ids = answer.hits.iter().filter(|_| search.with_payload).map(|hit| hit.id);
        answer.points =
            view.get(&ids.collect::<Vec<_>>(), Fields { vector: false, payload: true })?;
        Ok(answer)
    };
    let answers = search.params.check().and_then(|()| search.queries.iter().map(answer).collect());
    done(answers.map(Findings::of));
}

fn find(threads: &SearchThreads, view: Arc<ColumnView>, search: Search, stage: Stage, done: Done) {
    let plan = match Plan::new(view, &search) {
        Ok(plan) => Arc::new(plan),
        Err(error) => return done(Err(error)),
    };
    let (queries, Plan { params, fields, .. }) = (search.queries, &*plan);
    let (params, fields, walks) = (*params, *fields, !params.exact && !queries.is_empty());
    let generation = plan.view.generation.as_ref().filter(|_| walks);
    let id = generation.map_or(0, |generation| generation.id);
    if matches!(stage, Stage::Rerank { generation, .. } if generation != id) {
        return done(Ok(Findings { generation: id, ..Findings::default() }));
    }
    let Some(generation) = generation else {
        return done(plan.answer_here(&queries).map(Findings::of));
    };
    let is_short = matches!(stage, Stage::Shortlist | Stage::Rerank { .. });
    let goals = match goals(stage, queries.len(), generation) {
        Ok(goals) => goals,
        Err(error) => return done(Err(error)),
    };
    let (list, missing) = (generation.list_for(&params), queries.len());
    let findings = Findings { generation: id, list, queries: vec![Finding::default(); missing] };
    let pending = Arc::new(Mutex::new(PendingAnswers { findings, missing, done: Some(done) }));
    let tasks = queries.into_iter().zip(goals).enumerate().map(|(at, (query, goal))| {
        let (generation, scope) = (generation.clone(), plan.scope.clone());
        // The buffer's hits came with the shortlist.
        let is_picked = matches!(goal, Goal::Distances(_));
        let for_buffer = if is_picked { None } else { plan.query(&query) };
        let (plan, pending) = (plan.clone(), pending.clone());
        let done = Box::new(move |found: Result<Found>| {
            let finding = found.map(|mut found| Finding {
                candidates: std::mem::take(&mut found.candidates),
                picked: if is_picked { found.picked.to_vec() } else { Vec::new() },
                answer: plan.answer(for_buffer, found),
            });
            let complete = pending.lock().record(at, finding);
            if let Some((done, findings)) = complete {
                done(findings);
            }
        });
        QueryTask { generation, scope, query, params, list, fields, goal, done }
    });
    match is_short {
        true => threads.submit_short(tasks),
        false => tasks.for_each(|task| threads.submit(task)),
    }
}

/// What each of so many queries is run for.
fn goals(stage: Stage, queries: usize, generation: &Generation) -> Result<Vec<Goal>> {
    let goals: Vec<_> = match stage {
        Stage::Whole => (0..queries).map(|_| Goal::Hits).collect(),
        Stage::Shortlist | Stage::Within(_) if generation.points() <= EXACT_POINTS => {
            (0..queries).map(|_| Goal::Hits).collect()
        }
        Stage::Shortlist => (0..queries).map(|_| Goal::Shortlist).collect(),
        Stage::Rerank { picks, .. } => {
            let is_known = |it: &Picks| it.slots.iter().all(|pick| pick.0 < generation.slots());
            if !picks.iter().all(is_known) {
                return Err(Error::invalid("a candidate is not in the index"));
            }
            picks.into_iter().map(Goal::Distances).collect()
        }
        Stage::Within(bounds) => bounds.into_iter().map(Goal::HitsWithin).collect(),
    };
    if goals.len() != queries {
        return Err(Error::invalid(format_args!(
            "the search has {queries} queries, and its stage is for {}",
            goals.len()
        )));
    }
    Ok(goals)
}

impl Plan {
    fn new(view: Arc<ColumnView>, search: &Search) -> Result<Self> {
        search.params.check()?;
        if search.queries.len() > MAX_QUERIES {
            return Err(Error::invalid(format_args!(
                "the search has {} queries, and the limit is {MAX_QUERIES}",
                search.queries.len()
            )));
        }
        for (row, query) in search.queries.iter().enumerate() {
            view.shape
                .space
                .check_query(query)
                .map_err(|error| error.at(format_args!("query {row}")))?;
        }
        let filter = search.filter.as_ref();
        let scope = Scope { deleted: view.deleted.clone(), allowed: view.matching_slots(filter)? };
        let rows = filter.map(|filter| view.live_rows(Some(filter))).transpose()?;
        let fields = Fields { payload: search.with_payload, vector: search.with_vector };
        Ok(Self { view, params: search.params, fields, scope, rows })
    }

    /// The query to search the buffer with, unless that is empty.
    fn query(&self, values: &[f32]) -> Option<Query> {
        (self.view.buffer.points() > 0).then(|| Query::new(self.view.shape.space, values))
    }

    /// Adds the buffer's hits to those of the index.
    fn answer(&self, query: Option<Query>, found: Found) -> Answer {
        let Found { hits: indexed, points, cost, .. } = found;
        let ColumnView { buffer, edits, .. } = &*self.view;
        let hits = match query {
            Some(query) => buffer.search(&query, &self.params, self.rows.as_ref(), indexed),
            None => indexed.to_vec(),
        };
        // Both lists are in the order of the hits.
        let mut stored = points.into_iter().peekable();
        let point_of = |hit: &Hit| match stored.next_if(|point| point.id == hit.id) {
            Some(mut point) if self.fields.payload => {
                edits.apply(&mut point);
                Some(point)
            }
            Some(point) => Some(point),
            None => buffer.get(hit.id).map(|point| wanted_parts(point, self.fields)),
        };
        let wanted = if self.fields == Fields::NONE { &[] } else { &hits[..] };
        Answer { points: wanted.iter().filter_map(point_of).collect(), hits, cost }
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
            let wanted = hits.iter().filter(|_| self.fields != Fields::NONE);
            let ids: Vec<_> = wanted.map(|hit| hit.id).collect();
            let points = self.view.get(&ids, self.fields)?;
            let found = Found {
                hits: &hits,
                picked: &[],
                candidates: Vec::new(),
                points,
                cost: std::mem::take(&mut cost),
            };
            Ok(self.answer(self.query(query), found))
        };
        queries.iter().zip(indexed).map(answer).collect()
    }
}

impl PendingAnswers {
    /// Gives the outcome with the last answer, or with the first error.
    fn record(&mut self, at: usize, finding: Result<Finding>) -> Option<(Done, Result<Findings>)> {
        match finding {
            Ok(finding) => self.findings.queries[at] = finding,
            Err(error) => return Some((self.done.take()?, Err(error))),
        }
        self.missing -= 1;
        let done = self.done.take_if(|_| self.missing == 0)?;
        Some((done, Ok(std::mem::take(&mut self.findings))))
    }
}
