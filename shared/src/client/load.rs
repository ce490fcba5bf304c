//! The client's side of a bulk load.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::OnceCell;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::Client;
use crate::service::{LoadBatch, LoadId, ShardBatch};
use crate::transport::{MAX_CALL_TIME, flatten, within};
use crate::{Error, ErrorKind, Piece, Point, Progress, Record, Result, Version};

/// Nodes give a load up when they have heard nothing of it for several of these.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(5);

/// For a load that has sent nothing yet, and so has little to lose, and for a coordinator of
/// release 0.1.0, whose nodes wait no longer.
const SHORT_RETRY_TIME: Duration = Duration::from_secs(30);

const MIN_RETRY_PAUSE: Duration = Duration::from_millis(50);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(2);

/// A collection in the making. Nothing of it stays unless [`Load::finish`] publishes it.
///
/// A call that fails as unavailable or overloaded is tried again for 30 minutes, so a load outlasts
/// a restart of its coordinator or of etcd. Until the cluster is at version 2, a push of points is
/// tried only once.
///
/// Call [`Load::abort`] after a failure, to free the name and the disk before it returns. Dropping
/// the load does the same in the background, and nodes give up on a client that has died.
pub struct Load {
    client: Client,
    id: LoadId,
    keep_alive: JoinHandle<()>,
    /// Numbers the batches, so that a node knows one that it has taken already.
    batches: AtomicU64,
    /// The cluster's version before the first batch. A coordinator of release 0.1.0 names none.
    version: OnceCell<Option<Version>>,
    may_be_published: bool,
    /// What [`Load::abort`] answers, once there is nothing left for it to do.
    ended: Option<Result<()>>,
}

impl Load {
    /// How long a call is tried again.
    #[doc(hidden)]
    pub const RETRY_TIME: Duration = Duration::from_secs(30 * 60);

    pub(super) fn new(client: Client, id: LoadId) -> Self {
        let (caller, load) = (client.clone(), id.clone());
        let keep_alive = tokio::spawn(async move {
            loop {
                sleep(KEEP_ALIVE_INTERVAL).await;
                let context = within(KEEP_ALIVE_INTERVAL);
                // A failure that matters shows in the next push.
                let _ = caller
                    .service
                    .push_load(context, load.clone(), LoadBatch::KeepAlive, None)
                    .await;
            }
        });
        let (batches, version) = Default::default();
        Self { client, id, keep_alive, batches, version, may_be_published: false, ended: None }
    }

    /// Adds a batch of points. Of equal ids the last wins. It waits while the shards are behind.
    pub async fn push(&mut self, points: Vec<Point>) -> Result<()> {
        self.send(LoadBatch::Points(points)).await
    }

    /// As [`Load::push`], for records.
    pub async fn push_records(&mut self, records: Vec<Record>) -> Result<()> {
        self.send(LoadBatch::Records(records)).await
    }

    /// Adds points of an existing graph, which is kept: each comes with its neighbours, as
    /// positions in the order of pushing. For all points or none, and for one shard only.
    pub async fn push_with_edges(&mut self, points: Vec<(Point, Vec<u32>)>) -> Result<()> {
        self.send(LoadBatch::Shard(0, ShardBatch::Graph(points))).await
    }

    /// Adds the next piece of a shard's [`Snapshot`](crate::Snapshot). Several shards may each have
    /// one call in flight.
    pub async fn push_piece(&self, shard: u32, piece: Piece) -> Result<()> {
        self.send(LoadBatch::Shard(shard, ShardBatch::Piece(piece))).await
    }

    async fn send(&self, batch: LoadBatch) -> Result<()> {
        let number = Some(self.batches.fetch_add(1, Ordering::Relaxed));
        let status = || self.retry(|| self.client.status());
        let version = || async { status().await.map(|status| status.version.map(Version)) };
        let version = *self.version.get_or_try_init(version).await?;
        let (service, id) = (&self.client.service, &self.id);
        let push = |batch: LoadBatch| async move {
            flatten(service.push_load(within(MAX_CALL_TIME), id.clone(), batch, number).await)
        };
        // Release 0.1.0 drops the number. Its nodes refuse a piece that comes twice, but would load
        // points twice, perhaps after later ones.
        let is_piece = matches!(batch, LoadBatch::Shard(_, ShardBatch::Piece(_)));
        if version >= Some(Version::V2) || is_piece {
            self.retry(|| push(batch.clone())).await
        } else {
            push(batch).await
        }
    }

    /// Makes a call that does no harm when it is repeated, until its failure is a lasting one.
    async fn retry<T, F>(&self, call: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let time = match self.version.get() {
            Some(Some(_)) => Self::RETRY_TIME,
            _ => SHORT_RETRY_TIME,
        };
        let (mut failed, mut pause) = (None::<(Instant, Error)>, MIN_RETRY_PAUSE);
        loop {
            let error = match call().await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            let since = match (error.kind(), failed) {
                // The failure before this one says why the load is gone.
                (ErrorKind::NotFound, Some((_, cause))) => return Err(followed_by(&cause, &error)),
                (ErrorKind::Unavailable | ErrorKind::Overloaded, Some((since, _))) => since,
                (ErrorKind::Unavailable | ErrorKind::Overloaded, None) => Instant::now(),
                _ => return Err(error),
            };
            if since.elapsed() >= time {
                return Err(error);
            }
            if pause < MAX_RETRY_PAUSE && pause * 2 >= MAX_RETRY_PAUSE {
                tracing::warn!(%error, "the load waits, and tries again for up to {time:?}");
            }
            failed = Some((since, error));
            sleep(pause).await;
            pause = (pause * 2).min(MAX_RETRY_PAUSE);
        }
    }

    /// Builds the index, publishes the collection and waits for its replicas. A failure aborts the
    /// load. After dropping this future, call [`Load::abort`].
    pub async fn finish(&mut self, mut progress: impl FnMut(Progress)) -> Result<()> {
        self.may_be_published = true;
        loop {
            let (client, id) = (&self.client, &self.id);
            let poll = || async move {
                flatten(client.service.finish_load(client.call(), id.clone()).await)
            };
            match self.retry(poll).await {
                Ok(Some(now)) => progress(now),
                Ok(None) => {
                    self.ended = Some(Ok(()));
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
    ///
    /// A collection that was published may have taken writes, so it stays. That is a conflict.
    pub async fn abort(&mut self) -> Result<()> {
        self.keep_alive.abort();
        if let Some(outcome) = &self.ended {
            return outcome.clone();
        }
        let outcome = self.request_abort().await;
        if outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::Conflict) {
            self.ended = Some(outcome.clone());
        }
        outcome
    }

    fn request_abort(&self) -> impl Future<Output = Result<()>> + use<> {
        let (client, id) = (self.client.clone(), self.id.clone());
        // A coordinator of release 0.1.0 would remove a published collection too.
        let must_check =
            self.may_be_published && self.version.get().copied().flatten() < Some(Version::V2);
        async move {
            if must_check && client.describe(&id.name).await.is_ok() {
                return Err(Error::conflict(format_args!(
                    "collection {:?} exists with all its points, and stays; its replicas may not \
                     all be copied yet",
                    id.name
                )));
            }
            flatten(client.service.abort_load(client.call(), id).await)
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.keep_alive.abort();
        if let (None, Ok(runtime)) = (&self.ended, tokio::runtime::Handle::try_current()) {
            runtime.spawn(self.request_abort());
        }
    }
}

fn followed_by(cause: &Error, result: &Error) -> Error {
    Error::new(cause.kind(), format_args!("{cause}; {result}"))
}
