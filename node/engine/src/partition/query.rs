//! Answers the leaves of query trees, but for the plain searches of a dense vector.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use dvs_shared::{
    Error, Example, Fields, Filter, Hit, Leaf, MAX_FACET_VALUES, MAX_K, OrderBy, OrderValue,
    PayloadPath, PointId, Result, Scalar, Search, SearchCost, SearchParams, ShardAnswer,
    ShardQuery, Target, VectorKind, facet_values, first_in_order,
};
use rand::prelude::*;

use super::column_view::ColumnView;
use super::search::find_and_wait;
use super::{Partition, View};
use crate::score::Scorer;
use crate::search::SearchThreads;
use crate::slot::Slot;
use crate::top_k::{TopK, TopSlots};

/// Points that are read at a time, to be scored.
const BATCH: usize = 64;

/// A filter's matches are read singly if they are fewer than one slot in this many.
const FEW_ONE_IN: u64 = 256;

/// A column of no more points is scanned in place of a search around seeds.
const SCANNED_POINTS: u64 = 2048;

/// The most candidates of all the seeds of one search together, unless `k` alone is more.
const MAX_CANDIDATES: usize = 40_000;

impl Partition {
    /// It blocks, and sees the same writes as a search.
    #[doc(hidden)]
    pub fn answer(&self, ShardQuery { filter, leaf }: ShardQuery) -> Result<ShardAnswer> {
        let (view, filter, mut answer) =
            (self.latest_view(), filter.as_ref(), ShardAnswer::default());
        let checked = |limit: u32| SearchParams::top(limit).check().map(|()| limit as usize);
        match leaf {
            Leaf::Vector { position, mut target, params, among, idf } => {
                params.check()?;
                if idf {
                    view.weigh_by_idf(position, &mut target)?;
                }
                let scorer = Scorer::new(view.schema().kind(position)?, target)?;
                let ranker = Ranker { position, scorer: &scorer, params, filter };
                answer.hits = match among {
                    Some(ids) => ranker.among(&view, &ids)?,
                    None => ranker.all(&view, &self.0.search_threads, &mut answer.cost)?,
                };
            }
            Leaf::Frequencies { position, indices } => {
                answer.frequencies = view.frequencies(position, &indices, filter)?;
            }
            Leaf::Order(order, limit) => {
                let limit = checked(limit)?;
                for column in view.occupied() {
                    answer.ordered.extend(column.first_in_order(&order, filter, limit)?);
                }
                answer.ordered = first_in_order(&order, answer.ordered, limit);
            }
            Leaf::Sample(limit) => {
                let mut best = TopK::new(checked(limit)?, &[]);
                for column in view.occupied() {
                    column
                        .sample(filter, limit.into())?
                        .into_iter()
                        .for_each(|hit| best.offer(hit));
                }
                answer.hits = best.finish();
            }
            Leaf::Facet(field) => {
                let mut counts = BTreeMap::new();
                view.occupied().try_for_each(|column| column.facet(&field, filter, &mut counts))?;
                answer.counts = counts.into_iter().collect();
            }
        }
        Ok(answer)
    }
}

impl View {
    /// See [`Leaf::Frequencies`].
    fn frequencies(
        &self,
        position: u8,
        indices: &[u32],
        filter: Option<&Filter>,
    ) -> Result<Vec<u64>> {
        let mut sums = vec![0; 1 + indices.len()];
        let mut add = |points, counts: Vec<u64>| {
            sums.iter_mut()
                .zip([points].into_iter().chain(counts))
                .for_each(|(sum, it)| *sum += it);
        };
        for column in self.occupied() {
            let rows = column.home_rows(filter)? & column.buffer.having(position);
            add(rows.len(), column.buffer.frequencies(position, indices, &rows));
            let Some(generation) = &column.generation else { continue };
            let having = generation.having(position);
            if filter.is_some() {
                let slots = column.home_slots(filter)? & &*having;
                add(slots.len(), generation.frequencies_among(position, indices, Some(&slots))?);
                continue;
            }
            let points = match column.shape.has_copies() {
                true => (column.home_slots(None)? & &*having).len(),
                false => having.difference_len(&column.deleted),
            };
            let deleted = generation.frequencies_among(position, indices, Some(&column.deleted))?;
            let counts = generation.frequencies(position, indices)?.into_iter().zip(deleted);
            add(points, counts.map(|(all, deleted)| all.saturating_sub(deleted)).collect());
        }
        Ok(sums)
    }

    fn weigh_by_idf(&self, position: u8, target: &mut Target) -> Result<()> {
        let indices = target.sparse_indices();
        target.weigh_by_idf(&indices, &self.frequencies(position, &indices, None)?);
        Ok(())
    }
}

/// Finds the best points by one vector. A hit's distance is its negated score.
struct Ranker<'a> {
    position: u8,
    scorer: &'a Scorer,
    params: SearchParams,
    filter: Option<&'a Filter>,
}

