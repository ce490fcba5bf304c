//! Membership, the shard map and placement, in etcd or in an embedded store.

mod catalog;
mod folder;
mod format;
mod layout;
mod map;
mod peers;
mod placement;
mod presence;
mod record;
mod store;
mod task;

pub use catalog::{Catalog, Changes};
pub use folder::{
    check_vacant, lock_folder, missing_collection, remove_unfinished, settings_bytes, write_durably,
};
pub use format::parse_format;
pub use layout::Layout;
pub use map::{ClusterMap, Versioned};
pub use peers::{NodeClient, Peers};
pub use placement::{Outlook, Planner};
pub use presence::{Presence, Tenure};
pub use record::{CollectionRecord, Fate, NodeRecord, Rebuild, ReplicaRecord, ShardRecord};
#[cfg(feature = "etcd")]
pub use store::EtcdSettings;
pub use store::{Revision, Store};
pub use task::Task;
