//! Shard replicas as actors, replication, and the node's RPC server. It is internal to dvs.
//!
//! | module | job |
//! | --- | --- |
//! | `service` | the RPC server: finds a call's replica |
//! | `reconciler` | keeps the set of replicas equal to the cluster's map, and proposes their changes |
//! | `membership` | decides whether that map is to be believed, by the checkpoint in the data folder |
//! | `replica` | one copy of a shard: its life, its role, which calls it may answer, and its part in a resharding |
//! | `replication` | a primary's and a backup's side of keeping the logs equal |
//! | `shard` | the actors around one open partition |
//! | `transfer` | copies of a partition's files |
//! | `supervisor` | restarts the actors that fail |

mod blocking;
mod cache;
mod context;
mod data_folder;
mod disk;
mod membership;
mod node;
mod reconciler;
mod replica;
mod replication;
mod scrub;
mod service;
mod settings;
mod shard;
mod supervisor;
mod transfer;

pub use data_folder::DataFolder;
pub use node::Node;
pub use settings::{NodeSettings, ShardSettings};
