//! What a segment's points have beyond its own dense vector: their *extras*.
//!
//! A row's extras are a list of [`Part`](dvs_shared::Part)s, compressed as payloads are. The
//! postings are made of them.

use std::hash::{BuildHasher, RandomState};

use dvs_shared::{Parts, Result, SparseVector};

use super::Payloads;
use crate::io::{FileId, Folder};
use crate::sparse::{Postings, key};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ExtraFiles {
    pub records: FileId,
    pub postings: FileId,
}

pub(crate) struct Extras {
    pub records: Payloads,
    pub postings: Postings,
}

impl Extras {
    pub fn open(folder: &Folder, files: ExtraFiles, rows: u32) -> Result<Self> {
        let records = Payloads::open(folder, files.records, rows)?;
        Ok(Self { records, postings: Postings::open(folder, files.postings, rows)? })
    }

    pub fn ram_bytes(&self) -> usize {
        self.records.ram_bytes() + self.postings.ram_bytes()
    }

    /// The records and the postings list the same values in different orders, so their hashes cancel.
    pub fn verify(&self) -> Result<()> {
        let (hasher, file) = (RandomState::new(), &self.records.file);
        let hash = |key: u64, row: u32, weight: f32| hasher.hash_one((key, row, weight.to_bits()));
        let (mut sum, mut is_listed) = (self.postings.verify(hash)?, true);
        file.verify()?;
        self.records.for_each(|row, extras| {
            for part in Parts(extras) {
                is_listed &= self.postings.having(part.position).is_some_and(|it| it.contains(row));
                if part.is_sparse && !part.bytes.is_empty() {
                    let vector =
                        SparseVector::from_stored(part.bytes).map_err(|_| file.malformed(row))?;
                    for &(index, weight) in vector.entries() {
                        sum = sum.wrapping_sub(hash(key(part.position, index), row, weight));
                    }
                }
            }
            Ok(())
        })?;
        match sum == 0 && is_listed {
            true => Ok(()),
            false => Err(self.postings.file.handle().damaged("it disagrees with the vectors")),
        }
    }
}