impl Ranker<'_> {
    fn best(&self) -> TopK {
        TopK::new(self.params.k as usize, &[])
    }

    /// The columns that hold the vector's bytes.
    fn columns<'v>(&self, view: &'v View) -> Vec<&'v Arc<ColumnView>> {
        view.column_of(self.position).map_or_else(|| view.occupied().collect(), |own| vec![own])
    }

    /// The score of a row of `column`, if it has the vector.
    fn score(&self, column: &ColumnView, row: &[u8]) -> Result<Option<f32>> {
        let part = column.shape.parts(row).find(|part| part.position == self.position);
        part.filter(|it| !it.bytes.is_empty()).map_or(Ok(None), |it| self.scorer.score(it.bytes))
    }

    fn among(&self, view: &View, ids: &[PointId]) -> Result<Vec<Hit>> {
        let mut best = self.best();
        for column in self.columns(view) {
            for ids in ids.chunks(BATCH) {
                for row in column.get(ids, Fields { vector: true, payload: false })? {
                    self.score(column, &row.vector)?
                        .into_iter()
                        .for_each(|it| best.offer(hit(row.id, it)));
                }
            }
        }
        Ok(best.finish())
    }

    fn all(&self, view: &View, threads: &SearchThreads, cost: &mut SearchCost) -> Result<Vec<Hit>> {
        let mut best = self.best();
        for column in self.columns(view) {
            self.in_column(column, threads, cost)?.into_iter().for_each(|hit| best.offer(hit));
        }
        Ok(best.finish())
    }

    fn in_column(
        &self,
        column: &Arc<ColumnView>,
        threads: &SearchThreads,
        cost: &mut SearchCost,
    ) -> Result<Vec<Hit>> {
        let seeds = self.scorer.seeds();
        if seeds.is_empty() || self.params.exact || column.points() <= SCANNED_POINTS {
            return self.exactly(column);
        }
        // The index ranks by nearness to each seed, which only goes along with the score. So it
        // searches deeper until the far half of the candidates adds nothing to the near half.
        let (k, most) = (self.params.k as usize, MAX_CANDIDATES / seeds.len());
        let most = most.clamp(k, MAX_K as usize);
        let mut depth = (8 * k + 32).min(most);
        loop {
            let (mut found, mut is_exhausted) = (HashMap::new(), true);
            for seed in &seeds {
                let mut params = self.params.with_shards(1);
                params.k = depth as u32;
                let mut search = Search::new(vec![seed.clone()], params);
                (search.filter, search.with_vector) = (self.filter.cloned(), true);
                for answer in find_and_wait(threads, column.clone(), search)? {
                    *cost += answer.cost;
                    is_exhausted &= answer.points.len() < depth;
                    for (rank, row) in answer.points.iter().enumerate() {
                        let Some(score) = self.score(column, &row.vector)? else { continue };
                        found.entry(row.id).or_insert((score, false)).1 |= 2 * rank < depth;
                    }
                }
            }
            let (mut all, mut near) = (self.best(), self.best());
            for (id, (score, is_near)) in found {
                all.offer(hit(id, score));
                if is_near {
                    near.offer(hit(id, score));
                }
            }
            let (all, near) = (all.finish(), near.finish());
            let is_settled = all.iter().map(|it| it.distance).eq(near.iter().map(|it| it.distance));
            if is_settled || is_exhausted || depth == most {
                return Ok(all);
            }
            depth = (4 * depth).min(most);
        }
    }

    fn exactly(&self, column: &ColumnView) -> Result<Vec<Hit>> {
        let (mut best, buffer) = (self.best(), &column.buffer);
        let rows = column.live_rows(self.filter)?;
        let mut offer = |row, score| best.offer(hit(buffer.point(row).id, score));
        match self.scorer.sparse_query() {
            _ if rows.is_empty() => {}
            Some(query) => {
                let products = buffer.products(self.position, query).into_iter();
                products
                    .filter(|it| rows.contains(it.0))
                    .for_each(|(row, score)| offer(row, score));
            }
            None => {
                for row in &rows {
                    let score = self.score(column, &buffer.point(row).vector)?;
                    score.into_iter().for_each(|score| offer(row, score));
                }
            }
        }
        let (better, (least, tied)) = self.best_slots(column)?.finish();
        let slots: Vec<Slot> = better.iter().map(|it| it.0).collect();
        let ids = column.ids_of(&slots)?.into_iter();
        ids.zip(&better).for_each(|(id, (_, score))| best.offer(hit(id, *score)));
        let tied = column.lowest_ids(&tied, self.params.k as usize - better.len())?;
        tied.into_iter().for_each(|id| best.offer(hit(id, least)));
        Ok(best.finish())
    }

    fn best_slots(&self, column: &ColumnView) -> Result<TopSlots> {
        let mut best = TopSlots::new(self.params.k as usize);
        let Some(generation) = &column.generation else { return Ok(best) };
        let (allowed, all) = (column.matching_slots(self.filter)?, generation.layout.all());
        let is_allowed = |slot: Slot| {
            !column.deleted.contains(slot) && allowed.as_ref().is_none_or(|it| it.contains(slot))
        };
        if let Some(query) = self.scorer.sparse_query() {
            generation.search_sparse((self.position, query), is_allowed, &mut best)?;
            return Ok(best);
        }
        if let Some(few) = allowed.as_ref().filter(|it| it.len() * FEW_ONE_IN < generation.points())
        {
            let slots: Vec<Slot> = few.range(all).filter(|slot| is_allowed(*slot)).collect();
            for slots in slots.chunks(BATCH) {
                for (slot, row) in slots.iter().zip(generation.read_rows(slots, false)?) {
                    self.score(column, &row.vector)?
                        .into_iter()
                        .for_each(|it| best.offer(*slot, it));
                }
            }
            return Ok(best);
        }
        let mut offer = |slot: Slot, stored: &[u8]| {
            if is_allowed(slot) && !generation.dead.contains(slot) {
                self.scorer.score(stored)?.into_iter().for_each(|score| best.offer(slot, score));
            }
            Ok(())
        };
        match column.shape.position == Some(self.position) {
            true => {
                generation.layout.for_each_vector(all, |slot, _, stored| offer(slot, stored))?
            }
            false => generation.for_each_extra(self.position, offer)?,
        }
        Ok(best)
    }
}

