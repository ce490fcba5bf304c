//! The node's RPC service: each call finds its replica, and passes the check that it needs.

use std::sync::Arc;

use dvs_engine::{Partition, View};
use dvs_shared::service::{
    Append, ChangePage, FileInfo, HashRange, Heartbeat, NodeHealth, NodeInventory, NodeService,
    PointStream, Refusal, ReplicaId, ReplicaInfo, ReplicaReport, Replies, Reply, Salvage,
    ShardBatch, Stamp,
};
use dvs_shared::{
    Answer, Digest, Epoch, Error, Fields, Filter, Findings, LogState, MAX_SHARDS, Piece, Point,
    PointId, Position, Progress, RequestId, Result, Scroll, ScrollPage, Search, SearchCost, Seq,
    ShardAnswer, ShardQuery, ShardSearch, Source, Stage, Version, Write, metrics,
};
use futures::future::join_all;
use tarpc::context::Context;

use crate::blocking;
use crate::context::check_open_files;
use crate::reconciler::Reconciler;
use crate::replication::Backup;

#[derive(Clone)]
pub(crate) struct Service(pub Arc<Reconciler>);

impl Service {
    /// Reads the committed points of a primary.
    async fn read_committed<T: Send + 'static>(
        &self,
        id: ReplicaId,
        read: impl FnOnce(&View) -> Result<T> + Send + 'static,
    ) -> Reply<T> {
        let replica = self.0.replica(id)?;
        replica.triage(replica.leading().await?.shard.call(|it| read(&it.view())).await)
    }

    async fn search_shard(
        &self,
        id: ReplicaId,
        search: &Search,
        part: ShardSearch,
    ) -> Reply<Findings> {
        let (replica, search) = (self.0.replica(id)?, part.narrow(search)?);
        let is_first = matches!(part.stage, Stage::Whole | Stage::Shortlist);
        let findings =
            replica.triage(replica.readable()?.searches.find(search, part.stage).await)?;
        let mut cost = SearchCost::default();
        findings.queries.iter().for_each(|finding| cost += finding.answer.cost);
        metrics::observe_queries("node", if is_first { findings.queries.len() } else { 0 }, &cost);
        Ok(findings)
    }
}

/// Reads several replicas at once.
async fn each<P, T, F: Future<Output = Reply<T>>>(
    parts: Vec<P>,
    read: impl Fn(P) -> F,
) -> Replies<T> {
    if parts.len() > MAX_SHARDS as usize {
        let parts = parts.len();
        Err(Error::invalid(format_args!(
            "the call is for {parts} replicas, and the limit is {MAX_SHARDS}"
        )))?;
    }
    Ok(join_all(parts.into_iter().map(read)).await)
}

impl NodeService for Service {
    async fn search(self, _: Context, id: ReplicaId, search: Search) -> Reply<Vec<Answer>> {
        let replica = self.0.replica(id)?;
        let answers = replica.triage(replica.readable()?.searches.search(search).await)?;
        let mut cost = SearchCost::default();
        answers.iter().for_each(|answer| cost += answer.cost);
        metrics::observe_queries("node", answers.len(), &cost);
        Ok(answers)
    }

    async fn fetch(
        self,
        _: Context,
        id: ReplicaId,
        ids: Vec<PointId>,
        fields: Fields,
    ) -> Reply<Vec<Point>> {
        let replica = self.0.replica(id)?;
        let read = move |it: &Partition| it.latest_view().get(&ids, fields.payload, fields.vector);
        replica.triage(replica.readable()?.call(read).await)
    }

    async fn info(self, _: Context, id: ReplicaId) -> Reply<ReplicaInfo> {
        self.0.replica(id)?.info()
    }

    async fn write(self, _: Context, id: ReplicaId, request: RequestId, write: Write) -> Reply<()> {
        let admitted = async {
            let replica = self.0.replica(id)?;
            Reply::Ok((replica.writable(&write).await?, replica))
        };
        let (primary, replica) = admitted.await.map_err(|refusal| {
            let can_reshard = self.0.context.catalog.map().version >= Version::V2;
            if can_reshard { refusal.not_applied() } else { refusal }
        })?;
        match primary.write(request, write).await {
            Err(Refusal::Failed(error)) => replica.triage(Err(error)),
            outcome => outcome,
        }
    }

