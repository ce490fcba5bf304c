//! Works out, from what the nodes hold, the records that the metadata store has lost.
//!
//! Of each record the newest copy wins, be it the store's or a node's. A collection of which no
//! record is left is put together from its replicas' descriptors.

use std::collections::{BTreeMap, BTreeSet};

use dvs_shared::service::CollectionId;
use dvs_shared::{Epoch, Error, MAX_NAME_BYTES, Result};

use crate::catalog::{Catalog, Changes};
use crate::checkpoint::Checkpoint;
use crate::descriptor::Descriptor;
use crate::format::encode;
use crate::map::ClusterMap;
use crate::record::{self, CollectionRecord, ReplicaRecord, ShardRecord};
use crate::reshard::TargetStage;
use crate::store::Revision;

/// A node that is away may have led in later epochs than anyone knows of. Two primaries must never
/// have the same one, or their logs would be taken for equal.
const EPOCH_JUMP: u64 = 1000;

/// What one live node holds.
pub struct Inventory {
    /// The node's name.
    pub node: String,
    /// The last map that it followed.
    pub checkpoint: Checkpoint,
    /// Each replica in its data folder that says what it is.
    pub replicas: Vec<Descriptor>,
}

/// The changes that bring the store up to what the nodes know.
#[derive(Default)]
pub struct Recovery {
    /// Each change, and each thing that cannot be recovered, in a line for the operator.
    pub notes: Vec<String>,
    /// Some node that holds one of the restored replicas in sync is not registered.
    pub lacks_a_node: bool,
    /// Records other than collections, as text. `None` removes one.
    records: Vec<(String, Option<String>)>,
    collections: BTreeMap<String, Option<CollectionRecord>>,
    /// Written last: it lets the nodes follow the store again.
    recoveries: Option<u64>,
}

/// Orders the copies of a record. Revisions start again in a store that was recovered.
type Age = (u64, Revision);

impl Recovery {
    /// Plans the recovery of the store that `map` shows.
    pub fn plan(map: &ClusterMap, inventories: &[Inventory]) -> Result<Self> {
        let waits = |node: &str| map.nodes.get(node).is_some_and(|it| it.needs_recovery.is_some());
        let waiting: Vec<_> = inventories.iter().filter(|it| waits(&it.node)).collect();
        let (mut recovery, mut result) = (Self::default(), map.clone());
        if !waiting.is_empty() {
            let newest = newest_records(map, &waiting, inventories)?;
            result = recovery.restore_records(map, newest);
            recovery.follow_cutovers(&result, inventories);
            let seen = inventories.iter().map(|it| it.checkpoint.recoveries);
            recovery.recoveries = Some(seen.fold(map.recoveries, u64::max) + 1);
            let names: Vec<_> = waiting.iter().map(|it| it.node.as_str()).collect();
            recovery.notes.push(format!("let these nodes follow etcd again: {}", names.join(", ")));
        }
        recovery.adopt_orphans(&result, inventories);
        recovery.note_absent_nodes(map);
        Ok(recovery)
    }

    /// Writes the changes to the store that showed `map`. The nodes follow it again only after the
    /// last, so a recovery that is cut short can be planned and applied again.
    pub async fn apply(&self, catalog: &Catalog, map: &ClusterMap) -> Result<()> {
        let planned_on = map.values.get(record::RECOVERIES).map_or(0, |value| value.revision);
        let commit = async |mut changes: Changes| {
            changes.rely_on(record::RECOVERIES, planned_on);
            match catalog.commit(changes).await? {
                true => Ok(()),
                false => Err(Error::conflict("etcd was changed during the recovery: run it again")),
            }
        };
        for (key, text) in &self.records {
            let mut changes = Changes::default();
            changes.set_encoded(key, text.clone().map(Into::into));
            commit(changes).await?;
        }
        // The records above have restored the cluster's version, in which the rest is written.
        let mut map = map.clone();
        map.version = catalog.map().version;
        for (name, collection) in &self.collections {
            let mut changes = Changes::default();
            changes.set_collection(&map, name, collection.as_ref());
            commit(changes).await?;
        }
        if let Some(recoveries) = self.recoveries {
            let mut changes = Changes::default();
            changes.set_encoded(record::RECOVERIES, Some(encode(&recoveries, map.version)?));
            commit(changes).await?;
        }
        Ok(())
    }

