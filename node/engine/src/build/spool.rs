//! A build's input, kept on disk so that it can be read several times.

use dvs_shared::{Result, Space};
use roaring::RoaringBitmap;

use crate::codec::bytes::{Fields, Put};
use crate::io::{Folder, Spill};
use crate::job::Phase;
use crate::point::PointRef;

const BATCH_BYTES: usize = 1 << 20;

/// A point, and the rows that it was told to link to.
pub(super) type Spooled<'a> = (PointRef<'a>, &'a [[u8; 4]]);

pub(super) struct Spool {
    space: Space,
    spill: Spill,
    /// The last point, held back in case edges follow.
    entry: Vec<u8>,
    edges: Vec<u8>,
    pushed: u32,
    size_bytes: u64,
    skipped: RoaringBitmap,
}

impl Spool {
    pub fn new(folder: &Folder, space: Space) -> Self {
        let (entry, edges, skipped) = Default::default();
        Self {
            space,
            spill: Spill::new(folder, 1),
            entry,
            edges,
            pushed: 0,
            size_bytes: 0,
            skipped,
        }
    }

    pub fn rows(&self) -> u32 {
        self.pushed - self.skipped.len() as u32
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    pub fn push(&mut self, point: PointRef) -> Result<()> {
        self.seal()?;
        point.write(&mut self.entry);
        self.pushed += 1;
        self.size_bytes += point.size_bytes();
        Ok(())
    }

    pub fn set_edges(&mut self, rows: &[u32]) {
        self.edges.clear();
        self.edges.put_array(rows);
    }

    /// Completes the last point.
    pub fn seal(&mut self) -> Result<()> {
        if !self.entry.is_empty() {
            self.entry.put_bytes(&self.edges);
            self.spill.push(0, &self.entry)?;
        }
        self.entry.clear();
        self.edges.clear();
        Ok(())
    }

    /// Leaves these rows out from now on. The rest close ranks.
    pub fn skip(&mut self, rows: RoaringBitmap) {
        self.skipped = rows;
    }

    /// Calls `each` with the points in order, and the row of each batch's first.
    pub fn for_each_batch(
        &self,
        phase: Phase,
        mut each: impl FnMut(u32, &[Spooled]) -> Result<()>,
    ) -> Result<()> {
        let (mut read, mut row, mut batch) = (0, 0, Vec::new());
        let mut flush = |batch: &mut Vec<u8>| {
            let mut points = parse(self.space, batch);
            points.retain(|_| {
                read += 1;
                !self.skipped.contains(read - 1)
            });
            each(row, &points)?;
            row += points.len() as u32;
            batch.clear();
            phase.reached(read as usize, self.pushed as usize)
        };
        self.spill.read(0, |block| {
            batch.extend(block);
            if batch.len() < BATCH_BYTES { Ok(()) } else { flush(&mut batch) }
        })?;
        flush(&mut batch)
    }

    /// Calls `each` with every point and its row, last first. The file shrinks meanwhile, so
    /// sorting the points into another takes no more room.
    pub fn drain(
        self,
        phase: Phase,
        mut each: impl FnMut(u32, Spooled) -> Result<()>,
    ) -> Result<()> {
        let (mut unread, mut row) = (self.pushed, self.rows());
        self.spill.drain_backwards(|block| {
            for point in parse(self.space, block).into_iter().rev() {
                unread -= 1;
                if !self.skipped.contains(unread) {
                    row -= 1;
                    each(row, point)?;
                }
            }
            phase.reached((self.pushed - unread) as usize, self.pushed as usize)
        })
    }
}

fn parse(space: Space, entries: &[u8]) -> Vec<Spooled<'_>> {
    let mut fields = Fields(entries);
    let next = || Some((PointRef::read(&mut fields, space)?, fields.bytes()?.as_chunks().0));
    std::iter::from_fn(next).collect()
}
