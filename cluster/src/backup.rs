//! A backup's folder: a collection folder of one copy, with a record of what it was taken from.
//!
//! ```text
//! DIR/shard-backup.json    the record, as a sealed file (see `format.rs`)
//! DIR/../.DIR.partial/     the next backup, until the two folders change places
//! DIR/../.DIR.old/         the last one, for a moment, on a file system that cannot swap folders
//! ```

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use dvs_shared::service::FileInfo;
use dvs_shared::{Client, Collection, CollectionConfig, Error, Result, Version};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::folder::{
    SETTINGS, claim, is_own_name, lock_folder, mark_dropped, read_sealed, remove_unfinished,
    write_sealed, write_settings,
};
use crate::format::{seal, unseal};
use crate::stored::{Persist, stored_struct};

/// Release 0.1.0 removes a dropped collection's folder only if such names start with `shard-`.
const RECORD: &str = "shard-backup.json";

/// What a backup was taken from.
#[derive(Clone, Debug, PartialEq)]
pub struct BackupRecord {
    /// The collection's own name.
    pub collection: String,
    /// Its settings, with its own number of copies.
    pub config: CollectionConfig,
    /// The aliases that named it.
    pub aliases: Vec<String>,
    /// Its shards, in order.
    pub shards: Vec<ShardBackup>,
}

/// One shard of a [`BackupRecord`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ShardBackup {
    /// The sequence number of its last write.
    pub seq: u64,
    /// The id of the collection that it is from, or what stands in for that in a collection folder.
    /// A source of release 0.1.0 tells none.
    pub origin: Option<u64>,
    /// Those of its files that a later backup can keep. A source of release 0.1.0 lists none.
    pub files: Vec<FileInfo>,
}

stored_struct!(StoredBackup for BackupRecord {
    collection: String,
    config: CollectionConfig,
    aliases: Vec<String>,
    shards: Vec<ShardBackup>,
} added {});

stored_struct!(StoredShardBackup for ShardBackup {
    seq: u64,
    origin: Option<u64>,
    files: Vec<FileInfo>,
} added {});

stored_struct!(StoredFile for FileInfo {
    name: String,
    size_bytes: u64,
    fingerprint: u64,
} added {});

impl BackupRecord {
    /// The files of a backup that belong to no shard: the collection's settings, and the record.
    pub const FILES: [&str; 2] = [SETTINGS, RECORD];

    /// A collection's settings and aliases as they are now, without its shards.
    pub async fn of(client: &Client, name: &str) -> Result<Self> {
        let Collection { name, config, .. } = client.describe(name).await?;
        let aliases = client.aliases().await?.into_iter();
        let aliases = aliases.filter(|(_, named)| *named == name).map(|(alias, _)| alias).collect();
        Ok(Self { collection: name, config, aliases, shards: Vec::new() })
    }

    /// The bytes of its [`BackupRecord::FILES`].
    pub fn to_files(&self) -> Result<[Vec<u8>; 2]> {
        Ok([seal(&self.config_for(1))?, seal(self)?])
    }

    /// The settings of the collection that a backup was taken from, given the bytes of its
    /// [`BackupRecord::FILES`]. A backup of release 0.1.0 has no record.
    pub fn original_config(settings: &[u8], record: Option<&[u8]>) -> Result<CollectionConfig> {
        let mut config: CollectionConfig = unseal(SETTINGS, settings)?;
        if let Some(Self { config: had, .. }) = record.map(|it| unseal(RECORD, it)).transpose()? {
            (config.replicas, config.min_in_sync) = (had.replicas, had.min_in_sync);
        }
        config.check().map(|()| config)
    }

    /// `None` if the folder is not a backup, or is one of release 0.1.0.
    pub fn read(folder: &Path) -> Result<Option<Self>> {
        is_backup(folder).then(|| Self::read_existing(folder)).transpose()
    }

    fn read_existing(folder: &Path) -> Result<Self> {
        let path = folder.join(RECORD);
        let record: Self = read_sealed(&path)?;
        record.config.check().map_err(|cause| Error::damaged(&path, cause))?;
        if record.shards.len() != record.config.shards as usize {
            return Err(Error::damaged(&path, "it does not list every shard"));
        }
        Ok(record)
    }

    /// The settings of a copy with this many replicas.
    pub fn config_for(&self, replicas: u32) -> CollectionConfig {
        let mut config = self.config.clone();
        (config.replicas, config.layout) = (replicas, 0);
        config.min_in_sync = config.min_in_sync.min(replicas);
        config
    }
}

fn is_backup(folder: &Path) -> bool {
    folder.join(RECORD).is_file() && folder.join(SETTINGS).is_file()
}

