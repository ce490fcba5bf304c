//! The folder of snapshots.
//!
//! ```text
//! DIR/COLLECTION/NAME.snapshot           see `archive.rs`
//! DIR/COLLECTION/NAME.checksum           its SHA-256, in hexadecimal
//! DIR/.partial-…                         one that is being made, and is locked meanwhile
//! ```

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use axum::http::StatusCode;
use dvs_cluster::write_durably;
use dvs_shared::{Error, check_name};
use humantime::{format_rfc3339_millis, format_rfc3339_seconds};
use parking_lot::Mutex;
use ring::digest::{Context, SHA256};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::api::{ApiError, ApiResult};

const SUFFIX: &str = ".snapshot";
const PARTIAL: &str = ".partial-";

/// The most snapshots of one collection.
const MAX_SNAPSHOTS: usize = 256;

/// The most snapshots that are being made or restored, each of another collection.
const MAX_JOBS: usize = 4;

/// Snapshots leave one part in this many of their disk free, up to a limit.
const RESERVE_ONE_IN: u64 = 20;
const MAX_RESERVE_BYTES: u64 = 1 << 30;

/// What a snapshot's name takes of its collection's, so that it is still a file's name.
const MAX_STEM_BYTES: usize = 200;

pub(crate) struct Store {
    folder: PathBuf,
    busy: Mutex<HashSet<String>>,
}

/// The right to make or restore a snapshot of one collection, until it is dropped.
pub(super) struct Job {
    store: Arc<Store>,
    collection: String,
}

impl Store {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, busy: Mutex::default() }
    }

    pub(super) fn begin(self: &Arc<Self>, collection: &str) -> ApiResult<Job> {
        let mut busy = self.busy.lock();
        if busy.len() == MAX_JOBS || !busy.insert(collection.into()) {
            let message = format_args!(
                "the server is busy: it makes or restores {MAX_JOBS} snapshots at a time, and one \
                 of each collection"
            );
            return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, message));
        }
        Ok(Job { store: Arc::clone(self), collection: collection.into() })
    }

    pub(super) fn has_any(&self, collection: &str) -> bool {
        self.folder.join(collection).is_dir()
    }

    /// Oldest first.
    pub(super) fn list(&self, collection: &str) -> ApiResult<Vec<Value>> {
        let folder = self.folder.join(collection);
        let entries = match fs::read_dir(&folder) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(|cause| Error::io(&folder, cause))?,
        };
        let names = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let mut names: Vec<_> = names.filter(|name| name.ends_with(SUFFIX)).collect();
        names.sort_unstable();
        // One that has just been deleted is left out.
        Ok(names.iter().filter_map(|name| describe(&folder, name).ok()).collect())
    }

    fn path(&self, collection: &str, name: &str) -> ApiResult<PathBuf> {
        check_name(name).map_err(ApiError::over_limit)?;
        let path = self.folder.join(collection).join(name);
        if name.ends_with(SUFFIX) && path.is_file() {
            return Ok(path);
        }
        Err(ApiError::new(StatusCode::NOT_FOUND, format_args!("there is no snapshot {name:?}")))
    }

    pub(super) fn open(&self, collection: &str, name: &str) -> ApiResult<(File, u64)> {
        let path = self.path(collection, name)?;
        let sized = |file: File| file.metadata().map(|it| (file, it.len()));
        Ok(File::open(&path).and_then(sized).map_err(|cause| Error::io(&path, cause))?)
    }

    pub(super) fn delete(&self, collection: &str, name: &str) -> ApiResult<()> {
        let path = self.path(collection, name)?;
        fs::remove_file(&path).map_err(|cause| Error::io(&path, cause))?;
        let _ = fs::remove_file(checksum_path(&path));
        // Only an empty folder goes, and not while a snapshot is about to be put there.
        let busy = self.busy.lock();
        if !busy.contains(collection) {
            let _ = fs::remove_dir(self.folder.join(collection));
        }
        Ok(())
    }
}

