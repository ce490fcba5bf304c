//! Writes a snapshot's pieces beside a replica's folder, which appears only once they check out.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use dvs_engine::{Partition, Settings};
use dvs_shared::{CollectionConfig, Error, Piece, Result};

use super::ring::FileRing;
use crate::blocking;

pub(crate) struct Receiver {
    files: FileRing,
    folder: PathBuf,
    config: CollectionConfig,
}

impl Receiver {
    /// Discards what an earlier try left.
    pub async fn new(files: &FileRing, folder: &Path, config: &CollectionConfig) -> Result<Self> {
        let partial = partial_folder(folder);
        blocking::run(move || {
            remove_folder(&partial)?;
            fs::create_dir(&partial).map_err(|cause| Error::io(&partial, cause))
        })
        .await?;
        Ok(Self::resume(files, folder, config))
    }

    /// Goes on with the files that are there.
    pub(super) fn resume(files: &FileRing, folder: &Path, config: &CollectionConfig) -> Self {
        Self { files: files.clone(), folder: folder.into(), config: config.clone() }
    }

    pub async fn write(&mut self, piece: Piece) -> Result<()> {
        let (name, offset, bytes) = piece.open()?;
        self.append(name, offset, bytes).await
    }

    pub(super) async fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> Result<()> {
        let path = partial_folder(&self.folder).join(name);
        let io = |cause| Error::io(&path, cause);
        let mut options = tokio::fs::File::options();
        let file =
            options.write(true).create(true).truncate(false).open(&path).await.map_err(io)?;
        if file.metadata().await.map_err(io)?.len() != offset {
            return Err(Error::invalid(format_args!("the pieces of {name} are out of order")));
        }
        self.files.write(file.into_std().await, offset, bytes.to_vec()).await.map_err(io)
    }

    /// Syncs the files, reads them through, and gives the folder its name.
    pub async fn install(self, engine: &Settings) -> Result<()> {
        self.check(engine).await?;
        self.publish().await
    }

    pub(super) async fn check(&self, engine: &Settings) -> Result<()> {
        let (partial, settings, config) =
            (partial_folder(&self.folder), engine.clone(), self.config.clone());
        blocking::run(move || {
            sync_files(&partial).map_err(|cause| Error::io(&partial, cause))?;
            let partition = Partition::open(&partial, settings)?;
            let checked = match partition.suits(&config) {
                true => partition.check_format().and_then(|()| partition.verify()),
                false => Err(Error::invalid("the snapshot has other vectors than the collection")),
            };
            partition.close();
            checked
        })
        .await
    }

    /// A step of its own, so that a copy that was called off during the check never appears.
    pub(super) async fn publish(&self) -> Result<()> {
        let (partial, folder) = (partial_folder(&self.folder), self.folder.clone());
        blocking::run(move || {
            let renamed = fs::rename(partial, &folder);
            let synced = renamed.and_then(|()| File::open(folder.join(".."))?.sync_all());
            synced.map_err(|cause| Error::io(&folder, cause))
        })
        .await
    }
}

/// Removes a replica's folder, and any copy that was on its way there.
pub(crate) fn remove_replica(folder: &Path) -> Result<()> {
    let partial = partial_folder(folder);
    remove_folder(&partial)?;
    // Renamed first, so that a removal which is cut short leaves nothing that looks like a replica.
    remove_folder(if fs::rename(folder, &partial).is_ok() { &partial } else { folder })
}

pub(super) fn partial_folder(folder: &Path) -> PathBuf {
    folder.with_extension("partial")
}

pub(super) fn remove_folder(folder: &Path) -> Result<()> {
    match fs::remove_dir_all(folder) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(Error::io(folder, cause)),
        _ => Ok(()),
    }
}

fn sync_files(folder: &Path) -> io::Result<()> {
    fs::read_dir(folder)?.try_for_each(|entry| File::open(entry?.path())?.sync_all())?;
    File::open(folder)?.sync_all()
}
