//! A generation: the immutable index that one manifest names.
//!
//! ```text
//! slots  | segments in the graph        | run | run |
//! ids    | one map                      | map | map |
//! ```
//!
//! A run has no graph. Its segments are sorted by the same cells as the others, so the scan that
//! begins a search covers them. It also lists the older slots that it deletes, and holds the
//! payloads that it edits.

mod batches;
mod exact;
mod extras;
mod files;
mod gaps;
mod id_maps;
mod layout;
mod open;
mod payloads;
mod recall;
mod salvage;
mod slot_list;
mod verify;

use std::collections::HashMap;
use std::sync::Arc;

use dvs_shared::{ComponentBytes, Point, PointId, Result, Space};
use parking_lot::Mutex;

use crate::codec::bytes::Fields;
use crate::filter::Matches;
use crate::graph::Graph;
use crate::ids::IdMap;
use crate::io::FileId;
use crate::point::PointRef;
use crate::segment::{Decoding, Segment};
use crate::slot::{Slot, SlotRange, SlotSet, StoredSlot};
use salvage::RecoveredIds;

pub(crate) use batches::Batch;
pub(crate) use files::{EditFiles, GenerationFiles, RunFiles};
pub(crate) use gaps::Gaps;
pub(crate) use layout::Layout;
pub(crate) use payloads::PayloadStore;
pub(crate) use recall::{Curve, Measurement};
pub(crate) use slot_list::SlotList;

/// The slots that a search may return.
#[derive(Clone, Default)]
pub(crate) struct Scope {
    /// Deleted or replaced since the generation was written.
    pub deleted: Arc<SlotSet>,
    pub allowed: Option<Arc<Matches>>,
}

pub(crate) struct Generation {
    /// Random, so that slots which leave the process are never taken for those of another.
    pub id: u64,
    files: GenerationFiles,
    pub layout: Layout,
    pub graph: Arc<Graph>,
    ids: Arc<IdMap>,
    pub gaps: Arc<Gaps>,
    pub payloads: PayloadStore,
    /// The slots before this one are in the graph.
    pub linked: Slot,
    pub runs: Vec<Run>,
    /// The slots whose points were deleted or replaced.
    pub dead: SlotSet,
    /// Those of them that no list and no id names any more, so that GC may remove them.
    pub garbage: SlotSet,
    /// The slots whose edits GC may move into their segments.
    pub unfolded: SlotSet,
    bytes: ComponentBytes,
    /// By the first slot of their id map.
    recovered_ids: Mutex<HashMap<Slot, Arc<RecoveredIds>>>,
    remembered: Mutex<extras::Remembered>,
}

pub(crate) struct Run {
    pub slots: SlotRange,
    ids: Option<Arc<IdMap>>,
    pub deletes: Option<Arc<SlotList>>,
    pub edited: u64,
}

impl Run {
    pub fn deleted(&self) -> u64 {
        self.deletes.as_ref().map_or(0, |list| list.slots.len() as u64)
    }
}

/// The cache that a generation takes unless told otherwise: what DiskANN spends on 1% of its nodes.
pub(crate) fn default_cache_bytes(space: Space, points: u64) -> u64 {
    points / 100 * (space.vector_bytes() as u64 + 260)
}

impl Generation {
    pub fn space(&self) -> Space {
        self.layout.model.space
    }

    pub fn files(&self) -> &GenerationFiles {
        &self.files
    }

    /// Each file of payloads that has a stored index, with that index.
    pub fn payload_indexes(&self) -> Vec<(FileId, FileId)> {
        let files = self.payloads.files();
        files.filter_map(|payloads| Some((payloads.id, payloads.indexes.stored()?.id))).collect()
    }

    /// The slots that are not dead.
    pub fn points(&self) -> u64 {
        u64::from(self.slots()) - self.dead.len()
    }

    pub fn slots(&self) -> u32 {
        self.layout.slots()
    }

    pub fn live(&self) -> SlotSet {
        SlotSet::from(self.layout.all()) - &self.dead
    }

