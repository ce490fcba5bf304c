//! The coordinator's RPC service: each call finds its collection, and goes to the module for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use dvs_shared::service::{CoordinatorService, FileInfo, LoadBatch, LoadId, Salvage, SnapshotId};
use dvs_shared::{
    AliasChange, ClusterStatus, Collection, CollectionConfig, CollectionInfo, ConfigChange, Error,
    Fields, Filter, Group, GroupsRequest, PayloadEdit, PayloadPath, Piece, Point, PointId,
    Precondition, Progress, QueryRequest, QueryResponse, RebuildStatus, Record, RecordPage,
    ReshardStatus, Result, Scalar, ScrollPage, ScrollRequest, SearchRequest, SearchResponse,
    Selection, Source, VectorEdit, Verified, Version, Write, metrics,
};
use tarpc::context::Context;

use crate::routing::{Route, Router};
use crate::{
    collections, drain, load, maintenance, query, read, rebuild, recovery, reshard, salvage,
    search, snapshot, status, write,
};

#[derive(Clone)]
pub(crate) struct Service(pub Arc<Router>);

impl Service {
    /// See [`Route::across_cutovers`].
    async fn repeatable<'a, T, F>(
        &'a self,
        cx: &Context,
        name: &str,
        call: impl Fn(Route<'a>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.0.route(cx, name).await?.across_cutovers(call).await
    }
}

/// Shards that have been replaced do not count as missing, even if a partial answer is allowed.
async fn search_same_shards(route: Route<'_>, search: SearchRequest) -> Result<SearchResponse> {
    let before = search.allow_partial.then(|| route.clone());
    let response = search::search(route, search).await?;
    if let Some(route) = before.filter(|_| !response.missing_shards.is_empty()) {
        route.collection_in(&route.router.catalog.map())?;
    }
    Ok(response)
}

impl CoordinatorService for Service {
    async fn collections(self, _: Context) -> Result<Vec<String>> {
        let map = self.0.latest_map().await;
        Ok(map.collections.iter().filter(|it| !it.1.loading).map(|it| it.0.clone()).collect())
    }

    async fn describe(self, cx: Context, name: String) -> Result<Collection> {
        let route = self.0.route(&cx, &name).await?;
        Ok(Collection::new(route.name.clone(), route.config().clone()))
    }

    async fn configure(self, cx: Context, name: String, change: ConfigChange) -> Result<()> {
        self.repeatable(&cx, &name, |route| collections::configure(route, change.clone())).await
    }

    async fn drop_collection(self, _: Context, name: String) -> Result<bool> {
        collections::remove(&self.0, &name).await
    }

    async fn aliases(self, _: Context) -> Result<BTreeMap<String, String>> {
        Ok(self.0.latest_map().await.aliases.record.clone())
    }

    async fn change_aliases(self, _: Context, changes: Vec<AliasChange>) -> Result<()> {
        collections::change_aliases(&self.0, &changes).await
    }

    async fn begin_load(
        self,
        cx: Context,
        name: String,
        config: CollectionConfig,
        source: Source,
    ) -> Result<LoadId> {
        load::begin(&self.0, &cx, name, config, source).await
    }

    async fn push_load(
        self,
        cx: Context,
        load: LoadId,
        batch: LoadBatch,
        number: Option<u64>,
    ) -> Result<()> {
        load::push(&self.0, &cx, &load, batch, number).await
    }

    async fn finish_load(self, cx: Context, load: LoadId) -> Result<Option<Progress>> {
        load::finish(&self.0, &cx, &load).await
    }

    async fn abort_load(self, _: Context, load: LoadId) -> Result<()> {
        load::abort(&self.0, &load).await
    }

    async fn upsert(self, cx: Context, name: String, points: Vec<Point>) -> Result<()> {
        let route = self.0.route(&cx, &name).await?;
        let points = write::pack_points(&route, points)?;
        write::write(route, Write::Upsert(points)).await
    }

    async fn delete(self, cx: Context, name: String, selection: Selection) -> Result<()> {
        write::write(self.0.route(&cx, &name).await?, Write::Delete(selection)).await
    }

    async fn edit_payloads(
        self,
        cx: Context,
        name: String,
        selection: Selection,
        edit: PayloadEdit,
    ) -> Result<()> {
        write::write(self.0.route(&cx, &name).await?, Write::EditPayloads(selection, edit)).await
    }

