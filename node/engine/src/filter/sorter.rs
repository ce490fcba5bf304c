//! Gathers the rows of each key of an index, in bounded memory.
//!
//! ```text
//! run    blocks of a scratch file, whose entries are in key order
//! entry  a key, after its size | its rows: their count and their rises, as varints
//! ```

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::ops::Range;

use dvs_shared::Result;

use crate::codec::bytes::{Fields, Put};
use crate::io::{Folder, Handle};
use crate::yielding::yield_point;

/// A merge holds one block of each run.
const BLOCK_BYTES: usize = 32 << 10;
/// What a key takes in memory beyond its bytes and its rows, with the slack of the table.
const KEY_BYTES: usize = 128;

type Entry = (Box<[u8]>, Vec<u32>);

pub(super) struct Sorter<'a> {
    folder: &'a Folder,
    limit_bytes: usize,
    held: HashMap<Box<[u8]>, Vec<u32>>,
    held_bytes: usize,
    scratch: Option<Handle>,
    written_bytes: u64,
    runs: Vec<Run>,
}

#[derive(Default)]
struct Run {
    unread: VecDeque<Range<u64>>,
    block: Vec<u8>,
    at: usize,
}

impl<'a> Sorter<'a> {
    pub fn new(folder: &'a Folder, limit_bytes: usize) -> Self {
        let (held, held_bytes, scratch, written_bytes, runs) = Default::default();
        Self { folder, limit_bytes, held, held_bytes, scratch, written_bytes, runs }
    }

    /// Rows must not fall.
    pub fn push(&mut self, key: &[u8], row: u32) {
        match self.held.get_mut(key) {
            Some(rows) if rows.last() == Some(&row) => return,
            Some(rows) => rows.push(row),
            None => {
                self.held.insert(key.into(), vec![row]);
                self.held_bytes += key.len() + KEY_BYTES;
            }
        }
        // A vector has up to twice the room that it needs.
        self.held_bytes += 2 * size_of::<u32>();
    }

    /// Call it between rows, so that no row is in two runs.
    pub fn spill_if_full(&mut self) -> Result<()> {
        if self.held_bytes > self.limit_bytes { self.spill() } else { Ok(()) }
    }

    fn sorted(&mut self) -> Vec<Entry> {
        let (mut entries, mut compared) = (Vec::from_iter(std::mem::take(&mut self.held)), 0u8);
        self.held_bytes = 0;
        entries.sort_unstable_by(|a, b| {
            compared = compared.wrapping_add(1);
            if compared == 0 {
                yield_point();
            }
            a.0.cmp(&b.0)
        });
        entries
    }

    fn spill(&mut self) -> Result<()> {
        let scratch = self.scratch.take().map_or_else(|| self.folder.scratch_file(), Ok)?;
        let (mut run, mut block) = (Run::default(), Vec::new());
        let mut entries = self.sorted().into_iter().peekable();
        while let Some((key, rows)) = entries.next() {
            block.put_bytes(&key);
            block.put_rises(&rows);
            if block.len() >= BLOCK_BYTES || entries.peek().is_none() {
                let start = self.written_bytes;
                scratch.write_at(&block, start)?;
                self.written_bytes += block.len() as u64;
                run.unread.push_back(start..self.written_bytes);
                block.clear();
                yield_point();
            }
        }
        self.runs.push(run);
        self.scratch = Some(scratch);
        Ok(())
    }

    /// Calls `each` with every key and its rows. Both ascend.
    pub fn finish(mut self, mut each: impl FnMut(&[u8], Vec<u32>) -> Result<()>) -> Result<()> {
        if !self.runs.is_empty() {
            self.spill()?;
        }
        let Some(scratch) = self.scratch.take() else {
            return self.sorted().into_iter().try_for_each(|(key, rows)| each(&key, rows));
        };
        // Of equal keys the earlier run's comes first, and it has the lower rows.
        let mut heads = BinaryHeap::new();
        for (number, run) in self.runs.iter_mut().enumerate() {
            heads.extend(run.next(&scratch)?.map(|(key, rows)| Reverse((key, number, rows))));
        }
        let mut united = Vec::new();
        while let Some(Reverse((key, number, rows))) = heads.pop() {
            let next = self.runs[number].next(&scratch)?;
            heads.extend(next.map(|(key, rows)| Reverse((key, number, rows))));
            united.extend(rows);
            if heads.peek().is_none_or(|Reverse((next, ..))| *next != key) {
                each(&key, std::mem::take(&mut united))?;
            }
        }
        Ok(())
    }
}

impl Run {
    fn next(&mut self, scratch: &Handle) -> Result<Option<Entry>> {
        if self.at == self.block.len() {
            let Some(span) = self.unread.pop_front() else { return Ok(None) };
            (self.block, self.at) = (vec![0; (span.end - span.start) as usize], 0);
            scratch.read_at(&mut self.block, span.start)?;
            yield_point();
        }
        let (mut fields, mut rows) = (Fields(&self.block[self.at..]), Vec::new());
        let key = fields.bytes().filter(|_| fields.rises(|row| rows.push(row)).is_some());
        let key = key.filter(|_| !rows.is_empty() && rows.is_sorted());
        let key = key.ok_or_else(|| scratch.damaged("a run of keys does not read as written"))?;
        self.at = self.block.len() - fields.0.len();
        Ok(Some((key.into(), rows)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};
    use std::sync::Arc;

    use rand::prelude::*;

    use super::*;
    use crate::io::Disk;

    #[test]
    fn spilled_runs_merge_into_the_rows_of_each_key() {
        let directory = tempfile::tempdir().unwrap();
        let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
        let (mut sorter, mut random) = (Sorter::new(&folder, 1 << 20), StdRng::seed_from_u64(1));
        let mut expected = BTreeMap::<_, BTreeSet<u32>>::new();
        for row in 0..30_000 {
            for keys in [3, 3, 1000, 1_000_000] {
                let key = random.random_range(0..keys).to_string().into_bytes();
                sorter.push(&key, row);
                expected.entry(key).or_default().insert(row);
            }
            sorter.spill_if_full().unwrap();
            assert!(sorter.held_bytes <= 1 << 20);
        }
        assert!(sorter.runs.len() > 2 && sorter.runs[0].unread.len() > 1);
        let mut expected = expected.into_iter().map(|(key, rows)| (key, Vec::from_iter(rows)));
        let compare = |key: &[u8], rows| {
            assert_eq!(Some((key.to_vec(), rows)), expected.next());
            Ok(())
        };
        sorter.finish(compare).unwrap();
        assert!(expected.next().is_none() && folder.names().unwrap().is_empty());
    }
}
