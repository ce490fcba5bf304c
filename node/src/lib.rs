//! Shard replicas as actors, replication, and the node's RPC server.

mod shard;

pub use shard::{Load, Shard, ShardContext, ShardSettings, Snapshot};
