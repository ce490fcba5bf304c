//! The write-ahead log: a chain of files, of which only the last grows.
//!
//! A file is sealed at the commit point, so entries that may yet be taken back are always in the
//! last one. The manifest names the files; this module never removes one.

mod file;
mod record;

use dvs_shared::{Entry, Error, Position, Result, Seq};

use crate::io::{FileId, FileKind, Folder};
use file::LogFile;
pub(crate) use file::{HEAD_BYTES, LogName};

pub(crate) struct Log {
    folder: Folder,
    vector_bytes: usize,
    sealed: Vec<LogFile>,
    active: LogFile,
    committed: Seq,
}

/// A file that is ready to follow the log's last, once a manifest names it.
pub(crate) struct Successor(LogFile);

impl Successor {
    pub fn name(&self) -> LogName {
        self.0.name
    }
}

/// The part of a log file that is committed, and so never changes.
pub(crate) struct Prefix {
    pub name: LogName,
    pub size_bytes: u64,
    /// What a copy must have in place of the file's first bytes.
    pub head: Vec<u8>,
}

impl Log {
    /// An empty log that goes on from `name.after`. The caller syncs the folder.
    pub fn create(folder: &Folder, vector_bytes: usize, name: LogName) -> Result<Self> {
        let (active, committed) = (LogFile::create(folder, name)?, name.after.seq);
        Ok(Self { folder: folder.clone(), vector_bytes, sealed: Vec::new(), active, committed })
    }

    /// Checks every record, and drops a torn tail.
    pub fn open(folder: &Folder, vector_bytes: usize, names: &[LogName]) -> Result<Self> {
        let mut log = Self::scan(folder, vector_bytes, names)?;
        log.sync()?;
        Ok(log)
    }

    fn scan(folder: &Folder, vector_bytes: usize, names: &[LogName]) -> Result<Self> {
        let last = names.last().ok_or_else(|| Error::damaged(folder.path(), "it has no log"))?;
        let sealed = names
            .windows(2)
            .map(|pair| LogFile::scan(folder, pair[0], Some(pair[1].after)).map(|(file, _)| file));
        let sealed = sealed.collect::<Result<_>>()?;
        let (active, committed) = LogFile::scan(folder, *last, None)?;
        Ok(Self { folder: folder.clone(), vector_bytes, sealed, active, committed })
    }

    /// Reads every file again, and checks it.
    pub fn verify(&self) -> Result<()> {
        let found = Self::scan(&self.folder, self.vector_bytes, &self.names())?;
        if found.last() < self.last() {
            let path = self.folder.path().join(self.active.name.id.name());
            return Err(Error::damaged(&path, "it ends too early"));
        }
        Ok(())
    }

    /// Fails if another log file in the folder has committed more than this log holds. No crash
    /// leaves one, so an older manifest was put back, and the files that it does not name are data.
    pub fn check_none_is_newer(&self, has_no_points: bool) -> Result<()> {
        let (names, own, last) = (self.folder.names()?, self.names(), self.last().seq);
        let is_other = |id: &FileId| id.kind == FileKind::Log && own.iter().all(|it| it.id != *id);
        for id in names.iter().filter_map(|name| FileId::parse(name)).filter(is_other) {
            let Ok((size_bytes, committed)) = LogFile::mark_of(&self.folder, id) else { continue };
            // A bulk load counts as one entry, and makes its empty log before its manifest.
            let is_of_a_load =
                has_no_points && size_bytes == HEAD_BYTES && committed == last.next();
            if committed > last && !is_of_a_load {
                let cause = format_args!(
                    "its manifest is older than {0}, which has later writes: put the newer \
                     manifest back, or remove {0} to give those writes up",
                    id.name()
                );
                return Err(Error::damaged(self.folder.path(), cause));
            }
        }
        Ok(())
    }

    fn files(&self) -> impl Iterator<Item = &LogFile> {
        self.sealed.iter().chain([&self.active])
    }

    pub fn names(&self) -> Vec<LogName> {
        self.files().map(|file| file.name).collect()
    }

