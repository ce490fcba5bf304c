//! Shard replicas as actors, replication, and the node's RPC server.

mod data_folder;
mod descriptors;
mod host;
mod node;
mod replica;
mod replication;
mod service;
mod shard;
mod site;
mod steward;
mod transfer;

pub use data_folder::DataFolder;
pub use node::Node;
pub use shard::{Load, Shard, ShardContext, ShardSettings, Snapshot};
pub use site::NodeSettings;
