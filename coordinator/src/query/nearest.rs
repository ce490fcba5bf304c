//! The nodes that rank by a vector.

use std::collections::HashMap;

use dvs_shared::{
    Example, Fields, Hit, Leaf, PointId, Query, QueryRequest, Ranking, Result, ScoredRecord,
    SearchRequest, SearchResponse, Target, VectorKind,
};

use super::paging::Tiers;
use super::{Ranked, Runner, Scale, Scope, merge};
use crate::search::search;

impl Runner<'_> {
    /// The values and the column of a query that is a plain search of a dense vector.
    fn as_search<'t>(&self, query: &Query, target: &'t Target) -> Option<(&'t Vec<f32>, u8)> {
        let Target::Nearest(Example::Dense(values)) = target else { return None };
        let is_named =
            |(at, _): (u8, _)| self.schema.vectors()[usize::from(at)].name == query.using;
        let column = self.schema.dense().position(is_named)?;
        query.prefetch.is_empty().then_some((values, column as u8))
    }

    /// Whether a deeper search may rank the first points in another way.
    pub(super) fn is_approximate(&self, query: &Query, target: &Target) -> bool {
        !query.params.exact && self.as_search(query, target).is_some()
    }

    fn root_search<'r>(&self, request: &'r QueryRequest) -> Option<(&'r Vec<f32>, u8)> {
        let Ranking::Vector(target) = &request.query.ranking else { return None };
        let can_read = !request.fields.vector || self.schema.plain().is_some();
        self.as_search(&request.query, target).filter(|_| request.offset == 0 && can_read)
    }

    /// Whether one search can find the hits of both, and read their points too.
    pub(super) fn share_a_search(&self, a: &QueryRequest, b: &QueryRequest) -> bool {
        let columns = [a, b].map(|request| self.root_search(request).map(|(_, column)| column));
        columns[0].is_some()
            && (columns[0], a.query.params, &a.query.filter, a.fields)
                == (columns[1], b.query.params, &b.query.filter, b.fields)
    }

    pub(super) async fn search_together(
        &self,
        requests: &[QueryRequest],
    ) -> Result<Vec<Vec<ScoredRecord>>> {
        let QueryRequest { query, fields, .. } = &requests[0];
        let mut request = SearchRequest::new(Vec::with_capacity(requests.len()), query.params);
        for (values, column) in requests.iter().filter_map(|request| self.root_search(request)) {
            request.queries.push(values.clone());
            request.params.column = column;
        }
        (request.filter, request.fields) = (query.filter.clone(), *fields);
        let kind = self.schema.kind(self.schema.position(&query.using)?)?;
        let scale = Scale::of(kind, &Target::Nearest(Example::Dense(Vec::new())));
        let SearchResponse { hits, points, .. } = self.search(request).await?;
        let points = Some(&points[..]).filter(|_| *fields != Fields::NONE);
        let lists = requests.iter().zip(hits).map(|(request, hits)| {
            self.records(&scale.apply(hits.into_iter(), request.query.score_threshold), points)
        });
        lists.collect()
    }

    async fn search(&self, request: SearchRequest) -> Result<SearchResponse> {
        let response = search(self.route.clone(), request).await?;
        *self.cost.lock() += response.cost;
        Ok(response)
    }

    /// The best `k` by a [resolved](Runner::resolve) target: of all in `scope`, or of some ids.
    pub(super) async fn by_vector(
        &self,
        query: &Query,
        target: Target,
        among: (&Scope, Option<Vec<PointId>>),
        k: u32,
    ) -> Result<Vec<Ranked>> {
        let scale = Scale::of(self.schema.kind(self.schema.position(&query.using)?)?, &target);
        let hits = self.hits(query, target, among, k).await?;
        Ok(scale.apply(hits.into_iter(), query.score_threshold))
    }

    /// Searches at the depth of each tier, as [`paging`](super::paging) explains.
    pub(super) async fn later_page(
        &self,
        query: &Query,
        target: Target,
        scope: &Scope,
        (offset, k): (u32, u32),
    ) -> Result<Vec<Ranked>> {
        let mut tiers = Tiers::new(offset as usize, k as usize);
        while let Some(depth) = tiers.next_tier() {
            tiers.extend(
                self.hits(query, target.clone(), (scope, None), depth as u32).await?.into_iter(),
            );
        }
        let scale = Scale::of(self.schema.kind(self.schema.position(&query.using)?)?, &target);
        Ok(scale.apply(tiers.page().into_iter(), query.score_threshold))
    }

    async fn hits(
        &self,
        query: &Query,
        mut target: Target,
        (scope, among): (&Scope, Option<Vec<PointId>>),
        k: u32,
    ) -> Result<Vec<Hit>> {
        let (position, mut params) = (self.schema.position(&query.using)?, query.params);
        params.k = scope.room_for(k);
        let hits: Vec<Hit> = if let Some((values, column)) = self.as_search(query, &target) {
            let mut request = SearchRequest::new(vec![values.clone()], params);
            (request.params.column, request.filter) = (column, scope.filter()?);
            self.search(request).await?.hits.concat()
        } else {
            let mut idf = matches!(self.schema.kind(position)?, VectorKind::Sparse(it) if it.idf);
            if idf && (self.route.shards().len() > 1 || query.idf_corpus.is_some()) {
                self.weigh_by_idf(query, position, &mut target).await?;
                idf = false;
            }
            let filter = if among.is_some() { None } else { scope.filter()? };
            let parts: Option<HashMap<_, _>> =
                among.map(|ids| self.route.split(ids, |id| *id).into_iter().collect());
            let leaf = |shard| {
                let among =
                    parts.as_ref().map_or(Some(None), |it| it.get(&shard).cloned().map(Some))?;
                Some(Leaf::Vector { position, target: target.clone(), params, among, idf })
            };
            merge(self.ask(filter, leaf).await?).collect()
        };
        Ok(hits.into_iter().filter(|hit| scope.allows(hit.id)).take(k as usize).collect())
    }

    async fn weigh_by_idf(&self, query: &Query, position: u8, target: &mut Target) -> Result<()> {
        let indices = target.sparse_indices();
        let leaf = |_| Some(Leaf::Frequencies { position, indices: indices.clone() });
        let mut counts = vec![0; 1 + indices.len()];
        for answer in self.ask(query.idf_corpus.clone(), leaf).await? {
            counts.iter_mut().zip(answer.frequencies).for_each(|(sum, count)| *sum += count);
        }
        target.weigh_by_idf(&indices, &counts);
        Ok(())
    }
}
