//! What crosses a process boundary in dvs: points, errors, services and their transport.
//!
#![cfg_attr(feature = "rpc", doc = "Start at [`Client`].")]
#![cfg_attr(not(feature = "rpc"), doc = "The client needs the feature `rpc`.")]
//! What this documentation shows is the stable API. The hidden items serve the other crates of dvs,
//! and may change in any release.
//!
//! # How the types grow
//!
//! A type that a program can build or match in full is frozen: it never gains a field or a variant.
//! What is new goes into a successor, which is non-exhaustive or has private fields.
//!
//! | frozen | successor |
//! | --- | --- |
//! | [`Metric`] | [`Distance`] |
//! | [`Element`] | [`Datatype`] |
//! | [`Space`] and [`IndexOptions`] | [`VectorConfig`] |
//! | [`Point`] | [`Record`] |
//!
//! `From` converts to a successor, and `TryFrom` converts back. The calls that take frozen types
//! stay. When one meets data that its type cannot express, it drops nothing: it fails with
//! [`ErrorKind::Invalid`], and the message names the newer call.

#[cfg(feature = "rpc")]
mod calls;
#[doc(hidden)]
pub mod chances;
#[cfg(feature = "rpc")]
mod client;
mod collection;
mod error;
mod filter;
mod formula;
mod index;
mod log;
#[cfg(feature = "rpc")]
#[doc(hidden)]
pub mod metrics;
mod partition;
mod parts;
mod payload;
mod point;
mod query;
mod record;
mod request;
mod schema;
mod search;
#[cfg(feature = "rpc")]
#[doc(hidden)]
pub mod service;
mod shard_query;
mod shard_search;
mod space;
mod sparse;
mod status;
mod text;
#[cfg(feature = "rpc")]
#[doc(hidden)]
pub mod transport;
mod vector;
mod version;
#[cfg(feature = "rpc")]
mod wire;

#[cfg(feature = "rpc")]
pub use client::{Client, Load, Snapshot};
pub use collection::{
    AliasChange, Collection, CollectionConfig, ConfigChange, MAX_NAME_BYTES, MAX_REPLICAS,
    MAX_SHARDS, check_name,
};
pub use error::{Error, ErrorKind, Result};
#[doc(hidden)]
pub use filter::{Area, Condition, FieldCondition, FieldTest, GeoPoint, Interval, Slice};
pub use filter::{Filter, MAX_FILTER_BYTES, MAX_FILTER_CONDITIONS, MAX_FILTER_DEPTH, Scalar};
pub use formula::Formula;
#[doc(hidden)]
pub use formula::FormulaInput;
pub use index::{Codecs, ComponentBytes, IndexOptions, MAX_DEGREE, Progress};
#[doc(hidden)]
pub use log::{Change, Entry, LogState, RequestId};
pub use log::{Epoch, Position, Seq};
pub use partition::{
    Answer, Digest, PartitionInfo, Scroll, ScrollPage, Search, Selection, SnapshotFile, Upkeep,
};
#[doc(hidden)]
pub use partition::{Precondition, VectorEdit, Write};
#[doc(hidden)]
pub use parts::{Part, Parts};
pub use payload::{
    MAX_PAYLOAD_INDEXES, OrderBy, OrderValue, PayloadEdit, PayloadIndex, PayloadKeys, PayloadParts,
    PayloadPath, PayloadType, check_payload,
};
#[doc(hidden)]
pub use payload::{STRING_ID_KEY, datetime_micros, facet_values};
pub use point::{MAX_PAYLOAD_BYTES, Point, PointId};
pub use query::{
    Example, Group, GroupsRequest, Lookup, MAX_EXAMPLE_ROWS, MAX_EXAMPLES, MAX_QUERY_DEPTH,
    MAX_QUERY_HITS, MAX_QUERY_NODES, Query, QueryRequest, QueryResponse, Ranking, ScoredRecord,
    Target,
};
pub use record::{Record, RecordPage, Vector};
pub use request::{
    Fields, MAX_BATCH_BYTES, MAX_BATCH_HITS, MAX_BATCH_POINTS, MAX_BATCH_QUERIES, Piece,
    ScrollRequest, SearchRequest, SearchResponse, Source,
};
#[doc(hidden)]
pub use schema::Schema;
pub use schema::{MAX_POINT_VECTOR_BYTES, MAX_VECTORS};
#[doc(hidden)]
pub use search::LOW_RECALL;
pub use search::{Hit, MAX_K, MAX_LIST, RECALL_RANGE, Rerank, SearchCost, SearchParams};
pub use shard_query::MAX_FACET_VALUES;
#[doc(hidden)]
pub use shard_query::{Leaf, ShardAnswer, ShardQuery, first_in_order};
#[doc(hidden)]
pub use shard_search::{
    Candidate, Finding, Findings, Picks, ShardSearch, Stage, largest_share, shortlist_len,
};
pub use space::{Element, MAX_DIMENSION, MAX_MAGNITUDE, Metric, Space, widen_f16};
pub use sparse::{MAX_SPARSE_VALUES, SparseVector};
pub use status::{
    ClusterStatus, CollectionInfo, CollectionStatus, CoordinatorStatus, NodeStatus, OrphanStatus,
    RebuildState, RebuildStatus, ReplicaStatus, ReshardStatus, ShardStatus, Verified,
};
pub use text::{Bm25, TextOptions};
#[doc(hidden)]
pub use text::{Term, TextMatch, TextQuery};
#[cfg(feature = "rpc")]
pub use transport::Security;
pub use vector::{Datatype, Distance, NamedVector, SparseConfig, VectorConfig, VectorKind};
#[doc(hidden)]
pub use version::{RELEASE, Version};
