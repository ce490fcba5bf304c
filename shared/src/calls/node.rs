//! What coordinators and other nodes can ask of a node.

use std::time::Duration;

use super::ReplicaId;
use crate::{
    Answer, Digest, Entry, Epoch, Error, Fields, Filter, LogState, PartitionInfo, Piece, Point,
    PointId, Position, Progress, RequestId, Scroll, ScrollPage, Search, Seq, Source, Write,
};

#[tarpc::service(derive = [])]
pub trait NodeService {
    // Any in-sync replica answers these, while it holds a lease.
    async fn search(replica: ReplicaId, search: Search) -> Reply<Vec<Answer>>;
    /// Reads the points behind hits, as a search sees them.
    async fn fetch(replica: ReplicaId, ids: Vec<PointId>, fields: Fields) -> Reply<Vec<Point>>;
    async fn info(replica: ReplicaId) -> Reply<PartitionInfo>;

    // Only the primary answers these.
    async fn write(replica: ReplicaId, request: RequestId, write: Write) -> Reply<()>;
    async fn get(replica: ReplicaId, ids: Vec<PointId>, fields: Fields) -> Reply<Vec<Point>>;
    async fn scroll(replica: ReplicaId, scroll: Scroll) -> Reply<ScrollPage>;
    async fn count(replica: ReplicaId, filter: Option<Filter>) -> Reply<u64>;
    /// Answers the snapshot's number and size.
    async fn open_snapshot(replica: ReplicaId) -> Reply<(u64, u64)>;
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
    async fn push_load(replica: ReplicaId, batch: Option<ShardBatch>) -> Reply<()>;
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
}

pub type Reply<T> = Result<T, Refusal>;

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
}
