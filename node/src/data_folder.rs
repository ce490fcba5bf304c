//! The data folder of a cluster's node: whose it is, and which of the replicas in it may go.
//!
//! ```text
//! DIR/node.json                  {"format": 1, "name": …, "folder_id": …, "cluster_id": …}
//! DIR/checkpoint.json            the node's copy of the cluster's map
//! DIR/replicas/ID/               one partition
//! DIR/replicas/ID/replica.json   what it is a replica of
//! DIR/replicas/ID.partial/       one that is being copied or removed
//! ```

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use dvs_cluster::{ClusterMap, Descriptor, lock_folder, parse_format, write_durably};
use dvs_shared::service::ReplicaId;
use dvs_shared::{Error, OrphanStatus, Result, check_name};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::transfer::remove_replica;

const IDENTITY: &str = "node.json";
const FORMAT: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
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
    /// As it is on disk.
    cluster_id: Mutex<Option<u64>>,
    lock: File,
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
        Ok(Self { path: path.into(), cluster_id: identity.cluster_id.into(), identity, lock })
    }

    /// The node's name.
    pub fn name(&self) -> &str {
        &self.identity.name
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// See [`NodeRecord::folder_id`](dvs_cluster::NodeRecord::folder_id).
    pub(crate) fn id(&self) -> u64 {
        self.identity.folder_id
    }

    /// See [`NodeRecord::lock_id`](dvs_cluster::NodeRecord::lock_id).
    pub(crate) fn lock_id(&self) -> u64 {
        let boot = fs::read("/proc/sys/kernel/random/boot_id").ok();
        let inode = self.lock.metadata().ok().map(|folder| (folder.dev(), folder.ino()));
        let mut hasher = DefaultHasher::new();
        (&boot, inode).hash(&mut hasher);
        boot.and(inode).map_or_else(rand::random, |_| hasher.finish())
    }

    pub(crate) fn cluster_id(&self) -> Option<u64> {
        *self.cluster_id.lock()
    }

    /// Ties the folder to a cluster, durably.
    pub(crate) fn bind(&self, cluster_id: Option<u64>) -> Result<()> {
        if self.cluster_id() != cluster_id {
            let identity = Identity { cluster_id, ..self.identity.clone() };
            let text = serde_json::to_vec(&identity).map_err(Error::invalid)?;
            write_durably(&self.path.join(IDENTITY), &text)?;
            *self.cluster_id.lock() = cluster_id;
        }
        let replicas = self.path.join("replicas");
        if !replicas.exists() {
            let made = fs::create_dir(&replicas).and_then(|()| self.lock.sync_all());
            made.map_err(|cause| Error::io(&replicas, cause))?;
        }
        Ok(())
    }

    /// The replicas that have a folder, whole or not.
    pub(crate) fn replicas(&self) -> Result<Vec<ReplicaId>> {
        let folder = self.path.join("replicas");
        let entries = match fs::read_dir(&folder).and_then(Iterator::collect::<io::Result<Vec<_>>>)
        {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
            entries => entries.map_err(|cause| Error::io(&folder, cause))?,
        };
        let id = |entry: &fs::DirEntry| entry.path().file_stem()?.to_str()?.parse().ok();
        let mut ids: Vec<_> = entries.iter().filter_map(id).collect();
        ids.sort_unstable();
        ids.dedup();
        Ok(ids)
    }

    fn replica_folder(&self, id: ReplicaId) -> PathBuf {
        self.path.join("replicas").join(id.to_string())
    }

    /// What a replica's folder says of itself.
    pub(crate) fn descriptor(&self, id: ReplicaId) -> Option<Descriptor> {
        Descriptor::read(&self.replica_folder(id)).ok().filter(|it| it.replica == id)
    }

    /// Removes a replica that `map` does not place here, if a record there says so. Any other is
    /// kept, and answered. `earlier` tells what it is if its folder does not.
    pub(crate) fn remove_or_keep(
        &self,
        id: ReplicaId,
        map: &ClusterMap,
        earlier: Option<Descriptor>,
    ) -> Result<Option<OrphanStatus>> {
        let (folder, descriptor) = (self.replica_folder(id), self.descriptor(id).or(earlier));
        let ordered = map.tombstones.contains_key(&id.0)
            || descriptor.as_ref().is_some_and(|it| it.is_given_up(map));
        if ordered {
            tracing::info!(?folder, "removing a replica that the cluster has given up");
        }
        // A copy that was never finished holds nothing that its source did not.
        if ordered || folder.try_exists().is_ok_and(|exists| !exists) {
            return remove_replica(&folder).map(|()| None);
        }
        let files = fs::read_dir(&folder).into_iter().flatten().flatten();
        let mut orphan = OrphanStatus::default();
        orphan.id = id.to_string();
        orphan.size_bytes = files.filter_map(|file| Some(file.metadata().ok()?.len())).sum();
        (orphan.collection, orphan.shard) = descriptor.map(|it| (it.collection, it.shard)).unzip();
        Ok(Some(orphan))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_keeps_its_name_and_a_replica_that_no_record_mentions() {
        let (root, id) = (tempfile::tempdir().unwrap(), ReplicaId(7));
        DataFolder::open(root.path(), Some("a")).unwrap().bind(Some(1)).unwrap();
        assert!(DataFolder::open(root.path(), Some("b")).is_err());
        let folder = DataFolder::open(root.path(), None).unwrap();
        assert_eq!((folder.name(), folder.cluster_id()), ("a", Some(1)));

        fs::create_dir(folder.replica_folder(id)).unwrap();
        let mut map = ClusterMap::default();
        assert_eq!(folder.remove_or_keep(id, &map, None).unwrap().unwrap().id, id.to_string());
        assert_eq!(folder.replicas(), Ok(vec![id]));
        map.tombstones.insert(id.0, Default::default());
        assert_eq!(folder.remove_or_keep(id, &map, None), Ok(None));
        assert_eq!(folder.replicas(), Ok(vec![]));
    }
}