    /// The entry before the first that can be read.
    pub fn start(&self) -> Position {
        self.sealed.first().unwrap_or(&self.active).name.after
    }

    pub fn last(&self) -> Position {
        self.active.last()
    }

    pub fn committed(&self) -> Seq {
        self.committed
    }

    /// The start, and then the first position of each later epoch.
    pub fn epochs(&self) -> Vec<Position> {
        let later = self.files().flat_map(|file| file.epochs().iter().copied());
        [self.start()].into_iter().chain(later).collect()
    }

    pub fn size_bytes(&self) -> u64 {
        self.files().map(LogFile::size_bytes).sum()
    }

    /// The size of the entries after `seq`.
    pub fn bytes_after(&self, seq: Seq) -> u64 {
        self.files().map(|file| file.size_bytes() - file.bytes_through(seq)).sum()
    }

    /// The last entry and the size of each sealed file, oldest first.
    pub fn sealed(&self) -> Vec<(Seq, u64)> {
        self.sealed.iter().map(|file| (file.last().seq, file.size_bytes())).collect()
    }

    /// Makes entries durable with one sync, and commits up to `committed`. A failure keeps none.
    pub fn append(&mut self, entries: &[Entry], committed: Seq) -> Result<()> {
        let committed = committed.max(self.committed);
        self.active.append(entries, committed, self.vector_bytes)?;
        self.committed = committed.min(self.last().seq);
        Ok(())
    }

    /// Raises the commit point. It becomes durable with the next sync.
    pub fn commit(&mut self, seq: Seq) {
        self.committed = self.committed.max(seq.min(self.last().seq));
        self.active.mark(self.committed);
    }

    /// Drops the entries after `keep`, which the caller knows to be uncommitted. They are gone
    /// even if this fails, but may then come back after a crash.
    pub fn truncate(&mut self, keep: Seq) -> Result<()> {
        self.active.forget_after(keep);
        self.sync()
    }

    pub fn sync(&mut self) -> Result<()> {
        self.active.settle(self.committed)
    }

    /// Some of the entries after `after` and up to `through`: about `max_bytes`, and at least one
    /// if there is any. `None` if the log no longer reaches back to them.
    pub fn read(&self, after: Seq, through: Seq, max_bytes: u64) -> Result<Option<Vec<Entry>>> {
        let file = self.files().take_while(|file| file.name.after.seq <= after).last();
        file.map(|file| file.read((after, through), max_bytes, self.vector_bytes)).transpose()
    }

    /// Whether sealing the last file would set any entry apart.
    pub fn can_seal(&self) -> bool {
        self.committed > self.active.name.after.seq
    }

    /// Writes the file `id`, with a copy of the entries after the commit point `committed`.
    pub fn successor(&self, id: FileId, committed: Position) -> Result<Successor> {
        let tail =
            self.active.read((committed.seq, self.last().seq), u64::MAX, self.vector_bytes)?;
        let mut file = LogFile::create(&self.folder, LogName { id, after: committed })?;
        if !tail.is_empty() {
            file.append(&tail, committed.seq, self.vector_bytes)?;
        }
        Ok(Successor(file))
    }

    pub fn seal(&mut self, Successor(next): Successor) {
        self.active.forget_after(next.name.after.seq);
        self.sealed.push(std::mem::replace(&mut self.active, next));
    }

    /// Lets go of the oldest sealed files.
    pub fn forget_oldest(&mut self, files: usize) {
        self.sealed.drain(..files);
    }

    /// What a copy needs for the committed entries after `after`.
    pub fn prefixes(&self, after: Seq) -> Vec<Prefix> {
        let needed = self.sealed.iter().filter(|file| file.last().seq > after);
        let prefix = |file: &LogFile| {
            let size_bytes = file.bytes_through(self.committed);
            let head = file::head(size_bytes, self.committed.min(file.last().seq));
            Prefix { name: file.name, size_bytes, head }
        };
        needed.chain([&self.active]).map(prefix).collect()
    }
}
