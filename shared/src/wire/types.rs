//! The layouts of the values that calls carry.

use std::time::Duration;

use super::codec::{Reader, Wire, Writer, encode_list};
use super::table::{enums, newtypes, structs};
use crate::calls::{
    Append, ChangePage, CollectionId, FileInfo, HashRange, Heartbeat, LoadBatch, LoadId,
    NodeHealth, NodeInventory, PointStream, Refusal, ReplicaId, ReplicaInfo, ReplicaReport,
    Salvage, ShardBatch, SnapshotId, Stamp,
};
use crate::search::Recall;
use crate::{
    AliasChange, Answer, Change, ClusterStatus, Codecs, Collection, CollectionConfig,
    CollectionInfo, CollectionStatus, ComponentBytes, ConfigChange, CoordinatorStatus, Datatype,
    Digest, Distance, Element, Entry, Epoch, Error, ErrorKind, Fields, Filter, Hit, IndexOptions,
    LogState, Metric, NamedVector, NodeStatus, OrphanStatus, PartitionInfo, PayloadEdit,
    PayloadIndex, PayloadPath, PayloadType, Piece, Point, PointId, Position, Precondition,
    Progress, RebuildState, RebuildStatus, Record, RecordPage, ReplicaStatus, RequestId, Rerank,
    ReshardStatus, Result, Scroll, ScrollPage, ScrollRequest, Search, SearchCost, SearchParams,
    SearchRequest, SearchResponse, Selection, Seq, ShardStatus, Source, Space, SparseConfig,
    SparseVector, TextOptions, Upkeep, Vector, VectorConfig, VectorEdit, VectorKind, Verified,
    Write,
};

newtypes! {
    CollectionId(u64);
    Epoch(u64);
    Recall(f32);
    ReplicaId(u64);
    RequestId(u128);
    Seq(u64);
}

// Errors.
structs! {
    Error { kind: ErrorKind, message: String }
}
enums! {
    ErrorKind {
        0 => Invalid, 1 => NotFound, 2 => Conflict, 3 => Unavailable, 4 => OutOfSpace, 5 => Damaged,
        6 => Overloaded,
    }
    Refusal { 0 => Misdirected(error: Error), 1 => Failed(error: Error) }
}

// Collections.
structs! {
    Collection { name: String, config: CollectionConfig }
    CollectionConfig {
        space: Space, index: IndexOptions, shards: u32, replicas: u32, min_in_sync: u32,
        vector_name: Option<String>, payload_indexes: Vec<PayloadIndex>,
        #[since(2, essential)] listed_vectors: Option<Vec<NamedVector>>,
        #[since(2, essential)] text_options: Vec<(PayloadPath, TextOptions)>,
        #[since(2, informational)] hints: Option<String>,
        #[since(2, informational)] layout: u64,
    }
    NamedVector { name: String, kind: VectorKind }
    VectorConfig {
        dimension: usize, datatype: Datatype, distance: Distance, degree: Option<u32>,
        code_bytes: Option<u32>, codecs: Codecs,
    }
    SparseConfig { idf: bool, text_field: Option<PayloadPath> }
    Space { dimension: usize, element: Element, metric: Metric }
    IndexOptions { degree: Option<u32>, code_bytes: Option<u32>, codecs: Codecs }
    PayloadIndex { field: PayloadPath, kind: PayloadType }
}
enums! {
    Element { 0 => F32, 1 => F16, 2 => U8, 3 => I8 }
    Metric { 0 => L2, 1 => Cosine, 2 => Dot }
    Codecs { 0 => Auto, 1 => Paper }
    PayloadType {
        0 => Keyword, 1 => Integer, 2 => Float, 3 => Bool,
        #[since(2)] 4 => Text,
        #[since(2)] 5 => Uuid,
        #[since(2)] 6 => Datetime,
        #[since(2)] 7 => Geo,
    }
    Datatype { 0 => F32, 1 => F16, 2 => U8, 3 => I8 }
    Distance { 0 => L2, 1 => Cosine, 2 => Dot, 3 => Manhattan }
    VectorKind {
        0 => Dense(config: VectorConfig),
        1 => Sparse(config: SparseConfig),
        2 => Multi(config: VectorConfig),
    }
    ConfigChange {
        0 => AddPayloadIndex(index: PayloadIndex),
        1 => DropPayloadIndex(field: PayloadPath),
        2 => Replication { replicas: Option<u32>, min_in_sync: Option<u32> },
        #[since(2)] 3 => AddTextIndex(field: PayloadPath, options: TextOptions),
        #[since(2)] 4 => SetIdf(vector: String, idf: bool),
        #[since(2)] 5 => PatchHints(patch: String),
    }
    AliasChange {
        0 => Set { alias: String, collection: String },
        1 => Remove(alias: String),
        2 => Rename { from: String, to: String },
    }
}

