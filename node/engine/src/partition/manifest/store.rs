//! Holds a partition's folder: its lock, its live manifest, and the removal of all other files.

use std::any::Any;
use std::collections::HashSet;
use std::io;

use dvs_shared::{Error, Result};

use super::{Manifest, NAME, TEMP_NAME};
use crate::io::{Access, FileId, FileKind, Folder};
use crate::log::HEAD_BYTES;

const LOCK_NAME: &str = "lock";

pub(crate) struct ManifestStore {
    folder: Folder,
    manifest: Manifest,
    manifest_bytes: u64,
    /// A switch failed midway, so the disk may hold another manifest. Until ours is stored again,
    /// nothing may be removed or logged.
    in_doubt: bool,
    /// Files to remove, unless the manifest names them.
    unwanted: Vec<FileId>,
    _lock: Box<dyn Any + Send + Sync>,
}

impl ManifestStore {
    /// Takes a folder that holds no partition. `first` writes the files of the first manifest.
    pub fn create<T>(
        folder: &Folder,
        first: impl FnOnce() -> Result<(Manifest, T)>,
    ) -> Result<(Self, T)> {
        let _lock = lock(folder)?;
        let names = folder.names()?;
        if names.iter().any(|name| name == NAME) || holds_data(folder, &names)? {
            let path = folder.path().display();
            return Err(Error::conflict(format_args!("{path} holds a partition already")));
        }
        let (manifest, made) = first()?;
        let manifest_bytes = manifest.write_temp(folder)?;
        Manifest::rename_temp(folder)?;
        let (folder, unwanted) = (folder.clone(), Vec::new());
        Ok((Self { folder, manifest, manifest_bytes, in_doubt: false, unwanted, _lock }, made))
    }

    pub fn open(folder: &Folder) -> Result<Self> {
        let names = folder.names()?;
        if !names.iter().any(|name| name == NAME) && !holds_data(folder, &names)? {
            let path = folder.path().display();
            return Err(Error::not_found(format_args!("{path} holds no partition")));
        }
        let _lock = lock(folder)?;
        // A process that was killed may have left a switch that is visible but not yet durable.
        folder.sync()?;
        let manifest = Manifest::load(folder)?;
        let manifest_bytes = manifest.encode()?.len() as u64;
        let (folder, unwanted) = (folder.clone(), Vec::new());
        Ok(Self { folder, manifest, manifest_bytes, in_doubt: false, unwanted, _lock })
    }

    /// Removes what a crash left behind. No job may be running.
    pub fn remove_orphans(&mut self) -> Result<()> {
        let names = self.folder.names()?;
        if names.iter().any(|name| name == TEMP_NAME) {
            self.folder.remove(TEMP_NAME)?;
        }
        self.discard(names.iter().filter_map(|name| FileId::parse(name)));
        Ok(())
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub fn manifest_bytes(&self) -> u64 {
        self.manifest_bytes
    }

    /// Switches to `next` durably, and removes the files that only the old manifest named.
    /// Whoever has one of them open goes on reading it, and its room is freed when they end.
    pub fn store(&mut self, mut next: Manifest) -> Result<()> {
        next.raise_format();
        let size_bytes = next.write_temp(&self.folder)?;
        self.in_doubt = true;
        Manifest::rename_temp(&self.folder)?;
        self.in_doubt = false;
        self.manifest_bytes = size_bytes;
        let old = std::mem::replace(&mut self.manifest, next);
        self.discard(old.files());
        Ok(())
    }

    /// Makes sure that the manifest in memory is the one on disk.
    pub fn resolve_doubt(&mut self) -> Result<()> {
        if self.in_doubt { self.store(self.manifest.clone()) } else { Ok(()) }
    }

    /// Removes those of `files` that no manifest names, as soon as that is certain.
    pub fn discard(&mut self, files: impl IntoIterator<Item = FileId>) {
        self.unwanted.extend(files);
        if self.in_doubt {
            return;
        }
        let mut spared: HashSet<FileId> = self.manifest.files().into_iter().collect();
        for id in self.unwanted.drain(..).filter(|&id| spared.insert(id)) {
            if let Err(error) = self.folder.remove(&id.name()) {
                tracing::debug!(%error, "an unused file stays until the next start");
            }
        }
    }
}

fn lock(folder: &Folder) -> Result<Box<dyn Any + Send + Sync>> {
    let path = folder.path().join(LOCK_NAME);
    folder.fs().lock(&path).map_err(|cause| match cause.kind() {
        io::ErrorKind::WouldBlock => Error::conflict(format_args!(
            "{} is in use by another process: stop that one, or go through its server",
            folder.path().display()
        )),
        _ => Error::io(&path, cause),
    })
}

/// Whether there is more than the empty log that an interrupted creation leaves.
fn holds_data(folder: &Folder, names: &[String]) -> Result<bool> {
    for id in names.iter().filter_map(|name| FileId::parse(name)) {
        if id.kind != FileKind::Log
            || folder.file(&id.name(), Access::Read)?.size_bytes()? > HEAD_BYTES
        {
            return Ok(true);
        }
    }
    Ok(false)
}
