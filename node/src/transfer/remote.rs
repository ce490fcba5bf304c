//! A snapshot that another replica keeps open for this node.

use std::time::Duration;

use dvs_cluster::snapshot::Extent;
use dvs_cluster::{NodeClient, ReplicaRecord, Task};
use dvs_shared::service::{FileInfo, Refusal, ReplicaId, Reply};
use dvs_shared::transport::{flatten, within};
use dvs_shared::{Error, ErrorKind, Piece, check_name};
use tokio::time::sleep;

use super::send::IDLE_LIMIT;
use crate::context::NodeContext;

const CALL_TIME: Duration = Duration::from_secs(10);

/// A snapshot outlives a broken connection, so a read that got no answer is tried again.
const MAX_TRIES: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// It stays open, however slowly it is read, until this is dropped.
pub(crate) struct RemoteSnapshot {
    /// A node of release 0.1.0 lists none, and sends only the whole, piece by piece.
    pub files: Option<Vec<FileInfo>>,
    pub size_bytes: u64,
    handle: Handle,
    _keep_alive: Task,
}

#[derive(Clone)]
struct Handle {
    client: NodeClient,
    replica: ReplicaId,
    number: u64,
    lists_files: bool,
}

impl RemoteSnapshot {
    pub async fn open(context: &NodeContext, source: &ReplicaRecord) -> Reply<Self> {
        let client = context.copy_peers.client(&context.catalog.map(), &source.node)?;
        let replica = source.id;
        let opened = match flatten(client.open_files(within(CALL_TIME), replica).await) {
            Ok((number, files)) => {
                files.iter().try_for_each(|file| check_name(&file.name))?;
                Ok((number, files.iter().map(|file| file.size_bytes).sum(), Some(files)))
            }
            Err(Refusal::Failed(error)) if error.kind() == ErrorKind::Invalid => {
                let opened = flatten(client.open_snapshot(within(CALL_TIME), replica, true).await);
                opened.map(|(number, size_bytes)| (number, size_bytes, None))
            }
            Err(refusal) => Err(refusal),
        };
        let (number, size_bytes, files) = opened.map_err(|refusal| match refusal {
            // The caller must not take the source's full disk for its own.
            Refusal::Failed(error) if error.kind() == ErrorKind::OutOfSpace => {
                Error::unavailable(error).at(&source.node).into()
            }
            refusal => refusal,
        })?;
        let handle = Handle { client, replica, number, lists_files: files.is_some() };
        let _keep_alive = Task::spawn(handle.clone().keep_alive());
        Ok(Self { files, size_bytes, handle, _keep_alive })
    }

    pub async fn read_file(&self, extent: Extent) -> Reply<Piece> {
        self.handle.read_file(extent.file, extent.offset).await
    }

    /// The piece with this number in the whole snapshot, or `None` after the last.
    pub async fn read_piece(&self, piece: u64) -> Reply<Option<Piece>> {
        self.handle.read_piece(piece).await
    }

    pub async fn is_open(&self) -> bool {
        self.handle.touch().await.is_ok()
    }

    /// All that its replica has ever written to the log, if it says.
    pub async fn logged_bytes(&self) -> Option<u64> {
        let info = self.handle.client.info(within(CALL_TIME), self.handle.replica).await;
        flatten(info).ok().map(|info| info.partition.upkeep.log_bytes)
    }
}

impl Drop for RemoteSnapshot {
    fn drop(&mut self) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(self.handle.clone().close());
        }
    }
}

impl Handle {
    async fn read_file(&self, file: u32, offset: u64) -> Reply<Piece> {
        let Self { client, replica, number, .. } = self;
        let read = || async move {
            flatten(client.read_file(within(CALL_TIME), *replica, *number, file, offset).await)
        };
        with_retries(read).await
    }

    async fn read_piece(&self, piece: u64) -> Reply<Option<Piece>> {
        let Self { client, replica, number, .. } = self;
        let read = || async move {
            flatten(client.read_snapshot(within(CALL_TIME), *replica, *number, piece).await)
        };
        with_retries(read).await
    }

    /// The smallest read that there is.
    async fn touch(&self) -> Reply<()> {
        match self.lists_files {
            true => self.read_file(0, u64::MAX).await.map(drop),
            false => self.read_piece(0).await.map(drop),
        }
    }

    async fn keep_alive(self) {
        loop {
            sleep(IDLE_LIMIT / 6).await;
            // A failure that matters shows in the next read.
            let _ = self.touch().await;
        }
    }

    /// If this fails, the snapshot ends for lack of reads.
    async fn close(self) {
        if self.lists_files {
            let _ = self.client.close_snapshot(within(CALL_TIME), self.replica, self.number).await;
        } else {
            let _ = self.read_piece(u64::MAX).await;
        }
    }
}

async fn with_retries<T, F: Future<Output = Reply<T>>>(call: impl Fn() -> F) -> Reply<T> {
    for _ in 1..MAX_TRIES {
        match call().await {
            Err(Refusal::Misdirected(_)) => {}
            answer => return answer,
        }
        sleep(RETRY_PAUSE).await;
    }
    call().await
}
