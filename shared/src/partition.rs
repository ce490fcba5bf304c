//! What is asked of one partition, and what it answers.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::{
    ComponentBytes, Filter, Hit, PayloadEdit, Point, PointId, Position, Progress, SearchCost,
    SearchParams,
};

/// The points that a write applies to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Selection {
    /// The points with these ids.
    Ids(Vec<PointId>),
    /// The points that match when the write is applied. If they are many, it is applied in steps,
    /// and is not atomic.
    Filter(Filter),
}

/// A write, as a user asks for it.
#[derive(Clone, Debug)]
pub enum Write {
    /// Stores points, all or none. The last of equal ids wins.
    Upsert(Vec<Point>),
    /// Removes points. An id that is absent is no error.
    Delete(Selection),
    /// Changes payloads. An id that is absent is an error, and nothing is changed.
    EditPayloads(Selection, PayloadEdit),
    /// Changes vectors, and treats ids in the same way.
    EditVectors(Selection, VectorEdit),
    /// As `Upsert`, for those points that meet a condition just before the write.
    UpsertIf(Vec<Point>, Precondition),
}

/// Which points of an upsert are stored. The others are passed over.
#[derive(Clone, Debug)]
pub struct Precondition {
    /// Whether those with a new id are.
    pub may_insert: bool,
    /// Whether those that would replace a point are.
    pub may_replace: bool,
    /// What the point that is replaced must match.
    pub filter: Option<Filter>,
}

/// A change to some vectors of points. Their others stay.
#[derive(Clone, Debug)]
pub enum VectorEdit {
    /// Each selected point takes the vectors that it has here. Of equal ids the last wins.
    Set(Vec<Point>),
    /// Removes the vectors at these positions.
    Delete(Vec<u8>),
    /// As `Set`, for those points that match.
    SetIf(Vec<Point>, Filter),
}

/// Queries that are searched in the same way.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Search {
    /// The query vectors, `f32` whatever the element type.
    pub queries: Vec<Vec<f32>>,
    /// How to search.
    pub params: SearchParams,
    /// Only points that match are hits.
    pub filter: Option<Filter>,
    /// Fills [`Answer::points`], with the payloads.
    pub with_payload: bool,
    /// Fills [`Answer::points`], with the vectors.
    pub with_vector: bool,
}

impl Search {
    /// An unfiltered search for ids and distances.
    pub fn new(queries: Vec<Vec<f32>>, params: SearchParams) -> Self {
        Self { queries, params, filter: None, with_payload: false, with_vector: false }
    }
}

/// What one query found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    /// Best first.
    pub hits: Vec<Hit>,
    /// The point of each hit, if payloads or vectors were asked for. A part that was not is empty.
    pub points: Vec<Point>,
    /// The work that it took.
    pub cost: SearchCost,
}

/// One page of a walk through the points in id order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scroll {
    /// The lowest id wanted.
    pub first: Option<PointId>,
    /// The most points wanted. A page ends sooner once it holds about 4 MiB.
    pub limit: u32,
    /// Only points that match are returned.
    pub filter: Option<Filter>,
    /// Without it, payloads come back as `None`.
    pub with_payload: bool,
    /// Without it, vectors come back empty.
    pub with_vector: bool,
}

/// The answer to a [`Scroll`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrollPage {
    /// In id order.
    pub points: Vec<Point>,
    /// The `first` of the following page, unless this one is the last.
    pub next: Option<PointId>,
}

/// The work that updates have caused since a partition was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upkeep {
    /// Flushes, joins and consolidations that have ended, those that became builds included.
    pub merges: u64,
    /// Garbage collections that have ended.
    pub collections: u64,
    /// Bulk loads and rebuilds that have ended.
    pub builds: u64,
    /// Bytes written to the log.
    pub log_bytes: u64,
    /// Bytes written by flushes, joins and consolidations.
    pub merge_bytes: u64,
    /// Bytes written by garbage collections.
    pub gc_bytes: u64,
    /// Bytes written by bulk loads, rebuilds and the building of payload indexes.
    pub build_bytes: u64,
}

impl AddAssign for Upkeep {
    fn add_assign(&mut self, more: Self) {
        self.merges += more.merges;
        self.collections += more.collections;
        self.builds += more.builds;
        self.log_bytes += more.log_bytes;
        self.merge_bytes += more.merge_bytes;
        self.gc_bytes += more.gc_bytes;
        self.build_bytes += more.build_bytes;
    }
}

/// A partition's counts, sizes and state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PartitionInfo {
    /// Live points.
    pub points: u64,
    /// Those of them that are in the buffer, not flushed yet.
    pub buffered_points: u64,
    /// Deleted and replaced points whose vectors still take room in the index.
    pub garbage_points: u64,
    /// What the unmerged writes count against the buffer's limit.
    pub buffer_bytes: u64,
    /// Bytes on disk.
    pub bytes: ComponentBytes,
    /// The RAM that the index, its pages in the cache and the buffer take.
    pub ram_bytes: u64,
    /// The index's codecs, degree and code size, and its runs, in words.
    pub layout: String,
    /// So much has changed since the last build that a rebuild would make the index smaller or faster.
    pub rebuild_would_pay: bool,
    /// A merge, GC or rebuild is running or due.
    pub busy: bool,
    /// How far the running one has come.
    pub progress: Option<Progress>,
    /// Why the last merge, GC or rebuild failed, until one succeeds.
    pub error: Option<String>,
    /// The work that updates have caused.
    pub upkeep: Upkeep,
}

/// Sums up a partition's points, whatever their layout on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    /// The last entry that it covers. Replicas must agree where their positions do.
    pub position: Position,
    /// Live points.
    pub points: u64,
    /// The sum of a hash of each point's id, vector and payload.
    pub hash: u64,
}

/// A file of a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotFile {
    /// Its name in a partition's folder.
    pub name: String,
    /// Its size.
    pub size_bytes: u64,
}
