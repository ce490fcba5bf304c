//! Membership, the shard map and placement, in etcd or in an embedded store.

mod backup;
mod catalog;
mod checkpoint;
mod descriptor;
mod folder;
mod format;
mod layout;
mod leased_key;
mod map;
mod peers;
#[cfg(test)]
mod pinned;
mod placement;
mod record;
mod record_size;
mod recovery;
mod reshard;
pub mod snapshot;
mod store;
mod stored;
mod task;
mod upgrade;

pub use backup::{BackupRecord, EarlierBackup, NewBackup, ShardBackup};
pub use catalog::{Catalog, Changes};
pub use checkpoint::{Checkpoint, CheckpointFile};
pub use descriptor::Descriptor;
pub use folder::{
    check_vacant, is_collection, lock_folder, missing_collection, remove_collection,
    remove_unfinished, settings_bytes, write_durably,
};
pub use format::parse_format;
pub use layout::{Layout, shard_folder_name};
pub use leased_key::{LeasedKey, Term};
pub use map::{ClusterMap, Versioned};
pub use peers::{NodeClient, Peers};
pub use placement::{Liveness, Planner, upkeep_bytes};
pub use record::{
    CheckpointMarker, CollectionRecord, CoordinatorRecord, Intent, LOST_WRITES, NodeRecord,
    Rebuild, Release, ReplicaRecord, ShardRecord,
};
pub use recovery::{Inventory, Recovery};
pub use reshard::{Reshard, Target, TargetStage};
#[cfg(feature = "etcd")]
pub use store::EtcdSettings;
pub use store::{Revision, Store};
pub use task::Task;
pub use upgrade::upgrade;
