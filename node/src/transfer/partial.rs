//! A copy that can be resumed: its folder has a journal of what is durable in it.
//!
//! The journal is written after the files are synced, and files are cut back to it. So neither a
//! tail that a power cut has torn, nor a file of another snapshot, is ever taken for good.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use dvs_cluster::snapshot::{Extent, is_immutable};
use dvs_cluster::{parse_format, write_durably};
use dvs_engine::Settings;
use dvs_shared::service::{FileInfo, ReplicaId};
use dvs_shared::{CollectionConfig, Error, ErrorKind, Piece, Result};
use serde::{Deserialize, Serialize};

use super::receive::{Receiver, partial_folder, remove_folder};
use super::ring::FileRing;
use crate::blocking;

const JOURNAL: &str = "copy.json";
const FORMAT: u32 = 1;

/// The most work that a crash loses.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Default, Serialize, Deserialize)]
struct Journal {
    format: u32,
    source: Option<ReplicaId>,
    files: HashMap<String, HeldFile>,
}

/// The start of one of the source's immutable files.
#[derive(Clone, Serialize, Deserialize)]
struct HeldFile {
    size_bytes: u64,
    fingerprint: u64,
    held_bytes: u64,
}

pub(crate) struct PartialCopy {
    receiver: Receiver,
    /// The replica's own folder, which does not exist yet.
    destination: PathBuf,
    folder: PathBuf,
    /// It is ahead of the one on disk by the writes to `unsynced`.
    journal: Journal,
    unsynced: BTreeSet<String>,
    synced_at: Instant,
}

impl PartialCopy {
    /// Takes up what an earlier try left on its way to `destination`.
    pub async fn open(files: &FileRing, destination: &Path, config: &CollectionConfig) -> Self {
        let folder = partial_folder(destination);
        let text = tokio::fs::read(folder.join(JOURNAL)).await.unwrap_or_default();
        Self {
            receiver: Receiver::resume(files, destination, config),
            destination: destination.into(),
            folder,
            journal: parse_format(JOURNAL, FORMAT, &text).unwrap_or_default(),
            unsynced: BTreeSet::new(),
            synced_at: Instant::now(),
        }
    }

    /// The replica that its files are from.
    pub fn source(&self) -> Option<ReplicaId> {
        self.journal.source
    }

    /// What a later snapshot of the same source may not have to send again.
    pub fn held_bytes(&self) -> u64 {
        self.journal.files.values().fold(0, |sum, file| sum.saturating_add(file.held_bytes))
    }

    /// What it lacks of a snapshot of its source.
    pub fn missing_bytes(&self, files: &[FileInfo]) -> u64 {
        files.iter().map(|file| file.size_bytes - self.held_of(file)).sum()
    }

    fn held_of(&self, file: &FileInfo) -> u64 {
        let same = |held: &&HeldFile| {
            (held.size_bytes, held.fingerprint) == (file.size_bytes, file.fingerprint)
        };
        let held = self.journal.files.get(&file.name).filter(same);
        held.map_or(0, |held| held.held_bytes.min(file.size_bytes))
    }

    /// Removes all that is no part of this snapshot, and answers the pieces that are missing.
    pub async fn prepare(&mut self, source: ReplicaId, files: &[FileInfo]) -> Result<Vec<Extent>> {
        self.sync().await?;
        let mut journal = Journal { format: FORMAT, source: Some(source), files: HashMap::new() };
        for file in files.iter().filter(|file| is_immutable(&file.name)) {
            let held_bytes = if self.source() == Some(source) { self.held_of(file) } else { 0 };
            let FileInfo { size_bytes, fingerprint, .. } = *file;
            let held = HeldFile { size_bytes, fingerprint, held_bytes };
            journal.files.insert(file.name.clone(), held);
        }
        let folder = self.folder.clone();
        self.journal = Journal::default();
        self.journal = blocking::run(move || {
            cut_back(&folder, &mut journal).map_err(|cause| Error::io(&folder, cause))?;
            journal.write(&folder).map(|()| journal)
        })
        .await?;
        let held_bytes: Vec<_> = files.iter().map(|file| self.held_of(file)).collect();
        Ok(Extent::missing(files, &held_bytes))
    }

    /// Refuses to go on unless `missing_bytes` more fit on the disk beside `reserve_bytes`.
    pub async fn check_room(&self, missing_bytes: u64, reserve_bytes: u64) -> Result<()> {
        // The node's own figure is up to a second old, and a copy writes more than the reserve in that.
        let folder = self.folder.clone();
        let stats = blocking::run(move || {
            rustix::fs::statvfs(&folder).map_err(|cause| Error::io(&folder, cause.into()))
        });
        let stats = stats.await?;
        let room_bytes = (stats.f_bavail * stats.f_frsize).saturating_sub(reserve_bytes);
        if missing_bytes <= room_bytes {
            return Ok(());
        }
        let cause = format_args!(
            "the copy does not fit on the disk of {}: it needs {missing_bytes} more bytes, and \
             there is room for {room_bytes}",
            self.destination.display()
        );
        Err(Error::new(ErrorKind::OutOfSpace, cause))
    }

