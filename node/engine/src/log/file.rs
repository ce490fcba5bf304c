//! One file of the log.
//!
//! ```text
//! header | mark | record | record | ...
//! mark = synced size u64 | committed seq u64 | CRC-32C of those 16 bytes, u32
//! ```
//!
//! The mark tells a torn tail from damage. It is rewritten after each sync and becomes durable
//! with the next, so it never claims too much: a bad record before it is damage, and one after it
//! was never acknowledged. It lies in one sector, which a device writes whole or not at all.

use dvs_shared::{Entry, Position, Result, Seq};

use super::record::{self, PREFIX_BYTES, Record};
use crate::io::{Access, FileId, FileKind, Folder, Format, Handle, header};

/// The header and the mark.
pub(crate) const HEAD_BYTES: u64 = header::BYTES as u64 + 20;

/// How the manifest names a log file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LogName {
    pub id: FileId,
    /// The entry before the file's first.
    pub after: Position,
}

pub(super) struct LogFile {
    pub name: LogName,
    handle: Handle,
    /// Where each record ends.
    ends: Vec<u64>,
    /// The first position of each epoch that begins in this file.
    epochs: Vec<Position>,
    /// Bytes may follow the last record. They must go, durably, before the next one is written.
    has_excess: bool,
}

/// The start of a file whose first `size_bytes` are durable.
pub(super) fn head(size_bytes: u64, committed: Seq) -> Vec<u8> {
    let mark = [size_bytes.to_le_bytes(), committed.0.to_le_bytes()].concat();
    [&header::encode(Format::V1, FileKind::Log)[..], &mark, &header::checksum(&mark).to_le_bytes()]
        .concat()
}

impl LogFile {
    /// Makes a durable, empty file. The caller syncs the folder.
    pub fn create(folder: &Folder, name: LogName) -> Result<Self> {
        let file = Self::empty(name, folder.file(&name.id.name(), Access::Create)?);
        file.handle.write_at(&head(HEAD_BYTES, name.after.seq), 0)?;
        file.handle.sync()?;
        Ok(file)
    }

    /// Checks every record, and gives the highest commit point found. A sealed file is read up to
    /// `sealed_at`; what follows there was moved to the next file.
    pub fn scan(
        folder: &Folder,
        name: LogName,
        sealed_at: Option<Position>,
    ) -> Result<(Self, Seq)> {
        let mut file = Self::empty(name, folder.file(&name.id.name(), Access::Write)?);
        let (synced_bytes, mut committed) = file.read_mark()?;
        let (size_bytes, mut bytes) = (file.handle.size_bytes()?, Vec::new());
        while Some(file.last()) != sealed_at {
            file.read_record(size_bytes, &mut bytes)?;
            let last = file.last();
            let follows = |at: Position| at.seq == last.seq.next() && at.epoch >= last.epoch;
            let Some(record) = Record::check(&bytes).filter(|r| follows(r.position)) else { break };
            committed = committed.max(record.committed);
            file.note(record.position, file.size_bytes() + bytes.len() as u64);
        }
        let whole = match sealed_at {
            Some(last) => file.last() == last,
            None => file.size_bytes() >= synced_bytes && committed <= file.last().seq,
        };
        if !whole {
            return Err(file.bad_record(file.size_bytes()));
        }
        file.has_excess = size_bytes > file.size_bytes();
        Ok((file, committed))
    }

    /// The synced size and the commit point of a file that no manifest names.
    pub fn mark_of(folder: &Folder, id: FileId) -> Result<(u64, Seq)> {
        let name = LogName { id, after: Position::default() };
        Self::empty(name, folder.file(&id.name(), Access::Read)?).read_mark()
    }

    fn empty(name: LogName, handle: Handle) -> Self {
        Self { name, handle, ends: Vec::new(), epochs: Vec::new(), has_excess: false }
    }

    fn read_mark(&self) -> Result<(u64, Seq)> {
        let mut bytes = [0; HEAD_BYTES as usize];
        self.handle.read_at(&mut bytes, 0)?;
        header::check(self.handle.path(), &bytes, FileKind::Log)?;
        let (numbers, _) = bytes[header::BYTES..].as_chunks();
        let [size_bytes, committed] = [numbers[0], numbers[1]].map(u64::from_le_bytes);
        if bytes[..] != head(size_bytes, Seq(committed)) {
            return Err(self.handle.damaged("the checksum of its mark does not match"));
        }
        Ok((size_bytes, Seq(committed)))
    }

    /// Reads the record after the last known one, unless it would pass the end of the file.
    fn read_record(&self, file_bytes: u64, bytes: &mut Vec<u8>) -> Result<()> {
        let (offset, mut prefix) = (self.size_bytes(), [0; PREFIX_BYTES]);
        let fits = |size_bytes: usize| offset + size_bytes as u64 <= file_bytes;
        bytes.clear();
        if fits(PREFIX_BYTES) {
            self.handle.read_at(&mut prefix, offset)?;
            bytes.resize(record::size_bytes(&prefix).filter(|&size| fits(size)).unwrap_or(0), 0);
            self.handle.read_at(bytes, offset)?;
        }
        Ok(())
    }

