//! What coordinators and other nodes can ask of a node.

use std::time::Duration;

use super::ReplicaId;
use crate::{
    Answer, Change, Digest, Entry, Epoch, Error, ErrorKind, Fields, Filter, Findings, LogState,
    OrphanStatus, PartitionInfo, Piece, Point, PointId, Position, Progress, RequestId, Scroll,
    ScrollPage, Search, Seq, ShardAnswer, ShardQuery, ShardSearch, Source, Write,
};

#[tarpc::service(derive = [])]
pub trait NodeService {
    // Any in-sync replica answers these, while it holds a lease.
    async fn search(replica: ReplicaId, search: Search) -> Reply<Vec<Answer>>;
    /// Reads the points behind hits, as a search sees them.
    async fn fetch(replica: ReplicaId, ids: Vec<PointId>, fields: Fields) -> Reply<Vec<Point>>;
    async fn info(replica: ReplicaId) -> Reply<ReplicaInfo>;

    // Only the primary answers these.
    async fn write(replica: ReplicaId, request: RequestId, write: Write) -> Reply<()>;
    async fn get(replica: ReplicaId, ids: Vec<PointId>, fields: Fields) -> Reply<Vec<Point>>;
    async fn scroll(replica: ReplicaId, scroll: Scroll) -> Reply<ScrollPage>;
    async fn count(replica: ReplicaId, filter: Option<Filter>) -> Reply<u64>;
    /// Answers the snapshot's number and size. Without `any_format`, it has format 1.
    async fn open_snapshot(replica: ReplicaId, any_format: bool) -> Reply<(u64, u64)>;
    async fn read_snapshot(replica: ReplicaId, snapshot: u64, piece: u64) -> Reply<Option<Piece>>;
    /// Checks that the in-sync replicas hold the same points, and answers how many.
    async fn compare_replicas(replica: ReplicaId) -> Reply<u64>;

    // Upkeep of one replica.
    async fn compact(replica: ReplicaId) -> Reply<()>;
    async fn verify(replica: ReplicaId) -> Reply<()>;
    async fn reset_cache(replica: ReplicaId, cache_bytes: Option<u64>) -> Reply<()>;

    // The bulk load of a new collection's first replicas.
    async fn begin_load(replica: ReplicaId, source: Source) -> Reply<()>;
    /// `None` only says that the client is still there.
    async fn push_load(
        replica: ReplicaId,
        batch: Option<ShardBatch>,
        number: Option<u64>,
    ) -> Reply<()>;
    /// Waits a moment for the load to end, and answers `None` once it has.
    async fn finish_load(replica: ReplicaId) -> Reply<Option<Progress>>;

    // From a primary to its backups.
    async fn heartbeat(replica: ReplicaId, beat: Heartbeat) -> Reply<Stamp>;
    /// Refuses older epochs from now on, and drops the entries after `keep`.
    async fn align(replica: ReplicaId, epoch: Epoch, keep: Option<Seq>) -> Reply<LogState>;
    async fn append(replica: ReplicaId, append: Append) -> Reply<Position>;
    async fn digest(replica: ReplicaId, epoch: Epoch, committed: Seq) -> Reply<Digest>;

    /// Reports on every replica, once the node has acted on this revision of the cluster's map.
    async fn report(revision: i64) -> Reply<Vec<ReplicaReport>>;

    // From version 2 on.
    async fn health() -> Reply<NodeHealth>;
    async fn inventory() -> Reply<NodeInventory>;
    /// Pins the files of any in-sync replica. Answers the snapshot's number, and its files.
    async fn open_files(replica: ReplicaId) -> Reply<(u64, Vec<FileInfo>)>;
    /// The next piece of the snapshot's file with this index.
    async fn read_file(replica: ReplicaId, snapshot: u64, file: u32, offset: u64) -> Reply<Piece>;
    async fn close_snapshot(replica: ReplicaId, snapshot: u64) -> Reply<()>;
    /// Those of the points that it can read, once it has committed up to `committed`.
    async fn salvage_ids(replica: ReplicaId, committed: Seq, ids: Vec<PointId>) -> Reply<Salvage>;
    /// The next committed points in id order, as far as it can read them.
    async fn salvage_page(replica: ReplicaId, from: Option<PointId>, limit: u32) -> Reply<Salvage>;
    /// Any in-sync replica answers it, as it does a search.
    async fn query(replica: ReplicaId, query: ShardQuery) -> Reply<ShardAnswer>;

    // From a new shard to any in-sync replica of an old one. `None` says that the replica's log
    // does not reach back to the cursor.
    /// Starts to stream the points in `range`, as they are at the cursor or later.
    async fn open_points(
        replica: ReplicaId,
        range: HashRange,
        cursor: Position,
    ) -> Reply<Option<PointStream>>;
    /// The stream's next points, which may be none, or `None` at its end. It cannot be retried.
    async fn read_points(replica: ReplicaId, stream: u64) -> Reply<Option<Vec<Point>>>;
    /// The next committed changes in `range`. Without a cursor, it only tells where they end.
    async fn read_changes(
        replica: ReplicaId,
        range: HashRange,
        cursor: Option<Position>,
    ) -> Reply<Option<ChangePage>>;

    // The same reads of several replicas at once, each of which answers or refuses by itself.
    async fn search_shards(
        search: Search,
        parts: Vec<(ReplicaId, ShardSearch)>,
    ) -> Replies<Findings>;
    async fn fetch_shards(
        parts: Vec<(ReplicaId, Vec<PointId>)>,
        fields: Fields,
    ) -> Replies<Vec<Point>>;
    async fn query_shards(parts: Vec<(ReplicaId, ShardQuery)>) -> Replies<ShardAnswer>;
    async fn get_shards(
        parts: Vec<(ReplicaId, Vec<PointId>)>,
        fields: Fields,
    ) -> Replies<Vec<Point>>;
    async fn scroll_shards(replicas: Vec<ReplicaId>, scroll: Scroll) -> Replies<ScrollPage>;
    async fn count_shards(replicas: Vec<ReplicaId>, filter: Option<Filter>) -> Replies<u64>;
}

