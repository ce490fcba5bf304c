//! Everything that changes in a partition, behind one lock: the log, the manifest and the views.
//!
//! A column's views are always its generation in the manifest plus a replay of the log. Opening, truncating
//! and switching generations all make them that way.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use dvs_shared::{Change, Entry, Epoch, Error, LogState, Position, RequestId, Result, Seq, Upkeep};
use parking_lot::Mutex;

use super::column_view::ColumnView;
use super::manifest::{ColumnFiles, Manifest, ManifestStore};
use super::retention::Retention;
use super::timeline::{Timeline, advance, locate};
use super::view::View;
use crate::io::{FileKind, Folder, Format};
use crate::log::{Log, LogName};

/// The log is replayed in pieces of this size.
pub(super) const REPLAY_BYTES: u64 = 4 << 20;

pub(super) struct Writer {
    folder: Folder,
    pub manifests: ManifestStore,
    pub log: Log,
    /// One for each column.
    timelines: Vec<Timeline>,
    pub requests: Requests,
    pub retention: Arc<Mutex<Retention>>,
    /// It has been changed since it was opened.
    pub was_written: bool,
    /// The timelines may not match the log: it was truncated, or a panic came between the two.
    stale: bool,
}

/// What readers see of the writer, without its lock.
pub(super) struct Published {
    pub committed: Arc<View>,
    pub latest: Arc<View>,
    pub log: LogState,
    /// The last entry that each column covers.
    pub covered: Vec<Seq>,
    pub format: Format,
    pub was_written: bool,
    /// See [`Log::epochs`].
    pub epochs: Vec<Position>,
    /// See [`Log::sealed`].
    pub sealed_logs: Vec<(Seq, u64)>,
    pub log_bytes: u64,
    pub manifest_bytes: u64,
    pub upkeep: Upkeep,
}

impl Writer {
    /// `start` holds the manifest's generations.
    pub fn new(
        folder: Folder,
        manifests: ManifestStore,
        log: Log,
        start: Vec<ColumnView>,
    ) -> Result<Self> {
        // The next writes would take numbers that count as covered, and be lost at a restart.
        if let Some(ahead) = start.iter().find(|column| log.last().seq < column.position.seq) {
            let cause =
                format_args!("its log ends before {}, which its index holds", ahead.position);
            return Err(Error::damaged(folder.path(), cause));
        }
        let mut requests = Requests::default();
        manifests.manifest().requests.iter().for_each(|&(request, at)| requests.note(request, at));
        let (timelines, retention) =
            (start.into_iter().map(Timeline::new).collect(), Arc::default());
        let mut writer = Self {
            folder,
            manifests,
            log,
            timelines,
            requests,
            retention,
            was_written: false,
            stale: true,
        };
        writer.repair()?;
        Ok(writer)
    }

    pub fn committed(&self) -> View {
        View { columns: self.timelines.iter().map(|it| it.committed().clone()).collect() }
    }

    pub fn latest(&self) -> View {
        View { columns: self.timelines.iter().map(|it| it.latest().clone()).collect() }
    }

    pub fn uncommitted_entries(&self) -> usize {
        self.timelines[0].uncommitted_entries()
    }

    pub fn published(&self) -> Published {
        let (manifest, committed, latest) =
            (self.manifests.manifest(), self.committed(), self.latest());
        let mut upkeep = manifest.upkeep;
        upkeep.log_bytes += self.log.bytes_after(manifest.covered().seq);
        Published {
            log: LogState {
                epoch: manifest.epoch,
                start: self.log.start(),
                committed: committed.position(),
                last: latest.position(),
            },
            committed: Arc::new(committed),
            latest: Arc::new(latest),
            covered: manifest.columns.iter().map(|column| column.covered.seq).collect(),
            format: manifest.format,
            was_written: self.was_written,
            epochs: self.log.epochs(),
            sealed_logs: self.log.sealed(),
            log_bytes: self.log.size_bytes(),
            manifest_bytes: self.manifests.manifest_bytes(),
            upkeep,
        }
    }

    /// Recovers from whatever an earlier failure left half done.
    pub fn repair(&mut self) -> Result<()> {
        self.manifests.resolve_doubt()?;
        if self.stale {
            let columns = self.timelines.iter().zip(&self.manifests.manifest().columns);
            let start = columns.map(|(timeline, files)| {
                let old = timeline.committed();
                Timeline::new(old.restarted(old.generation.clone(), files.covered))
            });
            let mut timelines: Vec<_> = start.collect();
            self.catch_up(&mut timelines)?;
            (self.timelines, self.stale) = (timelines, false);
        }
        Ok(())
    }

