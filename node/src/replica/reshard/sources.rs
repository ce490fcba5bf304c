//! Finds a replica of an old shard that can answer a new one.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dvs_cluster::{CollectionRecord, NodeClient, ReplicaRecord};
use dvs_shared::service::{ChangePage, CollectionId, HashRange, Refusal, ReplicaId, Reply};
use dvs_shared::transport::{flatten, within};
use dvs_shared::{ErrorKind, Position};

use crate::context::NodeContext;
use crate::replica::Replica;

pub(super) const CALL_TIME: Duration = Duration::from_secs(10);

/// The old shards that one new shard overlaps.
pub(super) struct Sources {
    pub context: Arc<NodeContext>,
    pub shards: Range<usize>,
    /// The ids of the new shard.
    pub range: HashRange,
    collection: String,
    /// Those of the old shards.
    id_and_layout: (CollectionId, u64),
}

impl Sources {
    pub fn of(target: &Replica, record: &CollectionRecord) -> Self {
        Self {
            context: target.context.clone(),
            shards: record.sources_of(target.index),
            range: HashRange { shard: target.index as u32, shards: record.targets().len() as u32 },
            collection: target.collection.clone(),
            id_and_layout: (record.id, record.config.layout),
        }
    }

    pub fn are_sealed(&self) -> bool {
        self.context
            .catalog
            .map()
            .collections
            .get(&self.collection)
            .is_some_and(|it| it.is_sealed())
    }

    /// The first answer of the in-sync replicas of `shard`, with its node. They are asked in the
    /// order of `rank`, which is told which one leads. `None` if the logs of all are too short.
    pub async fn ask<T, F: Future<Output = Reply<Option<T>>>>(
        &self,
        shard: usize,
        rank: impl Fn(&ReplicaRecord, bool) -> u8,
        call: impl Fn(NodeClient, ReplicaId) -> F,
    ) -> Reply<Option<(T, ReplicaRecord)>> {
        let map = self.context.catalog.map();
        let record = map.collections.get(&self.collection);
        let record = record.filter(|it| (it.id, it.config.layout) == self.id_and_layout);
        let placed =
            &record.ok_or_else(|| Refusal::misdirected("the shard is gone"))?.shards[shard];
        let mut replicas: Vec<_> = placed.in_sync().collect();
        replicas.sort_by_key(|it| {
            (!map.nodes.contains_key(&it.node), rank(it, it.id == placed.primary))
        });
        let mut outcome = Ok(None);
        for replica in replicas {
            let asked = async { call(self.context.client(&replica.node)?, replica.id).await };
            match asked.await {
                Ok(Some(answer)) => return Ok(Some((answer, replica.clone()))),
                Ok(None) => {}
                Err(Refusal::Failed(error)) if error.kind() == ErrorKind::Damaged => {
                    outcome = outcome.and(Err(error.at(format_args!("shard {shard}")).into()));
                }
                // Whatever else befalls a source may pass, or move the shard to another replica.
                Err(refusal) => outcome = Err(Refusal::Misdirected(refusal.into())),
            }
        }
        outcome
    }

    /// The primary is asked first, since it is the first to know of a commit.
    pub async fn changes(
        &self,
        shard: usize,
        cursor: Option<Position>,
    ) -> Reply<Option<ChangePage>> {
        let read = |node: NodeClient, replica| async move {
            flatten(node.read_changes(within(CALL_TIME), replica, self.range, cursor).await)
        };
        Ok(self.ask(shard, |_, leads| u8::from(!leads), read).await?.map(|(page, _)| page))
    }
}
