//! A primary's part in a rolling rebuild.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dvs_cluster::{CollectionRecord, Task};
use dvs_engine::MaintenanceTask;
use dvs_shared::service::ReplicaId;
use dvs_shared::{RebuildState, Result};
use tokio::time::sleep;

use crate::context::NodeContext;
use crate::shard::Shard;

/// A rebuild that fails this often fails for the whole collection.
const MAX_TRIES: u32 = 3;

const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// A rebuild of this replica, which is cancelled if it is dropped before its end.
pub(super) struct RollingRebuild {
    pub number: u64,
    shard: Arc<Shard>,
    outcome: Arc<OnceLock<Result<()>>>,
    _task: Task,
}

impl RollingRebuild {
    pub fn start(context: Arc<NodeContext>, shard: Arc<Shard>, number: u64) -> Self {
        let outcome = Arc::new(OnceLock::new());
        let (result, builder) = (outcome.clone(), shard.clone());
        let task = Task::spawn(async move {
            let mut built = builder.maintenance.run(MaintenanceTask::Rebuild).await;
            for _ in 1..MAX_TRIES {
                if built.is_err() {
                    sleep(RETRY_PAUSE).await;
                    built = builder.maintenance.run(MaintenanceTask::Rebuild).await;
                }
            }
            result.get_or_init(|| built);
            context.notify();
        });
        Self { number, shard, outcome, _task: task }
    }

    pub fn propose(&self, next: &mut CollectionRecord, index: usize, id: ReplicaId) {
        match (self.outcome.get(), next.shards[index].replica_mut(id), &mut next.rebuild) {
            (Some(Ok(())), Some(own), _) => own.build = self.number,
            (Some(Err(error)), _, Some(rebuild)) => {
                rebuild.state =
                    RebuildState::Failed(error.clone().at(format_args!("shard {index}")));
            }
            _ => {}
        }
    }
}

impl Drop for RollingRebuild {
    fn drop(&mut self) {
        if self.outcome.get().is_none() {
            self.shard.maintenance.cancel_rebuild();
        }
    }
}
