//! The snapshots that a replica keeps open for others to read.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dvs_engine::Snapshot;
use dvs_shared::service::{Refusal, Reply};
use dvs_shared::{Error, Piece, Result};
use parking_lot::Mutex;

use super::ring::FileRing;

const PIECE_BYTES: u64 = 1 << 20;

/// A snapshot pins files and log, so one whose reader has gone must not stay.
const IDLE_LIMIT: Duration = Duration::from_secs(60);

const MAX_OPEN: usize = 32;

pub(crate) struct Snapshots {
    files: FileRing,
    /// Each snapshot by its number, with when it was last read.
    open: Mutex<HashMap<u64, (Arc<Snapshot>, Instant)>>,
}

impl Snapshots {
    pub fn new(files: FileRing) -> Self {
        Self { files, open: Mutex::default() }
    }

    /// Answers the snapshot's number and size.
    pub fn open(&self, snapshot: Snapshot) -> Reply<(u64, u64)> {
        let size_bytes = snapshot.files().iter().map(|file| file.size_bytes).sum();
        let (mut open, number) = (self.open.lock(), rand::random());
        if open.len() >= MAX_OPEN {
            return Err(Refusal::misdirected(format_args!(
                "{MAX_OPEN} snapshots are open already"
            )));
        }
        open.insert(number, (Arc::new(snapshot), Instant::now()));
        Ok((number, size_bytes))
    }

    /// Pieces are numbered through the files in order. Reading past the last closes the snapshot.
    pub async fn read(&self, number: u64, mut piece: u64) -> Result<Option<Piece>> {
        let snapshot = self.open.lock().get_mut(&number).map(|(snapshot, read_at)| {
            *read_at = Instant::now();
            snapshot.clone()
        });
        let snapshot =
            snapshot.ok_or_else(|| Error::unavailable("the snapshot is no longer open"))?;
        for (index, file) in snapshot.files().iter().enumerate() {
            // An empty file still needs a piece, to carry its name.
            let pieces = file.size_bytes.div_ceil(PIECE_BYTES).max(1);
            if piece < pieces {
                let offset = piece * PIECE_BYTES;
                let bytes = self.read_at(&snapshot, index, offset).await?;
                return Ok(Some(Piece::new(file.name.clone(), offset, bytes)));
            }
            piece -= pieces;
        }
        self.open.lock().remove(&number);
        Ok(None)
    }

    async fn read_at(&self, snapshot: &Snapshot, index: usize, offset: u64) -> Result<Vec<u8>> {
        let (file, (head, descriptor)) = (&snapshot.files()[index], snapshot.source(index)?);
        let size_bytes = file.size_bytes.saturating_sub(offset).min(PIECE_BYTES) as usize;
        let Some(descriptor) = descriptor else { return snapshot.read(index, offset, size_bytes) };
        let read = self.files.read(descriptor.into(), offset, size_bytes).await;
        let mut bytes = read.map_err(|cause| Error::io(Path::new(&file.name), cause))?;
        let head = head.get(offset as usize..).unwrap_or_default();
        bytes.iter_mut().zip(head).for_each(|(byte, new)| *byte = *new);
        Ok(bytes)
    }

    pub fn expire(&self) {
        self.open.lock().retain(|_, (_, read_at)| read_at.elapsed() < IDLE_LIMIT);
    }

    pub fn clear(&self) {
        self.open.lock().clear();
    }
}