    async fn search(
        self,
        cx: Context,
        name: String,
        search: SearchRequest,
    ) -> Result<SearchResponse> {
        let search = |route| search_same_shards(route, search.clone());
        let response = self.repeatable(&cx, &name, search).await?;
        metrics::observe_queries("coordinator", response.hits.len(), &response.cost);
        Ok(response)
    }

    async fn get(
        self,
        cx: Context,
        name: String,
        ids: Vec<PointId>,
        fields: Fields,
    ) -> Result<Vec<Point>> {
        let route = self.0.route(&cx, &name).await?;
        read::check_plain(&route, fields)?;
        route.across_cutovers(|route| read::get(route, ids.clone(), fields)).await
    }

    async fn scroll(self, cx: Context, name: String, scroll: ScrollRequest) -> Result<ScrollPage> {
        let route = self.0.route(&cx, &name).await?;
        read::check_plain(&route, scroll.fields)?;
        route.across_cutovers(|route| read::scroll(route, scroll.clone())).await
    }

    async fn count(self, cx: Context, name: String, filter: Option<Filter>) -> Result<u64> {
        self.repeatable(&cx, &name, |route| read::count(route, filter.clone())).await
    }

    async fn info(self, cx: Context, name: String) -> Result<CollectionInfo> {
        self.repeatable(&cx, &name, maintenance::info).await
    }

    async fn compact(self, cx: Context, name: String) -> Result<()> {
        self.repeatable(&cx, &name, maintenance::compact).await
    }

    async fn verify(self, cx: Context, name: String) -> Result<Verified> {
        self.repeatable(&cx, &name, maintenance::verify).await
    }

    async fn reset_cache(self, cx: Context, name: String, cache_bytes: Option<u64>) -> Result<()> {
        self.repeatable(&cx, &name, |route| maintenance::reset_cache(route, cache_bytes)).await
    }

    async fn start_rebuild(self, cx: Context, name: String, shards_at_once: u32) -> Result<u64> {
        self.repeatable(&cx, &name, |route| rebuild::start(route, shards_at_once)).await
    }

    async fn rebuild_status(self, cx: Context, name: String) -> Result<Option<RebuildStatus>> {
        self.repeatable(&cx, &name, rebuild::poll).await
    }

    async fn cancel_rebuild(self, cx: Context, name: String) -> Result<bool> {
        self.repeatable(&cx, &name, rebuild::cancel).await
    }

    async fn start_reshard(self, cx: Context, name: String, shards: u32) -> Result<Option<u64>> {
        self.repeatable(&cx, &name, |route| reshard::start(route, shards)).await
    }

    async fn reshard_status(self, cx: Context, name: String) -> Result<Option<ReshardStatus>> {
        self.repeatable(&cx, &name, reshard::poll).await
    }

    async fn cancel_reshard(self, cx: Context, name: String) -> Result<bool> {
        self.repeatable(&cx, &name, reshard::cancel).await
    }

    async fn open_snapshot(
        self,
        cx: Context,
        name: String,
        shard: u32,
        any_format: bool,
    ) -> Result<(SnapshotId, u64)> {
        snapshot::open_snapshot(self.0.route(&cx, &name).await?, shard, any_format).await
    }

    async fn read_snapshot(self, cx: Context, id: SnapshotId, piece: u64) -> Result<Option<Piece>> {
        snapshot::read_snapshot(&self.0, cx, id, piece).await
    }

    async fn status(self, _: Context) -> Result<ClusterStatus> {
        Ok(status::status(&self.0).await)
    }

    async fn set_draining(self, _: Context, node: String, draining: bool) -> Result<String> {
        drain::set_draining(&self.0, &node, draining).await
    }

    async fn upgrade(self, _: Context) -> Result<(u16, u16)> {
        let (before, after) = dvs_cluster::upgrade(&self.0.catalog).await?;
        Ok((before.0, after.0))
    }

    async fn recover(self, _: Context, dry_run: bool) -> Result<Vec<String>> {
        recovery::recover(&self.0, dry_run).await
    }

    async fn promote(self, cx: Context, name: String, shard: u32) -> Result<String> {
        recovery::promote(self.0.route(&cx, &name).await?, shard).await
    }

    async fn discard(self, _: Context, copies: Vec<String>) -> Result<()> {
        recovery::discard(&self.0, &copies).await
    }

    async fn open_files(
        self,
        cx: Context,
        name: String,
        shard: u32,
    ) -> Result<(SnapshotId, Vec<FileInfo>)> {
        snapshot::open_files(self.0.route(&cx, &name).await?, shard).await
    }

