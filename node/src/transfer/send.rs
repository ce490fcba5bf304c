//! The snapshots that a replica keeps open for others to read.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use dvs_shared::service::{Refusal, Reply};
use dvs_shared::{Error, Piece, Result};
use parking_lot::Mutex;

use crate::Snapshot;

const PIECE_BYTES: u64 = 1 << 20;

/// A snapshot pins files and log, so one whose reader has gone must not stay.
const IDLE_LIMIT: Duration = Duration::from_secs(60);

const MAX_OPEN: usize = 32;

/// Each snapshot by its number, with when it was last read.
#[derive(Default)]
pub(crate) struct Snapshots(Mutex<HashMap<u64, (Snapshot, Instant)>>);

impl Snapshots {
    /// Answers the snapshot's number and size.
    pub fn open(&self, snapshot: Snapshot) -> Reply<(u64, u64)> {
        let size_bytes = snapshot.files().iter().map(|file| file.size_bytes).sum();
        let (mut open, number) = (self.0.lock(), rand::random());
        if open.len() >= MAX_OPEN {
            return Err(Refusal::misdirected(format_args!(
                "{MAX_OPEN} snapshots are open already"
            )));
        }
        open.insert(number, (snapshot, Instant::now()));
        Ok((number, size_bytes))
    }

    /// Pieces are numbered through the files in order. Reading past the last closes the snapshot.
    pub async fn read(&self, number: u64, mut piece: u64) -> Result<Option<Piece>> {
        let snapshot = self.0.lock().get_mut(&number).map(|(snapshot, read_at)| {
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
                let bytes = snapshot.read(index, offset, PIECE_BYTES as usize).await?;
                return Ok(Some(Piece::new(file.name.clone(), offset, bytes)));
            }
            piece -= pieces;
        }
        self.0.lock().remove(&number);
        Ok(None)
    }

    pub fn expire(&self) {
        self.0.lock().retain(|_, (_, read_at)| read_at.elapsed() < IDLE_LIMIT);
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}
