//! The numbers, arguments and answers of the calls. A number is never used again.

use std::collections::BTreeMap;

use super::table::calls;
use crate::calls::{
    Append, ChangePage, CoordinatorServiceRequest, CoordinatorServiceResponse, FileInfo, HashRange,
    Heartbeat, LoadBatch, LoadId, NodeHealth, NodeInventory, NodeServiceRequest,
    NodeServiceResponse, PointStream, ReplicaId, ReplicaInfo, ReplicaReport, Replies, Reply,
    Salvage, ShardBatch, SnapshotId, Stamp,
};
use crate::{
    AliasChange, Answer, ClusterStatus, Collection, CollectionConfig, CollectionInfo, ConfigChange,
    Digest, Epoch, Fields, Filter, Findings, Group, GroupsRequest, LogState, PayloadEdit,
    PayloadPath, Piece, Point, PointId, Position, Precondition, Progress, QueryRequest,
    QueryResponse, RebuildStatus, Record, RecordPage, RequestId, ReshardStatus, Result, Scalar,
    Scroll, ScrollPage, ScrollRequest, Search, SearchRequest, SearchResponse, Selection, Seq,
    ShardAnswer, ShardQuery, ShardSearch, Source, Verified, Write,
};

calls! { CoordinatorServiceRequest, CoordinatorServiceResponse {
    0 => Collections {} -> Result<Vec<String>>,
    1 => Describe { name: String } -> Result<Collection>,
    2 => Configure { name: String, change: ConfigChange } -> Result<()>,
    3 => DropCollection { name: String } -> Result<bool>,
    4 => Aliases {} -> Result<BTreeMap<String, String>>,
    5 => ChangeAliases { changes: Vec<AliasChange> } -> Result<()>,
    6 => BeginLoad { name: String, config: CollectionConfig, source: Source } -> Result<LoadId>,
    7 => PushLoad {
        load: LoadId, batch: LoadBatch, #[since(2, informational)] number: Option<u64>
    } -> Result<()>,
    8 => FinishLoad { load: LoadId } -> Result<Option<Progress>>,
    9 => AbortLoad { load: LoadId } -> Result<()>,
    10 => Upsert { name: String, points: Vec<Point> } -> Result<()>,
    11 => Delete { name: String, selection: Selection } -> Result<()>,
    12 => EditPayloads { name: String, selection: Selection, edit: PayloadEdit } -> Result<()>,
    13 => Search { name: String, search: SearchRequest } -> Result<SearchResponse>,
    14 => Get { name: String, ids: Vec<PointId>, fields: Fields } -> Result<Vec<Point>>,
    15 => Scroll { name: String, scroll: ScrollRequest } -> Result<ScrollPage>,
    16 => Count { name: String, filter: Option<Filter> } -> Result<u64>,
    17 => Info { name: String } -> Result<CollectionInfo>,
    18 => Compact { name: String } -> Result<()>,
    19 => Verify { name: String } -> Result<Verified>,
    20 => ResetCache { name: String, cache_bytes: Option<u64> } -> Result<()>,
    21 => StartRebuild { name: String, shards_at_once: u32 } -> Result<u64>,
    22 => RebuildStatus { name: String } -> Result<Option<RebuildStatus>>,
    23 => CancelRebuild { name: String } -> Result<bool>,
    24 => OpenSnapshot { name: String, shard: u32, #[since(2, informational)] any_format: bool }
        -> Result<(SnapshotId, u64)>,
    25 => ReadSnapshot { snapshot: SnapshotId, piece: u64 } -> Result<Option<Piece>>,
    26 => Status {} -> Result<ClusterStatus>,
    27 => SetDraining { node: String, draining: bool } -> Result<String>,
    #[since(2)] 28 => Upgrade {} -> Result<(u16, u16)>,
    #[since(2)] 29 => Recover { dry_run: bool } -> Result<Vec<String>>,
    #[since(2)] 30 => Promote { name: String, shard: u32 } -> Result<String>,
    #[since(2)] 31 => Discard { copies: Vec<String> } -> Result<()>,
    #[since(2)] 32 => OpenFiles { name: String, shard: u32 } -> Result<(SnapshotId, Vec<FileInfo>)>,
    #[since(2)] 33 => ReadFile { snapshot: SnapshotId, file: u32, offset: u64 } -> Result<Piece>,
    #[since(2)] 34 => CloseSnapshot { snapshot: SnapshotId } -> Result<()>,
    #[since(2)] 35 => Salvage { name: String, shard: u32, from: Option<PointId>, limit: u32 }
        -> Result<Salvage>,
    #[since(2)] 36 => UpsertRecords {
        name: String, records: Vec<Record>, condition: Option<Precondition>
    } -> Result<()>,
    #[since(2)] 37 => UpdateVectors { name: String, records: Vec<Record>, filter: Option<Filter> }
        -> Result<()>,
    #[since(2)] 38 => DeleteVectors { name: String, selection: Selection, vectors: Vec<String> }
        -> Result<()>,
    #[since(2)] 39 => GetRecords { name: String, ids: Vec<PointId>, fields: Fields }
        -> Result<Vec<Record>>,
    #[since(2)] 40 => ScrollRecords { name: String, scroll: ScrollRequest } -> Result<RecordPage>,
    #[since(2)] 41 => Query { name: String, queries: Vec<QueryRequest> } -> Result<QueryResponse>,
    #[since(2)] 42 => QueryGroups { name: String, groups: GroupsRequest } -> Result<Vec<Group>>,
    #[since(2)] 43 => Facet { name: String, field: PayloadPath, filter: Option<Filter>, limit: u32 }
        -> Result<Vec<(Scalar, u64)>>,
    #[since(2)] 44 => StartReshard { name: String, shards: u32 } -> Result<Option<u64>>,
    #[since(2)] 45 => ReshardStatus { name: String } -> Result<Option<ReshardStatus>>,
    #[since(2)] 46 => CancelReshard { name: String } -> Result<bool>,
}}

