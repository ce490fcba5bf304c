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
use dvs_cluster::{CollectionRecord, Task, Versioned};
use dvs_shared::Epoch;
use dvs_shared::service::ReplicaId;
pub(crate) use primary::Primary;
use stream::Stream;
pub(crate) use timing::{HEARTBEAT_INTERVAL, READ_LEASE};

use crate::context::NodeContext;
use crate::shard::Shard;

/// One replica's term as primary, with the tasks that serve it. It ends when this is dropped.
pub(crate) struct Leadership {
    pub primary: Arc<Primary>,
    /// The epoch in the record.
    pub elected: Epoch,
    index: usize,
    streams: BTreeMap<ReplicaId, Task>,
    _committer: Task,
}

impl Leadership {
    /// Takes the lead of shard `index`.
    pub fn start(
        context: &Arc<NodeContext>,
        shard: Arc<Shard>,
        record: &Versioned<CollectionRecord>,
        index: usize,
    ) -> Self {
        let primary = Arc::new(Primary::new(context, shard, record, index));
        let _committer = Task::spawn(primary.clone().commit_loop());
        let (elected, streams) = (record.shards[index].epoch, BTreeMap::new());
        let mut leadership = Self { primary, elected, index, streams, _committer };
        leadership.adopt(record);
        leadership
    }

    pub fn adopt(&mut self, record: &Versioned<CollectionRecord>) {
        let backups = self.primary.adopt(record, self.index);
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
