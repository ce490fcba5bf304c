//! The data folder of a cluster's node: whose it is, and what in it is debris.
//!
//! ```text
//! DIR/node.json      {"format": 1, "name": …, "folder_id": …, "cluster_id": …}
//! DIR/replicas/ID/   one partition
//! ```

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use dvs_cluster::{ClusterMap, lock_folder, parse_format, write_durably};
use dvs_shared::service::ReplicaId;
use dvs_shared::{Error, Result, check_name};
use serde::{Deserialize, Serialize};

const IDENTITY: &str = "node.json";
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    name: String,
    folder_id: u64,
    cluster_id: Option<u64>,
}

/// A node's data folder, locked against other processes.
pub struct DataFolder {
    path: PathBuf,
    identity: Identity,
    _lock: File,
}

impl DataFolder {
    /// Opens or makes the folder. A new one takes `name`, or a random name, and keeps it.
    pub fn open(path: &Path, name: Option<&str>) -> Result<Self> {
        name.map_or(Ok(()), check_name)?;
        fs::create_dir_all(path).map_err(|cause| Error::io(path, cause))?;
        let (lock, file) = (lock_folder(path)?, path.join(IDENTITY));
        let identity = match fs::read(&file) {
            Ok(text) => parse_format(file.display(), FORMAT, &text)?,
            Err(_) if !file.exists() && !path.join("replicas").exists() => {
                let folder_id = rand::random();
                let name =
                    name.map_or_else(|| format!("node-{:08x}", folder_id as u32), Into::into);
                Identity { format: FORMAT, name, folder_id, cluster_id: None }
            }
            Err(cause) => return Err(Error::io(&file, cause)),
        };
        let stored = &identity.name;
        if let Some(name) = name.filter(|name| name != stored) {
            let path = path.display();
            return Err(Error::conflict(format_args!(
                "{path} belongs to node {stored:?}, not {name:?}"
            )));
        }
        Ok(Self { path: path.into(), identity, _lock: lock })
    }

    /// The node's name.
    pub fn name(&self) -> &str {
        &self.identity.name
    }

    /// See [`NodeRecord::folder_id`](dvs_cluster::NodeRecord::folder_id).
    pub fn id(&self) -> u64 {
        self.identity.folder_id
    }

    /// Ties the folder to the cluster of a fresh map, and removes the replicas that this no longer
    /// wants. Another cluster is refused: by its map, everything here would be debris.
    pub fn join(&mut self, map: &ClusterMap) -> Result<()> {
        if self.identity.cluster_id.is_none() {
            self.identity.cluster_id = map.cluster_id;
            let text = serde_json::to_vec(&self.identity).map_err(Error::invalid)?;
            write_durably(&self.path.join(IDENTITY), &text)?;
        } else if self.identity.cluster_id != map.cluster_id {
            return Err(Error::conflict(format_args!(
                "{} belongs to another cluster: check --etcd and --etcd-prefix, or use an empty folder",
                self.path.display()
            )));
        }
        let replicas = self.path.join("replicas");
        let sweep = || {
            fs::create_dir_all(&replicas)?;
            File::open(&self.path)?.sync_all()?;
            for entry in fs::read_dir(&replicas)? {
                let folder = entry?.path();
                if is_debris(&folder, map) {
                    tracing::info!(?folder, "removing a replica that the cluster no longer has");
                    fs::remove_dir_all(folder)?;
                }
            }
            Ok(())
        };
        sweep().map_err(|cause| Error::io(&replicas, cause))
    }
}

fn is_debris(folder: &Path, map: &ClusterMap) -> bool {
    let stem = folder.file_stem().and_then(|stem| stem.to_str()).filter(|stem| stem.len() == 16);
    let Some(id) = stem.and_then(|stem| u64::from_str_radix(stem, 16).ok()) else { return false };
    let mut shards = map.collections.values().flat_map(|collection| &collection.shards);
    map.unreadable.is_empty() && shards.all(|shard| shard.replica(ReplicaId(id)).is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_keeps_its_name_and_refuses_another_cluster() {
        let root = tempfile::tempdir().unwrap();
        let cluster = |id| ClusterMap { cluster_id: Some(id), ..ClusterMap::default() };
        DataFolder::open(root.path(), Some("a")).unwrap().join(&cluster(1)).unwrap();
        let replica = root.path().join("replicas").join(ReplicaId(7).to_string());
        fs::create_dir(&replica).unwrap();

        assert!(DataFolder::open(root.path(), Some("b")).is_err());
        let mut folder = DataFolder::open(root.path(), None).unwrap();
        assert_eq!(folder.name(), "a");
        assert!(folder.join(&cluster(2)).unwrap_err().to_string().contains("another cluster"));
        assert!(replica.exists());
        folder.join(&cluster(1)).unwrap();
        assert!(!replica.exists());
    }
}
