//! Where a process keeps its replicas.

use std::path::{Path, PathBuf};

use dvs_shared::check_name;
use dvs_shared::service::ReplicaId;

/// Where a process keeps its replicas.
#[derive(Clone, Debug)]
pub enum Layout {
    /// One collection folder, with `collection.json` and a folder `shard-N` for each shard.
    Single {
        /// The collection folder.
        folder: PathBuf,
        /// The name that the collection goes by meanwhile.
        name: String,
    },
    /// A folder of collection folders, each named after its collection.
    Many(PathBuf),
    /// The data folder of a cluster's node, with a folder `replicas/ID` for each replica.
    Node(PathBuf),
}

impl Layout {
    /// The layout of one collection folder, and the collection's name.
    pub fn single(folder: &Path) -> (Self, String) {
        let own_name = folder.file_name().and_then(|name| name.to_str());
        let name = own_name.filter(|name| check_name(name).is_ok()).unwrap_or("collection");
        (Self::Single { folder: folder.into(), name: name.into() }, name.into())
    }

    /// The folder that everything is under. That of a new collection may not exist yet.
    pub fn root(&self) -> &Path {
        let (Self::Single { folder: root, .. } | Self::Many(root) | Self::Node(root)) = self;
        root
    }

    /// The folder that holds the whole of a collection, unless it is spread over a cluster.
    pub fn collection_folder(&self, name: &str) -> Option<PathBuf> {
        match self {
            Self::Single { folder, .. } => Some(folder.clone()),
            Self::Many(root) => Some(root.join(name)),
            Self::Node(_) => None,
        }
    }

    /// The folder of one replica.
    pub fn replica_folder(&self, collection: &str, shard: usize, replica: ReplicaId) -> PathBuf {
        match self {
            Self::Single { folder, .. } => folder.join(format!("shard-{shard}")),
            Self::Many(root) => root.join(collection).join(format!("shard-{shard}")),
            Self::Node(root) => root.join("replicas").join(replica.to_string()),
        }
    }
}
