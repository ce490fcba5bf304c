//! Collection folders: what the embedded store keeps on disk.
//!
//! ```text
//! FOLDER/collection.json   the settings, as a sealed file (see `format.rs`)
//! FOLDER/unfinished        there instead, while the collection is being made or removed
//! FOLDER/shard-N/          one partition
//! FOLDER/shard-N-rL/       likewise, if the settings say that resharding L made it
//! FOLDER/../.aliases.json  the aliases of `dvs serve`, sealed likewise
//! ```
//!
//! Nothing in a folder depends on its name or place, so it can be moved and copied. The shard map
//! of one node is not worth storing: it is made up at each start.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{self, Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dvs_shared::service::{CollectionId, ReplicaId};
use dvs_shared::{CollectionConfig, Error, Result, Version, check_name};

use crate::format::{decode, encode, seal, unseal};
use crate::layout::{Layout, layout_of_folder, shard_folder_name};
use crate::record::{self, CollectionRecord, ReplicaRecord, ShardRecord};
use crate::stored::Persist;

pub(crate) const SETTINGS: &str = "collection.json";
const UNFINISHED: &str = "unfinished";
const ALIASES: &str = ".aliases.json";

/// The text of [`UNFINISHED`] in a folder that the user made, and that therefore stays.
const KEEP_FOLDER: &[u8] = b"keep the folder\n";

/// A folder that turns up beside a running server may be a copy in progress. It is taken once
/// nothing in it has changed for this long.
const QUIET_TIME: Duration = Duration::from_secs(1);
/// Deeper than any file of a collection.
const MAX_DEPTH: usize = 6;

/// A key of the store, and its value.
type Record = (String, Vec<u8>);

/// Mirrors the embedded store's collections and aliases to their files.
pub(crate) struct Folders {
    layout: Layout,
    /// Has every replica.
    node: String,
    _root_lock: Option<File>,
    /// Each collection's lock, and the settings in its file.
    held: HashMap<String, (File, Option<CollectionConfig>)>,
    aliases: BTreeMap<String, String>,
}

impl Folders {
    /// Locks and reads what is there, and answers it as records with every replica on `node`.
    pub fn open(layout: Layout, node: &str) -> Result<(Self, Vec<Record>)> {
        let mut folders = Self {
            layout: layout.clone(),
            node: node.into(),
            _root_lock: None,
            held: HashMap::new(),
            aliases: BTreeMap::new(),
        };
        let mut records = Vec::new();
        match &layout {
            Layout::Single { folder, name } => records.extend(folders.adopt(name, folder)?),
            Layout::Many(root) => records = folders.adopt_all(root)?,
            Layout::Node(_) => {}
        }
        Ok((folders, records))
    }

    fn adopt_all(&mut self, root: &Path) -> Result<Vec<Record>> {
        if root.join(SETTINGS).is_file() {
            return Err(Error::invalid(format_args!(
                "{} is itself a collection; serve the folder that holds it",
                root.display()
            )));
        }
        fs::create_dir_all(root).map_err(|cause| Error::io(root, cause))?;
        self._root_lock = Some(lock_folder(root)?);
        let mut records = Vec::new();
        for entry in fs::read_dir(root).map_err(|cause| Error::io(root, cause))? {
            let entry = entry.map_err(|cause| Error::io(root, cause))?;
            match self.adopt(&entry.file_name().to_string_lossy(), &entry.path()) {
                Ok(record) => records.extend(record),
                Err(error) => tracing::error!(%error, "a collection folder is not served"),
            }
        }
        if root.join(ALIASES).exists() {
            let mut aliases: BTreeMap<String, String> = read_sealed(&root.join(ALIASES))?;
            aliases
                .retain(|alias, name| root.join(name).exists() && !self.held.contains_key(alias));
            records.push((record::ALIASES.into(), encode(&aliases, Version::NEWEST)?));
            self.aliases = aliases;
        }
        Ok(records)
    }

    /// The folder in which further collections may turn up.
    pub fn root_of_many(&self) -> Option<PathBuf> {
        matches!(self.layout, Layout::Many(_)).then(|| self.layout.root().into())
    }

    /// Whether no collection or alias has this name.
    pub fn is_free(&self, name: &str) -> bool {
        !self.held.contains_key(name) && !self.aliases.contains_key(name)
    }