    async fn get(
        self,
        _: Context,
        id: ReplicaId,
        ids: Vec<PointId>,
        fields: Fields,
    ) -> Reply<Vec<Point>> {
        self.0.replica(id)?.check_owns(ids.iter().copied())?;
        self.read_committed(id, move |view| view.get(&ids, fields.payload, fields.vector)).await
    }

    async fn scroll(self, _: Context, id: ReplicaId, scroll: Scroll) -> Reply<ScrollPage> {
        self.read_committed(id, move |view| view.scroll(&scroll)).await
    }

    async fn count(self, _: Context, id: ReplicaId, filter: Option<Filter>) -> Reply<u64> {
        self.read_committed(id, move |view| view.count(filter.as_ref())).await
    }

    async fn open_snapshot(self, _: Context, id: ReplicaId, any_format: bool) -> Reply<(u64, u64)> {
        let replica = self.0.replica(id)?;
        // A primary that lacks copies cannot commit, and gets them only by serving snapshots.
        let shard = match replica.leading().await {
            Ok(primary) => primary.shard.clone(),
            Err(refusal) => replica.leading_without_copies().ok_or(refusal)?,
        };
        let take = if any_format { Partition::snapshot } else { Partition::snapshot_in_format_1 };
        replica.snapshots.open(replica.triage(shard.call(take).await)?)
    }

    async fn read_snapshot(
        self,
        _: Context,
        id: ReplicaId,
        snapshot: u64,
        piece: u64,
    ) -> Reply<Option<Piece>> {
        Ok(self.0.replica(id)?.snapshots.read(snapshot, piece).await?)
    }

    async fn compare_replicas(self, _: Context, id: ReplicaId) -> Reply<u64> {
        self.0.replica(id)?.leading().await?.compare_replicas().await
    }

    async fn compact(self, _: Context, id: ReplicaId) -> Reply<()> {
        let replica = self.0.replica(id)?;
        replica.triage(replica.caught_up().await?.maintenance.compact().await)
    }

    async fn verify(self, _: Context, id: ReplicaId) -> Reply<()> {
        self.0.replica(id)?.verify().await
    }

    async fn reset_cache(self, _: Context, id: ReplicaId, cache_bytes: Option<u64>) -> Reply<()> {
        let replica = self.0.replica(id)?;
        replica.triage(replica.readable()?.call(move |it| it.reset_cache(cache_bytes)).await)
    }

    async fn begin_load(self, _: Context, id: ReplicaId, source: Source) -> Reply<()> {
        self.0.reconcile();
        let replica = self.0.replica(id)?;
        check_open_files(self.0.replicas().len())?;
        let record = replica.record();
        if !record.loading {
            return Err(replica.load.not_under_way().into());
        }
        Ok(replica.load.begin(&record.config, source).await?)
    }

    async fn push_load(
        self,
        _: Context,
        id: ReplicaId,
        batch: Option<ShardBatch>,
        number: Option<u64>,
    ) -> Reply<()> {
        Ok(self.0.replica(id)?.load.push(batch, number).await?)
    }

    async fn finish_load(self, _: Context, id: ReplicaId) -> Reply<Option<Progress>> {
        Ok(self.0.replica(id)?.load.finish().await?)
    }

    async fn heartbeat(self, _: Context, id: ReplicaId, beat: Heartbeat) -> Reply<Stamp> {
        self.0.replica(id)?.heartbeat(beat)
    }

    async fn align(
        self,
        _: Context,
        id: ReplicaId,
        epoch: Epoch,
        keep: Option<Seq>,
    ) -> Reply<LogState> {
        let replica = self.0.replica(id)?;
        replica.triage(replica.backup.align(&*replica.following(epoch)?, epoch, keep).await)
    }

    async fn append(self, _: Context, id: ReplicaId, append: Append) -> Reply<Position> {
        let replica = self.0.replica(id)?;
        replica.triage(replica.backup.append(&*replica.accepting(&append)?, append).await)
    }

    async fn digest(
        self,
        _: Context,
        id: ReplicaId,
        epoch: Epoch,
        committed: Seq,
    ) -> Reply<Digest> {
        let replica = self.0.replica(id)?;
        replica.triage(Backup::digest(&*replica.following(epoch)?, committed).await)
    }