// Points and writes.
structs! {
    Point { id: PointId, vector: Vec<u8>, payload: Option<Vec<u8>> }
    Record { id: PointId, vectors: Vec<(String, Vector)>, payload: Option<Vec<u8>> }
    Precondition { may_insert: bool, may_replace: bool, filter: Option<Filter> }
    RecordPage { records: Vec<Record>, next: Option<PointId> }
}
enums! {
    PointId { 0 => Number(number: u64), 1 => Uuid(bytes: [u8; 16]) }
    Selection { 0 => Ids(ids: Vec<PointId>), 1 => Filter(filter: Filter) }
    PayloadEdit {
        0 => Set { values: String, under: Option<PayloadPath> },
        1 => Overwrite(values: String),
        2 => DeleteKeys(keys: Vec<PayloadPath>),
        3 => Clear,
    }
    Write {
        0 => Upsert(points: Vec<Point>),
        1 => Delete(selection: Selection),
        2 => EditPayloads(selection: Selection, edit: PayloadEdit),
        #[since(2)] 3 => EditVectors(selection: Selection, edit: VectorEdit),
        #[since(2)] 4 => UpsertIf(points: Vec<Point>, condition: Precondition),
    }
    VectorEdit {
        0 => Set(points: Vec<Point>),
        1 => Delete(positions: Vec<u8>),
        2 => SetIf(points: Vec<Point>, filter: Filter),
    }
    Vector {
        0 => Dense(values: Vec<u8>), 1 => Sparse(vector: SparseVector), 2 => Multi(rows: Vec<u8>),
    }
}

// Searches and other reads.
structs! {
    Fields { vector: bool, payload: bool }
    SearchParams {
        k: u32, list: Option<u32>, exact: bool, rerank: Rerank, scan: bool, shards: u32,
        #[since(2, essential)] recall: Option<Recall>,
        #[since(2, essential)] column: u8,
    }
    SearchRequest {
        queries: Vec<Vec<f32>>, params: SearchParams, filter: Option<Filter>, fields: Fields,
        allow_partial: bool,
    }
    SearchResponse {
        hits: Vec<Vec<Hit>>, points: Vec<Point>, missing_shards: Vec<u32>, cost: SearchCost,
    }
    Search {
        queries: Vec<Vec<f32>>, params: SearchParams, filter: Option<Filter>, with_payload: bool,
        with_vector: bool,
    }
    Answer { hits: Vec<Hit>, points: Vec<Point>, cost: SearchCost }
    Hit { id: PointId, distance: f32 }
    SearchCost { graph_pages: u64, vector_pages: u64, cache_hits: u64, codes_scored: u64 }
    ScrollRequest { from: Option<PointId>, limit: usize, filter: Option<Filter>, fields: Fields }
    Scroll {
        first: Option<PointId>, limit: u32, filter: Option<Filter>, with_payload: bool,
        with_vector: bool,
    }
    ScrollPage { points: Vec<Point>, next: Option<PointId> }
}
enums! {
    Rerank { 0 => Likely, 1 => Paper }
}

// Loads and snapshots.
structs! {
    LoadId { name: String, collection: CollectionId }
    SnapshotId { node: String, replica: ReplicaId, number: u64 }
    Piece { file: String, offset: u64, bytes: Vec<u8>, checksum: u64 }
}
enums! {
    Source { 0 => Points { memory_bytes: Option<u64> }, 1 => Snapshots }
    LoadBatch {
        0 => Points(points: Vec<Point>),
        1 => Shard(shard: u32, batch: ShardBatch),
        2 => KeepAlive,
        #[since(2)] 3 => Records(records: Vec<Record>),
    }
    ShardBatch {
        0 => Points(points: Vec<Point>),
        1 => Graph(rows: Vec<(Point, Vec<u32>)>),
        2 => Piece(piece: Piece),
    }
}