    pub fn points_at_build(&self) -> u64 {
        self.files.points_at_build
    }

    pub fn points_merged_since_build(&self) -> u64 {
        self.files.points_merged_since_build
    }

    pub fn bytes(&self) -> ComponentBytes {
        let indexes = self.payloads.files().filter_map(|payloads| payloads.indexes.stored());
        let payloads = self.bytes.payloads + indexes.map(|it| it.file.size_bytes()).sum::<u64>();
        ComponentBytes { payloads, ..self.bytes }
    }

    /// Without its pages in the cache.
    pub fn ram_bytes(&self) -> u64 {
        let ids: usize = self.id_maps().map(|map| map.ids.ram_bytes()).sum();
        let deletes = self.runs.iter().flat_map(|run| &run.deletes).map(|list| list.ram_bytes());
        let dead = deletes.sum::<usize>() + self.dead.size_bytes() + self.gaps.ram_bytes();
        let stored =
            self.layout.ram_bytes() + self.graph.file.ram_bytes() + self.payloads.ram_bytes();
        (stored + ids + dead) as u64
    }

    pub fn describe(&self) -> String {
        let mut codecs: Vec<String> =
            self.segments().map(|(_, segment)| segment.decoder.name()).collect();
        codecs.sort_unstable();
        codecs.dedup();
        let model = &self.layout.model;
        let runs = match self.runs.len() {
            0 => String::new(),
            1 => format!(", 1 run of {} points", self.slots() - self.linked.0),
            runs => format!(", {runs} runs of {} points", self.slots() - self.linked.0),
        };
        let components = model.quantizer.components();
        let components =
            components.map_or(String::new(), |count| format!(" of {count} components"));
        let frames = match model.quantizer.frames.len() {
            1 => String::new(),
            frames => format!(" in {frames} frames"),
        };
        format!(
            "degree {}, {} code bytes{components}{frames}, vectors as {}, neighbours as {}{runs}",
            model.degree,
            model.code_bytes(),
            codecs.join(" or "),
            self.graph.codec_name()
        )
    }

    /// Appends the neighbours in a slot's record of the graph to `out`.
    #[inline]
    pub fn neighbours(&self, slot: StoredSlot, record: &[u8], out: &mut Vec<Slot>) -> Result<()> {
        let start = out.len();
        self.graph.decode(slot, record, out)?;
        if self.gaps.len() > 0 {
            for neighbour in &mut out[start..] {
                let found = self.gaps.slot(StoredSlot(neighbour.0));
                *neighbour = found.ok_or_else(|| self.graph.file.malformed(slot.0))?;
            }
        }
        Ok(())
    }

    /// Streams the neighbour lists of those of `slots` that are in the graph.
    pub fn for_each_list(
        &self,
        slots: SlotRange,
        mut each: impl FnMut(Slot, &[Slot]) -> Result<()>,
    ) -> Result<()> {
        let [start, end] = [slots.start, slots.end].map(|it| self.gaps.stored(it.min(self.linked)));
        let mut list = Vec::new();
        self.graph.file.for_each(start.0..end.0, |stored, record| {
            let Some(slot) = self.gaps.slot(StoredSlot(stored)) else { return Ok(()) };
            list.clear();
            self.neighbours(StoredSlot(stored), record, &mut list)?;
            each(slot, &list)
        })
    }

    /// Each segment, with its first slot.
    pub fn segments(&self) -> impl Iterator<Item = (Slot, &Arc<Segment>)> {
        self.layout.segments()
    }
}

/// Reads of whole points, with blocking I/O.
impl Generation {
    /// The points in `slots`, in that order, without their extras.
    pub fn read(&self, slots: &[Slot], with_payload: bool) -> Result<Vec<Point>> {
        let mut decoding = Decoding::default();
        let mut points = self.by_segment(slots, |segment, rows| {
            let mut reader = segment.vectors.reader();
            let read = |&row: &u32| {
                let (id, vector) =
                    segment.decode(&self.layout.model, row, reader.get(row)?, &mut decoding)?;
                Ok(PointRef { id, vector, extras: &[], payload: None }.to_point())
            };
            rows.iter().map(read).collect()
        })?;
        if with_payload {
            points
                .iter_mut()
                .zip(self.payloads.read(slots)?)
                .for_each(|(point, payload)| point.payload = payload);
        }
        Ok(points)
    }

