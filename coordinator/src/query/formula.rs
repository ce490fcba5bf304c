//! Scores what the prefetches found by a formula.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use dvs_shared::{
    Error, Fields, Filter, Formula, FormulaInput, Point, PointId, Result, ScrollRequest,
};
use serde_json::{Value, json};

use super::{Ranked, Runner, fusion};
use crate::{read, search};

/// The points whose payloads are read, and scored, at a time.
const BATCH_POINTS: usize = 1024;

/// What stays the same from batch to batch.
struct Scorer {
    formula: Formula,
    /// The formula's, with the options of the collection's text indexes.
    conditions: Vec<Filter>,
    scores: Vec<HashMap<PointId, f32>>,
    deadline: Instant,
}

impl Runner<'_> {
    /// `ids` are those of all `lists`.
    pub(super) async fn by_formula(
        &self,
        formula: &Formula,
        (lists, ids): (&[Vec<Ranked>], &[PointId]),
        threshold: Option<f32>,
    ) -> Result<Vec<Ranked>> {
        let text_options = &self.route.config().text_options;
        let scorer = Arc::new(Scorer {
            formula: formula.clone(),
            conditions: formula.conditions().iter().map(|it| it.bind(text_options)).collect(),
            scores: lists
                .iter()
                .map(|all| all.iter().map(|it| (it.id, it.score)).collect())
                .collect(),
            deadline: self.route.deadline,
        });
        let mut scored = Vec::with_capacity(ids.len());
        for ids in ids.chunks(BATCH_POINTS) {
            let fields = Fields { payload: true, vector: false };
            let points = search::fetch(&self.route, ids.to_vec(), fields).await?;
            let mut matches = HashMap::new();
            for (at, condition) in formula.conditions().iter().enumerate() {
                if condition.names_vectors() {
                    matches.insert(at, self.matching(ids, condition).await?);
                }
            }
            let scorer = Arc::clone(&scorer);
            let batch = tokio::task::spawn_blocking(move || {
                points.iter().map(|point| scorer.score(point, &matches)).collect::<Result<Vec<_>>>()
            });
            scored.extend(batch.await.map_err(Error::unavailable)??);
        }
        Ok(fusion::best_first(scored.into_iter(), threshold))
    }

    /// The shards know which vectors a point has without reading them.
    async fn matching(&self, ids: &[PointId], condition: &Filter) -> Result<HashSet<PointId>> {
        let listed: Value = ids.iter().map(|id| id.to_json()).collect();
        let both = format!(r#"{{"must":[{},{}]}}"#, json!({"has_id": listed}), condition.as_json());
        let mut request = ScrollRequest::new(ids.len(), Fields::NONE);
        request.filter = Some(Filter::from_json(&both)?);
        let page = read::scroll(self.route.clone(), request).await?;
        Ok(page.points.into_iter().map(|point| point.id).collect())
    }
}

impl Scorer {
    /// `matches` has the answers to the conditions that a payload cannot give.
    fn score(
        &self,
        Point { id, payload, .. }: &Point,
        matches: &HashMap<usize, HashSet<PointId>>,
    ) -> Result<(PointId, f32)> {
        if Instant::now() >= self.deadline {
            return Err(Error::unavailable("the formula did not finish within the time limit"));
        }
        let payload = &self.formula.parse_payload(payload.as_deref());
        let score = self.formula.score(&FormulaInput {
            payload,
            score: &|at| self.scores.get(at)?.get(id).copied(),
            meets: &|at| match matches.get(&at) {
                Some(ids) => ids.contains(id),
                None => self.conditions[at].matches_parsed(*id, payload),
            },
        });
        Ok((*id, score.map_err(|error| error.at(format_args!("formula: id {id}")))?))
    }
}
