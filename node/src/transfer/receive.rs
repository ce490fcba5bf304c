//! Writes a snapshot's pieces beside a replica's folder, which appears only once they check out.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use dvs_shared::{Error, Piece, Result, Space};

use crate::site::blocking;
use crate::{Shard, ShardContext};

pub(crate) struct Receiver {
    folder: PathBuf,
}

impl Receiver {
    /// Discards what an earlier try left.
    pub async fn new(folder: &Path) -> Result<Self> {
        let partial = partial_folder(folder);
        blocking(move || {
            remove_folder(&partial)?;
            fs::create_dir(&partial).map_err(|cause| Error::io(&partial, cause))
        })
        .await?;
        Ok(Self { folder: folder.into() })
    }

    pub async fn write(&mut self, piece: Piece) -> Result<()> {
        let partial = partial_folder(&self.folder);
        blocking(move || {
            let (name, offset, bytes) = piece.open()?;
            let path = partial.join(name);
            let io = |cause| Error::io(&path, cause);
            let file =
                File::options().write(true).create(true).truncate(false).open(&path).map_err(io)?;
            if file.metadata().map_err(io)?.len() != offset {
                return Err(Error::invalid(format_args!("the pieces of {name} are out of order")));
            }
            file.write_all_at(bytes, offset).map_err(io)
        })
        .await
    }

    /// Syncs the files, reads them through, and gives the folder its name.
    pub async fn install(self, context: &ShardContext, space: Space) -> Result<()> {
        let (folder, partial) = (self.folder.clone(), partial_folder(&self.folder));
        let synced = partial.clone();
        blocking(move || sync_files(&synced).map_err(|cause| Error::io(&synced, cause))).await?;
        let shard = Shard::open(context, &partial).await?;
        let checked = match shard.space() == space {
            true => shard.verify().await,
            false => Err(Error::invalid("the snapshot has other vectors than the collection")),
        };
        shard.close().await;
        checked?;
        let rename = move || {
            fs::rename(&partial, &folder)?;
            File::open(folder.join(".."))?.sync_all()
        };
        blocking(move || rename().map_err(|cause| Error::io(&self.folder, cause))).await
    }
}

/// Removes a replica's folder, and any copy that was on its way there.
pub(crate) fn remove_replica(folder: &Path) -> Result<()> {
    remove_folder(&partial_folder(folder)).and(remove_folder(folder))
}

fn partial_folder(folder: &Path) -> PathBuf {
    folder.with_extension("partial")
}

fn remove_folder(folder: &Path) -> Result<()> {
    match fs::remove_dir_all(folder) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(Error::io(folder, cause)),
        _ => Ok(()),
    }
}

fn sync_files(folder: &Path) -> io::Result<()> {
    fs::read_dir(folder)?.try_for_each(|entry| File::open(entry?.path())?.sync_all())?;
    File::open(folder)?.sync_all()
}
