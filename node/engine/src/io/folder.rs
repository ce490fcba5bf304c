//! A partition's folder: numbered files, and errors that name them.

use std::any::Any;
use std::collections::HashMap;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use dvs_shared::{Error, ErrorKind, Result};
use parking_lot::Mutex;

use super::cache::PartitionCache;
use super::{Access, File, FileSystem, Format, PageCache};

/// What a file holds. The discriminant is stored in the file's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u16)]
pub(crate) enum FileKind {
    Manifest = 0,
    Log = 1,
    Model = 2,
    Codes = 3,
    Vectors = 4,
    Graph = 5,
    Ids = 6,
    Payloads = 7,
    /// Working space of a build or merge. No manifest ever names one.
    Scratch = 8,
    Cells = 9,
    Slots = 10,
    PayloadIndex = 11,
    Extras = 12,
    Postings = 13,
}

impl FileKind {
    const EXTENSIONS: [(Self, &str); 14] = [
        (Self::Manifest, "manifest"),
        (Self::Log, "log"),
        (Self::Model, "model"),
        (Self::Codes, "codes"),
        (Self::Vectors, "vectors"),
        (Self::Graph, "graph"),
        (Self::Ids, "ids"),
        (Self::Payloads, "payloads"),
        (Self::Scratch, "scratch"),
        (Self::Cells, "cells"),
        (Self::Slots, "slots"),
        (Self::PayloadIndex, "index"),
        (Self::Extras, "extras"),
        (Self::Postings, "postings"),
    ];

    /// The format that brought this kind of file.
    pub fn format(self) -> Format {
        if self >= Self::Slots { Format::V2 } else { Format::V1 }
    }
}

/// A numbered file, named like `000012.graph`. Its contents do not depend on the number, so a
/// copy may take another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FileId {
    pub number: u64,
    pub kind: FileKind,
}

impl FileId {
    pub fn name(self) -> String {
        format!("{:06}.{}", self.number, FileKind::EXTENSIONS[self.kind as usize].1)
    }

    /// The inverse of [`FileId::name`]. Any other name is not ours.
    pub fn parse(name: &str) -> Option<Self> {
        let (number, extension) = name.split_once('.')?;
        let (kind, _) = FileKind::EXTENSIONS.into_iter().find(|known| known.1 == extension)?;
        Some(Self { number: number.parse().ok()?, kind }).filter(|id| id.name() == name)
    }
}

/// A partition's folder. Clones share the counters.
#[derive(Clone)]
pub(crate) struct Folder {
    fs: Arc<dyn FileSystem>,
    path: Arc<Path>,
    next_number: Arc<AtomicU64>,
    written_bytes: Arc<AtomicU64>,
    in_memory: Arc<Mutex<HashMap<FileId, Weak<dyn Any + Send + Sync>>>>,
    cache: Arc<PartitionCache>,
}

impl Folder {
    /// Opens a folder that exists.
    pub fn open(fs: Arc<dyn FileSystem>, path: &Path) -> Result<Self> {
        let (next_number, written_bytes, in_memory) = Default::default();
        let cache = Arc::new(PartitionCache::new(None));
        let folder = Self { fs, path: path.into(), next_number, written_bytes, in_memory, cache };
        let names = folder.names()?;
        let highest = names.iter().filter_map(|name| FileId::parse(name)).map(|id| id.number).max();
        folder.next_number.store(highest.unwrap_or(0).saturating_add(1), Ordering::Relaxed);
        Ok(folder)
    }

    /// The same folder, whose files use `shared` for their pages from now on.
    pub fn with_cache(self, shared: Option<PageCache>) -> Self {
        Self { cache: Arc::new(PartitionCache::new(shared)), ..self }
    }

    /// It keeps nothing until it is shared, or has been given a size.
    pub fn cache(&self) -> &Arc<PartitionCache> {
        &self.cache
    }

    /// The names of its files, whether they are ours or not.
    pub fn names(&self) -> Result<Vec<String>> {
        self.fs.list(&self.path).map_err(|cause| Error::io(&self.path, cause))
    }

    /// The same folder, with a count of written bytes that starts at zero.
    pub fn metered(&self) -> Self {
        Self { written_bytes: Arc::default(), ..self.clone() }
    }