    /// Locks and reads a collection folder that has turned up, unless another call has since.
    pub fn adopt_newcomer(&mut self, name: &str, folder: &Path) -> Result<Option<Record>> {
        if !self.is_free(name) {
            return Ok(None);
        }
        self.adopt(name, folder)
    }

    fn adopt(&mut self, name: &str, folder: &Path) -> Result<Option<Record>> {
        if !folder.join(SETTINGS).is_file() {
            return Ok(None);
        }
        check_name(name)?;
        let lock = lock_folder(folder)?;
        let config: CollectionConfig = read_sealed(&folder.join(SETTINGS))?;
        config.check().map_err(|cause| Error::damaged(&folder.join(SETTINGS), cause))?;
        let shard =
            |_| ShardRecord::new(ReplicaRecord::new(ReplicaId(rand::random()), &self.node, 0));
        let (id, shards) = (CollectionId(rand::random()), (0..config.shards).map(shard).collect());
        let collection = CollectionRecord::new(id, config.clone(), shards);
        remove_other_layouts(folder, &config);
        self.held.insert(name.into(), (lock, Some(config)));
        Ok(Some((record::collection_key(name), encode(&collection, Version::NEWEST)?)))
    }

    /// Makes a key's new value, or its removal, durable if it is one that is kept.
    pub fn mirror(&mut self, key: &str, value: Option<&[u8]>) -> Result<()> {
        if let (record::ALIASES, Layout::Many(root), Some(value)) = (key, &self.layout, value) {
            let aliases = decode(key, value)?;
            write_sealed(&root.join(ALIASES), &aliases)?;
            self.aliases = aliases;
            return Ok(());
        }
        let Some(name) = key.strip_prefix(record::COLLECTIONS) else { return Ok(()) };
        let Some(folder) = self.layout.collection_folder(name) else { return Ok(()) };
        let collection = value.map(|value| decode::<CollectionRecord>(key, value)).transpose()?;
        match (self.held.get_mut(name), collection) {
            (None, None) => {}
            (None, Some(_)) => drop(self.held.insert(name.into(), (claim(&folder)?, None))),
            (Some((_, stored)), Some(CollectionRecord { config, loading, .. })) => {
                if !loading && stored.as_ref() != Some(&config) {
                    if let Err(error) = write_settings(&folder, &config) {
                        // The file may have been replaced all the same. After a cutover that fails
                        // so, the old shards must take no write until it has been put back.
                        let found = || read_sealed(&folder.join(SETTINGS)).unwrap_or(config);
                        *stored = stored.is_some().then(found);
                        return Err(error);
                    }
                    *stored = Some(config);
                }
            }
            (Some((_, stored)), None) => {
                // The node removes the rest.
                if stored.is_some() {
                    mark_dropped(&folder)?;
                }
                self.held.remove(name);
            }
        }
        Ok(())
    }
}

/// The layouts that have a shard's folder in a collection folder, each with that folder.
fn shard_folders(folder: &Path) -> impl Iterator<Item = (u64, PathBuf)> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| Some((layout_of_folder(entry.file_name().to_str()?)?, entry.path())))
}

/// Removes the new shards of a resharding that was cut short, or the old ones of one that ended.
/// If a shard that the settings name is missing, they may be the wrong settings, and all stays.
fn remove_other_layouts(folder: &Path, config: &CollectionConfig) {
    let is_there = |shard| folder.join(shard_folder_name(shard, config.layout)).is_dir();
    let others = shard_folders(folder).filter(|(layout, _)| *layout != config.layout);
    for (_, path) in others.take_while(|_| (0..config.shards).all(is_there)) {
        if let Err(cause) = fs::remove_dir_all(&path) {
            tracing::warn!(?path, %cause, "cannot remove what a resharding has left");
        }
    }
}

/// Waits until nothing in `folder` has changed for [`QUIET_TIME`], and refuses it at the first change.
pub(crate) fn wait_until_quiet(folder: &Path) -> Result<()> {
    let before = last_change(folder, MAX_DEPTH);
    let age = SystemTime::now().duration_since(before).unwrap_or_default();
    let Some(rest) = QUIET_TIME.checked_sub(age) else { return Ok(()) };
    std::thread::sleep(rest);
    if last_change(folder, MAX_DEPTH) == before {
        return Ok(());
    }
    Err(Error::unavailable(format_args!("{} is still being written to", folder.display())))
}