    /// Takes the next piece of one of the files.
    pub async fn write(&mut self, piece: Piece) -> Result<()> {
        let (name, offset, bytes) = piece.open()?;
        self.receiver.append(name, offset, bytes).await?;
        if let Some(file) = self.journal.files.get_mut(name) {
            file.held_bytes = offset + piece.size_bytes();
            self.unsynced.insert(name.into());
        }
        if self.synced_at.elapsed() >= SYNC_INTERVAL { self.sync().await } else { Ok(()) }
    }

    /// Makes what was written durable, and notes that in the journal.
    pub async fn sync(&mut self) -> Result<()> {
        let names = std::mem::take(&mut self.unsynced);
        if !names.is_empty() {
            // After a failure nothing is known to be durable.
            let (folder, journal) = (self.folder.clone(), std::mem::take(&mut self.journal));
            self.journal = blocking::run(move || {
                for path in names.iter().map(|name| folder.join(name)) {
                    let synced = File::open(&path).and_then(|file| file.sync_data());
                    synced.map_err(|cause| Error::io(&path, cause))?;
                }
                journal.write(&folder).map(|()| journal)
            })
            .await?;
        }
        self.synced_at = Instant::now();
        Ok(())
    }

    /// Reads all the files through.
    pub async fn check(&mut self, engine: &Settings) -> Result<()> {
        self.sync().await?;
        self.receiver.check(engine).await
    }

    /// Gives the folder its name, once it has been checked.
    pub async fn publish(&self) -> Result<()> {
        self.receiver.publish().await?;
        // Nothing reads a journal that stays.
        let _ = tokio::fs::remove_file(self.destination.join(JOURNAL)).await;
        Ok(())
    }

    pub async fn discard(self) -> Result<()> {
        blocking::run(move || remove_folder(&self.folder)).await
    }
}

impl Journal {
    fn write(&self, folder: &Path) -> Result<()> {
        write_durably(&folder.join(JOURNAL), &serde_json::to_vec(self).map_err(Error::invalid)?)
    }
}

/// Leaves in `folder` exactly the bytes that `journal` tells of. A file that is shorter starts again.
fn cut_back(folder: &Path, journal: &mut Journal) -> io::Result<()> {
    if !folder.exists() {
        fs::create_dir(folder)?;
    }
    let mut kept = BTreeSet::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let held_bytes = journal.files.get(&name).map_or(0, |file| file.held_bytes);
        if (1..=entry.metadata()?.len()).contains(&held_bytes) {
            File::options().write(true).open(entry.path())?.set_len(held_bytes)?;
            kept.insert(name);
        } else if name != JOURNAL {
            fs::remove_file(entry.path())?;
        }
    }
    let lost = journal.files.iter_mut().filter(|(name, _)| !kept.contains(*name));
    lost.for_each(|(_, file)| file.held_bytes = 0);
    Ok(())
}

#[cfg(test)]
mod tests {
    use dvs_shared::Space;

    use super::*;

    #[tokio::test]
    async fn only_the_synced_part_of_the_same_immutable_file_is_kept() {
        let (root, ring) = (tempfile::tempdir().unwrap(), FileRing::default());
        let destination = root.path().join("replica");
        let file =
            |name: &str, fingerprint| FileInfo { name: name.into(), size_bytes: 9, fingerprint };
        let mut files = [file("1.graph", 1), file("2.ids", 2), file("3.log", 3)];
        let mut copy =
            PartialCopy::open(&ring, &destination, &CollectionConfig::new(Space::PLACEHOLDER))
                .await;
        copy.prepare(ReplicaId(1), &files).await.unwrap();
        for file in &files {
            copy.write(Piece::new(file.name.clone(), 0, b"good".into())).await.unwrap();
        }
        copy.sync().await.unwrap();
        let graph = copy.folder.join("1.graph");
        fs::write(&graph, "goodtorn").unwrap();

        files[1].fingerprint = 7;
        let offsets = async |source| {
            let mut copy =
                PartialCopy::open(&ring, &destination, &CollectionConfig::new(Space::PLACEHOLDER))
                    .await;
            let missing = copy.prepare(ReplicaId(source), &files).await.unwrap();
            missing.iter().map(|extent| extent.offset).collect::<Vec<_>>()
        };
        assert_eq!(offsets(1).await, [4, 0, 0]);
        assert_eq!(fs::read(&graph).unwrap(), b"good");
        assert_eq!(offsets(2).await, [0, 0, 0]);
        assert!(!graph.exists());

        let error = copy.check_room(u64::MAX, 0).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::OutOfSpace);
        assert!(copy.check_room(1, 0).await.is_ok() && copy.check_room(1, u64::MAX).await.is_err());
    }
}
