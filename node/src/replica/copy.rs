//! Gives a replica its files, by a copy from another.

use std::time::Duration;

use dvs_shared::service::{FileInfo, Reply};
use dvs_shared::transport::{MAX_CALL_TIME, flatten, within};
use dvs_shared::{Error, ErrorKind, Piece, Progress};

use super::state::Replica;
use crate::transfer::Receiver;

/// The time allowed for each call of a copy.
const COPY_CALL_TIME: Duration = Duration::from_secs(10);

impl Replica {
    /// Copies the primary's files, unless this replica has files or is supposed to.
    pub(super) async fn copy_if_missing(&self) -> Reply<()> {
        let record = self.record();
        let (shard, own) = self.place(&record);
        if own.in_sync || self.folder.exists() {
            return Ok(());
        }
        let (primary, context) = (shard.primary(), &self.context);
        let source = context.copy_peers.client(&context.catalog.map(), &primary.node)?;
        let opened = source.open_snapshot(within(COPY_CALL_TIME), primary.id).await;
        let (snapshot, size_bytes) = flatten(opened)?;
        let (mut receiver, mut copied_bytes) =
            (Receiver::new(&context.files, &self.folder, record.config.space).await?, 0);
        for number in 0.. {
            let fraction = copied_bytes as f32 / size_bytes.max(1) as f32;
            let phase = format!("copying from {}", primary.node);
            self.state.lock().work = Some(Progress { phase, fraction });
            let read = source.read_snapshot(within(COPY_CALL_TIME), primary.id, snapshot, number);
            let Some(piece) = flatten(read.await)? else { break };
            copied_bytes += piece.size_bytes();
            context.throttle.admit(piece.size_bytes()).await;
            receiver.write(piece).await?;
        }
        let installed = receiver.install(&context.engine).await;
        if installed.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damaged) {
            // If the damage is the primary's, every copy fails until it finds out and is replaced.
            let _ = source.verify(within(MAX_CALL_TIME), primary.id).await;
        }
        Ok(installed?)
    }

    pub async fn open_files(&self) -> Reply<(u64, Vec<FileInfo>)> {
        Err(Error::invalid("this node does not send single files").into())
    }

    pub async fn read_file(&self, _snapshot: u64, _file: u32, _offset: u64) -> Reply<Piece> {
        Err(Error::invalid("this node does not send single files").into())
    }

    pub fn close_snapshot(&self, _snapshot: u64) {}
}