    /// Answers the map that it leads to.
    fn restore_records(&mut self, map: &ClusterMap, newest: Checkpoint) -> ClusterMap {
        let mut result = newest.to_map();
        let unchanged = |key: &str| {
            let text = newest.records.get(key).map(|(_, text)| text.as_bytes());
            map.values.get(key).map(|value| &value.bytes[..]) == text
        };
        let keys: BTreeSet<_> = newest.records.keys().chain(map.values.keys()).collect();
        for key in keys.into_iter().filter(|key| !unchanged(key)) {
            if !key.starts_with(record::COLLECTIONS) && key != record::RECOVERIES {
                self.records.push((key.clone(), newest.records.get(key).map(|it| it.1.clone())));
            }
        }
        if !unchanged(record::ALIASES) {
            self.notes.push(format!("restore the aliases: {}", result.aliases.len()));
        }
        let mut collections = std::mem::take(&mut result.collections);
        collections.retain(|_, it| !result.was_dropped(it.id, it.loading));
        result.collections = collections;
        for name in map.collections.keys().filter(|name| !result.collections.contains_key(*name)) {
            self.notes.push(format!("remove collection {name:?}, which was dropped"));
            self.collections.insert(name.clone(), None);
        }
        for (name, collection) in &result.collections {
            if !unchanged(&record::collection_key(name)) {
                self.restore(name, collection.record.clone());
            }
        }
        result
    }

    fn restore(&mut self, name: &str, mut collection: CollectionRecord) {
        let mut targets = Vec::new();
        for target in collection.reshard.iter_mut().flat_map(|reshard| &mut reshard.targets) {
            // Its build may have ended, and been copied. Another must not meet those copies.
            if !target.is_built() {
                target.stage = TargetStage::Lost;
            }
            targets.push(&mut target.shard);
        }
        for shard in collection.shards.iter_mut().chain(targets) {
            shard.epoch = Epoch(shard.epoch.0.saturating_add(EPOCH_JUMP));
        }
        let (shards, replicas) = (collection.shards.len(), collection.replicas().count());
        self.notes
            .push(format!("restore collection {name:?}: shards {shards}, replicas {replicas}"));
        self.collections.insert(name.into(), Some(collection));
    }

    /// Restores from their replicas the collections whose shards have been replaced since the
    /// newest record that is left.
    fn follow_cutovers(&mut self, result: &ClusterMap, inventories: &[Inventory]) {
        for (name, collection) in &result.collections {
            let held =
                inventories.iter().flat_map(|it| it.replicas.iter().map(|copy| (&*it.node, copy)));
            let copies: Vec<_> = held.filter(|it| it.1.collection_id == collection.id).collect();
            if serving_layout(&copies) > Some(collection.config.layout) {
                match assemble(collection.id, &copies) {
                    Ok(collection) => self.restore(name, collection),
                    Err(shard) => self.notes.push(format!(
                        "collection {name:?} was resharded, and no live node has its new shard \
                         {shard} in sync"
                    )),
                }
            }
        }
    }

    /// Restores the collections that `result` neither has nor says were dropped.
    fn adopt_orphans(&mut self, result: &ClusterMap, inventories: &[Inventory]) {
        let known: BTreeSet<_> = result.collections.values().map(|it| it.id.0).collect();
        let mut orphans = BTreeMap::<_, Vec<_>>::new();
        for Inventory { node, replicas, .. } in inventories {
            for replica in replicas.iter().filter(|it| !it.is_given_up(result)) {
                if !known.contains(&replica.collection_id.0) {
                    orphans.entry(replica.collection_id.0).or_default().push((&**node, replica));
                }
            }
        }
        for (id, mut copies) in orphans {
            copies.sort_by_key(|(_, copy)| std::cmp::Reverse((copy.recoveries, copy.revision)));
            let name = &copies[0].1.collection;
            let is_taken = result.collections.contains_key(name)
                || result.aliases.contains_key(name)
                || result.check_readable(name).is_err()
                || self.collections.get(name).is_some_and(Option::is_some);
            let stem = &name[..name.floor_char_boundary(MAX_NAME_BYTES - 17)];
            let name = if is_taken { format!("{stem}-{id:016x}") } else { name.clone() };
            match assemble(CollectionId(id), &copies) {
                Ok(collection) => self.restore(&name, collection),
                Err(shard) => self.notes.push(format!(
                    "leave collection {name:?} out: no live node has its shard {shard} in sync"
                )),
            }
        }
    }