    /// As [`Generation::read`], with the extras.
    pub fn read_rows(&self, slots: &[Slot], with_payload: bool) -> Result<Vec<Point>> {
        let mut rows = self.read(slots, with_payload)?;
        if self.extras().next().is_some() {
            let extras = self.by_segment(slots, |segment, rows| {
                rows.iter().copied().map(segment.extras_cursor()).collect()
            })?;
            rows.iter_mut().zip(extras).for_each(|(row, extras)| row.vector.extend(extras));
        }
        Ok(rows)
    }

    /// The ids of `slots`, in that order. It reads through the cache, and decodes no vector.
    pub fn ids_of(&self, slots: &[Slot]) -> Result<Vec<PointId>> {
        self.by_segment(slots, |segment, rows| {
            let mut reader = segment.vectors.cached_reader();
            let read = |&row: &u32| {
                Fields(reader.get(row)?).id().ok_or_else(|| segment.vectors.malformed(row))
            };
            rows.iter().map(read).collect()
        })
    }

    /// Streams those points of `slots` that are neither dead nor in `deleted`, in slot order.
    pub fn for_each_point_in(
        &self,
        slots: SlotRange,
        deleted: &SlotSet,
        mut each: impl FnMut(Point) -> Result<()>,
    ) -> Result<()> {
        let skipped = &self.dead | deleted;
        self.layout.segments().try_for_each(|(first, segment)| {
            let row = |slot: Slot| slot.0.saturating_sub(first.0).min(segment.slots());
            let rows = row(slots.start)..row(slots.end);
            self.for_each_row(first, segment, rows, &skipped, |_, point| each(point.to_point()))
        })
    }

    /// Streams the points of the segment that starts at slot `first`, but for those in `skipped`.
    pub fn for_each_in(
        &self,
        first: Slot,
        segment: &Segment,
        skipped: &SlotSet,
        each: impl FnMut(Slot, PointRef) -> Result<()>,
    ) -> Result<()> {
        self.for_each_row(first, segment, 0..segment.slots(), skipped, each)
    }

    fn for_each_row(
        &self,
        first: Slot,
        segment: &Segment,
        rows: std::ops::Range<u32>,
        skipped: &SlotSet,
        mut each: impl FnMut(Slot, PointRef) -> Result<()>,
    ) -> Result<()> {
        let (mut decoding, mut payloads) = (Decoding::default(), self.payloads.cursor());
        let mut extras = segment.extras_cursor();
        segment.vectors.for_each(rows, |row, record| {
            if skipped.contains(first + row) {
                return Ok(());
            }
            let (id, vector) = segment.decode(&self.layout.model, row, record, &mut decoding)?;
            let (payload, extras) = (payloads.get(first + row)?, &extras(row)?);
            each(first + row, PointRef { id, vector, extras, payload: payload.as_deref() })
        })
    }

    /// Has `read` fetch each segment's share of `slots` in ascending order, so that a page is read
    /// once, and puts the results back in the order asked.
    fn by_segment<T>(
        &self,
        slots: &[Slot],
        mut read: impl FnMut(&Segment, &[u32]) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        let mut order: Vec<usize> = (0..slots.len()).collect();
        order.sort_unstable_by_key(|&i| slots[i]);
        let (locate, mut found) = (|i: usize| self.layout.locate(slots[i]), Vec::new());
        for share in order.chunk_by(|&a, &b| locate(a).0 == locate(b).0) {
            let (first, segment) = locate(share[0]);
            let within: Vec<u32> = share.iter().map(|&i| slots[i] - first).collect();
            found.extend(share.iter().zip(read(segment, &within)?));
        }
        found.sort_unstable_by_key(|(i, _)| **i);
        Ok(found.into_iter().map(|(_, value)| value).collect())
    }
}
