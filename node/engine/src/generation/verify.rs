//! Checks a generation's files, and that they agree with each other.

use std::hash::{BuildHasher, RandomState};

use dvs_shared::Result;

use super::Generation;
use super::id_maps::PlacedIds;
use crate::io::{FileKind, blob};

impl Generation {
    /// Reads every file again, and decodes every record.
    ///
    /// A search reaches a point through the entry graph and the point's cell. Opening has shown
    /// that the cells cover every slot, so every point is reachable if every cell is.
    pub fn verify(&self) -> Result<()> {
        blob::verify(&self.layout.model_file, FileKind::Model)?;
        blob::verify(&self.layout.cells_file, FileKind::Cells)?;
        if !self.layout.cells.all_are_reachable() {
            return Err(self.layout.cells_file.damaged("some cells cannot be reached"));
        }
        for (_, segment) in self.segments() {
            blob::verify(&segment.codes.file, FileKind::Codes)?;
            segment.vectors.verify()?;
            segment.extras.iter().try_for_each(|extras| extras.verify())?;
        }
        for payloads in self.payloads.files() {
            payloads.file.verify()?;
            payloads.for_each(|_, _| Ok(()))?;
            payloads.indexes.stored().map_or(Ok(()), |index| index.verify())?;
        }
        let deletes = self.runs.iter().filter_map(|run| run.deletes.as_deref());
        for list in deletes.chain(self.payloads.lists()) {
            blob::verify(&list.file, FileKind::Slots)?;
        }
        self.graph.file.verify()?;
        self.for_each_list(self.layout.all(), |slot, list| {
            match list.iter().find(|&&neighbour| self.garbage.contains(neighbour)) {
                Some(dead) => Err(self
                    .graph
                    .file
                    .handle()
                    .damaged(format_args!("slot {slot} links to dead slot {dead}"))),
                None => Ok(()),
            }
        })?;
        self.id_maps().try_for_each(|map| self.verify_ids(map))
    }

    /// An id map and its vectors list the same pairs in different orders, so their hashes cancel.
    fn verify_ids(&self, map: PlacedIds) -> Result<()> {
        map.ids.file.verify()?;
        let (hasher, mut sum) = (RandomState::new(), 0u64);
        self.layout.for_each_vector(map.slots, |slot, id, _| {
            if !self.garbage.contains(slot) {
                sum = sum.wrapping_add(hasher.hash_one((id, Some(slot))));
            }
            Ok(())
        })?;
        for entry in map.ids.entries_from(None) {
            let (id, number) = entry?;
            sum = sum.wrapping_sub(hasher.hash_one((id, map.slot(number))));
        }
        match sum {
            0 => Ok(()),
            _ => Err(map.ids.file.handle().damaged("it disagrees with the vectors' ids")),
        }
    }
}