    /// Bytes written through the handles that this folder and its clones opened.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Ordering::Relaxed)
    }

    pub fn fs(&self) -> &Arc<dyn FileSystem> {
        &self.fs
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A name that no file in the folder has.
    pub fn allocate(&self, kind: FileKind) -> FileId {
        FileId { number: self.next_number.fetch_add(1, Ordering::Relaxed), kind }
    }

    /// What `open` makes of a file, unless that is in memory already. Files never change, so
    /// generations share what they have in common, and a new one reads only its new files.
    pub fn shared<T: Any + Send + Sync>(
        &self,
        id: FileId,
        open: impl FnOnce() -> Result<T>,
    ) -> Result<Arc<T>> {
        let known = self.in_memory.lock().get(&id).and_then(Weak::upgrade);
        if let Some(known) = known.and_then(|known| known.downcast().ok()) {
            return Ok(known);
        }
        let (opened, mut in_memory) = (Arc::new(open()?), self.in_memory.lock());
        in_memory.retain(|_, contents| contents.strong_count() > 0);
        in_memory.insert(id, Arc::downgrade(&opened) as _);
        Ok(opened)
    }

    /// Opens a file that should exist, or creates one. A missing file is damage.
    pub fn file(&self, name: &str, access: Access) -> Result<Handle> {
        let path = self.path.join(name);
        match self.fs.open(&path, access).map_err(|cause| Error::io(&path, cause)) {
            Ok(file) => Ok(self.handle(file, path)),
            Err(error) if error.kind() == ErrorKind::NotFound && access != Access::Create => {
                Err(Error::damaged(&path, "it is missing"))
            }
            Err(error) => Err(error),
        }
    }

    /// Opens a file for direct reads, or for cached ones where the file system refuses those.
    pub fn direct_file(&self, name: &str) -> Result<Handle> {
        static WARNING: std::sync::Once = std::sync::Once::new();
        let path = self.path.join(name);
        match self.fs.open(&path, Access::Direct) {
            Ok(file) => Ok(self.handle(file, path)),
            Err(cause) => {
                let cached = self.file(name, Access::Read)?;
                if cause.kind() != std::io::ErrorKind::InvalidInput {
                    return Err(Error::io(&path, cause));
                }
                WARNING.call_once(|| {
                    tracing::warn!(folder = ?self.path, "O_DIRECT is refused; reading through the page cache");
                });
                Ok(cached)
            }
        }
    }

    /// A file without a name, which goes when its handle is dropped.
    pub fn scratch_file(&self) -> Result<Handle> {
        let name = self.allocate(FileKind::Scratch).name();
        let file = self.file(&name, Access::Create)?;
        self.remove(&name)?;
        Ok(file)
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        self.fs.remove(&path).map_err(|cause| Error::io(&path, cause))
    }

    /// Makes the folder's names durable.
    pub fn sync(&self) -> Result<()> {
        self.fs.sync_dir(&self.path).map_err(|cause| Error::io(&self.path, cause))
    }

    fn handle(&self, file: Box<dyn File>, path: PathBuf) -> Handle {
        Handle { file, path, written_bytes: self.written_bytes.clone() }
    }
}

/// An open [`File`] whose errors name it.
pub(crate) struct Handle {
    file: Box<dyn File>,
    path: PathBuf,
    written_bytes: Arc<AtomicU64>,
}

impl Handle {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn descriptor(&self) -> Option<RawFd> {
        self.file.descriptor().map(|descriptor| descriptor.as_raw_fd())
    }

    /// A descriptor of the same open file, which may outlive the handle.
    pub fn duplicate_descriptor(&self) -> Result<Option<OwnedFd>> {
        self.named(self.file.descriptor().map(|open| open.try_clone_to_owned()).transpose())
    }

    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.named(self.file.read_at(buffer, offset))
    }

    pub fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.written_bytes.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        self.named(self.file.write_at(bytes, offset))
    }

    pub fn size_bytes(&self) -> Result<u64> {
        self.named(self.file.size_bytes())
    }

    pub fn resize(&self, size_bytes: u64) -> Result<()> {
        self.named(self.file.resize(size_bytes))
    }

    pub fn sync(&self) -> Result<()> {
        self.named(self.file.sync())
    }

    pub fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        Error::damaged(&self.path, cause)
    }

    fn named<T>(&self, result: std::io::Result<T>) -> Result<T> {
        result.map_err(|cause| Error::io(&self.path, cause))
    }
}

/// The files that a job has begun, which go again unless the job succeeds.
pub(crate) struct Output<'a> {
    pub folder: &'a Folder,
    files: Vec<FileId>,
}

impl<'a> Output<'a> {
    pub fn new(folder: &'a Folder) -> Self {
        Self { folder, files: Vec::new() }
    }

    pub fn allocate(&mut self, kind: FileKind) -> FileId {
        let id = self.folder.allocate(kind);
        self.files.push(id);
        id
    }

    /// Makes the files' names durable, and keeps them.
    pub fn keep(mut self) -> Result<()> {
        self.folder.sync()?;
        self.files.clear();
        Ok(())
    }
}

impl Drop for Output<'_> {
    fn drop(&mut self) {
        for id in &self.files {
            // One that stays is named by no manifest, so it is removed at the next start.
            let _ = self.folder.remove(&id.name());
        }
    }
}
