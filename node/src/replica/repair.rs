//! Mends a damaged replica, and reads around damage.

use std::sync::Arc;

use dvs_shared::service::{Reply, Salvage};
use dvs_shared::{Error, PointId, Seq};

use super::state::Replica;
use crate::shard::Shard;

impl Replica {
    /// Runs for as long as the replica is open.
    pub(super) async fn repair_when_damaged(&self, _shard: &Arc<Shard>) {
        std::future::pending().await
    }

    pub async fn salvage_ids(&self, _committed: Seq, _ids: Vec<PointId>) -> Reply<Salvage> {
        Err(Error::invalid("this node does not read around damage").into())
    }

    pub async fn salvage_page(&self, _from: Option<PointId>, _limit: u32) -> Reply<Salvage> {
        Err(Error::invalid("this node does not read around damage").into())
    }
}
