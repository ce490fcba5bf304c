//! A search in two phases, in which the shards together read little more than one index would.
//!
//! 1. Each shard gives a shortlist of candidates with estimated distances, and reads no vector.
//! 2. A [`Selection`] weighs them all against one threshold, and the shards read the likely ones.
//!    If the exact distances move the threshold much, that is done again.
//! 3. A shard whose shortlist was too short, or is of an index that it no longer has, is searched
//!    as if it were the only one, for hits within the k-th distance so far.

use std::ops::Range;

use dvs_shared::service::ReplicaId;
use dvs_shared::{
    Error, Finding, Findings, MAX_BATCH_HITS, Result, Search, SearchResponse, Stage, shortlist_len,
};

use super::calls::{Question, ask};
use super::excuse;
use super::selection::{Selection, Tolerance};
use crate::routing::Route;

/// The most times that step 2 is taken.
const MAX_RERANKS: usize = 3;

/// Queries are searched in groups whose shortlists have at most this many items together.
const MAX_CANDIDATES: usize = 2 * MAX_BATCH_HITS;

pub(super) async fn gather(
    route: &Route<'_>,
    search: &Search,
    allow_partial: bool,
) -> Result<SearchResponse> {
    let (k, shards) = (search.params.k, search.params.shards);
    let a_query = (k as usize + shortlist_len(k, shards)) * shards as usize;
    let (queries, at_once) = (search.queries.len(), (MAX_CANDIDATES / a_query).max(1));
    let mut response = SearchResponse::default();
    for first in (0..queries).step_by(at_once) {
        let rows = first..queries.min(first + at_once);
        Phases { route, search, rows, allow_partial, response: &mut response }.run().await?;
    }
    Ok(response)
}

/// The search of one group of queries.
struct Phases<'a> {
    route: &'a Route<'a>,
    search: &'a Search,
    rows: Range<usize>,
    allow_partial: bool,
    response: &'a mut SearchResponse,
}

/// Where a shard's shortlists came from.
#[derive(Clone, Copy)]
struct Source {
    replica: ReplicaId,
    generation: u64,
}

impl Phases<'_> {
    async fn run(mut self) -> Result<()> {
        let (sources, mut selections) = self.shortlist().await?;
        for _ in 0..MAX_RERANKS {
            if !self.rerank(&sources, &mut selections).await? {
                break;
            }
        }
        self.search_again(&mut selections).await?;
        self.response.hits.extend(selections.into_iter().map(Selection::into_hits));
        Ok(())
    }

    async fn shortlist(&mut self) -> Result<(Vec<Option<Source>>, Vec<Selection>)> {
        let shards = self.route.shards();
        let questions =
            shards.clone().map(|shard| Question::new(shard, self.rows.clone(), Stage::Shortlist));
        let answers = self.ask(questions.collect()).await?;
        let list = answers.iter().map(|(.., findings)| findings.list).fold(1.0, f32::max);
        let tolerance = Tolerance::new(&self.search.params, list);
        let mut selections: Vec<_> = self.rows.clone().map(|_| Selection::new(tolerance)).collect();
        let mut sources = vec![None; shards.len()];
        for (question, replica, findings) in answers {
            sources[question.shard] = Some(Source { replica, generation: findings.generation });
            for (at, finding) in self.each(&question, findings)? {
                selections[at].add_shortlist(question.shard, finding);
            }
        }
        Ok((sources, selections))
    }

    /// Says whether there was anything to read.
    async fn rerank(
        &mut self,
        sources: &[Option<Source>],
        selections: &mut [Selection],
    ) -> Result<bool> {
        let mut wanted = vec![(Vec::new(), Vec::new()); sources.len()];
        for (row, selection) in self.rows.clone().zip(&mut *selections) {
            for (shard, picks) in selection.pick() {
                wanted[shard].0.push(row);
                wanted[shard].1.push(picks);
            }
        }
        let questions = wanted.into_iter().enumerate().filter_map(|(shard, (rows, picks))| {
            let Source { replica, generation } = sources[shard].filter(|_| !rows.is_empty())?;
            let question = Question::new(shard, rows, Stage::Rerank { generation, picks });
            Some(Question { replica: Some(replica), ..question })
        });
        let questions: Vec<_> = questions.collect();
        if questions.is_empty() {
            return Ok(false);
        }
        for (question, _, findings) in self.ask(questions).await? {
            let shard = question.shard;
            if sources[shard].is_none_or(|source| source.generation != findings.generation) {
                let rows = question.search.rows.iter();
                rows.for_each(|&row| selections[row as usize - self.rows.start].lose(shard));
                continue;
            }
            for (at, finding) in self.each(&question, findings)? {
                selections[at].add_reranked(shard, finding);
            }
        }
        for &shard in &self.response.missing_shards {
            selections.iter_mut().for_each(|selection| selection.lose(shard as usize));
        }
        Ok(true)
    }

    async fn search_again(&mut self, selections: &mut [Selection]) -> Result<()> {
        let mut wanted = vec![(Vec::new(), Vec::new()); self.route.shards().len()];
        for (row, selection) in self.rows.clone().zip(&mut *selections) {
            for shard in selection.doubtful_shards() {
                wanted[shard].0.push(row);
                wanted[shard].1.push(selection.bound());
            }
        }
        let wanted = wanted.into_iter().enumerate().filter(|(_, (rows, _))| !rows.is_empty());
        let questions =
            wanted.map(|(shard, (rows, bounds))| Question::new(shard, rows, Stage::Within(bounds)));
        for (question, _, findings) in self.ask(questions.collect()).await? {
            for (at, finding) in self.each(&question, findings)? {
                selections[at].add_searched(question.shard, finding.answer.hits);
            }
        }
        Ok(())
    }

    /// The questions that were answered. A shard that is missing is not waited for again.
    async fn ask(
        &mut self,
        mut questions: Vec<Question>,
    ) -> Result<Vec<(Question, ReplicaId, Findings)>> {
        questions.retain(|it| !self.response.missing_shards.contains(&(it.shard as u32)));
        let mut answers = Vec::with_capacity(questions.len());
        if questions.is_empty() {
            return Ok(answers);
        }
        let outcomes = ask(self.route, self.search, &questions).await;
        for (question, outcome) in questions.into_iter().zip(outcomes) {
            match outcome {
                Ok((replica, findings)) => {
                    findings.queries.iter().for_each(|it| self.response.cost += it.answer.cost);
                    answers.push((question, replica, findings));
                }
                Err(error) => excuse(error, question.shard, self.allow_partial, self.response)?,
            }
        }
        Ok(answers)
    }

    /// Each finding, with its query's place in the group.
    fn each<'q>(
        &self,
        question: &'q Question,
        findings: Findings,
    ) -> Result<impl Iterator<Item = (usize, Finding)> + use<'q>> {
        let (rows, first) = (&question.search.rows, self.rows.start);
        if findings.queries.len() != rows.len() {
            let shard = question.shard;
            return Err(Error::unavailable(format_args!("shard {shard} left out a query")));
        }
        Ok(rows.iter().map(move |&row| row as usize - first).zip(findings.queries))
    }
}