    async fn read_file(self, cx: Context, id: SnapshotId, file: u32, offset: u64) -> Result<Piece> {
        snapshot::read_file(&self.0, cx, id, file, offset).await
    }

    async fn close_snapshot(self, cx: Context, id: SnapshotId) -> Result<()> {
        snapshot::close(&self.0, cx, id).await
    }

    async fn salvage(
        self,
        cx: Context,
        name: String,
        shard: u32,
        from: Option<PointId>,
        limit: u32,
    ) -> Result<Salvage> {
        salvage::salvage(self.0.route(&cx, &name).await?, shard, from, limit).await
    }

    async fn upsert_records(
        self,
        cx: Context,
        name: String,
        records: Vec<Record>,
        condition: Option<Precondition>,
    ) -> Result<()> {
        let route = self.0.route(&cx, &name).await?;
        let points = write::pack_records(&route, records)?;
        let Some(condition) = condition else {
            return write::write(route, Write::Upsert(points)).await;
        };
        self.0.catalog.map().require(Version::V2, "a conditional upsert")?;
        write::write(route, Write::UpsertIf(points, condition)).await
    }

    async fn update_vectors(
        self,
        cx: Context,
        name: String,
        records: Vec<Record>,
        filter: Option<Filter>,
    ) -> Result<()> {
        let route = self.0.route(&cx, &name).await?;
        self.0.catalog.map().require(Version::V2, "an update of vectors")?;
        if let Some(record) = records.iter().find(|record| record.payload().is_some()) {
            let id = record.id();
            return Err(Error::invalid(format_args!(
                "the update of the vectors of id {id} has a payload"
            )));
        }
        let points = write::pack_records(&route, records)?;
        let edit = match filter {
            Some(filter) => VectorEdit::SetIf(points, filter),
            None => VectorEdit::Set(points),
        };
        write::write(route, Write::EditVectors(Selection::Ids(Vec::new()), edit)).await
    }

    async fn delete_vectors(
        self,
        cx: Context,
        name: String,
        selection: Selection,
        vectors: Vec<String>,
    ) -> Result<()> {
        let route = self.0.route(&cx, &name).await?;
        self.0.catalog.map().require(Version::V2, "a delete of vectors")?;
        let schema = route.config().schema();
        let positions = vectors.iter().map(|name| schema.position(name)).collect::<Result<_>>()?;
        write::write(route, Write::EditVectors(selection, VectorEdit::Delete(positions))).await
    }

    async fn get_records(
        self,
        cx: Context,
        name: String,
        ids: Vec<PointId>,
        fields: Fields,
    ) -> Result<Vec<Record>> {
        let route = self.0.route(&cx, &name).await?;
        let schema = route.config().schema();
        let points = route.across_cutovers(|route| read::get(route, ids.clone(), fields)).await?;
        points.into_iter().map(|point| schema.unpack(point)).collect()
    }

    async fn scroll_records(
        self,
        cx: Context,
        name: String,
        scroll: ScrollRequest,
    ) -> Result<RecordPage> {
        let (route, mut page) = (self.0.route(&cx, &name).await?, RecordPage::default());
        let schema = route.config().schema();
        let ScrollPage { points, next } =
            route.across_cutovers(|route| read::scroll(route, scroll.clone())).await?;
        page.records =
            points.into_iter().map(|point| schema.unpack(point)).collect::<Result<_>>()?;
        page.next = next;
        Ok(page)
    }

    async fn query(
        self,
        cx: Context,
        name: String,
        queries: Vec<QueryRequest>,
    ) -> Result<QueryResponse> {
        let response =
            self.repeatable(&cx, &name, |route| query::query(route, queries.clone())).await?;
        metrics::observe_queries("coordinator", response.hits.len(), &response.cost);
        Ok(response)
    }

    async fn query_groups(
        self,
        cx: Context,
        name: String,
        groups: GroupsRequest,
    ) -> Result<Vec<Group>> {
        self.repeatable(&cx, &name, |route| query::groups(route, groups.clone())).await
    }

    async fn facet(
        self,
        cx: Context,
        name: String,
        field: PayloadPath,
        filter: Option<Filter>,
        limit: u32,
    ) -> Result<Vec<(Scalar, u64)>> {
        self.repeatable(&cx, &name, |route| {
            query::facet(route, field.clone(), filter.clone(), limit)
        })
        .await
    }
}