/// By the time of the last change to each inode, which `cp -a` and rsync cannot set back.
fn last_change(path: &Path, depth: usize) -> SystemTime {
    let own = path.metadata().map_or(Duration::ZERO, |it| {
        Duration::new(it.ctime().max(0) as u64, it.ctime_nsec() as u32)
    });
    let entries = fs::read_dir(path).ok().filter(|_| depth > 0).into_iter().flatten().flatten();
    entries.map(|entry| last_change(&entry.path(), depth - 1)).fold(UNIX_EPOCH + own, Ord::max)
}

/// Stores a collection's settings, which makes a claimed folder a collection.
pub(crate) fn write_settings(folder: &Path, config: &CollectionConfig) -> Result<()> {
    write_sealed(&folder.join(SETTINGS), config)?;
    // The settings outrank the marker, so it does no harm if it stays.
    let _ = fs::remove_file(folder.join(UNFINISHED));
    Ok(())
}

/// Leaves a collection to [`remove_unfinished`]. A rename needs no room on the disk.
pub(crate) fn mark_dropped(folder: &Path) -> Result<()> {
    fs::rename(folder.join(SETTINGS), folder.join(UNFINISHED))
        .and_then(|()| File::open(folder)?.sync_all())
        .map_err(|cause| Error::io(folder, cause))
}

/// Takes a vacant folder for a new collection.
pub(crate) fn claim(folder: &Path) -> Result<File> {
    check_vacant(folder)?;
    remove_unfinished(folder)?;
    let marker = if folder.exists() { KEEP_FOLDER } else { b"" };
    fs::create_dir_all(folder).map_err(|cause| Error::io(folder, cause))?;
    let lock = lock_folder(folder)?;
    check_vacant(folder)?;
    let mark = || {
        fs::write(folder.join(UNFINISHED), marker)?;
        lock.sync_all()?;
        File::open(folder.join(".."))?.sync_all()
    };
    mark().map_err(|cause| Error::io(folder, cause))?;
    Ok(lock)
}

/// Refuses a place for a new collection unless there is nothing, an empty folder, or what an
/// interrupted build left.
pub fn check_vacant(folder: &Path) -> Result<()> {
    let taken = match fs::read_dir(folder) {
        Ok(mut entries) => entries.next().is_some() && !is_unfinished(folder),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => false,
        Err(_) if folder.is_file() => true,
        Err(cause) => return Err(Error::io(folder, cause)),
    };
    if taken {
        return Err(Error::conflict(format_args!("{} already exists", folder.display())));
    }
    Ok(())
}

/// Whether the folder has the marker, and nothing that could be a user's.
fn is_unfinished(folder: &Path) -> bool {
    let ours = |entry: io::Result<fs::DirEntry>| entry.is_ok_and(|it| is_own_name(&it.file_name()));
    folder.join(UNFINISHED).is_file() && fs::read_dir(folder).is_ok_and(|mut all| all.all(ours))
}

/// Whether dvs gives this name to something in a collection folder, apart from the settings.
pub(crate) fn is_own_name(name: &OsStr) -> bool {
    name == UNFINISHED || name == "collection.new" || name.to_string_lossy().starts_with("shard-")
}

/// Removes what is left of a collection that was dropped or never finished, and nothing else.
/// A folder that someone holds is a conflict.
pub fn remove_unfinished(folder: &Path) -> Result<()> {
    if !is_unfinished(folder) {
        return Ok(());
    }
    let _lock = lock_folder(folder)?;
    let remove = || {
        let keep = fs::read(folder.join(UNFINISHED))? == KEEP_FOLDER || folder.is_symlink();
        for entry in fs::read_dir(folder)? {
            match entry? {
                entry if entry.file_name() == UNFINISHED => {}
                entry if entry.file_type()?.is_dir() => fs::remove_dir_all(entry.path())?,
                entry => fs::remove_file(entry.path())?,
            }
        }
        fs::remove_file(folder.join(UNFINISHED))?;
        if keep { Ok(()) } else { fs::remove_dir(folder) }
    };
    remove().map_err(|cause| Error::io(folder, cause))
}

/// Whether `folder` has a collection's settings, sound or not.
pub fn is_collection(folder: &Path) -> bool {
    folder.join(SETTINGS).is_file()
}

