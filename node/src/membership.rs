//! Decides whether a node may follow the metadata store, by comparing it with its own checkpoint.
//!
//! Each checkpoint has a marker, which the node first writes to its disk and then puts in the
//! store. Nobody else changes it there. So the two differ only if one has gone back in time:
//!
//! | the store's marker | means | the node |
//! | --- | --- | --- |
//! | is older, or missing | etcd was restored or emptied | changes nothing until it is recovered |
//! | is newer | this folder is an older copy | counts none of its replicas as in sync |

use std::collections::BTreeSet;
use std::sync::Arc;

use dvs_cluster::{
    Catalog, Changes, Checkpoint, CheckpointFile, CheckpointMarker, ClusterMap, Descriptor,
    NodeRecord,
};
use dvs_shared::service::{NodeInventory, ReplicaId};
use dvs_shared::{Error, OrphanStatus, Result};
use parking_lot::Mutex;

use crate::blocking;
use crate::data_folder::DataFolder;

/// What a node makes of a map.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Follows,
    /// The store lacks what this node knows, for this reason.
    NeedsRecovery(&'static str),
    /// It lacks what that node knows, or another process has this node's name.
    WaitsFor(String),
    /// Another process has run under this node's name since this one started.
    Superseded,
}

struct State {
    /// With the last map that was followed, which may be newer than the one on disk.
    current: CheckpointFile,
    on_disk: Arc<Checkpoint>,
    cluster_id: Option<u64>,
    /// The folder holds no replica, or held none at the start and was given none since.
    is_empty: bool,
    /// The replicas that the folder had at the start, until the first map is followed.
    at_start: Option<Vec<ReplicaId>>,
    /// The checkpoint could not be read, so the folder's age is unknown.
    is_damaged: bool,
    /// The replicas of an older copy of the folder that the map still counts as in sync.
    outdated: BTreeSet<ReplicaId>,
    orphans: Vec<OrphanStatus>,
}

pub(crate) struct Membership {
    pub folder: DataFolder,
    record: NodeRecord,
    /// Tells what the folders are that an earlier process left without a descriptor.
    earlier_map: ClusterMap,
    state: Mutex<State>,
    saving: tokio::sync::Mutex<()>,
}

impl Membership {
    /// Refuses a store that holds another cluster's collections.
    pub fn open(folder: DataFolder, record: &NodeRecord, map: &ClusterMap) -> Result<Self> {
        let (saved, replicas) = (CheckpointFile::read(folder.path()), folder.replicas()?);
        let is_damaged = saved.as_ref().inspect_err(|error| tracing::error!(%error)).is_err();
        let saved = saved.unwrap_or_default();
        let is_empty = replicas.is_empty() && saved.checkpoint.is_empty();
        let cluster_id = folder.cluster_id().or(map.cluster_id);
        if cluster_id != map.cluster_id && !is_empty && !map.collections.is_empty() {
            return Err(Error::conflict(format_args!(
                "{} belongs to another cluster: check --etcd and --etcd-prefix, or use an empty folder",
                folder.path().display()
            )));
        }
        folder.bind(cluster_id)?;
        let (earlier_map, on_disk) = (saved.checkpoint.to_map(), saved.checkpoint.clone());
        let (at_start, outdated, orphans) = (Some(replicas), BTreeSet::new(), Vec::new());
        let state = State {
            current: saved,
            on_disk,
            cluster_id,
            is_empty,
            at_start,
            is_damaged,
            outdated,
            orphans,
        };
        let (record, saving) = (record.clone(), Default::default());
        Ok(Self { folder, record, earlier_map, state: state.into(), saving })
    }

    /// Judges a map, and if it is to be followed takes it as the newest checkpoint.
    pub fn examine(&self, map: &ClusterMap) -> Standing {
        let (mut state, name) = (self.state.lock(), self.folder.name());
        if map.cluster_id != state.cluster_id {
            if !state.is_empty || map.cluster_id.is_none() {
                return Standing::NeedsRecovery("etcd no longer holds its cluster");
            }
            (state.cluster_id, state.current.checkpoint) = (map.cluster_id, Arc::default());
        }
        let CheckpointFile { confirmed, pending, highest, checkpoint } = state.current.clone();
        let marker = map.markers.get(name).filter(|it| it.folder_id == self.folder.id());
        let marker = marker.map(|it| (it.number, it.token));
        let matches = marker == confirmed || (marker.is_some() && marker == pending);
        let number = marker.map_or(0, |(number, _)| number);
        let is_newer = !matches && number > highest;
        let lacks_changes =
            checkpoint.is_ahead_of(map) || (!matches && !is_newer && !checkpoint.agrees_with(map));
        if map.recoveries < checkpoint.recoveries
            || (map.recoveries == checkpoint.recoveries && lacks_changes)
        {
            return Standing::NeedsRecovery("etcd has an older map than it has seen");
        }
        let ahead = map.nodes.iter().find(|(other, record)| match *other == name {
            true => !self.record.succeeds(record),
            false => record.needs_recovery.is_some(),
        });
        if let Some((other, _)) = ahead {
            return Standing::WaitsFor(other.clone());
        }
        match state.at_start.take() {
            None if is_newer => return Standing::Superseded,
            Some(replicas) if is_newer && !state.is_damaged => {
                tracing::error!(
                    "this data folder is an older copy of the one that the node last ran on"
                );
                state.outdated.extend(replicas);
            }
            _ => {}
        }
        if !state.outdated.is_empty() {
            let replicas = map.collections.values().flat_map(|collection| collection.replicas());
            let trusted = replicas.filter(|it| it.in_sync && !it.lacks_writes());
            state.outdated = &state.outdated & &trusted.map(|it| it.id).collect();
        }
        let pending = pending.filter(|(next, _)| *next > number);
        let checkpoint = Arc::new(Checkpoint::of(map, name));
        state.is_empty &= checkpoint.is_empty();
        state.current =
            CheckpointFile { confirmed: marker, pending, highest: highest.max(number), checkpoint };
        Standing::Follows
    }

