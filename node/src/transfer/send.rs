//! The snapshots that a replica keeps open for others to read.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dvs_cluster::snapshot::{PIECE_BYTES, is_immutable};
use dvs_engine::Snapshot;
use dvs_shared::service::{FileInfo, Refusal, Reply};
use dvs_shared::{Error, Piece, Result};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::ring::FileRing;
use crate::disk::DiskMonitor;

/// A snapshot pins files and log, so one whose reader has gone must not stay.
pub(super) const IDLE_LIMIT: Duration = Duration::from_secs(60);

const MAX_OPEN: usize = 32;

/// How often an open snapshot is checked for whether it may stay.
const EXPIRY_INTERVAL: Duration = Duration::from_millis(250);

/// How much of each end of a file goes into its fingerprint.
const SAMPLE_BYTES: usize = 4096;

pub(crate) struct Snapshots {
    files: FileRing,
    open: Arc<OpenSnapshots>,
}

type OpenSnapshots = Mutex<HashMap<u64, OpenSnapshot>>;

struct OpenSnapshot {
    snapshot: Arc<Snapshot>,
    read_at: Instant,
    /// The disk whose room it must give back, and whether that had room at first.
    disk: Option<(Arc<DiskMonitor>, bool)>,
}

impl OpenSnapshot {
    /// One that was opened on a full disk holds no room until a merge or GC replaces its files. It
    /// stays until then, so that a full node can still be emptied and backed up.
    fn holds_needed_room(&self) -> bool {
        let is_replaced = |index| {
            let descriptor = self.snapshot.source(index).ok().and_then(|(_, it)| it);
            descriptor.is_some_and(|it| File::from(it).metadata().is_ok_and(|it| it.nlink() == 0))
        };
        self.disk.as_ref().is_some_and(|(disk, had_room)| {
            !disk.has_room() && (*had_room || (0..self.snapshot.files().len()).any(is_replaced))
        })
    }
}

impl Snapshots {
    pub fn new(files: FileRing) -> Self {
        Self { files, open: Arc::default() }
    }

    /// Answers the snapshot's number and size.
    pub fn open(&self, snapshot: Snapshot) -> Reply<(u64, u64)> {
        let size_bytes = snapshot.files().iter().map(|file| file.size_bytes).sum();
        Ok((self.insert(snapshot, None)?, size_bytes))
    }

    /// For a reader that can resume: the snapshot is closed when `disk` needs its room. Answers
    /// its number.
    pub fn open_while_room(&self, snapshot: Snapshot, disk: &Arc<DiskMonitor>) -> Reply<u64> {
        self.insert(snapshot, Some((disk.clone(), disk.has_room())))
    }

    fn insert(&self, snapshot: Snapshot, disk: Option<(Arc<DiskMonitor>, bool)>) -> Reply<u64> {
        let (mut open, number) = (self.open.lock(), rand::random());
        if open.len() >= MAX_OPEN {
            return Err(Refusal::misdirected(format_args!(
                "{MAX_OPEN} snapshots are open already"
            )));
        }
        let snapshot = Arc::new(snapshot);
        open.insert(number, OpenSnapshot { snapshot, read_at: Instant::now(), disk });
        tokio::spawn(expire(Arc::downgrade(&self.open), number));
        Ok(number)
    }

    fn get(&self, number: u64) -> Result<Arc<Snapshot>> {
        let snapshot = self.open.lock().get_mut(&number).map(|open| {
            open.read_at = Instant::now();
            open.snapshot.clone()
        });
        snapshot.ok_or_else(|| Error::unavailable("the snapshot is no longer open"))
    }

    /// Pieces are numbered through the files in order. Reading past the last closes the snapshot.
    pub async fn read(&self, number: u64, mut piece: u64) -> Result<Option<Piece>> {
        let snapshot = self.get(number)?;
        for (index, file) in snapshot.files().iter().enumerate() {
            // An empty file still needs a piece, to carry its name.
            let pieces = file.size_bytes.div_ceil(PIECE_BYTES).max(1);
            if piece < pieces {
                return self.read_file(number, index, piece * PIECE_BYTES).await.map(Some);
            }
            piece -= pieces;
        }
        self.close(number);
        Ok(None)
    }

    /// The piece at `offset` of the file with this index. It is empty past the file's end.
    pub async fn read_file(&self, number: u64, index: usize, offset: u64) -> Result<Piece> {
        let snapshot = self.get(number)?;
        let (head, descriptor) = snapshot.source(index)?;
        let file = &snapshot.files()[index];
        let size_bytes = file.size_bytes.saturating_sub(offset).min(PIECE_BYTES) as usize;
        let bytes = match descriptor {
            None => snapshot.read(index, offset, size_bytes)?,
            Some(descriptor) => {
                let read = self.files.read(descriptor.into(), offset, size_bytes).await;
                let mut bytes = read.map_err(|cause| Error::io(Path::new(&file.name), cause))?;
                let head = head.get(offset as usize..).unwrap_or_default();
                bytes.iter_mut().zip(head).for_each(|(byte, new)| *byte = *new);
                bytes
            }
        };
        Ok(Piece::new(file.name.clone(), offset, bytes))
    }

    pub fn close(&self, number: u64) {
        self.open.lock().remove(&number);
    }

    pub fn clear(&self) {
        self.open.lock().clear();
    }
}

/// Closes a snapshot once nobody reads it, or the disk needs its room.
async fn expire(snapshots: Weak<OpenSnapshots>, number: u64) {
    let stays = |it: &OpenSnapshot| it.read_at.elapsed() < IDLE_LIMIT && !it.holds_needed_room();
    loop {
        sleep(EXPIRY_INTERVAL).await;
        let Some(snapshots) = snapshots.upgrade() else { return };
        let mut open = snapshots.lock();
        if !open.get(&number).is_some_and(stays) {
            open.remove(&number);
            return;
        }
    }
}

/// A snapshot's files. Those that can change get `origin` in place of a fingerprint. It blocks.
pub(crate) fn list_files(snapshot: &Snapshot, origin: u64) -> Result<Vec<FileInfo>> {
    let mut files = Vec::new();
    for (index, file) in snapshot.files().iter().enumerate() {
        let fingerprint =
            if is_immutable(&file.name) { fingerprint(snapshot, index)? } else { origin };
        files.push(FileInfo { name: file.name.clone(), size_bytes: file.size_bytes, fingerprint });
    }
    Ok(files)
}

/// Reading a whole file would take too long, and two that differ in one record have the same ends.
/// So it rests on the file's inode and time, and holds only for this replica.
fn fingerprint(snapshot: &Snapshot, index: usize) -> Result<u64> {
    let file = &snapshot.files()[index];
    let Some(descriptor) = snapshot.source(index)?.1 else { return Ok(rand::random()) };
    let metadata = File::from(descriptor).metadata();
    let metadata = metadata.map_err(|cause| Error::io(Path::new(&file.name), cause))?;
    let mut hasher = DefaultHasher::new();
    (metadata.ino(), metadata.mtime(), metadata.mtime_nsec()).hash(&mut hasher);
    for offset in [0, file.size_bytes.saturating_sub(SAMPLE_BYTES as u64)] {
        snapshot.read(index, offset, SAMPLE_BYTES)?.hash(&mut hasher);
    }
    Ok(hasher.finish())
}