fn hit(id: PointId, score: f32) -> Hit {
    Hit { id, distance: 0.0 - score }
}

/// The hits of one query of a search under the Manhattan distance.
pub(super) fn nearest_by_manhattan(
    (column, threads): (&Arc<ColumnView>, &SearchThreads),
    (query, search): (&[f32], &Search),
    cost: &mut SearchCost,
) -> Result<Vec<Hit>> {
    let position = column.shape.position.unwrap_or_default();
    let kind: &VectorKind = column.shape.schema.kind(position)?;
    let scorer = &Scorer::new(kind, Target::Nearest(Example::Dense(query.to_vec())))?;
    let ranker = Ranker { position, scorer, params: search.params, filter: search.filter.as_ref() };
    ranker.in_column(column, threads, cost)
}

/// Each of these answers for the points that are at home in the column.
impl ColumnView {
    fn first_in_order(
        &self,
        order: &OrderBy,
        filter: Option<&Filter>,
        limit: usize,
    ) -> Result<Vec<(OrderValue, PointId)>> {
        let (slots, mut found) = (self.home_slots(filter)?, Vec::new());
        if let Some(generation) = &self.generation {
            let stored = &slots - &*self.edits.slots;
            for (value, tied) in self.filters.first_in_order(generation, &stored, order, limit)? {
                let ids = self.lowest_ids(&tied, limit.saturating_sub(found.len()))?;
                found.extend(ids.into_iter().map(|id| (value, id)));
            }
        }
        for row in self.unflushed(&slots, &self.home_rows(filter)?) {
            found.extend(order.values(row.payload.as_deref()).into_iter().map(|it| (it, row.id)));
        }
        Ok(first_in_order(order, found, limit))
    }

    fn facet(
        &self,
        field: &PayloadPath,
        filter: Option<&Filter>,
        counts: &mut BTreeMap<Scalar, u64>,
    ) -> Result<()> {
        let slots = self.home_slots(filter)?;
        let mut add = |value, count| {
            *counts.entry(value).or_default() += count;
            match counts.len() {
                ..=MAX_FACET_VALUES => Ok(()),
                _ => Err(Error::invalid(format_args!(
                    "{field} has over {MAX_FACET_VALUES} different values in one shard"
                ))),
            }
        };
        if let Some(generation) = &self.generation {
            let stored = &slots - &*self.edits.slots;
            let stored = self.filters.facet(generation, &stored, field, MAX_FACET_VALUES)?;
            stored.into_iter().try_for_each(|(value, count)| add(value, count))?;
        }
        let rows = self.home_rows(filter)?;
        let unflushed = self.unflushed(&slots, &rows);
        unflushed
            .flat_map(|row| facet_values(field, row.payload.as_deref()))
            .try_for_each(|it| add(it, 1))
    }

    /// It is as if every point drew a time from one exponential distribution, and the first came.
    fn sample(&self, filter: Option<&Filter>, limit: u64) -> Result<Vec<Hit>> {
        let (slots, rows) = (self.home_slots(filter)?, self.home_rows(filter)?);
        let (points, mut random) = (slots.len() + rows.len(), rand::rng());
        let ranks =
            rand::seq::index::sample(&mut random, points as usize, limit.min(points) as usize);
        let chosen: Vec<Slot> = ranks.iter().filter_map(|rank| slots.nth(rank as u64)).collect();
        let buffered = ranks.iter().filter_map(|rank| (rank as u64).checked_sub(slots.len()));
        let mut ids = self.ids_of(&chosen)?;
        ids.extend(
            buffered.filter_map(|rank| rows.select(rank as u32)).map(|it| self.buffer.point(it).id),
        );
        ids.shuffle(&mut random);
        let mut time = 0.0;
        let hits = ids.into_iter().zip((1..=points).rev()).map(|(id, waiting)| {
            time -= (1.0 - random.random::<f64>()).ln() / waiting as f64;
            Hit { id, distance: time as f32 }
        });
        Ok(hits.collect())
    }
}