    /// The next entries after `after`, which the log must reach back to.
    pub fn entries(&self, after: Seq, through: Seq) -> Result<Vec<Entry>> {
        self.log.read(after, through, REPLAY_BYTES)?.ok_or_else(|| {
            Error::damaged(self.folder.path(), format_args!("its log lacks entry {}", after.0 + 1))
        })
    }

    fn catch_up(&mut self, timelines: &mut [Timeline]) -> Result<()> {
        let committed = self.log.committed();
        loop {
            let after = timelines.iter().map(|timeline| timeline.latest().position.seq).min();
            let entries = self.entries(after.unwrap_or_default(), self.log.last().seq)?;
            let (slots, has_ended) = (locate(timelines, &entries)?, entries.is_empty());
            self.note_requests(&entries);
            advance(timelines, entries, &slots, committed);
            if has_ended {
                return Ok(());
            }
        }
    }

    fn note_requests(&mut self, entries: &[Entry]) {
        let requests = entries.iter().filter_map(|entry| Some((entry.request?, entry.position)));
        requests.for_each(|(request, position)| self.requests.note(request, position));
    }

    /// Logs and applies the entries that follow the last, and commits up to `committed`.
    pub fn append(&mut self, entries: Vec<Entry>, committed: Seq) -> Result<()> {
        if entries.is_empty() {
            self.commit(committed);
            return Ok(());
        }
        let slots = locate(&self.timelines, &entries)?;
        let needs_format_2 = |entry: &Entry| match &entry.change {
            Change::Upsert(points) => points.iter().any(|point| point.vector.is_empty()),
            Change::Delete(_) => false,
            Change::SetPayloads(_) => true,
        };
        if entries.iter().any(needs_format_2) {
            self.require(Format::V2)?;
        }
        self.was_written = true;
        self.log.append(&entries, committed)?;
        self.stale = true;
        self.note_requests(&entries);
        advance(&mut self.timelines, entries, &slots, self.log.committed());
        self.stale = false;
        Ok(())
    }

    /// Makes an older release refuse the folder by name, before the log holds what it cannot read.
    fn require(&mut self, format: Format) -> Result<()> {
        let manifest = self.manifests.manifest();
        if manifest.format >= format {
            return Ok(());
        }
        self.manifests.store(Manifest { format, ..manifest.clone() })
    }

    pub fn commit(&mut self, seq: Seq) {
        if seq > self.log.committed() {
            self.log.commit(seq);
            self.timelines.iter_mut().for_each(|timeline| timeline.commit(self.log.committed()));
        }
    }

    /// Refuses an older epoch, and makes a newer one durable.
    pub fn fence(&mut self, epoch: Epoch) -> Result<()> {
        let manifest = self.manifests.manifest();
        match epoch.cmp(&manifest.epoch) {
            std::cmp::Ordering::Equal => Ok(()),
            std::cmp::Ordering::Greater => {
                self.manifests.store(Manifest { epoch, ..manifest.clone() })
            }
            std::cmp::Ordering::Less => Err(Error::conflict(format_args!(
                "epoch {} is over: this replica has seen epoch {}",
                epoch.0, manifest.epoch.0
            ))),
        }
    }

    pub fn truncate(&mut self, keep: Seq) -> Result<()> {
        if keep < self.log.committed() {
            return Err(Error::conflict(format_args!(
                "the log cannot be cut after entry {}: it is committed up to entry {}",
                keep.0,
                self.log.committed().0
            )));
        }
        self.stale |= keep < self.log.last().seq;
        self.timelines.iter_mut().for_each(|timeline| timeline.hide_after(keep));
        self.requests.forget_after(keep);
        self.log.truncate(keep)?;
        self.repair()
    }

    /// Starts a new log file at the commit point, so that the old ones can go once it is covered.
    pub fn seal_log(&mut self) -> Result<()> {
        if !self.log.can_seal() {
            return Ok(());
        }
        let id = self.folder.allocate(FileKind::Log);
        let sealed = self.log.successor(id, self.committed().position()).and_then(|next| {
            let mut manifest = self.manifests.manifest().clone();
            manifest.logs.push(next.name());
            self.manifests.store(manifest).map(|()| self.log.seal(next))
        });
        self.manifests.discard([id]);
        sealed
    }

    /// Removes the log files that nobody needs.
    pub fn trim_log(&mut self) -> Result<()> {
        let manifest = self.manifests.manifest();
        let spare = self.retention.lock().spare_files(&self.log.sealed(), manifest.covered().seq);
        if spare == 0 { Ok(()) } else { self.store_trimmed(manifest.clone()) }
    }

