//! What crosses a process boundary in dvs: points, errors, services and their transport.
//!
//! Start at [`Client`]. What this documentation shows is the stable API. The hidden items serve the
//! other crates of dvs, and may change in any release.

#[cfg(feature = "rpc")]
mod client;
mod collection;
mod error;
mod filter;
mod index;
mod log;
#[cfg(feature = "rpc")]
#[doc(hidden)]
pub mod metrics;
mod partition;
mod payload;
mod point;
mod report;
mod request;
mod search;
#[cfg(feature = "rpc")]
#[doc(hidden)]
pub mod service;
mod space;
#[cfg(feature = "rpc")]
#[doc(hidden)]
pub mod transport;
mod version;

#[cfg(feature = "rpc")]
pub use client::{Client, Load, Snapshot};
pub use collection::{
    AliasChange, Collection, CollectionConfig, ConfigChange, MAX_NAME_BYTES, MAX_REPLICAS,
    MAX_SHARDS, check_name,
};
pub use error::{Error, ErrorKind, Result};
#[doc(hidden)]
pub use filter::{Condition, FieldCondition, FieldTest, Interval, Scalar};
pub use filter::{Filter, MAX_FILTER_BYTES, MAX_FILTER_CONDITIONS, MAX_FILTER_DEPTH};
pub use index::{Codecs, ComponentBytes, IndexOptions, MAX_DEGREE, Progress};
#[doc(hidden)]
pub use log::{Change, Entry, LogState, RequestId};
pub use log::{Epoch, Position, Seq};
#[doc(hidden)]
pub use partition::Write;
pub use partition::{
    Answer, Digest, PartitionInfo, Scroll, ScrollPage, Search, Selection, SnapshotFile, Upkeep,
};
pub use payload::{
    MAX_PAYLOAD_INDEXES, PayloadEdit, PayloadIndex, PayloadKeys, PayloadParts, PayloadPath,
    PayloadType, check_payload,
};
pub use point::{MAX_PAYLOAD_BYTES, Point, PointId};
pub use report::{
    ClusterStatus, CollectionInfo, CollectionStatus, CoordinatorStatus, NodeStatus, RebuildState,
    RebuildStatus, ReplicaStatus, ShardStatus, Verified,
};
pub use request::{
    Fields, MAX_BATCH_BYTES, MAX_BATCH_HITS, MAX_BATCH_POINTS, MAX_BATCH_QUERIES, Piece,
    ScrollRequest, SearchRequest, SearchResponse, Source,
};
pub use search::{Hit, MAX_K, MAX_LIST, Rerank, SearchCost, SearchParams};
pub use space::{Element, MAX_DIMENSION, MAX_MAGNITUDE, Metric, Space, widen_f16};
#[cfg(feature = "rpc")]
pub use transport::Security;
#[doc(hidden)]
pub use version::{RELEASE, Version};
