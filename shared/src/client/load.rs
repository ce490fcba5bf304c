//! The client's side of a bulk load.

use std::time::Duration;

use tokio::task::JoinHandle;

use super::Client;
use crate::service::{LoadBatch, LoadId, ShardBatch};
use crate::transport::{MAX_CALL_TIME, flatten, within};
use crate::{Piece, Point, Progress, Result};

/// Nodes give a load up when they have heard nothing of it for several of these.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(5);

/// A collection in the making. Nothing of it stays unless [`Load::finish`] succeeds.
///
/// Call [`Load::abort`] after a failure, to free the name and the disk before it returns. Dropping
/// the load does the same in the background, and nodes give up on a client that has died.
pub struct Load {
    client: Client,
    id: LoadId,
    keep_alive: JoinHandle<()>,
    ended: bool,
}

impl Load {
    pub(super) fn new(client: Client, id: LoadId) -> Self {
        let (caller, load) = (client.clone(), id.clone());
        let keep_alive = tokio::spawn(async move {
            loop {
                tokio::time::sleep(KEEP_ALIVE_INTERVAL).await;
                let context = within(KEEP_ALIVE_INTERVAL);
                // A failure that matters shows in the next push.
                let _ = caller
                    .service
                    .push_load(context, load.clone(), LoadBatch::KeepAlive, None)
                    .await;
            }
        });
        Self { client, id, keep_alive, ended: false }
    }

    /// Adds a batch of points. Of equal ids the last wins. It waits while the shards are behind.
    pub async fn push(&mut self, points: Vec<Point>) -> Result<()> {
        self.send(LoadBatch::Points(points)).await
    }

    /// Adds points of an existing graph, which is kept: each comes with its neighbours, as
    /// positions in the order of pushing. For all points or none, and for one shard only.
    pub async fn push_with_edges(&mut self, points: Vec<(Point, Vec<u32>)>) -> Result<()> {
        self.send(LoadBatch::Shard(0, ShardBatch::Graph(points))).await
    }

    /// Adds the next piece of a shard's [`Snapshot`](crate::Snapshot).
    pub async fn push_piece(&mut self, shard: u32, piece: Piece) -> Result<()> {
        self.send(LoadBatch::Shard(shard, ShardBatch::Piece(piece))).await
    }

    async fn send(&self, batch: LoadBatch) -> Result<()> {
        flatten(
            self.client
                .service
                .push_load(within(MAX_CALL_TIME), self.id.clone(), batch, None)
                .await,
        )
    }

    /// Builds the index, publishes the collection and waits for its replicas. A failure aborts the
    /// load. After dropping this future, call [`Load::abort`].
    pub async fn finish(&mut self, mut progress: impl FnMut(Progress)) -> Result<()> {
        loop {
            let client = &self.client;
            match flatten(client.service.finish_load(client.call(), self.id.clone()).await) {
                Ok(Some(now)) => progress(now),
                Ok(None) => {
                    self.ended = true;
                    self.keep_alive.abort();
                    return Ok(());
                }
                Err(error) => {
                    // If this fails too, the nodes clean up when the keep-alives stop.
                    let _ = self.abort().await;
                    return Err(error);
                }
            }
        }
    }

    /// Removes all that was loaded. It does nothing once the load has finished or been aborted.
    pub async fn abort(&mut self) -> Result<()> {
        self.keep_alive.abort();
        if std::mem::replace(&mut self.ended, true) {
            return Ok(());
        }
        flatten(self.client.service.abort_load(self.client.call(), self.id.clone()).await)
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.keep_alive.abort();
        if let (false, Ok(runtime)) = (self.ended, tokio::runtime::Handle::try_current()) {
            let (client, id) = (self.client.clone(), self.id.clone());
            runtime.spawn(async move { client.service.abort_load(client.call(), id).await });
        }
    }
}
