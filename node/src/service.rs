//! The node's RPC service: each call finds its replica, and passes the gate that it needs.

use std::sync::Arc;

use dvs_shared::service::{
    Append, Heartbeat, NodeService, Refusal, ReplicaId, ReplicaReport, Reply, ShardBatch, Stamp,
};
use dvs_shared::{
    Answer, Digest, Epoch, Fields, Filter, LogState, PartitionInfo, Piece, Point, PointId,
    Position, Progress, RequestId, Scroll, ScrollPage, Search, SearchCost, Seq, Source, Write,
    metrics,
};
use tarpc::context::Context;

use crate::descriptors;
use crate::host::Host;

#[derive(Clone)]
pub(crate) struct Service(pub Arc<Host>);

impl NodeService for Service {
    async fn search(self, _: Context, id: ReplicaId, search: Search) -> Reply<Vec<Answer>> {
        let replica = self.0.replica(id)?;
        let answers = replica.judge(replica.readable()?.search(search).await)?;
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
        replica.judge(replica.readable()?.fetch(ids, fields.payload, fields.vector).await)
    }

    async fn info(self, _: Context, id: ReplicaId) -> Reply<PartitionInfo> {
        self.0.replica(id)?.info()
    }

    async fn write(self, _: Context, id: ReplicaId, request: RequestId, write: Write) -> Reply<()> {
        let replica = self.0.replica(id)?;
        match replica.leading().await?.write(request, write).await {
            Err(Refusal::Failed(error)) => replica.judge(Err(error)),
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
        let replica = self.0.replica(id)?;
        replica
            .judge(replica.leading().await?.shard().get(ids, fields.payload, fields.vector).await)
    }

    async fn scroll(self, _: Context, id: ReplicaId, scroll: Scroll) -> Reply<ScrollPage> {
        let replica = self.0.replica(id)?;
        replica.judge(replica.leading().await?.shard().scroll(scroll).await)
    }

    async fn count(self, _: Context, id: ReplicaId, filter: Option<Filter>) -> Reply<u64> {
        let replica = self.0.replica(id)?;
        replica.judge(replica.leading().await?.shard().count(filter).await)
    }

    async fn open_snapshot(self, _: Context, id: ReplicaId) -> Reply<(u64, u64)> {
        let replica = self.0.replica(id)?;
        // A primary that lacks copies cannot commit, and gets them only by serving snapshots.
        let shard = match replica.leading().await {
            Ok(primary) => primary.shard().clone(),
            Err(refusal) => replica.leading_without_copies().ok_or(refusal)?,
        };
        replica.snapshots.open(replica.judge(shard.snapshot().await)?)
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
        replica.judge(replica.caught_up().await?.compact().await)
    }

    async fn verify(self, _: Context, id: ReplicaId) -> Reply<()> {
        self.0.replica(id)?.verify().await
    }

    async fn reset_cache(self, _: Context, id: ReplicaId, cache_bytes: Option<u64>) -> Reply<()> {
        let replica = self.0.replica(id)?;
        let cache_bytes = cache_bytes.or(self.0.site.settings.shards.cache_bytes);
        replica.judge(replica.readable()?.reset_cache(cache_bytes).await)
    }

    async fn begin_load(self, _: Context, id: ReplicaId, source: Source) -> Reply<()> {
        self.0.reconcile();
        let replica = self.0.replica(id)?;
        descriptors::check_room(self.0.replicas().len())?;
        Ok(replica.begin_load(source).await?)
    }

    async fn push_load(self, _: Context, id: ReplicaId, batch: Option<ShardBatch>) -> Reply<()> {
        Ok(self.0.replica(id)?.push_load(batch).await?)
    }

    async fn finish_load(self, _: Context, id: ReplicaId) -> Reply<Option<Progress>> {
        Ok(self.0.replica(id)?.finish_load().await?)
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
        self.0.replica(id)?.align(epoch, keep).await
    }

    async fn append(self, _: Context, id: ReplicaId, append: Append) -> Reply<Position> {
        self.0.replica(id)?.append(append).await
    }

    async fn digest(
        self,
        _: Context,
        id: ReplicaId,
        epoch: Epoch,
        committed: Seq,
    ) -> Reply<Digest> {
        self.0.replica(id)?.digest(epoch, committed).await
    }

    async fn report(self, _: Context, revision: i64) -> Reply<Vec<ReplicaReport>> {
        if revision > 0 {
            self.0.site.catalog.reach(revision).await?;
            self.0.at_rest().await;
        }
        Ok(self.0.replicas().iter().map(|replica| replica.report()).collect())
    }
}
