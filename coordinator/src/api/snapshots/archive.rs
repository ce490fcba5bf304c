//! A snapshot's file: a backup's folder as a tar archive, so that `tar -x` makes a collection of it.
//!
//! An archive is never unpacked here. Its files go from their places in it straight to the nodes.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::SystemTime;

use dvs_cluster::BackupRecord;
use dvs_cluster::snapshot::PIECE_BYTES;
use dvs_shared::{CollectionConfig, Piece, check_name};
use serde_json::Value;
use tar::Header;
use tempfile::NamedTempFile;

use super::store::Job;
use crate::api::{ApiError, ApiResult};

const BLOCK_BYTES: u64 = 512;

/// The most entries of an archive.
const MAX_ENTRIES: usize = 1 << 18;

/// The largest of the [`BackupRecord::FILES`].
const MAX_RECORD_BYTES: u64 = 32 << 20;

/// Writes each file's header once the file has ended, since pieces do not tell its size.
pub(super) struct Writer {
    job: Job,
    file: NamedTempFile,
    /// The path of the file that is being written, and where its header goes.
    open: Option<(String, u64)>,
    end: u64,
}

impl Writer {
    /// For shards of about `size_bytes`, with these [`BackupRecord::FILES`].
    pub fn new(job: Job, size_bytes: u64, files: [Vec<u8>; 2]) -> ApiResult<Self> {
        let mut writer = Self { file: job.partial_file()?, job, open: None, end: 0 };
        writer.job.check_room(size_bytes)?;
        for (name, bytes) in BackupRecord::FILES.into_iter().zip(files) {
            writer.append(Some(name.into()), &bytes)?;
        }
        Ok(writer)
    }

    pub fn push(&mut self, shard: u32, piece: &Piece) -> ApiResult<()> {
        let (name, offset, bytes) = piece.open()?;
        self.append((offset == 0).then(|| format!("shard-{shard}/{name}")), bytes)
    }

    /// With a `path`, the bytes begin a new file.
    fn append(&mut self, path: Option<String>, bytes: &[u8]) -> ApiResult<()> {
        self.job.check_room(bytes.len() as u64)?;
        if let Some(path) = path {
            self.end_file().map_err(|cause| self.job.failed(cause))?;
            (self.open, self.end) = (Some((path, self.end)), self.end + BLOCK_BYTES);
        }
        self.file.as_file().write_all_at(bytes, self.end).map_err(|it| self.job.failed(it))?;
        self.end += bytes.len() as u64;
        Ok(())
    }

    fn end_file(&mut self) -> io::Result<()> {
        let Some((path, start)) = self.open.take() else { return Ok(()) };
        let mut header = Header::new_gnu();
        header.set_path(path)?;
        header.set_entry_type(tar::EntryType::Regular);
        header.set_size(self.end - start - BLOCK_BYTES);
        header.set_mode(0o644);
        header.set_mtime(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
        header.set_cksum();
        self.end = self.end.next_multiple_of(BLOCK_BYTES);
        self.file.as_file().write_all_at(header.as_bytes(), start)
    }

    pub fn finish(mut self) -> ApiResult<Value> {
        // Two blocks of zeros end an archive.
        let ended =
            self.end_file().and_then(|()| self.file.as_file().set_len(self.end + 2 * BLOCK_BYTES));
        ended.map_err(|cause| self.job.failed(cause))?;
        self.job.publish(self.file)
    }
}

/// Where a file lies in an archive.
#[derive(Clone, Copy)]
struct Span {
    start: u64,
    size_bytes: u64,
}

impl Span {
    fn read(self, file: &File) -> ApiResult<Vec<u8>> {
        let mut bytes = vec![0; self.size_bytes as usize];
        file.read_exact_at(&mut bytes, self.start).map_err(unsound).map(|()| bytes)
    }
}

pub(super) struct Archive {
    file: Arc<File>,
    /// Of the collection that it was taken from.
    pub config: CollectionConfig,
    /// Each after its shard and its name.
    files: Vec<(u32, String, Span)>,
}

pub(super) fn unsound(cause: impl Display) -> ApiError {
    ApiError::bad_request(format_args!("the snapshot is damaged or incomplete: {cause}"))
}

impl Archive {
    pub fn open(file: File) -> ApiResult<Self> {
        let [settings_name, record_name] = BackupRecord::FILES;
        let mut spans = BTreeMap::new();
        let listed = list(&file, &mut spans);
        // The files may be inside a folder.
        let root = spans.keys().filter_map(|path| path.strip_suffix(settings_name));
        let Some(root) = root.min_by_key(|root| root.len()) else {
            return Err(ApiError::bad_request(
                "this is no snapshot of dvs. One of Qdrant holds that engine's own files: restore it \
                 in Qdrant, and copy the collection from there with `QdrantClient.migrate`",
            ));
        };
        listed.map_err(unsound)?;
        let read = |name: &str| match spans.get(&format!("{root}{name}")) {
            Some(span) if span.size_bytes > MAX_RECORD_BYTES => {
                Err(unsound(format_args!("{name} is too large")))
            }
            span => span.map(|span| span.read(&file)).transpose(),
        };
        let (settings, record) = (read(settings_name)?.unwrap_or_default(), read(record_name)?);
        let config =
            BackupRecord::original_config(&settings, record.as_deref()).map_err(unsound)?;
        let mut files = Vec::new();
        for shard in 0..config.shards {
            let folder = format!("{root}shard-{shard}/");
            if !spans.contains_key(&format!("{folder}manifest")) {
                return Err(unsound(format_args!("shard {shard} has no manifest")));
            }
            for (path, span) in spans.range(folder.clone()..) {
                let Some(name) = path.strip_prefix(&folder) else { break };
                check_name(name).map_err(unsound)?;
                files.push((shard, name.to_owned(), *span));
            }
        }
        Ok(Self { file: Arc::new(file), config, files })
    }

    /// Each piece's shard, and what reads it.
    pub fn pieces(
        &self,
    ) -> impl Iterator<Item = (u32, impl FnOnce() -> ApiResult<Piece> + use<>)> + Send {
        self.files.iter().flat_map(move |(shard, name, whole)| {
            // An empty file still needs a piece, to carry its name.
            (0..whole.size_bytes.max(1)).step_by(PIECE_BYTES as usize).map(move |offset| {
                let size_bytes = (whole.size_bytes - offset).min(PIECE_BYTES);
                let span = Span { start: whole.start + offset, size_bytes };
                let (file, name) = (Arc::clone(&self.file), name.clone());
                (*shard, move || Ok(Piece::new(name, offset, span.read(&file)?)))
            })
        })
    }
}

/// Finds the plain files, up to any fault.
fn list(mut file: &File, spans: &mut BTreeMap<String, Span>) -> io::Result<()> {
    file.rewind()?;
    let (total_bytes, mut archive) = (file.metadata()?.len(), tar::Archive::new(file));
    // Raw, because the other kind reads a long name into memory, however long it claims to be.
    for (count, entry) in archive.entries_with_seek()?.raw(true).enumerate() {
        let entry = entry?;
        let span = Span { start: entry.raw_file_position(), size_bytes: entry.size() };
        if count == MAX_ENTRIES {
            return Err(io::Error::other(format!("it has over {MAX_ENTRIES} entries")));
        } else if span.start.saturating_add(span.size_bytes) > total_bytes {
            return Err(io::Error::other("it ends too early"));
        } else if entry.header().entry_type().is_file() {
            spans.insert(String::from_utf8_lossy(&entry.path_bytes()).into_owned(), span);
        }
    }
    Ok(())
}
