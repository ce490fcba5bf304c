//! The outcome of a join, a consolidation or a GC, and how it takes on the runs that were flushed
//! meanwhile.

use std::sync::Arc;

use dvs_shared::Result;

use super::renumber::Renumbering;
use crate::generation::{EditFiles, Generation, RunFiles, SlotList};
use crate::io::{FileId, FileKind, Folder, Output};
use crate::job::Phase;
use crate::segment::write_payloads;
use crate::slot::{Slot, SlotSet, StoredSlot};

/// A generation with the points of an old one, in other files.
pub(crate) struct Rewrite {
    pub generation: Arc<Generation>,
    /// `None` if every stored slot stays as it is.
    pub(super) renumbering: Option<Renumbering>,
}

impl Rewrite {
    /// The generation with the runs `later`, which were written to follow `old`. A run's segments
    /// and ids do not depend on where it stands, so only its lists of slots are written again.
    pub fn followed_by(
        &self,
        folder: &Folder,
        old: &Generation,
        later: &[RunFiles],
    ) -> Result<Generation> {
        let (new, mut output) = (&self.generation, Output::new(folder));
        let mut renumbered = |id: FileId| {
            let Some(renumbering) = &self.renumbering else { return Ok(id) };
            let renumber = |&stored: &StoredSlot| {
                let slot = old.gaps.slot_from(stored);
                new.gaps.stored(match slot.0.checked_sub(old.slots()) {
                    Some(beyond) => Slot(new.slots() + beyond),
                    None => renumbering.of(slot),
                })
            };
            let slots: Vec<_> = SlotList::open(folder, id)?.slots.iter().map(renumber).collect();
            SlotList::write(&mut output, &slots).map(|written| written.unwrap_or(id))
        };
        let mut files = new.files().clone();
        for mut run in later.iter().cloned() {
            let edits = run.edits.as_mut().map(|edits| &mut edits.slots);
            for id in run.deletes.iter_mut().chain(edits) {
                *id = renumbered(*id)?;
            }
            files.runs.push(run);
        }
        Generation::from_output(output, new.space(), files)
    }
}

/// Writes the payloads of `slots` as edits. `stored` gives their new numbers, in the same order.
pub(super) fn copy_edits(
    output: &mut Output,
    (old, slots): (&Generation, &SlotSet),
    stored: impl Fn(Slot) -> StoredSlot,
    phase: Phase,
) -> Result<Option<EditFiles>> {
    let list: Vec<_> = slots.iter().map(stored).collect();
    let Some(list) = SlotList::write(output, &list)? else { return Ok(None) };
    let (payloads, slots) = (output.allocate(FileKind::Payloads), slots.iter().collect::<Vec<_>>());
    let mut cursor = old.payloads.cursor();
    write_payloads((output.folder, payloads), slots.len() as u32, phase, |rows| {
        rows.iter().map(|&row| cursor.get(slots[row as usize])).collect()
    })?;
    Ok(Some(EditFiles { slots: list, payloads }))
}
