//! Where a process keeps its replicas.

use std::path::{Path, PathBuf};

use dvs_shared::check_name;

use crate::Descriptor;

/// Where a process keeps its replicas.
#[derive(Clone, Debug)]
pub enum Layout {
    /// One collection folder, with `collection.json` and a folder for each shard.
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
    pub fn replica_folder(&self, replica: &Descriptor) -> PathBuf {
        match self.collection_folder(&replica.collection) {
            Some(folder) => folder.join(shard_folder_name(replica.shard, replica.config.layout)),
            None => self.root().join("replicas").join(replica.replica.to_string()),
        }
    }
}

/// The name of a shard's folder in a collection folder. Each resharding has names of its own, so
/// that replacing `collection.json` is the whole of its cutover.
pub fn shard_folder_name(shard: u32, layout: u64) -> String {
    match layout {
        0 => format!("shard-{shard}"),
        _ => format!("shard-{shard}-r{layout}"),
    }
}

/// The layout in such a name, or in that of a folder which is being removed.
pub(crate) fn layout_of_folder(name: &str) -> Option<u64> {
    let name = name.strip_suffix(".partial").unwrap_or(name);
    let numbers = name.strip_prefix("shard-")?;
    let (shard, layout) = numbers.split_once("-r").unwrap_or((numbers, "0"));
    let (shard, layout) = (shard.parse().ok()?, layout.parse().ok()?);
    (shard_folder_name(shard, layout) == name).then_some(layout)
}