    async fn report(self, _: Context, revision: i64) -> Reply<Vec<ReplicaReport>> {
        if revision > 0 {
            self.0.context.catalog.reach(revision).await?;
            self.0.at_rest().await;
        }
        Ok(self.0.replicas().iter().map(|replica| replica.report()).collect())
    }

    async fn health(self, _: Context) -> Reply<NodeHealth> {
        Ok(self.0.health())
    }

    async fn inventory(self, _: Context) -> Reply<NodeInventory> {
        let membership = self.0.context.membership.clone();
        let membership =
            membership.ok_or_else(|| Error::invalid("this server is not a cluster"))?;
        Ok(blocking::run(move || membership.inventory()).await?)
    }

    async fn open_files(self, _: Context, id: ReplicaId) -> Reply<(u64, Vec<FileInfo>)> {
        self.0.replica(id)?.open_files().await
    }

    async fn read_file(
        self,
        _: Context,
        id: ReplicaId,
        snapshot: u64,
        file: u32,
        offset: u64,
    ) -> Reply<Piece> {
        self.0.replica(id)?.read_file(snapshot, file, offset).await
    }

    async fn close_snapshot(self, _: Context, id: ReplicaId, snapshot: u64) -> Reply<()> {
        self.0.replica(id).map(|replica| replica.close_snapshot(snapshot))
    }

    async fn salvage_ids(
        self,
        _: Context,
        id: ReplicaId,
        committed: Seq,
        ids: Vec<PointId>,
    ) -> Reply<Salvage> {
        self.0.replica(id)?.salvage_ids(committed, ids).await
    }

    async fn salvage_page(
        self,
        _: Context,
        id: ReplicaId,
        from: Option<PointId>,
        limit: u32,
    ) -> Reply<Salvage> {
        self.0.replica(id)?.salvage_page(from, limit).await
    }

    async fn open_points(
        self,
        _: Context,
        id: ReplicaId,
        range: HashRange,
        cursor: Position,
    ) -> Reply<Option<PointStream>> {
        self.0.replica(id)?.open_points(range, cursor).await
    }

    async fn read_points(
        self,
        _: Context,
        id: ReplicaId,
        stream: u64,
    ) -> Reply<Option<Vec<Point>>> {
        self.0.replica(id)?.read_points(stream).await
    }

    async fn read_changes(
        self,
        _: Context,
        id: ReplicaId,
        range: HashRange,
        cursor: Option<Position>,
    ) -> Reply<Option<ChangePage>> {
        self.0.replica(id)?.read_changes(range, cursor).await
    }

    async fn query(self, _: Context, id: ReplicaId, query: ShardQuery) -> Reply<ShardAnswer> {
        let replica = self.0.replica(id)?;
        let answer = replica.triage(replica.readable()?.searches.answer(query).await)?;
        metrics::observe_queries("node", 1, &answer.cost);
        Ok(answer)
    }

    async fn search_shards(
        self,
        _: Context,
        search: Search,
        parts: Vec<(ReplicaId, ShardSearch)>,
    ) -> Replies<Findings> {
        each(parts, |(id, part)| self.search_shard(id, &search, part)).await
    }

    async fn fetch_shards(
        self,
        context: Context,
        parts: Vec<(ReplicaId, Vec<PointId>)>,
        fields: Fields,
    ) -> Replies<Vec<Point>> {
        each(parts, |(id, ids)| self.clone().fetch(context, id, ids, fields)).await
    }

    async fn query_shards(
        self,
        context: Context,
        parts: Vec<(ReplicaId, ShardQuery)>,
    ) -> Replies<ShardAnswer> {
        each(parts, |(id, query)| self.clone().query(context, id, query)).await
    }

    async fn get_shards(
        self,
        context: Context,
        parts: Vec<(ReplicaId, Vec<PointId>)>,
        fields: Fields,
    ) -> Replies<Vec<Point>> {
        each(parts, |(id, ids)| self.clone().get(context, id, ids, fields)).await
    }

    async fn scroll_shards(
        self,
        context: Context,
        replicas: Vec<ReplicaId>,
        scroll: Scroll,
    ) -> Replies<ScrollPage> {
        each(replicas, |id| self.clone().scroll(context, id, scroll.clone())).await
    }

    async fn count_shards(
        self,
        context: Context,
        replicas: Vec<ReplicaId>,
        filter: Option<Filter>,
    ) -> Replies<u64> {
        each(replicas, |id| self.clone().count(context, id, filter.clone())).await
    }
}
