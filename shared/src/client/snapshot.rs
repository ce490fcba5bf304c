//! The client's side of reading a shard's files.

use super::Client;
use crate::service::SnapshotId;
use crate::transport::flatten;
use crate::{Piece, Result};

/// One shard's files as they were at one moment. Its node keeps them until the last piece has been
/// read, or until nothing has been read for a minute.
///
/// To restore it, give its pieces in order to [`Load::push_piece`](crate::Load::push_piece).
pub struct Snapshot {
    client: Client,
    id: SnapshotId,
    size_bytes: u64,
    pieces_read: u64,
}

impl Snapshot {
    pub(super) fn new(client: Client, id: SnapshotId, size_bytes: u64) -> Self {
        Self { client, id, size_bytes, pieces_read: 0 }
    }

    /// The size of all its pieces together.
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// The next piece, or `None` after the last.
    pub async fn next_piece(&mut self) -> Result<Option<Piece>> {
        let Self { client, id, pieces_read, .. } = self;
        let piece = client.service.read_snapshot(client.call(), id.clone(), *pieces_read).await;
        flatten(piece).inspect(|_| *pieces_read += 1)
    }
}