calls! { NodeServiceRequest, NodeServiceResponse {
    0 => Search { replica: ReplicaId, search: Search } -> Reply<Vec<Answer>>,
    1 => Fetch { replica: ReplicaId, ids: Vec<PointId>, fields: Fields } -> Reply<Vec<Point>>,
    2 => Info { replica: ReplicaId } -> Reply<ReplicaInfo>,
    3 => Write { replica: ReplicaId, request: RequestId, write: Write } -> Reply<()>,
    4 => Get { replica: ReplicaId, ids: Vec<PointId>, fields: Fields } -> Reply<Vec<Point>>,
    5 => Scroll { replica: ReplicaId, scroll: Scroll } -> Reply<ScrollPage>,
    6 => Count { replica: ReplicaId, filter: Option<Filter> } -> Reply<u64>,
    7 => OpenSnapshot { replica: ReplicaId, #[since(2, informational)] any_format: bool }
        -> Reply<(u64, u64)>,
    8 => ReadSnapshot { replica: ReplicaId, snapshot: u64, piece: u64 } -> Reply<Option<Piece>>,
    9 => CompareReplicas { replica: ReplicaId } -> Reply<u64>,
    10 => Compact { replica: ReplicaId } -> Reply<()>,
    11 => Verify { replica: ReplicaId } -> Reply<()>,
    12 => ResetCache { replica: ReplicaId, cache_bytes: Option<u64> } -> Reply<()>,
    13 => BeginLoad { replica: ReplicaId, source: Source } -> Reply<()>,
    14 => PushLoad {
        replica: ReplicaId, batch: Option<ShardBatch>, #[since(2, informational)] number: Option<u64>
    } -> Reply<()>,
    15 => FinishLoad { replica: ReplicaId } -> Reply<Option<Progress>>,
    16 => Heartbeat { replica: ReplicaId, beat: Heartbeat } -> Reply<Stamp>,
    17 => Align { replica: ReplicaId, epoch: Epoch, keep: Option<Seq> } -> Reply<LogState>,
    18 => Append { replica: ReplicaId, append: Append } -> Reply<Position>,
    19 => Digest { replica: ReplicaId, epoch: Epoch, committed: Seq } -> Reply<Digest>,
    20 => Report { revision: i64 } -> Reply<Vec<ReplicaReport>>,
    #[since(2)] 21 => Health {} -> Reply<NodeHealth>,
    #[since(2)] 22 => Inventory {} -> Reply<NodeInventory>,
    #[since(2)] 23 => OpenFiles { replica: ReplicaId } -> Reply<(u64, Vec<FileInfo>)>,
    #[since(2)] 24 => ReadFile { replica: ReplicaId, snapshot: u64, file: u32, offset: u64 }
        -> Reply<Piece>,
    #[since(2)] 25 => CloseSnapshot { replica: ReplicaId, snapshot: u64 } -> Reply<()>,
    #[since(2)] 26 => SalvageIds { replica: ReplicaId, committed: Seq, ids: Vec<PointId> }
        -> Reply<Salvage>,
    #[since(2)] 27 => SalvagePage { replica: ReplicaId, from: Option<PointId>, limit: u32 }
        -> Reply<Salvage>,
    #[since(2)] 28 => Query { replica: ReplicaId, query: ShardQuery } -> Reply<ShardAnswer>,
    #[since(2)] 29 => SearchShards { search: Search, parts: Vec<(ReplicaId, ShardSearch)> }
        -> Replies<Findings>,
    #[since(2)] 30 => FetchShards { parts: Vec<(ReplicaId, Vec<PointId>)>, fields: Fields }
        -> Replies<Vec<Point>>,
    #[since(2)] 31 => QueryShards { parts: Vec<(ReplicaId, ShardQuery)> } -> Replies<ShardAnswer>,
    #[since(2)] 32 => GetShards { parts: Vec<(ReplicaId, Vec<PointId>)>, fields: Fields }
        -> Replies<Vec<Point>>,
    #[since(2)] 33 => ScrollShards { replicas: Vec<ReplicaId>, scroll: Scroll }
        -> Replies<ScrollPage>,
    #[since(2)] 34 => CountShards { replicas: Vec<ReplicaId>, filter: Option<Filter> }
        -> Replies<u64>,
    #[since(2)] 35 => OpenPoints { replica: ReplicaId, range: HashRange, cursor: Position }
        -> Reply<Option<PointStream>>,
    #[since(2)] 36 => ReadPoints { replica: ReplicaId, stream: u64 } -> Reply<Option<Vec<Point>>>,
    #[since(2)] 37 => ReadChanges { replica: ReplicaId, range: HashRange, cursor: Option<Position> }
        -> Reply<Option<ChangePage>>,
}}
