//! Checks that the in-sync replicas of a shard hold the same points.

use std::time::Duration;

use dvs_shared::service::{Refusal, Reply};
use dvs_shared::transport::{MAX_CALL_TIME, flatten, within};
use dvs_shared::{Error, ErrorKind};
use futures::future::try_join_all;
use tokio::time::timeout;

use super::Primary;

/// Writes are held back at most this long. By then each replica has pinned what it sums up.
const PINNING_TIME: Duration = Duration::from_secs(1);

impl Primary {
    /// Answers the number of points.
    pub async fn compare_replicas(&self) -> Reply<u64> {
        let gate = self.write_gate.write().await;
        let settled = self.wait_for(|ledger| {
            let in_sync = ledger.backups.iter().filter(|(_, backup)| backup.in_sync);
            let backups: Vec<_> = in_sync.map(|(id, backup)| (*id, backup.node.clone())).collect();
            (ledger.applied == ledger.last).then_some((ledger.applied, backups))
        });
        let late = |_| Refusal::misdirected("the replicas do not catch up");
        let (committed, backups) = timeout(PINNING_TIME, settled).await.map_err(late)??;
        let theirs = try_join_all(backups.iter().map(|(id, node)| async move {
            let client = self.site.peers.client(&self.site.catalog.map(), node)?;
            flatten(client.digest(within(MAX_CALL_TIME), *id, self.epoch, committed).await)
        }));
        let evicted = self.wait_for(|ledger| {
            let stays = |(id, _): &(_, _)| ledger.backups.get(id).is_some_and(|it| it.in_sync);
            (!backups.iter().all(stays)).then_some(())
        });
        let mut digests = std::pin::pin!(async {
            tokio::select! {
                digests = async { tokio::try_join!(async { Ok(self.shard.digest().await?) }, theirs) } => digests,
                _ = evicted => Err(Refusal::misdirected("the in-sync set has changed")),
            }
        });
        let early = timeout(PINNING_TIME, &mut digests).await;
        drop(gate);
        let (ours, theirs) = match early {
            Ok(digests) => digests?,
            Err(_) => digests.await?,
        };
        for ((_, node), digest) in backups.iter().zip(theirs) {
            if digest.position.seq != ours.position.seq {
                return Err(Refusal::misdirected("a write came between the replicas' digests"));
            }
            if digest != ours {
                let (here, at) = (&self.site.settings.name, ours.position);
                let message = format!("the replicas on {here} and {node} differ at {at}");
                return Err(Error::new(ErrorKind::Damaged, message).into());
            }
        }
        Ok(ours.points)
    }
}
