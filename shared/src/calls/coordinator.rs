//! What a client can ask of a coordinator. [`Client`](crate::Client) documents each call.

use std::collections::BTreeMap;

use super::{CollectionId, FileInfo, ReplicaId, Salvage, ShardBatch};
use crate::{
    AliasChange, ClusterStatus, Collection, CollectionConfig, CollectionInfo, ConfigChange, Fields,
    Filter, Group, GroupsRequest, PayloadEdit, PayloadPath, Piece, Point, PointId, Precondition,
    Progress, QueryRequest, QueryResponse, RebuildStatus, Record, RecordPage, ReshardStatus,
    Result, Scalar, ScrollPage, ScrollRequest, SearchRequest, SearchResponse, Selection, Source,
    Verified,
};

#[tarpc::service(derive = [])]
pub trait CoordinatorService {
    async fn collections() -> Result<Vec<String>>;
    async fn describe(name: String) -> Result<Collection>;
    async fn configure(name: String, change: ConfigChange) -> Result<()>;
    async fn drop_collection(name: String) -> Result<bool>;
    async fn aliases() -> Result<BTreeMap<String, String>>;
    async fn change_aliases(changes: Vec<AliasChange>) -> Result<()>;

    async fn begin_load(name: String, config: CollectionConfig, source: Source) -> Result<LoadId>;
    /// A batch whose `number` was taken already is a retry, and is not loaded again.
    async fn push_load(load: LoadId, batch: LoadBatch, number: Option<u64>) -> Result<()>;
    /// Waits a moment for the load to end, and answers `None` once it has.
    async fn finish_load(load: LoadId) -> Result<Option<Progress>>;
    async fn abort_load(load: LoadId) -> Result<()>;

    async fn upsert(name: String, points: Vec<Point>) -> Result<()>;
    async fn delete(name: String, selection: Selection) -> Result<()>;
    async fn edit_payloads(name: String, selection: Selection, edit: PayloadEdit) -> Result<()>;

    async fn search(name: String, search: SearchRequest) -> Result<SearchResponse>;
    async fn get(name: String, ids: Vec<PointId>, fields: Fields) -> Result<Vec<Point>>;
    async fn scroll(name: String, scroll: ScrollRequest) -> Result<ScrollPage>;
    async fn count(name: String, filter: Option<Filter>) -> Result<u64>;

    async fn info(name: String) -> Result<CollectionInfo>;
    async fn compact(name: String) -> Result<()>;
    async fn verify(name: String) -> Result<Verified>;
    async fn reset_cache(name: String, cache_bytes: Option<u64>) -> Result<()>;
    async fn start_rebuild(name: String, shards_at_once: u32) -> Result<u64>;
    /// Waits a moment for a running rebuild to end.
    async fn rebuild_status(name: String) -> Result<Option<RebuildStatus>>;
    async fn cancel_rebuild(name: String) -> Result<bool>;
    /// Without `any_format`, which release 0.1.0 cannot say, the snapshot has format 1.
    async fn open_snapshot(name: String, shard: u32, any_format: bool)
    -> Result<(SnapshotId, u64)>;
    async fn read_snapshot(snapshot: SnapshotId, piece: u64) -> Result<Option<Piece>>;

    async fn status() -> Result<ClusterStatus>;
    async fn set_draining(node: String, draining: bool) -> Result<String>;
    async fn upgrade() -> Result<(u16, u16)>;
    async fn recover(dry_run: bool) -> Result<Vec<String>>;
    async fn promote(name: String, shard: u32) -> Result<String>;
    async fn discard(copies: Vec<String>) -> Result<()>;

    async fn open_files(name: String, shard: u32) -> Result<(SnapshotId, Vec<FileInfo>)>;
    async fn read_file(snapshot: SnapshotId, file: u32, offset: u64) -> Result<Piece>;
    async fn close_snapshot(snapshot: SnapshotId) -> Result<()>;
    /// The next points of one shard in id order, from whichever of its replicas can read each.
    async fn salvage(
        name: String,
        shard: u32,
        from: Option<PointId>,
        limit: u32,
    ) -> Result<Salvage>;

    async fn upsert_records(
        name: String,
        records: Vec<Record>,
        condition: Option<Precondition>,
    ) -> Result<()>;
    async fn update_vectors(
        name: String,
        records: Vec<Record>,
        filter: Option<Filter>,
    ) -> Result<()>;
    async fn delete_vectors(name: String, selection: Selection, vectors: Vec<String>)
    -> Result<()>;
    async fn get_records(name: String, ids: Vec<PointId>, fields: Fields) -> Result<Vec<Record>>;
    async fn scroll_records(name: String, scroll: ScrollRequest) -> Result<RecordPage>;
    async fn query(name: String, queries: Vec<QueryRequest>) -> Result<QueryResponse>;
    async fn query_groups(name: String, groups: GroupsRequest) -> Result<Vec<Group>>;
    async fn facet(
        name: String,
        field: PayloadPath,
        filter: Option<Filter>,
        limit: u32,
    ) -> Result<Vec<(Scalar, u64)>>;

    async fn start_reshard(name: String, shards: u32) -> Result<Option<u64>>;
    /// Waits a moment for a running resharding to end.
    async fn reshard_status(name: String) -> Result<Option<ReshardStatus>>;
    async fn cancel_reshard(name: String) -> Result<bool>;
}

/// Names a bulk load. Its state is on the nodes, so any coordinator can carry it on.
#[derive(Clone, Debug)]
pub struct LoadId {
    pub name: String,
    pub collection: CollectionId,
}

/// One instalment of a bulk load.
#[derive(Clone, Debug)]
pub enum LoadBatch {
    /// Points for the coordinator to split among the shards.
    Points(Vec<Point>),
    /// What is meant for one shard.
    Shard(u32, ShardBatch),
    /// Tells every shard that the client is still there.
    KeepAlive,
    /// As `Points`.
    Records(Vec<Record>),
}

/// Names a snapshot that a node keeps open.
#[derive(Clone, Debug)]
pub struct SnapshotId {
    pub node: String,
    pub replica: ReplicaId,
    pub number: u64,
}
