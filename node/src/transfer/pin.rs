//! Keeps the primary's log for a copy, however much is written before that is in sync.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use dvs_cluster::ShardRecord;
use dvs_shared::Epoch;
use dvs_shared::service::{ReplicaId, Reply};
use tokio::time::sleep;

use super::remote::RemoteSnapshot;
use crate::blocking;
use crate::context::NodeContext;
use crate::replication::HEARTBEAT_INTERVAL;

/// A copy whose files have not changed for this long is not catching up.
const STALL_LIMIT: Duration = Duration::from_secs(600);

/// A snapshot on the primary that is never read. While it is open, the log after it is kept.
pub(crate) struct LogPin {
    epoch: Epoch,
    snapshot: RemoteSnapshot,
}

impl LogPin {
    pub async fn take(context: &NodeContext, shard: &ShardRecord) -> Reply<Self> {
        let snapshot = RemoteSnapshot::open(context, shard.primary()).await?;
        Ok(Self { epoch: shard.epoch, snapshot })
    }

    /// Whether the primary of `epoch` has kept the log since the pin was taken.
    pub async fn holds_in(&self, epoch: Epoch) -> bool {
        self.epoch == epoch && self.snapshot.is_open().await
    }

    /// Holds the log of whichever replica leads, until the replica in `folder` is in sync, is given
    /// up or makes no progress.
    pub async fn hold_until_in_sync(
        mut self,
        context: Arc<NodeContext>,
        collection: String,
        id: ReplicaId,
        folder: PathBuf,
    ) {
        let (mut modified, mut progress_at) = (None, Instant::now());
        while progress_at.elapsed() < STALL_LIMIT {
            sleep(HEARTBEAT_INTERVAL).await;
            let map = context.catalog.map();
            let Some(record) = map.collections.get(&collection) else { return };
            let catches_up = |shard: &&ShardRecord| {
                shard.replica(id).is_some_and(|own| !own.in_sync && own.fault.is_none())
            };
            let Some(shard) = record.all_shards().map(|it| it.1).find(catches_up) else { return };
            if shard.epoch != self.epoch
                && let Ok(pin) = Self::take(&context, shard).await
            {
                self = pin;
            }
            // Files show the progress of a merge too, for which the log's entries have to wait.
            let folder = folder.clone();
            let now = blocking::spawn(move || last_modified(&folder)).await.ok().flatten();
            if now != modified {
                (modified, progress_at) = (now, Instant::now());
            }
        }
    }
}

fn last_modified(folder: &Path) -> Option<SystemTime> {
    let files = fs::read_dir(folder).ok()?;
    files.filter_map(|file| file.ok()?.metadata().ok()?.modified().ok()).max()
}
