//! A primary's part in a rolling rebuild.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dvs_cluster::{CollectionRecord, Task};
use dvs_shared::service::ReplicaId;
use dvs_shared::{RebuildState, Result};
use tokio::time::sleep;

use super::{Replica, State};
use crate::Shard;
use crate::site::Site;

/// A rebuild that fails this often fails for the whole collection.
const MAX_TRIES: u32 = 3;

const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// A rebuild of this replica, which is cancelled if it is dropped before its end.
pub(super) struct Rebuilding {
    number: u64,
    shard: Shard,
    outcome: Arc<OnceLock<Result<()>>>,
    _task: Task,
}

impl Replica {
    pub(super) fn follow_rebuild(&self, state: &mut State) {
        let (placed, own) = self.place(&state.record);
        let wanted = state.record.is_building(placed, own).then_some(placed.build);
        match (wanted, &state.shard) {
            (Some(_), Some(_)) if state.rebuild.as_ref().map(|it| it.number) == wanted => {}
            (Some(number), Some(shard)) => {
                state.rebuild = None;
                state.rebuild = Some(Rebuilding::start(self.site.clone(), shard.clone(), number));
            }
            _ => state.rebuild = None,
        }
    }
}

impl Rebuilding {
    fn start(site: Arc<Site>, shard: Shard, number: u64) -> Self {
        let outcome = Arc::new(OnceLock::new());
        let (result, builder) = (outcome.clone(), shard.clone());
        let task = Task::spawn(async move {
            let mut built = builder.rebuild().await;
            for _ in 1..MAX_TRIES {
                if built.is_err() {
                    sleep(RETRY_PAUSE).await;
                    built = builder.rebuild().await;
                }
            }
            result.get_or_init(|| built);
            site.announce();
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

impl Drop for Rebuilding {
    fn drop(&mut self) {
        if self.outcome.get().is_none() {
            self.shard.cancel_rebuild();
        }
    }
}
