//! A consistent copy of a live partition's files, read in pieces.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use dvs_shared::{Error, Position, Result, SnapshotFile};

use super::manifest::{self, ColumnFiles, Manifest};
use super::pending::PendingGeneration;
use super::retention::LogPin;
use super::{MaintenanceTask, Partition};
use crate::generation::Generation;
use crate::io::{Access, FileKind, Folder, Format, Handle, Output};
use crate::log::{Log, LogName};
use crate::update::{self, Compaction};

/// The most that one read returns.
const MAX_PIECE_BYTES: usize = 16 << 20;

/// A partition's files as they were at one moment, whatever is written or merged afterwards.
///
/// Written into an empty folder, they are a partition. The manifest comes last: make the others
/// durable before it, and an interrupted copy can never be opened.
pub struct Snapshot {
    position: Position,
    files: Vec<SnapshotFile>,
    sources: Vec<Source>,
    /// The copy can catch up from the log for as long as the snapshot lives.
    _pin: LogPin,
}

/// The bytes of `file`, with `head` in place of the first.
struct Source {
    head: Vec<u8>,
    file: Option<Handle>,
}

impl Partition {
    /// Pins the files of all acknowledged writes. Their room is not freed while it lives.
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.write(|writer| {
            let (manifest, position) = (writer.manifests.manifest(), writer.committed().position());
            let pin = writer.retention.lock().pin(position.seq);
            Snapshot::of(&self.0.folder, manifest, &writer.log, (position, pin))
        })
    }

    /// As [`Partition::snapshot`], for a reader of release 0.1.0. If the partition has a later
    /// format, this takes as long as a consolidation or a build, whose files only the snapshot holds.
    #[doc(hidden)]
    pub fn snapshot_in_format_1(&self) -> Result<Snapshot> {
        let snapshot = self.snapshot()?;
        if self.0.published.load().format == Format::V1 {
            return Ok(snapshot);
        }
        let (_consolidating, folder) = (self.0.consolidating.lock(), &self.0.folder);
        let job = self.start_beside_buffer(MaintenanceTask::Consolidate)?;
        let (view, manifest, pin) = self.write(|writer| {
            let mut view = writer.committed();
            if self.0.schema.plain().is_none() || view.columns[1].points() > 0 {
                return Err(Error::invalid(
                    "release 0.1.0 can only read points that have one dense vector: upgrade it",
                ));
            }
            let view = view.columns.swap_remove(0);
            let requests = writer.requests.to_store(view.position.seq);
            let pin = writer.retention.lock().pin(view.position.seq);
            Ok((view, Manifest { requests, ..writer.manifests.manifest().clone() }, pin))
        })?;
        let column = self.column(0);
        let (mut pending, covered) =
            (PendingGeneration::new(&column, view.position), view.position);
        let is_plain = |it: &Arc<Generation>| it.layout.model.quantizer.format() == Format::V1;
        if view.generation.as_ref().is_some_and(is_plain) {
            column.flush_into(&mut pending, &view, &job)?;
        } else {
            pending.set(job.compute(|| column.built_in(Format::V1, folder, &view, &job))?, covered);
        }
        if let Some(old) = pending.generation.clone().filter(|it| !it.files().is_plain()) {
            let how = Compaction { folds: true, ..Compaction::ORDINARY };
            let plain = job.compute(|| update::consolidate(folder, &old, how, &job.context))?;
            pending.set(Some(plain.generation), covered);
        }
        let generation = pending.generation.as_ref().map(|it| it.files().clone());
        let columns =
            [generation, None].map(|generation| ColumnFiles { generation, covered }).into();
        let manifest = Manifest { format: Format::V1, columns, indexes: Vec::new(), ..manifest };
        // The output is not kept, so the log loses its name once the snapshot has opened it.
        let mut output = Output::new(folder);
        let name = LogName { id: output.allocate(FileKind::Log), after: covered };
        let log = Log::create(folder, manifest.vector_bytes(), name)?;
        Snapshot::of(folder, &manifest, &log, (covered, pin))
    }
}

impl Snapshot {
    fn of(
        folder: &Folder,
        manifest: &Manifest,
        log: &Log,
        (position, _pin): (Position, LogPin),
    ) -> Result<Self> {
        let (mut files, mut sources) = (Vec::new(), Vec::new());
        let mut add = |name: String, size_bytes, head, file| {
            files.push(SnapshotFile { name, size_bytes });
            sources.push(Source { head, file });
        };
        for name in manifest.index_files().into_iter().map(|id| id.name()) {
            let file = folder.file(&name, Access::Read)?;
            add(name, file.size_bytes()?, Vec::new(), Some(file));
        }
        let mut logs = Vec::new();
        for prefix in log.prefixes(manifest.covered().seq) {
            let file = folder.file(&prefix.name.id.name(), Access::Read)?;
            add(prefix.name.id.name(), prefix.size_bytes, prefix.head, Some(file));
            logs.push(prefix.name);
        }
        let copied = Manifest { logs, ..manifest.clone() }.encode()?;
        add(manifest::NAME.to_owned(), copied.len() as u64, copied, None);
        Ok(Self { position, files, sources, _pin })
    }

    /// The last entry that it pins.
    pub fn position(&self) -> Position {
        self.position
    }

    /// Its files, in the order in which to write them.
    pub fn files(&self) -> &[SnapshotFile] {
        &self.files
    }

    /// Up to `max_bytes`, and at most 16 MiB, of the file with this index. Nothing at its end.
    pub fn read(&self, file: usize, offset: u64, max_bytes: usize) -> Result<Vec<u8>> {
        let (listed, source) = self.entry(file)?;
        let left_bytes = listed.size_bytes.saturating_sub(offset);
        let mut bytes = vec![0; left_bytes.min(max_bytes.min(MAX_PIECE_BYTES) as u64) as usize];
        if let Some(file) = source.file.as_ref().filter(|_| !bytes.is_empty()) {
            file.read_at(&mut bytes, offset)?;
        }
        let head = source.head.get(offset as usize..).unwrap_or_default();
        bytes.iter_mut().zip(head).for_each(|(byte, new)| *byte = *new);
        Ok(bytes)
    }

    /// For a caller that reads a file itself: the bytes that replace its first, and a descriptor.
    /// Only the listed size belongs to the snapshot. There is no descriptor for the manifest, which
    /// is all head, nor on a file system without descriptors.
    #[doc(hidden)]
    pub fn source(&self, file: usize) -> Result<(&[u8], Option<OwnedFd>)> {
        let (_, source) = self.entry(file)?;
        let descriptor = source.file.as_ref().map_or(Ok(None), Handle::duplicate_descriptor)?;
        Ok((&source.head, descriptor))
    }

    fn entry(&self, file: usize) -> Result<(&SnapshotFile, &Source)> {
        (self.files.get(file).zip(self.sources.get(file)))
            .ok_or_else(|| Error::invalid(format_args!("the snapshot has no file {file}")))
    }
}
