//! Checks a generation's files, and that they agree with each other.

use std::hash::{BuildHasher, RandomState};

use dvs_shared::Result;

use super::Generation;
use crate::io::{FileKind, blob};
use crate::slot::Slot;

impl Generation {
    /// Reads every file again, and decodes every record.
    ///
    /// A search reaches a point through the entry graph and the point's cell. Opening has shown
    /// that the cells cover every slot, so every point is reachable if every cell is.
    pub fn verify(&self) -> Result<()> {
        blob::verify(&self.blobs[0], FileKind::Model)?;
        blob::verify(&self.blobs[1], FileKind::Cells)?;
        if !self.layout.cells.all_are_reachable() {
            return Err(self.blobs[1].damaged("some cells cannot be reached"));
        }
        for (_, segment) in self.segments() {
            blob::verify(&segment.codes.file, FileKind::Codes)?;
            segment.vectors.verify()?;
            segment.payloads.iter().try_for_each(|payloads| payloads.file.verify())?;
            segment.for_each_payload(|_, _| Ok(()))?;
        }
        self.graph.file.verify()?;
        self.graph.for_each(self.layout.all(), |slot, list| {
            match list.iter().find(|&&neighbour| self.ids.dead.contains(neighbour)) {
                Some(dead) => Err(self
                    .graph
                    .file
                    .handle()
                    .damaged(format_args!("slot {slot} links to dead slot {dead}"))),
                None => Ok(()),
            }
        })?;
        self.ids.file.verify()?;
        self.verify_ids()
    }

    /// The id map and the vectors list the same pairs in different orders, so their hashes cancel.
    fn verify_ids(&self) -> Result<()> {
        let (hasher, mut sum) = (RandomState::new(), 0u64);
        self.layout.for_each_vector(Slot(0), |slot, id, _| {
            if !self.ids.dead.contains(slot) {
                sum = sum.wrapping_add(hasher.hash_one((id, slot)));
            }
            Ok(())
        })?;
        for entry in self.ids_from(None) {
            sum = sum.wrapping_sub(hasher.hash_one(entry?));
        }
        if sum == 0 {
            Ok(())
        } else {
            Err(self.ids.file.handle().damaged("it disagrees with the vectors' ids"))
        }
    }
}
