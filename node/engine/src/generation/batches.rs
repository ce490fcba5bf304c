//! Streams a layout's vectors in batches, which are decoded in parallel.

use dvs_shared::{PointId, Result};
use rayon::prelude::*;

use super::Layout;
use crate::segment::{Decoding, Segment};
use crate::slot::{Slot, SlotRange};

/// A batch ends with the cell that takes it to either size.
const BATCH_BYTES: usize = 2 << 20;
const BATCH_POINTS: usize = 8192;

/// Consecutive points of one segment, dead ones included.
#[derive(Default)]
pub(crate) struct Batch {
    pub slots: SlotRange,
    /// Each cell's part of them.
    pub cells: Vec<(u32, SlotRange)>,
    ids: Vec<PointId>,
    vectors: Vec<u8>,
    vector_bytes: usize,
    /// As they are on disk, with where each starts, and where the last ends.
    records: Vec<u8>,
    starts: Vec<usize>,
}

impl Batch {
    /// A slot's id and stored vector.
    #[inline]
    pub fn get(&self, slot: Slot) -> (PointId, &[u8]) {
        let at = (slot - self.slots.start) as usize;
        (self.ids[at], &self.vectors[at * self.vector_bytes..][..self.vector_bytes])
    }

    fn decode(&mut self, layout: &Layout, (first, segment): (Slot, &Segment)) -> Result<()> {
        self.ids.resize(self.slots.len(), PointId::Number(0));
        self.vectors.resize(self.slots.len() * self.vector_bytes, 0);
        let outputs = self.ids.par_iter_mut().zip(self.vectors.par_chunks_mut(self.vector_bytes));
        let inputs = self.slots.par_iter().zip(self.starts.par_windows(2));
        inputs.zip(outputs).with_min_len(64).try_for_each_init(
            Decoding::default,
            |decoding, ((slot, bounds), (id, vector))| {
                let record = &self.records[bounds[0]..bounds[1]];
                let decoded = segment.decode(&layout.model, slot - first, record, decoding)?;
                *id = decoded.0;
                vector.copy_from_slice(decoded.1);
                Ok(())
            },
        )
    }
}

impl Layout {
    /// Streams the segments from the one that starts at slot `from` on.
    pub fn for_each_batch(
        &self,
        from: Slot,
        mut each: impl FnMut(&Batch) -> Result<()>,
    ) -> Result<()> {
        let vector_bytes = self.model.space.vector_bytes();
        let most = BATCH_POINTS.min(BATCH_BYTES / vector_bytes);
        let mut batch = Batch { vector_bytes, starts: vec![0], ..Batch::default() };
        for (first, segment) in self.segments().filter(|(first, _)| *first >= from) {
            let mut cells =
                segment.codes.runs().map(|(cell, rows)| (cell, SlotRange::of_rows(first, rows)));
            batch.slots = SlotRange::of_rows(first, 0..0);
            segment.vectors.for_each(0..segment.slots(), |row, record| {
                if first + row == batch.slots.end {
                    batch.cells.extend(cells.next().inspect(|cell| batch.slots.end = cell.1.end));
                }
                batch.records.extend(record);
                batch.starts.push(batch.records.len());
                let is_full = batch.slots.len() >= most || row + 1 == segment.slots();
                if is_full && first + row + 1 == batch.slots.end {
                    batch.decode(self, (first, segment))?;
                    each(&batch)?;
                    batch.slots.start = batch.slots.end;
                    batch.cells.clear();
                    batch.records.clear();
                    batch.starts.truncate(1);
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}