    fn bad_record(&self, offset: u64) -> dvs_shared::Error {
        self.handle.damaged(format_args!("the record at byte {offset} is cut or has changed"))
    }

    fn note(&mut self, position: Position, end: u64) {
        if position.epoch != self.last().epoch {
            self.epochs.push(position);
        }
        self.ends.push(end);
    }

    pub fn last(&self) -> Position {
        let epoch = self.epochs.last().unwrap_or(&self.name.after).epoch;
        Position { epoch, seq: Seq(self.name.after.seq.0 + self.ends.len() as u64) }
    }

    pub fn epochs(&self) -> &[Position] {
        &self.epochs
    }

    pub fn size_bytes(&self) -> u64 {
        self.ends.last().copied().unwrap_or(HEAD_BYTES)
    }

    /// The size of the part that holds the entries up to `seq`.
    pub fn bytes_through(&self, seq: Seq) -> u64 {
        self.ends[..self.records_through(seq)].last().copied().unwrap_or(HEAD_BYTES)
    }

    fn records_through(&self, seq: Seq) -> usize {
        self.ends.len().min(seq.0.saturating_sub(self.name.after.seq.0) as usize)
    }

    /// Writes entries with one sync. Those up to `committed` count as committed once durable.
    pub fn append(&mut self, entries: &[Entry], committed: Seq, vector_bytes: usize) -> Result<()> {
        if self.has_excess {
            self.settle(committed)?;
        }
        let (offset, mut bytes) = (self.size_bytes(), Vec::new());
        let encode = |entry: &Entry| {
            record::encode(entry, committed.min(entry.position.seq), vector_bytes, &mut bytes);
            offset + bytes.len() as u64
        };
        let ends: Vec<u64> = entries.iter().map(encode).collect();
        self.has_excess = true;
        if let Err(error) = self.handle.write_at(&bytes, offset).and_then(|()| self.handle.sync()) {
            // This gives the room back at once. Whatever comes of it, the next append settles.
            let _ = self.handle.resize(offset);
            return Err(error);
        }
        self.has_excess = false;
        entries.iter().zip(ends).for_each(|(entry, end)| self.note(entry.position, end));
        self.mark(committed);
        Ok(())
    }

    /// Rewrites the mark, without a sync. A mark that lags is safe, so a failure is no error.
    pub fn mark(&self, committed: Seq) {
        let _ = self.write_mark(committed);
    }

    fn write_mark(&self, committed: Seq) -> Result<()> {
        self.handle.write_at(&head(self.size_bytes(), committed.min(self.last().seq)), 0)
    }

    /// Makes the file hold exactly the known records, durably.
    pub fn settle(&mut self, committed: Seq) -> Result<()> {
        // The records must be durable before the mark covers them, and a lowered mark must be
        // durable before the records go.
        self.handle.sync()?;
        if self.has_excess {
            self.write_mark(committed)?;
            self.handle.sync()?;
            self.handle.resize(self.size_bytes())?;
            self.handle.sync()?;
            self.has_excess = false;
        }
        self.mark(committed);
        Ok(())
    }

    /// Forgets the entries after `keep`. They leave the disk when the file is next settled.
    pub fn forget_after(&mut self, keep: Seq) {
        let records = self.records_through(keep);
        self.has_excess |= records < self.ends.len();
        self.ends.truncate(records);
        self.epochs.retain(|first| first.seq <= keep);
    }

    /// The entries after `after` and up to `through` that fit in `max_bytes`, or else one.
    pub fn read(
        &self,
        (after, through): (Seq, Seq),
        max_bytes: u64,
        vector_bytes: usize,
    ) -> Result<Vec<Entry>> {
        let start = self.bytes_through(after);
        let ends =
            &self.ends[self.records_through(after)..self.records_through(through.max(after))];
        let count = ends.partition_point(|end| end - start <= max_bytes).max(1).min(ends.len());
        let mut bytes = vec![0; ends[..count].last().map_or(0, |end| end - start) as usize];
        self.handle.read_at(&mut bytes, start)?;
        let offsets = std::iter::once(&start).chain(ends).take(count);
        let decode = |&offset: &u64| {
            let record = Record::check(&bytes[(offset - start) as usize..]);
            record.and_then(|r| r.entry(vector_bytes)).ok_or_else(|| self.bad_record(offset))
        };
        offsets.map(decode).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::sync::Arc;

    use super::*;
    use crate::io::Disk;
    use crate::partition::Manifest;
    use crate::stored_bytes::released_partitions;

    #[test]
    fn the_log_is_written_as_released() {
        for path in released_partitions() {
            let manifest = Manifest::load(&Folder::open(Arc::new(Disk), &path).unwrap()).unwrap();
            let (name, directory) = (manifest.logs[0], tempfile::tempdir().unwrap());
            let released = fs::read(path.join(name.id.name())).unwrap();
            let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
            let mut file = LogFile::create(&folder, name).unwrap();
            while let Some(record) = Record::check(&released[file.size_bytes() as usize..]) {
                let committed = record.committed;
                let entry = record.entry(manifest.vector_bytes()).unwrap();
                file.append(&[entry], committed, manifest.vector_bytes()).unwrap();
            }
            file.mark(file.last().seq);
            assert_eq!(fs::read(file.handle.path()).unwrap(), released);
        }
    }
}