    fn note_absent_nodes(&mut self, map: &ClusterMap) {
        let replicas = self.collections.values().flatten().flat_map(CollectionRecord::replicas);
        let absent = replicas.filter(|it| it.in_sync && !map.nodes.contains_key(&it.node));
        for node in absent.map(|it| &it.node).collect::<BTreeSet<_>>() {
            self.lacks_a_node = true;
            self.notes.push(format!(
                "node {node} is down, and may know of later changes: if it can start, start it first"
            ));
        }
    }
}

/// The newest copy of each record, among the store and the nodes of the cluster that `waiting` are of.
fn newest_records(
    map: &ClusterMap,
    waiting: &[&Inventory],
    all: &[Inventory],
) -> Result<Checkpoint> {
    let mut sources: Vec<_> = waiting.iter().map(|it| (&*it.node, &it.checkpoint)).collect();
    let id_of = |checkpoint: &Checkpoint| checkpoint.to_map().cluster_id;
    sources.retain(|(_, checkpoint)| id_of(checkpoint).is_some());
    let Some((first, id)) = sources.first().map(|(node, it)| (*node, id_of(it))) else {
        return Err(Error::conflict(
            "no node has a copy of the cluster's map: a data folder gets one when this release \
             first runs on it with its own etcd",
        ));
    };
    if let Some((other, _)) = sources.iter().find(|(_, it)| id_of(it) != id) {
        return Err(Error::conflict(format_args!(
            "nodes {first} and {other} are of different clusters: stop the one that is astray"
        )));
    }
    if map.cluster_id != id && map.cluster_id.is_some() && !map.collections.is_empty() {
        return Err(Error::conflict(format_args!(
            "etcd holds the collections of another cluster than that of node {first}: start that \
             cluster's processes with an --etcd-prefix of their own, and recover there"
        )));
    }
    // A node that does not wait yet may only not have noticed.
    let (store, all) = (Checkpoint::whole(map), all.iter().map(|it| &it.checkpoint));
    let mut sources: Vec<_> = all.filter(|checkpoint| id_of(checkpoint) == id).collect();
    if map.cluster_id == id || map.cluster_id.is_none() {
        sources.push(&store);
    }
    sources.sort_by_key(|it| (it.recoveries, it.revision));
    let mut newest = BTreeMap::<&String, (Age, &String)>::new();
    for source in &sources {
        // A mark that was taken away leaves no record, so only the latest view of them counts.
        newest.retain(|key, _| !key.starts_with(record::DRAINING));
        for (key, (revision, text)) in &source.records {
            let copy = ((source.recoveries, *revision), text);
            newest.entry(key).and_modify(|best| *best = copy.max(*best)).or_insert(copy);
        }
    }
    let records = newest.into_iter().map(|(key, (age, text))| (key.clone(), (age.1, text.clone())));
    Ok(Checkpoint { records: records.collect(), ..Checkpoint::default() })
}

/// The newest layout that some of the copies have served in.
fn serving_layout(copies: &[(&str, &Descriptor)]) -> Option<u64> {
    copies.iter().filter(|(_, copy)| !copy.is_target).map(|(_, copy)| copy.config.layout).max()
}

/// A record from descriptors, or the number of a shard that has no fit copy. Of
/// those that were in sync, the longest log takes the lead by itself.
fn assemble(id: CollectionId, copies: &[(&str, &Descriptor)]) -> Result<CollectionRecord, u32> {
    let layout = serving_layout(copies);
    let copies: Vec<_> = copies.iter().filter(|it| Some(it.1.config.layout) == layout).collect();
    let newest = copies.iter().max_by_key(|(_, copy)| (copy.recoveries, copy.revision));
    let config = newest.ok_or(0_u32)?.1.config.clone();
    let shard = |number: u32| {
        let own: Vec<_> = copies.iter().filter(|(_, copy)| copy.shard == number).collect();
        let epoch = own.iter().map(|(_, copy)| copy.epoch).max().ok_or(number)?;
        let mut replicas: Vec<_> = (own.iter())
            .map(|(node, copy)| ReplicaRecord {
                in_sync: copy.in_sync && copy.epoch == epoch,
                ..ReplicaRecord::new(copy.replica, node, 0)
            })
            .collect();
        let primary = replicas.iter().position(|it| it.in_sync).ok_or(number)?;
        let mut shard = ShardRecord { epoch, ..ShardRecord::new(replicas.remove(primary)) };
        shard.replicas.extend(replicas);
        Ok(shard)
    };
    let shards = (0..config.shards).map(shard).collect::<Result<_, u32>>()?;
    Ok(CollectionRecord::new(id, config, shards))
}
