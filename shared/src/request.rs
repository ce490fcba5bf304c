//! What a client asks of a collection, and what it gets back.

use serde::{Deserialize, Serialize};

use crate::{Error, Filter, Hit, Point, PointId, Result, SearchCost, SearchParams};

/// The most points or ids in one request.
pub const MAX_BATCH_POINTS: usize = 100_000;

/// The most bytes of vectors and payloads in one request.
pub const MAX_BATCH_BYTES: usize = 32 << 20;

/// The most queries in one [`SearchRequest`].
pub const MAX_BATCH_QUERIES: usize = 1024;

/// The most hits that all the queries of one [`SearchRequest`] can ask for together.
pub const MAX_BATCH_HITS: usize = 1 << 20;

/// Which parts of a point to return. A vector that is left out comes back empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fields {
    /// The vector, as it was stored.
    pub vector: bool,
    /// The payload, if the point has one.
    pub payload: bool,
}

impl Fields {
    /// Only the id.
    pub const NONE: Self = Self { vector: false, payload: false };
    /// The whole point.
    pub const ALL: Self = Self { vector: true, payload: true };
}

/// A batch of queries that share their settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SearchRequest {
    /// At most [`MAX_BATCH_QUERIES`] vectors.
    pub queries: Vec<Vec<f32>>,
    /// How to search. The coordinator sets [`SearchParams::shards`].
    pub params: SearchParams,
    /// Only points that match are found.
    pub filter: Option<Filter>,
    /// What to read for the final hits, into [`SearchResponse::points`].
    pub fields: Fields,
    /// Answers without the shards that cannot be reached, and lists them in
    /// [`SearchResponse::missing_shards`]. Otherwise such a shard is an error.
    pub allow_partial: bool,
}

impl SearchRequest {
    /// An unfiltered search for ids and distances.
    pub fn new(queries: Vec<Vec<f32>>, params: SearchParams) -> Self {
        Self { queries, params, filter: None, fields: Fields::NONE, allow_partial: false }
    }
}

/// The answer to a [`SearchRequest`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SearchResponse {
    /// For each query its hits, nearest first.
    pub hits: Vec<Vec<Hit>>,
    /// Each point that was hit, once and in id order, if any [`Fields`] were asked for.
    pub points: Vec<Point>,
    /// The shards that did not answer. Empty unless the search allowed partial results.
    pub missing_shards: Vec<u32>,
    /// The work that all the queries took, on all shards.
    pub cost: SearchCost,
}

impl SearchResponse {
    /// The point behind a hit. Every hit has one if any [`Fields`] were asked for.
    pub fn point(&self, id: PointId) -> Option<&Point> {
        self.points.binary_search_by_key(&id, |point| point.id).ok().map(|at| &self.points[at])
    }
}

/// A request for the next points in id order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrollRequest {
    /// The lowest id to return, such as the last page's [`next`](crate::ScrollPage::next).
    pub from: Option<PointId>,
    /// The most points to return, from 1 to [`MAX_BATCH_POINTS`].
    pub limit: usize,
    /// Only points that match are returned.
    pub filter: Option<Filter>,
    /// What to return of each point.
    pub fields: Fields,
}

impl ScrollRequest {
    /// The first `limit` points.
    pub fn new(limit: usize, fields: Fields) -> Self {
        Self { from: None, limit, filter: None, fields }
    }
}

/// Where the points of a new collection come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    /// Points, from which an index is built.
    Points {
        /// The most memory that the build takes on each node. `None` takes a share of what the
        /// node has.
        memory_bytes: Option<u64>,
    },
    /// The pieces of one snapshot for each shard.
    Snapshots,
}

/// A checksummed part of one file of a shard's snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub(crate) file: String,
    pub(crate) offset: u64,
    #[serde(with = "serde_bytes")]
    pub(crate) bytes: Vec<u8>,
    pub(crate) checksum: u64,
}

impl Piece {
    #[doc(hidden)]
    pub fn new(file: String, offset: u64, bytes: Vec<u8>) -> Self {
        Self { checksum: checksum(&bytes), file, offset, bytes }
    }

    /// How much of the snapshot this is.
    pub fn size_bytes(&self) -> u64 {
        self.bytes.len() as u64
    }

    /// The file's name, the offset in it and the bytes, once they are known to be intact and the
    /// name to be harmless.
    #[doc(hidden)]
    pub fn open(&self) -> Result<(&str, u64, &[u8])> {
        crate::check_name(&self.file)?;
        if checksum(&self.bytes) != self.checksum {
            return Err(Error::unavailable(format_args!(
                "the piece of {} at byte {} changed on its way",
                self.file, self.offset
            )));
        }
        Ok((&self.file, self.offset, &self.bytes))
    }
}

fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, bytes)
}