/// Removes a collection that no process holds, or what an interrupted build or removal left.
/// A folder that also has files of the user's is refused.
pub fn remove_collection(folder: &Path) -> Result<()> {
    let (shown, failed) = (folder.display(), |cause| Error::io(folder, cause));
    if is_collection(folder) {
        let _lock = lock_folder(folder)?;
        // Other programs give this name to files of theirs too.
        if shard_folders(folder).next().is_none()
            && read_sealed::<CollectionConfig>(&folder.join(SETTINGS)).is_err()
        {
            return Err(Error::not_found(format_args!("{shown} is not a collection")));
        }
        for entry in fs::read_dir(folder).map_err(failed)? {
            let name = entry.map_err(failed)?.file_name();
            if name != SETTINGS && !is_own_name(&name) {
                return Err(Error::conflict(format_args!(
                    "{shown} also holds {name:?}, which dvs did not write; move that away first"
                )));
            }
        }
        mark_dropped(folder)?;
    } else if !is_unfinished(folder) {
        return Err(missing_collection(folder));
    }
    // Neither `.` nor a link with a slash after it can be removed by that name.
    remove_unfinished(&path::absolute(folder).map_err(failed)?.components().collect::<PathBuf>())
}

/// Says why there is no collection in `folder`.
pub fn missing_collection(folder: &Path) -> Error {
    let shown = folder.display();
    if is_unfinished(folder) {
        lock_folder(folder).err().unwrap_or_else(|| {
            Error::not_found(format_args!("{shown} is a build that did not finish; build it again"))
        })
    } else if shard_folders(folder).next().is_some() {
        Error::damaged(&folder.join(SETTINGS), "it is missing")
    } else if folder.exists() {
        Error::not_found(format_args!("{shown} is not a collection: it has no {SETTINGS}"))
    } else {
        Error::not_found(format_args!("{shown} does not exist"))
    }
}

/// The size of the one file in a collection folder that belongs to no shard.
pub fn settings_bytes(folder: &Path) -> u64 {
    folder.join(SETTINGS).metadata().map_or(0, |metadata| metadata.len())
}

/// Keeps other processes out of a folder until the answer is dropped.
pub fn lock_folder(folder: &Path) -> Result<File> {
    let file = File::open(folder).map_err(|cause| Error::io(folder, cause))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::Error(cause)) => Err(Error::io(folder, cause)),
        Err(TryLockError::WouldBlock) => {
            let (_, name) = Layout::single(folder);
            let advice = format!(
                "; if that is `dvs serve`, start it with `--listen 127.0.0.1:7000`, and type \
                 dvs://127.0.0.1:7000/{name} in place of the folder"
            );
            let advice = if is_collection(folder) { &advice } else { "" };
            Err(Error::conflict(format_args!(
                "{} is in use by another process{advice}",
                folder.display()
            )))
        }
    }
}

/// Replaces a small file in one step.
pub fn write_durably(path: &Path, bytes: &[u8]) -> Result<()> {
    let new = path.with_extension("new");
    let write = || {
        let mut file = File::create(&new)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&new, path)?;
        File::open(path.with_file_name("."))?.sync_all()
    };
    write().map_err(|cause| {
        let _ = fs::remove_file(&new);
        Error::io(path, cause)
    })
}

pub(crate) fn write_sealed(path: &Path, content: &impl Persist) -> Result<()> {
    write_durably(path, &seal(content)?)
}

pub(crate) fn read_sealed<T: Persist>(path: &Path) -> Result<T> {
    unseal(path.display(), &fs::read(path).map_err(|cause| Error::io(path, cause))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_not_quiet_while_a_file_in_it_grows() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("shard-0")).unwrap();
        let mut file = File::create(root.path().join("shard-0/vectors")).unwrap();
        let before = last_change(root.path(), MAX_DEPTH);
        assert_eq!(wait_until_quiet(root.path()), Ok(()));
        file.write_all(b"more").unwrap();
        assert!(last_change(root.path(), MAX_DEPTH) > before);
    }

    #[test]
    fn an_interrupted_build_is_replaced_but_a_running_one_and_a_users_files_are_not() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("books");
        let running = claim(&folder).unwrap();
        fs::create_dir(folder.join("shard-0")).unwrap();
        assert!(claim(&folder).unwrap_err().to_string().contains("in use"));
        drop(running);
        drop(claim(&folder).unwrap());
        assert!(!folder.join("shard-0").exists());

        fs::write(folder.join("notes.txt"), "mine").unwrap();
        assert!(claim(&folder).unwrap_err().to_string().contains("already exists"));
        remove_unfinished(&folder).unwrap();
        assert!(folder.join("notes.txt").exists());
    }
}