impl Job {
    /// A fault of the server's own folder is never the client's.
    pub fn failed(&self, cause: io::Error) -> ApiError {
        let status = match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                StatusCode::INSUFFICIENT_STORAGE
            }
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        ApiError::new(status, format_args!("{}: {cause}", self.store.folder.display()))
    }

    pub fn check_room(&self, size_bytes: u64) -> ApiResult<()> {
        let disk = rustix::fs::statvfs(&self.store.folder).map_err(|it| self.failed(it.into()))?;
        let reserve_bytes = (disk.f_blocks * disk.f_frsize / RESERVE_ONE_IN).min(MAX_RESERVE_BYTES);
        let free_bytes = disk.f_bavail * disk.f_frsize;
        // Some network file systems tell no size.
        if disk.f_blocks == 0 || free_bytes >= reserve_bytes + size_bytes {
            return Ok(());
        }
        let message = format_args!(
            "the snapshots' disk has no room for {size_bytes} more bytes: {free_bytes} are free, \
             and {reserve_bytes} stay so"
        );
        Err(ApiError::new(StatusCode::INSUFFICIENT_STORAGE, message))
    }

    /// Makes the folder, and removes what a process that died has left in it.
    fn prepare(&self) -> io::Result<&Path> {
        let folder = &self.store.folder;
        fs::create_dir_all(folder)?;
        for entry in fs::read_dir(folder)?.flatten() {
            // Its maker locks it before it writes.
            let is_left = |file: File| {
                file.metadata().is_ok_and(|it| it.len() > 0) && file.try_lock().is_ok()
            };
            if entry.file_name().to_string_lossy().starts_with(PARTIAL)
                && File::open(entry.path()).is_ok_and(is_left)
            {
                let _ = fs::remove_file(entry.path());
            }
        }
        Ok(folder)
    }

    pub fn unnamed_file(&self) -> ApiResult<File> {
        self.prepare().and_then(tempfile::tempfile_in).map_err(|cause| self.failed(cause))
    }

    /// A file for a new snapshot, which goes again unless it is [published](Job::publish).
    pub fn partial_file(&self) -> ApiResult<NamedTempFile> {
        if self.store.list(&self.collection)?.len() >= MAX_SNAPSHOTS {
            return Err(ApiError::bad_request(format_args!(
                "the collection has reached the limit of {MAX_SNAPSHOTS} snapshots: delete some"
            )));
        }
        let make = |folder: &Path| {
            let file = tempfile::Builder::new().prefix(PARTIAL).tempfile_in(folder)?;
            file.as_file().lock().map(|()| file)
        };
        self.prepare().and_then(make).map_err(|cause| self.failed(cause))
    }

    /// Gives the snapshot its name, durably, and describes it.
    pub fn publish(&self, file: NamedTempFile) -> ApiResult<Value> {
        let stem = &self.collection[..self.collection.floor_char_boundary(MAX_STEM_BYTES)];
        let time =
            format_rfc3339_millis(SystemTime::now()).to_string().replace(['T', ':', '.'], "-");
        let name = format!("{stem}-{}{SUFFIX}", time.trim_end_matches('Z'));
        let folder = self.store.folder.join(&self.collection);
        let publish = || {
            let path = folder.join(&name);
            file.as_file().sync_all()?;
            let checksum = checksum(file.as_file())?;
            fs::create_dir_all(&folder)?;
            file.persist_noclobber(&path)?;
            // This syncs the snapshot's name too.
            write_durably(&checksum_path(&path), checksum.as_bytes()).map_err(io::Error::other)?;
            File::open(&self.store.folder)?.sync_all()?;
            File::open(self.store.folder.join(".."))?.sync_all()?;
            describe(&folder, &name)
        };
        publish().map_err(|cause| self.failed(cause))
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.store.busy.lock().remove(&self.collection);
    }
}

fn checksum_path(snapshot: &Path) -> PathBuf {
    snapshot.with_extension("checksum")
}

fn describe(folder: &Path, name: &str) -> io::Result<Value> {
    let path = folder.join(name);
    let metadata = path.metadata()?;
    let time = format_rfc3339_seconds(
        metadata.modified()?.clamp(SystemTime::UNIX_EPOCH, SystemTime::now()),
    );
    Ok(json!({
        "name": name,
        "creation_time": time.to_string().trim_end_matches('Z'),
        "size": metadata.len(),
        "checksum": fs::read_to_string(checksum_path(&path)).ok(),
    }))
}

/// A whole file's SHA-256, in hexadecimal.
pub(super) fn checksum(mut file: &File) -> io::Result<String> {
    let (mut hash, mut buffer) = (Context::new(&SHA256), vec![0; 1 << 20]);
    file.rewind()?;
    while let count @ 1.. = file.read(&mut buffer)? {
        hash.update(&buffer[..count]);
    }
    Ok(hash.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect())
}