/// A backup that is being written. Nothing can open it before [`NewBackup::finish`].
pub struct NewBackup {
    folder: PathBuf,
    lock: File,
    earlier: Option<EarlierBackup>,
}

/// The backup that a [`NewBackup`] is to replace. It stays locked and whole until then.
pub struct EarlierBackup {
    /// Where it is.
    pub folder: PathBuf,
    /// What it was taken from.
    pub record: BackupRecord,
    lock: File,
}

impl NewBackup {
    /// Takes a vacant folder, or gets ready to replace the backup in it. The caller checks that
    /// this is of the same collection, and that its shards have not been written to.
    pub fn begin(folder: &Path) -> Result<Self> {
        let displaced = sibling(folder, "old");
        if !folder.exists() && is_backup(&displaced) {
            fs::rename(&displaced, folder).map_err(|cause| Error::io(&displaced, cause))?;
        }
        if !is_backup(folder) {
            return Ok(Self { folder: folder.into(), lock: claim(folder)?, earlier: None });
        }
        let earlier = EarlierBackup::open(folder)?;
        let partial = sibling(&earlier.folder, "partial");
        remove_backup(&sibling(&earlier.folder, "old"))?;
        remove_backup(&partial)?;
        let lock = claim(&partial)?;
        let permissions = earlier.lock.metadata().map(|metadata| metadata.permissions());
        // A file system that has no permissions refuses this.
        let _ = permissions.and_then(|permissions| lock.set_permissions(permissions));
        Ok(Self { folder: partial, lock, earlier: Some(earlier) })
    }

    /// Where its shards are to be written.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The backup that it replaces.
    pub fn earlier(&self) -> Option<&EarlierBackup> {
        self.earlier.as_ref()
    }

    /// Makes it a collection, in place of the earlier backup. Its shards must be durable.
    pub fn finish(self, record: &BackupRecord) -> Result<()> {
        let written = write_sealed(&self.folder.join(RECORD), record)
            .and_then(|()| write_settings(&self.folder, &record.config_for(1)));
        if written.is_err() {
            return written.and(self.abandon());
        }
        let Some(EarlierBackup { folder, lock, .. }) = self.earlier else { return Ok(()) };
        let old = replace(&folder, &self.folder).map_err(|cause| Error::io(&folder, cause))?;
        drop(lock);
        remove_backup(&old).map_err(|error| error.at("the backup is made, but the old one stays"))
    }

    /// Removes what was written.
    pub fn abandon(self) -> Result<()> {
        drop(self.lock);
        remove_unfinished(&self.folder)
    }
}

impl EarlierBackup {
    fn open(given: &Path) -> Result<Self> {
        let io = |cause| Error::io(given, cause);
        let refuse = |why: &str| {
            Err(Error::conflict(format_args!("{} already exists, and {why}", given.display())))
        };
        let (lock, folder) = (lock_folder(given)?, fs::canonicalize(given).map_err(io)?);
        let record = BackupRecord::read_existing(&folder)?;
        if read_sealed::<CollectionConfig>(&folder.join(SETTINGS))? != record.config_for(1) {
            return refuse("its settings have been changed since it was backed up");
        }
        for entry in fs::read_dir(&folder).map_err(io)? {
            let name = entry.map_err(io)?.file_name();
            if name != SETTINGS && !is_own_name(&name) {
                return refuse(&format!("{name:?} in it is no part of the backup"));
            }
        }
        let device = |path: &Path| path.metadata().map(|metadata| metadata.dev()).map_err(io);
        if device(&folder)? != device(&folder.join(".."))? {
            return refuse("a mount point cannot be replaced: back up into a folder on it");
        }
        Ok(Self { folder, record, lock })
    }
}

fn sibling(folder: &Path, extension: &str) -> PathBuf {
    let mut name = OsString::from(".");
    name.extend([folder.file_name().unwrap_or_default(), ".".as_ref(), extension.as_ref()]);
    folder.with_file_name(name)
}

/// Puts `new` in the place of `folder`, durably, and answers where the old one is now.
fn replace(folder: &Path, new: &Path) -> io::Result<PathBuf> {
    let old = match renameat_with(CWD, new, CWD, folder, RenameFlags::EXCHANGE) {
        Ok(()) => new.to_owned(),
        Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => {
            let displaced = sibling(folder, "old");
            fs::rename(folder, &displaced)?;
            fs::rename(new, folder)?;
            displaced
        }
        Err(cause) => return Err(cause.into()),
    };
    File::open(folder.join(".."))?.sync_all()?;
    Ok(old)
}

/// Removes a backup, whole or not, and nothing else.
fn remove_backup(folder: &Path) -> Result<()> {
    if is_backup(folder) {
        let _lock = lock_folder(folder)?;
        mark_dropped(folder)?;
    }
    remove_unfinished(folder)
}