    fn store_trimmed(&mut self, mut manifest: Manifest) -> Result<()> {
        let spare = self.retention.lock().spare_files(&self.log.sealed(), manifest.covered().seq);
        manifest.logs.drain(..spare);
        self.manifests.store(manifest)?;
        self.log.forget_oldest(spare);
        Ok(())
    }

    /// Makes a column's `timeline` live. Its generation covers the log up to `covered`, and took `work`.
    pub fn switch(&mut self, timeline: Timeline, covered: Position, work: Upkeep) -> Result<()> {
        let mut timeline = [timeline];
        self.catch_up(&mut timeline)?;
        let (mut view, [timeline]) = (self.latest(), timeline);
        let at = timeline.latest().shape.at;
        view.columns[at] = timeline.latest().clone();
        let covered = |column: &ColumnView, before: Position| {
            let follows = column.is_vacant() && before.seq < covered.seq;
            if column.shape.at == at || follows { covered } else { before }
        };
        let mut manifest = self.next_manifest(&view, covered, work);
        manifest.upkeep.log_bytes -= self.log.bytes_after(manifest.covered().seq);
        self.store_trimmed(manifest)?;
        self.timelines[at] = timeline;
        Ok(())
    }

    /// Makes `columns` live, with a log that starts at their position.
    pub fn restart(&mut self, columns: Vec<ColumnView>, work: Upkeep) -> Result<()> {
        let view = View { columns: columns.iter().cloned().map(Arc::new).collect() };
        let name = LogName { id: self.folder.allocate(FileKind::Log), after: view.position() };
        let manifest =
            Manifest { logs: vec![name], ..self.next_manifest(&view, |_, _| name.after, work) };
        let log = Log::create(&self.folder, manifest.vector_bytes(), name)
            .and_then(|log| self.manifests.store(manifest).map(|()| log));
        self.manifests.discard([name.id]);
        (self.log, self.timelines) = (log?, columns.into_iter().map(Timeline::new).collect());
        Ok(())
    }

    /// `covered` is told what each column covered before. The count of log bytes includes the whole log.
    fn next_manifest(
        &self,
        view: &View,
        covered: impl Fn(&ColumnView, Position) -> Position,
        work: Upkeep,
    ) -> Manifest {
        let mut manifest = self.manifests.manifest().clone();
        manifest.upkeep += work;
        manifest.upkeep.log_bytes += self.log.bytes_after(manifest.covered().seq);
        for (files, column) in manifest.columns.iter_mut().zip(&view.columns) {
            let generation = column.generation.as_ref().map(|it| it.files().clone());
            *files = ColumnFiles { generation, covered: covered(column, files.covered) };
        }
        let generations = view.columns.iter().flat_map(|column| &column.generation);
        manifest.indexes = generations.flat_map(|it| it.payload_indexes()).collect();
        manifest.requests = self.requests.to_store(manifest.covered().seq);
        manifest
    }
}

/// The request ids that are kept in memory.
const REMEMBERED_REQUESTS: usize = 65_536;
/// How many outlive both their log file and the process.
const STORED_REQUESTS: usize = 16_384;

/// The newest request ids in the log, by which a retry is recognised.
#[derive(Default)]
pub(super) struct Requests {
    oldest_first: VecDeque<(RequestId, Position)>,
    positions: HashMap<RequestId, Position>,
}

impl Requests {
    pub fn position(&self, request: RequestId) -> Option<Position> {
        self.positions.get(&request).copied()
    }

    /// Ignores a position that is no newer than all before it, so a replay changes nothing.
    pub fn note(&mut self, request: RequestId, position: Position) {
        if self.oldest_first.back().is_some_and(|newest| newest.1.seq >= position.seq) {
            return;
        }
        self.oldest_first.push_back((request, position));
        self.positions.insert(request, position);
        if self.oldest_first.len() > REMEMBERED_REQUESTS
            && let Some((oldest, _)) = self.oldest_first.pop_front()
        {
            self.positions.remove(&oldest);
        }
    }

    pub fn forget_after(&mut self, keep: Seq) {
        while let Some((request, _)) = self.oldest_first.pop_back_if(|newest| newest.1.seq > keep) {
            self.positions.remove(&request);
        }
    }

    /// Those for a manifest that covers the log up to `seq`.
    pub fn to_store(&self, seq: Seq) -> Vec<(RequestId, Position)> {
        let end = self.oldest_first.partition_point(|(_, position)| position.seq <= seq);
        self.oldest_first.range(end.saturating_sub(STORED_REQUESTS)..end).copied().collect()
    }
}
