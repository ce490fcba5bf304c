//! Primary-backup replication with an in-sync set.
//!
//! A write is committed once every replica in the set has it on disk. The set, the primary and
//! the epoch are in the metadata store, and change only by compare-and-swap. To read in order:
//!
//! | module | job |
//! | --- | --- |
//! | `timing` | the rules of the read leases, and their lengths |
//! | `tracker` | what a primary knows of its backups, and what follows from it |
//! | `primary` | orders the writes, and commits them |
//! | `steps` | takes a large delete or edit through it in parts |
//! | `stream` | supplies one backup with the log and with heartbeats |
//! | `backup` | takes them |

mod backup;
mod primary;
mod steps;
mod stream;
mod timing;
mod tracker;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use backup::Backup;
use dvs_cluster::{CollectionRecord, ShardRecord, Task, Versioned};
use dvs_shared::Epoch;
use dvs_shared::service::ReplicaId;
pub(crate) use primary::Primary;
use stream::Stream;
pub(crate) use timing::{HEARTBEAT_INTERVAL, READ_LEASE};

use crate::context::NodeContext;
use crate::shard::Shard;

/// A primary's own part of its collection's record.
#[derive(Clone, Copy)]
pub(crate) struct Placement<'a> {
    pub shard: &'a ShardRecord,
    /// Other shards are about to take this one's place.
    pub is_sealed: bool,
}

/// One replica's term as primary, with the tasks that serve it. It ends when this is dropped.
pub(crate) struct Leadership {
    pub primary: Arc<Primary>,
    /// The epoch in the record.
    pub elected: Epoch,
    streams: BTreeMap<ReplicaId, Task>,
    _committer: Task,
}

impl Leadership {
    pub fn start(
        context: &Arc<NodeContext>,
        shard: Arc<Shard>,
        record: &Versioned<CollectionRecord>,
        placement: Placement,
    ) -> Self {
        let primary = Arc::new(Primary::new(context, shard, record, placement));
        let _committer = Task::spawn(primary.clone().commit_loop());
        let (elected, streams) = (placement.shard.epoch, BTreeMap::new());
        let mut leadership = Self { primary, elected, streams, _committer };
        leadership.adopt(record, placement);
        leadership
    }

    pub fn adopt(&mut self, record: &Versioned<CollectionRecord>, placement: Placement) {
        let backups = self.primary.adopt(record, placement);
        self.streams.retain(|id, _| backups.contains_key(id));
        for (id, node) in backups {
            let stream = Stream { primary: self.primary.clone(), id, node };
            self.streams.entry(id).or_insert_with(|| Task::spawn(stream.run()));
        }
    }
}

impl Drop for Leadership {
    fn drop(&mut self) {
        self.primary.depose();
    }
}
