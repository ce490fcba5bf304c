//! A file that lists stored slots: those that a run deletes, or those of some edited payloads.
//!
//! ```text
//! count: varint | each slot's rise from the one before, modulo 2³², as a varint
//! ```

use std::sync::Arc;

use dvs_shared::Result;

use crate::codec::bytes::{Fields, Put};
use crate::io::{Access, FileId, FileKind, Folder, Handle, Output, blob};
use crate::slot::StoredSlot;

pub(crate) struct SlotList {
    pub file: Handle,
    pub slots: Vec<StoredSlot>,
    /// The positions in `slots`, in slot order. It is empty if they are in order already.
    order: Vec<u32>,
}

impl SlotList {
    /// Writes nothing for an empty list.
    pub fn write(output: &mut Output, slots: &[StoredSlot]) -> Result<Option<FileId>> {
        if slots.is_empty() {
            return Ok(None);
        }
        let (id, mut body) = (output.allocate(FileKind::Slots), Vec::new());
        body.put_rises(bytemuck::cast_slice(slots));
        blob::write(output.folder, &id.name(), id.kind, &[&body]).map(|()| Some(id))
    }

    pub fn open(folder: &Folder, id: FileId) -> Result<Arc<Self>> {
        folder.shared(id, || {
            let file = folder.file(&id.name(), Access::Read)?;
            let ((_, body), mut slots) = (blob::read(&file, FileKind::Slots)?, Vec::new());
            let mut fields = Fields(&body);
            let read = fields.rises(|slot| slots.push(StoredSlot(slot)));
            read.and_then(|()| fields.end(())).ok_or_else(|| file.damaged("it is malformed"))?;
            slots.shrink_to_fit();
            let mut order: Vec<u32> =
                (0..if slots.is_sorted() { 0 } else { slots.len() as u32 }).collect();
            order.sort_unstable_by_key(|&at| slots[at as usize]);
            Ok(Self { file, slots, order })
        })
    }

    pub fn position(&self, slot: StoredSlot) -> Option<u32> {
        if self.order.is_empty() {
            return self.slots.binary_search(&slot).ok().map(|at| at as u32);
        }
        let found = self.order.binary_search_by_key(&slot, |&at| self.slots[at as usize]);
        found.ok().map(|at| self.order[at])
    }

    pub fn ram_bytes(&self) -> usize {
        size_of_val(&self.slots[..]) + size_of_val(&self.order[..])
    }
}