// Replication.
structs! {
    Position { epoch: Epoch, seq: Seq }
    Entry { position: Position, request: Option<RequestId>, change: Change }
    LogState { epoch: Epoch, start: Position, committed: Position, last: Position }
    Append { epoch: Epoch, previous: Position, entries: Vec<Entry>, committed: Seq }
    Heartbeat {
        epoch: Epoch, committed: Seq, lease: Option<(Stamp, Duration)>, retain: Option<Seq>,
    }
    Stamp { clock: u64, elapsed: Duration, #[since(2, informational)] disk_is_full: bool }
    Digest { position: Position, points: u64, hash: u64 }
}
enums! {
    Change {
        0 => Upsert(points: Vec<Point>),
        1 => Delete(ids: Vec<PointId>),
        #[since(2)] 2 => SetPayloads(points: Vec<Point>),
    }
}

// Resharding.
structs! {
    HashRange { shard: u32, shards: u32 }
    PointStream { number: u64, points: u64, build_bytes: u64 }
    ChangePage { changes: Vec<Change>, through: Position, is_last: bool }
}

// Sizes and status.
structs! {
    Progress { phase: String, fraction: f32 }
    ComponentBytes {
        vectors: u64, graph: u64, codes: u64, ids: u64, payloads: u64, log: u64, other: u64,
    }
    Upkeep {
        merges: u64, collections: u64, builds: u64, log_bytes: u64, merge_bytes: u64, gc_bytes: u64,
        build_bytes: u64,
    }
    PartitionInfo {
        points: u64, buffered_points: u64, garbage_points: u64, buffer_bytes: u64,
        bytes: ComponentBytes, ram_bytes: u64, layout: String, rebuild_would_pay: bool, busy: bool,
        progress: Option<Progress>, error: Option<String>, upkeep: Upkeep,
    }
    ReplicaInfo { partition: PartitionInfo, #[since(2, informational)] recall: Option<f32> }
    CollectionInfo {
        name: String, config: CollectionConfig, shards: Vec<PartitionInfo>,
        #[since(2, informational)] recall: Option<f32>,
    }
    Verified { points: u64, shards: u32, replicas: u32 }
    ReplicaReport {
        replica: ReplicaId, log: Option<LogState>, info: Option<PartitionInfo>,
        work: Option<Progress>, error: Option<Error>,
        #[since(2, informational)] rebuild_is_due: bool,
        #[since(2, informational)] recall: Option<f32>,
        #[since(2, informational)] cached_bytes: u64,
    }
    ClusterStatus {
        healthy: bool, settled: bool, controller: Option<String>, nodes: Vec<NodeStatus>,
        collections: Vec<CollectionStatus>,
        #[since(2, informational)] version: Option<u16>,
        #[since(2, informational)] coordinators: Vec<CoordinatorStatus>,
        #[since(2, informational)] problems: Vec<String>,
    }
    CoordinatorStatus { address: String, release: String }
    OrphanStatus { id: String, collection: Option<String>, shard: Option<u32>, size_bytes: u64 }
    NodeHealth {
        disk_total_bytes: u64, disk_free_bytes: u64, disk_reserve_bytes: u64, ram_limit_bytes: u64,
        problems: Vec<String>, orphans: Vec<OrphanStatus>,
    }
    NodeInventory { checkpoint: Vec<u8>, descriptors: Vec<Vec<u8>> }
    FileInfo { name: String, size_bytes: u64, fingerprint: u64 }
    Salvage {
        points: Vec<Point>, unreadable: Vec<PointId>, unidentified: u64, next: Option<PointId>,
    }
    NodeStatus {
        name: String, alive: bool, address: Option<String>, zone: Option<String>, draining: bool,
        replicas: usize,
        #[since(2, informational)] release: Option<String>,
        #[since(2, informational)] disk_total_bytes: Option<u64>,
        #[since(2, informational)] disk_free_bytes: Option<u64>,
        #[since(2, informational)] orphans: Vec<OrphanStatus>,
    }
    CollectionStatus {
        name: String, replicas: u32, loading: bool, rebuild: Option<RebuildStatus>,
        shards: Vec<ShardStatus>,
        #[since(2, informational)] reshard: Option<ReshardStatus>,
    }
    ShardStatus { epoch: u64, replicas: Vec<ReplicaStatus> }
    ReplicaStatus {
        id: String, node: String, primary: bool, in_sync: bool, leaving: bool, seq: Option<u64>,
        points: Option<u64>, work: Option<Progress>, error: Option<String>,
        #[since(2, informational)] recall: Option<f32>,
    }
    RebuildStatus { number: u64, state: RebuildState, progress: Progress }
    ReshardStatus {
        number: u64, shards: u32, state: RebuildState, progress: Progress, targets: Vec<ShardStatus>,
    }
}
enums! {
    RebuildState { 0 => Running, 1 => Done, 2 => Cancelled, 3 => Failed(error: Error) }
}

/// A filter travels as its JSON text. A peer of version 1 ends the connection on one that it cannot
/// parse, so newer syntax must go through [`Writer::require`].
impl Wire for Filter {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        out.require(self.version(), "this filter")?;
        encode_list(self.as_json().as_bytes(), out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        String::decode(input)?.parse()
    }
}

impl Wire for PayloadPath {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        self.to_string().encode(out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        String::decode(input)?.parse()
    }
}

impl Wire for TextOptions {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        encode_list(self.as_json().as_bytes(), out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        Self::from_json(&String::decode(input)?)
    }
}

impl Wire for SparseVector {
    fn encode(&self, out: &mut Writer) -> Result<()> {
        self.to_stored().encode(out)
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        Self::from_stored(&Vec::decode(input)?)
    }
}
