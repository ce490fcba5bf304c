//! A whole cluster in one process: the embedded store, one node and one coordinator.

use std::num::NonZeroU64;

use dvs_cluster::{Catalog, Layout, Peers, Store};
use dvs_coordinator::{ControllerSettings, Coordinator, DEFAULT_GRACE};
use dvs_node::{Node, NodeSettings, ShardSettings};
use dvs_shared::Result;

const NODE_NAME: &str = "local";
const ADDRESS: &str = "in-process";

pub struct Standalone {
    pub node: Node,
    pub coordinator: Coordinator,
}

impl Standalone {
    /// Locks and opens the collections in `layout`. A shard that cannot be opened fails the calls
    /// that need it.
    pub async fn start(
        layout: Layout,
        shards: ShardSettings,
        split_points: Option<NonZeroU64>,
    ) -> Result<Self> {
        let catalog = Catalog::open(Store::embedded(layout.clone(), NODE_NAME)?).await?;
        let settings = NodeSettings::new(NODE_NAME, layout, shards);
        let node = Node::start(catalog.clone(), settings, ADDRESS).await?;
        node.opened().await;
        let peers = Peers::in_process(node.link());
        let settings = ControllerSettings { grace: DEFAULT_GRACE, split_points };
        Ok(Self { node, coordinator: Coordinator::start(catalog, peers, ADDRESS, settings) })
    }

    pub async fn stop(self) {
        tokio::join!(self.coordinator.stop(), self.node.stop());
    }
}