    /// Whether the map counts a replica as in sync although its data may be out of date.
    pub fn is_outdated(&self, id: ReplicaId) -> bool {
        self.state.lock().outdated.contains(&id)
    }

    /// Whether the map has changed for this node since the checkpoint on disk.
    pub fn has_news(&self) -> bool {
        let state = self.state.lock();
        state.current.pending.is_some()
            || state.current.confirmed.is_none()
            || state.current.checkpoint.differs_for_its_node(&state.on_disk)
    }

    /// Writes a checkpoint and its marker. `follow` examines the newest map, and answers it if the
    /// node follows it.
    pub async fn save(
        self: &Arc<Self>,
        catalog: &Catalog,
        follow: impl Fn() -> Option<Arc<ClusterMap>>,
    ) -> Result<()> {
        let _saving = self.saving.lock().await;
        let Some(map) = follow() else { return Ok(()) };
        // 1. The disk learns of the next marker first, so that it is never behind the store.
        let (number, token) = {
            let mut state = self.state.lock();
            // Until the map knows of them, a restart has to find these replicas outdated again.
            if !state.outdated.is_empty() {
                return Ok(());
            }
            let next = state.current.highest + 1;
            *state.current.pending.get_or_insert((next, rand::random()))
        };
        self.write().await?;
        // 2. The store takes it, unless it no longer has the one before.
        let (folder_id, address) = (self.folder.id(), self.record.address.clone());
        let mut changes = Changes::default();
        let marker = CheckpointMarker { folder_id, number, token, address };
        changes.set_marker(&map, self.folder.name(), &marker);
        catalog.commit(changes).await?;
        // 3. Once the map shows it, a store without it is known to have gone back.
        if follow().is_some() { self.write().await } else { Ok(()) }
    }

    async fn write(self: &Arc<Self>) -> Result<()> {
        let membership = self.clone();
        blocking::run(move || {
            let Self { folder, state, .. } = &*membership;
            let (saved, cluster_id) = {
                let state = state.lock();
                (state.current.clone(), state.cluster_id)
            };
            saved.write(folder.path())?;
            folder.bind(cluster_id)?;
            state.lock().on_disk = saved.checkpoint;
            Ok(())
        })
        .await
    }

    /// Removes the replicas that the map has given up, and notes the others that it does not list.
    /// It blocks. `follow` is as for [`Membership::save`].
    pub fn sweep(&self, follow: impl Fn() -> Option<Arc<ClusterMap>>) -> Result<()> {
        // In this order, so that every folder that is found is older than the map.
        let (found, Some(map)) = (self.folder.replicas()?, follow()) else { return Ok(()) };
        let replicas = map.collections.values().flat_map(|collection| collection.replicas());
        let listed = replicas.filter(|it| it.node == self.folder.name());
        let (listed, mut orphans): (BTreeSet<_>, _) =
            (listed.map(|it| it.id).collect(), Vec::new());
        for id in found.into_iter().filter(|id| !listed.contains(id)) {
            let earlier = Descriptor::find(&self.earlier_map, id);
            match self.folder.remove_or_keep(id, &map, earlier) {
                Ok(orphan) => orphans.extend(orphan),
                Err(error) => tracing::warn!(%error, "cannot remove a replica"),
            }
        }
        let mut state = self.state.lock();
        for orphan in orphans.iter().filter(|it| state.orphans.iter().all(|old| old.id != it.id)) {
            let OrphanStatus { id, collection, .. } = orphan;
            tracing::warn!(
                id,
                collection,
                "keeping a replica that the cluster's map does not list"
            );
        }
        state.orphans = orphans;
        Ok(())
    }

    pub fn orphans(&self) -> Vec<OrphanStatus> {
        self.state.lock().orphans.clone()
    }

    /// What a recovery needs to know of this node. It blocks.
    pub fn inventory(&self) -> Result<NodeInventory> {
        let checkpoint = self.state.lock().current.checkpoint.clone();
        let descriptors = self.folder.replicas()?.into_iter();
        let descriptors = descriptors.filter_map(|id| self.folder.descriptor(id));
        let descriptors =
            descriptors.map(|descriptor| descriptor.encode()).collect::<Result<_>>()?;
        Ok(NodeInventory { checkpoint: checkpoint.encode(), descriptors })
    }
}
