//! Opens a generation's files, and checks that they fit each other.

use std::ops::Range;
use std::sync::Arc;

use dvs_shared::{ComponentBytes, Result, Space};

use super::{EditFiles, Gaps, Generation, GenerationFiles, Layout, PayloadStore, Run, SlotList};
use crate::graph::Graph;
use crate::ids::IdMap;
use crate::io::{Folder, Output};
use crate::segment::Payloads;
use crate::slot::{Slot, SlotRange, SlotSet, StoredSlot};

impl Generation {
    /// Completes the job that wrote some of `files`.
    pub fn from_output(output: Output, space: Space, files: GenerationFiles) -> Result<Self> {
        let generation = Self::open(output.folder, space, files)?;
        output.keep()?;
        Ok(generation)
    }

    /// It reads only the files that no other open generation has.
    pub fn open(folder: &Folder, space: Space, files: GenerationFiles) -> Result<Self> {
        let layout = Layout::open(folder, space, [files.model, files.cells], files.all_segments())?;
        let graph = folder.shared(files.graph, || Graph::open(folder, files.graph))?;
        let ids =
            folder.shared(files.ids, || IdMap::open(folder, files.ids, graph.file.records()))?;
        let linked = Slot(files.segments.iter().map(|segment| segment.slots).sum());

        let stored = |slots: SlotSet| slots.iter().map(|it| StoredSlot(it.0)).collect::<Vec<_>>();
        let collected = union_of(&files.collected, |stored| Slot(stored.0));
        let gaps = Arc::new(Gaps::new(&stored(&ids.dead & &collected)));
        if linked.0.checked_add(gaps.len()) != Some(graph.file.records()) {
            return Err(graph.file.handle().damaged("it is not the graph of these segments"));
        }
        let garbage: SlotSet = match gaps.len() {
            0 => ids.dead.clone(),
            _ => stored(&ids.dead - &collected).into_iter().map(|it| gaps.slot_from(it)).collect(),
        };

        let mut segments = Vec::new();
        for ((first, segment), files) in layout.segments().zip(files.all_segments()) {
            if let Some(id) = files.payloads {
                let payloads = folder.shared(id, || Payloads::open(folder, id, files.slots))?;
                segments.push((segment.slots_from(first), payloads));
            }
        }
        let mut generation = Self {
            id: rand::random(),
            payloads: PayloadStore::new(segments, gaps.clone()),
            dead: garbage.clone(),
            unfolded: SlotSet::new(),
            runs: Vec::new(),
            bytes: ComponentBytes::default(),
            recovered_ids: Default::default(),
            remembered: Default::default(),
            files,
            layout,
            graph,
            ids,
            gaps,
            linked,
            garbage,
        };
        generation.open_changes(folder)?;
        generation.bytes = generation.measure()?;
        Ok(generation)
    }

    /// Applies the edits and the runs, oldest first.
    fn open_changes(&mut self, folder: &Folder) -> Result<()> {
        if let Some(edits) = self.files.edits {
            let folded = union_of(&self.files.folded, |stored| self.gaps.slot_from(stored));
            self.open_edits(folder, edits, self.linked, &folded)?;
            self.unfolded = self.payloads.edited.clone();
        }
        let mut first = self.linked;
        for files in self.files.runs.clone() {
            let rows = files.segments.iter().map(|segment| segment.slots).sum();
            let ids = files.ids.map(|id| folder.shared(id, || IdMap::open(folder, id, rows)));
            let deletes = files.deletes.map(|id| SlotList::open(folder, id)).transpose()?;
            if let Some(list) = &deletes {
                let slots = self.live_slots_in(list, first)?;
                self.dead |= slots;
            }
            let edited = files
                .edits
                .map_or(Ok(0), |edits| self.open_edits(folder, edits, first, &SlotSet::new()))?;
            let slots = SlotRange::of_rows(first, 0..rows);
            self.runs.push(Run { slots, ids: ids.transpose()?, deletes, edited });
            first = slots.end;
        }
        Ok(())
    }

    /// Gives their number.
    fn open_edits(
        &mut self,
        folder: &Folder,
        files: EditFiles,
        end: Slot,
        folded: &SlotSet,
    ) -> Result<u64> {
        let list = SlotList::open(folder, files.slots)?;
        let (slots, rows) = (self.live_slots_in(&list, end)?, list.slots.len() as u32);
        let payloads =
            folder.shared(files.payloads, || Payloads::open(folder, files.payloads, rows))?;
        self.payloads.push_edits(list, payloads, slots - folded);
        Ok(rows.into())
    }

    /// The slots in `list`, which must be distinct, before `end`, and not dead so far.
    fn live_slots_in(&self, list: &SlotList, end: Slot) -> Result<SlotSet> {
        let slots = list.slots.iter().filter_map(|&stored| self.gaps.slot(stored));
        let slots: SlotSet = slots.filter(|slot| *slot < end).collect();
        if slots.len() != list.slots.len() as u64 || !slots.is_disjoint(&self.dead) {
            return Err(list.file.damaged("it names slots that hold no point"));
        }
        Ok(slots)
    }

    fn measure(&self) -> Result<ComponentBytes> {
        let mut bytes = ComponentBytes {
            graph: self.graph.file.size_bytes(),
            ids: self.id_maps().map(|map| map.ids.file.size_bytes()).sum(),
            payloads: self.payloads.files().map(|payloads| payloads.file.size_bytes()).sum(),
            codes: self.layout.model_file.size_bytes()? + self.layout.cells_file.size_bytes()?,
            ..ComponentBytes::default()
        };
        for (_, segment) in self.layout.segments() {
            bytes.vectors += segment.vectors.size_bytes();
            bytes.codes += segment.codes.file.size_bytes()?;
        }
        for (_, extras) in self.extras() {
            bytes.vectors += extras.records.file.size_bytes();
            bytes.other += extras.postings.file.size_bytes();
        }
        for list in self.runs.iter().flat_map(|run| &run.deletes) {
            bytes.ids += list.file.size_bytes()?;
        }
        for list in self.payloads.lists() {
            bytes.payloads += list.file.size_bytes()?;
        }
        Ok(bytes)
    }
}

fn union_of(ranges: &[Range<StoredSlot>], slot: impl Fn(StoredSlot) -> Slot) -> SlotSet {
    let slots = |it: &Range<StoredSlot>| SlotRange { start: slot(it.start), end: slot(it.end) };
    ranges.iter().fold(SlotSet::new(), |all, range| all | &slots(range).into())
}