pub type Reply<T> = Result<T, Refusal>;

/// One for each replica that was asked, in order.
pub type Replies<T> = Reply<Vec<Reply<T>>>;

/// Why a node did not do as asked.
#[derive(Clone, Debug)]
pub enum Refusal {
    /// The replica is unreachable, or not in the role that the call needs. That passes: the caller
    /// should look at the map and try again.
    Misdirected(Error),
    /// The replica tried, and failed.
    Failed(Error),
}

impl Refusal {
    pub fn misdirected(why: impl std::fmt::Display) -> Self {
        Self::Misdirected(Error::unavailable(why))
    }

    /// Adds that the log does not hold the write as done, so that it is safe to send to another
    /// shard. Release 0.1.0 would pass the mark on to its client.
    #[must_use]
    pub fn not_applied(self) -> Self {
        match self {
            Self::Misdirected(error) => Self::Misdirected(Error::not_found(error)),
            failed => failed,
        }
    }

    /// After any other refusal, the write may have been applied.
    pub fn is_not_applied(&self) -> bool {
        matches!(self, Self::Misdirected(error) if error.kind() == ErrorKind::NotFound)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let (Refusal::Misdirected(error) | Refusal::Failed(error)) = refusal;
        error
    }
}

/// One instalment of a bulk load, for one shard.
#[derive(Clone, Debug)]
pub enum ShardBatch {
    Points(Vec<Point>),
    /// Points, each with the rows of its neighbours.
    Graph(Vec<(Point, Vec<u32>)>),
    Piece(Piece),
}

/// A reading of a backup's monotonic clock. It means nothing to anyone else.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    /// Tells this clock from that of an earlier process.
    pub clock: u64,
    pub elapsed: Duration,
    /// It takes no more points.
    pub disk_is_full: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Heartbeat {
    pub epoch: Epoch,
    /// The backup may commit up to here.
    pub committed: Seq,
    /// The backup may answer searches for so long after a stamp that it gave earlier. Counting
    /// from that stamp makes a heartbeat that was delayed on its way harmless.
    pub lease: Option<(Stamp, Duration)>,
    /// Some replica still needs the log after here, whoever leads when it returns.
    pub retain: Option<Seq>,
}

#[derive(Clone, Debug)]
pub struct Append {
    pub epoch: Epoch,
    pub previous: Position,
    pub entries: Vec<Entry>,
    pub committed: Seq,
}

/// The figures of a replica that is open.
#[derive(Clone, Debug)]
pub struct ReplicaInfo {
    pub partition: PartitionInfo,
    /// The recall@10 that its index measured at its default effort.
    pub recall: Option<f32>,
}

/// What a node says of one of its replicas.
#[derive(Clone, Debug)]
pub struct ReplicaReport {
    pub replica: ReplicaId,
    /// Both are there once the replica is open.
    pub log: Option<LogState>,
    pub info: Option<PartitionInfo>,
    pub work: Option<Progress>,
    /// Why it cannot be opened or filled.
    pub error: Option<Error>,
    /// Its index has grown so much that the controller should have it rebuilt.
    pub rebuild_is_due: bool,
    /// As in [`ReplicaInfo`].
    pub recall: Option<f32>,
    /// Its pages in the cache. They give way to other replicas, so the RAM in `info`, by which
    /// replicas are placed, leaves them out.
    pub cached_bytes: u64,
}

/// What a node says of itself.
#[derive(Clone, Debug, Default)]
pub struct NodeHealth {
    pub disk_total_bytes: u64,
    pub disk_free_bytes: u64,
    /// With less than this free, it takes no more points.
    pub disk_reserve_bytes: u64,
    /// The RAM that its open replicas may take together.
    pub ram_limit_bytes: u64,
    /// What keeps it from doing its work.
    pub problems: Vec<String>,
    pub orphans: Vec<OrphanStatus>,
}

/// What a node holds, in the formats of `dvs_cluster`.
#[derive(Clone, Debug)]
pub struct NodeInventory {
    pub checkpoint: Vec<u8>,
    pub descriptors: Vec<Vec<u8>>,
}

/// A file of a snapshot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileInfo {
    pub name: String,
    pub size_bytes: u64,
    /// Tells it from another file of the same name and size.
    pub fingerprint: u64,
}

/// The ids of one shard among so many.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HashRange {
    pub shard: u32,
    pub shards: u32,
}

impl HashRange {
    pub fn contains(self, id: PointId) -> bool {
        crate::collection::shard_of(id, self.shards) == self.shard
    }
}

/// A stream of some of a replica's points.
#[derive(Clone, Copy, Debug)]
pub struct PointStream {
    pub number: u64,
    /// All the replica's points, and the disk that it takes to build an index of them.
    pub points: u64,
    pub build_bytes: u64,
}

/// What some entries of a log do to one range of ids.
#[derive(Clone, Debug, PartialEq)]
pub struct ChangePage {
    pub changes: Vec<Change>,
    /// The last of those entries.
    pub through: Position,
    /// No later one is committed.
    pub is_last: bool,
}

/// What could be read of some points.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Salvage {
    pub points: Vec<Point>,
    /// The points that exist, but cannot be read.
    pub unreadable: Vec<PointId>,
    /// Further points that cannot be read, and whose ids are unknown.
    pub unidentified: u64,
    /// Where the next page starts, unless this is the last.
    pub next: Option<PointId>,
}
