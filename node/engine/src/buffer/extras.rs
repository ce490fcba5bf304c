//! The extras of the buffer's rows: who has which vector, and postings of the sparse ones.

use std::collections::HashMap;

use dvs_shared::{Parts, SparseVector};
use parking_lot::RwLockReadGuard;
use roaring::RoaringBitmap;

use super::Buffer;

/// It is brought up to date when it is read, so that writes alone do not pay for it.
#[derive(Default)]
pub(super) struct ExtrasIndex {
    rows: u32,
    having: HashMap<u8, RoaringBitmap>,
    /// By a vector's position and an index, ascending rows with their weights.
    postings: HashMap<(u8, u32), Vec<(u32, f32)>>,
}

impl Buffer {
    /// A row's dense vector, and its extras.
    pub fn split(&self, row: u32) -> (&[u8], &[u8]) {
        self.point(row).vector.split_at(self.shared.vector_bytes)
    }

    /// It may have later rows than this view.
    fn extras(&self) -> RwLockReadGuard<'_, ExtrasIndex> {
        if self.shared.extras.read().rows < self.rows {
            let mut index = self.shared.extras.write();
            for row in index.rows..self.rows {
                for part in Parts(self.split(row).1) {
                    index.having.entry(part.position).or_default().insert(row);
                    // A copy's part is empty, and any other was checked when it was written.
                    let vector = part.is_sparse.then(|| SparseVector::from_stored(part.bytes).ok());
                    for &(at, weight) in vector.flatten().unwrap_or_default().entries() {
                        index.postings.entry((part.position, at)).or_default().push((row, weight));
                    }
                }
                index.rows = row + 1;
            }
        }
        self.shared.extras.read()
    }

    /// The rows whose extras have a part at `position`. Those that are not live are among them.
    pub fn having(&self, position: u8) -> RoaringBitmap {
        self.extras().having.get(&position).cloned().unwrap_or_default()
    }

    /// For each of `indices`, how many of `rows` have it.
    pub fn frequencies(&self, position: u8, indices: &[u32], rows: &RoaringBitmap) -> Vec<u64> {
        let extras = self.extras();
        let count = |&index: &u32| {
            let postings = extras.postings.get(&(position, index)).into_iter().flatten();
            postings.filter(|(row, _)| rows.contains(*row)).count() as u64
        };
        indices.iter().map(count).collect()
    }

    /// The product with `query` of each row that shares an index with it, live or not.
    pub fn products(&self, position: u8, query: &SparseVector) -> Vec<(u32, f32)> {
        let (extras, mut sums) = (self.extras(), vec![None; self.rows as usize]);
        for &(index, value) in query.entries() {
            let postings = extras.postings.get(&(position, index)).into_iter().flatten();
            for &(row, weight) in postings.take_while(|(row, _)| *row < self.rows) {
                *sums[row as usize].get_or_insert(0.0) += f64::from(value) * f64::from(weight);
            }
        }
        (0..).zip(sums).filter_map(|(row, sum)| Some((row, sum? as f32))).collect()
    }
}
