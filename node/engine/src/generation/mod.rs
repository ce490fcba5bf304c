//! A generation: the immutable index that one manifest names.

mod exact;
mod layout;
mod salvage;
mod verify;

use std::sync::Arc;

use dvs_shared::{ComponentBytes, Point, PointId, Result, Space};
use parking_lot::Mutex;

use crate::cells::Cells;
use crate::graph::{Graph, PageCache};
use crate::ids::IdMap;
use crate::io::{FileId, Folder, Handle, Output};
use crate::model::Model;
use crate::point::PointRef;
use crate::segment::{Decoding, Payloads, SegmentFiles};
use crate::slot::{Slot, SlotSet};
use salvage::RecoveredIds;

pub(crate) use layout::Layout;

pub(crate) use crate::segment::Segment;

/// The files of a generation, as the manifest records them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct GenerationFiles {
    pub model: FileId,
    pub cells: FileId,
    /// In slot order.
    pub segments: Vec<SegmentFiles>,
    pub graph: FileId,
    pub ids: FileId,
    pub points_at_build: u64,
    pub points_merged_since_build: u64,
}

impl GenerationFiles {
    pub fn ids(&self) -> Vec<FileId> {
        let mut ids = Vec::new();
        self.renamed(|id| {
            ids.push(id);
            id
        });
        ids
    }

    /// The same generation, in files of other numbers.
    pub fn renamed(&self, mut rename: impl FnMut(FileId) -> FileId) -> Self {
        let mut copy = self.clone();
        let of_segments = copy.segments.iter_mut().flat_map(|files| {
            [&mut files.codes, &mut files.vectors].into_iter().chain(&mut files.payloads)
        });
        let own = [&mut copy.model, &mut copy.cells, &mut copy.graph, &mut copy.ids];
        own.into_iter().chain(of_segments).for_each(|id| *id = rename(*id));
        copy
    }
}

/// The slots that a search may return.
#[derive(Clone, Default)]
pub(crate) struct Scope {
    /// Deleted or replaced since the generation was written.
    pub deleted: Arc<SlotSet>,
    /// A filter's matches.
    pub allowed: Option<Arc<SlotSet>>,
}

pub(crate) struct Generation {
    files: GenerationFiles,
    pub layout: Layout,
    pub graph: Graph,
    pub ids: IdMap,
    pub cache: PageCache,
    /// The model's and the cells' files, which stay open so that they can be verified.
    blobs: [Handle; 2],
    bytes: ComponentBytes,
    recovered_ids: Mutex<Arc<RecoveredIds>>,
}

/// The cache that a generation takes unless told otherwise: what DiskANN spends on 1% of its nodes.
pub(crate) fn default_cache_bytes(space: Space, points: u64) -> u64 {
    points / 100 * (space.vector_bytes() as u64 + 260)
}

impl Generation {
    pub fn open(
        folder: &Folder,
        space: Space,
        files: &GenerationFiles,
        cache_bytes: Option<u64>,
    ) -> Result<Self> {
        let (model, model_file) = Model::open(folder, files.model, space)?;
        let (cells, cells_file) = Cells::open(folder, files.cells, model.codebook.code_bytes())?;
        let layout =
            Layout::open(folder, Arc::new(model), Arc::new(cells), Vec::new(), &files.segments)?;
        let generation = Self::assemble(folder, files.clone(), layout, [model_file, cells_file])?;
        generation.reset_cache(cache_bytes);
        Ok(generation)
    }

    /// Completes the job that wrote `files`, for which `layout` is in memory already.
    pub fn from_output(output: Output, files: GenerationFiles, layout: Layout) -> Result<Self> {
        let open = |id: FileId| output.folder.file(&id.name(), crate::io::Access::Read);
        let blobs = [open(files.model)?, open(files.cells)?];
        let generation = Self::assemble(output.folder, files, layout, blobs)?;
        generation.reset_cache(None);
        output.keep()?;
        Ok(generation)
    }

    fn assemble(
        folder: &Folder,
        files: GenerationFiles,
        layout: Layout,
        blobs: [Handle; 2],
    ) -> Result<Self> {
        let graph = Graph::open(folder, files.graph, layout.slots())?;
        let ids = IdMap::open(folder, files.ids, layout.slots())?;
        let mut bytes = ComponentBytes {
            graph: graph.file.size_bytes(),
            ids: ids.file.size_bytes(),
            codes: blobs[0].size_bytes()? + blobs[1].size_bytes()?,
            ..ComponentBytes::default()
        };
        for (_, segment) in layout.segments() {
            bytes.vectors += segment.vectors.size_bytes();
            bytes.codes += segment.codes.file.size_bytes()?;
            bytes.payloads +=
                segment.payloads.as_ref().map_or(0, |payloads| payloads.file.size_bytes());
        }
        let (cache, recovered_ids) = Default::default();
        Ok(Self { files, layout, graph, ids, cache, blobs, bytes, recovered_ids })
    }

    pub fn files(&self) -> &GenerationFiles {
        &self.files
    }

    /// The slots that are not dead.
    pub fn points(&self) -> u64 {
        u64::from(self.slots()) - self.ids.dead.len()
    }

    pub fn slots(&self) -> u32 {
        self.layout.slots()
    }

    pub fn live(&self) -> SlotSet {
        SlotSet::from(self.layout.all()) - &self.ids.dead
    }

    pub fn points_at_build(&self) -> u64 {
        self.files.points_at_build
    }

    pub fn points_merged_since_build(&self) -> u64 {
        self.files.points_merged_since_build
    }

    pub fn bytes(&self) -> ComponentBytes {
        self.bytes
    }

    /// With what the cache holds now.
    pub fn ram_bytes(&self) -> u64 {
        (self.layout.ram_bytes() + self.graph.file.ram_bytes() + self.ids.ram_bytes()) as u64
            + self.cache.ram_bytes()
    }

    pub fn describe(&self) -> String {
        let mut codecs: Vec<String> =
            self.segments().map(|(_, segment)| segment.decoder.name()).collect();
        codecs.sort_unstable();
        codecs.dedup();
        let model = &self.layout.model;
        format!(
            "degree {}, {} code bytes, vectors as {}, neighbours as {}",
            model.degree,
            model.codebook.code_bytes(),
            codecs.join(" or "),
            self.graph.codec_name()
        )
    }

    /// Empties the cache, and sets its size.
    pub fn reset_cache(&self, cache_bytes: Option<u64>) {
        let default_bytes = default_cache_bytes(self.layout.model.space, self.points());
        self.cache.reset(cache_bytes.unwrap_or(default_bytes));
    }

    pub fn lookup(&self, ids: &[PointId]) -> Result<Vec<Option<Slot>>> {
        self.ids.lookup(ids)
    }

    /// The points in id order, from `first` on.
    pub fn ids_from(
        &self,
        first: Option<PointId>,
    ) -> impl Iterator<Item = Result<(PointId, Slot)>> + '_ {
        self.ids.entries_from(first)
    }

    /// Each segment, with its first slot.
    pub fn segments(&self) -> impl Iterator<Item = (Slot, &Arc<Segment>)> {
        self.layout.segments()
    }
}

/// Reads of whole points, with blocking I/O.
impl Generation {
    /// The points in `slots`, in that order.
    pub fn read(&self, slots: &[Slot], with_payload: bool) -> Result<Vec<Point>> {
        let mut decoding = Decoding::default();
        let mut points = self.by_segment(slots, |segment, rows| {
            let mut reader = segment.vectors.reader();
            let read = |&row: &u32| {
                let (id, vector) =
                    segment.decode(&self.layout.model, row, reader.get(row)?, &mut decoding)?;
                Ok(PointRef { id, vector, payload: None }.to_point())
            };
            rows.iter().map(read).collect()
        })?;
        if with_payload {
            points
                .iter_mut()
                .zip(self.payloads(slots)?)
                .for_each(|(point, payload)| point.payload = payload);
        }
        Ok(points)
    }

    /// The payloads of `slots`, in that order.
    pub fn payloads(&self, slots: &[Slot]) -> Result<Vec<Option<Vec<u8>>>> {
        self.by_segment(slots, |segment, rows| {
            match segment.payloads.as_ref().map(Payloads::reader) {
                Some(mut reader) => rows.iter().map(|&row| reader.get(row)).collect(),
                None => Ok(vec![None; rows.len()]),
            }
        })
    }

    /// Streams the points that are neither dead nor in `deleted`, in slot order.
    pub fn for_each_point(
        &self,
        deleted: &SlotSet,
        mut each: impl FnMut(Point) -> Result<()>,
    ) -> Result<()> {
        self.layout.segments().try_for_each(|(first, segment)| {
            self.for_each_in(first, segment, deleted, |_, point| each(point.to_point()))
        })
    }

    /// As [`Generation::for_each_point`], for the segment that starts at slot `first`.
    pub fn for_each_in(
        &self,
        first: Slot,
        segment: &Segment,
        deleted: &SlotSet,
        mut each: impl FnMut(Slot, PointRef) -> Result<()>,
    ) -> Result<()> {
        let (mut decoding, mut payloads) =
            (Decoding::default(), segment.payloads.as_ref().map(Payloads::reader));
        segment.vectors.for_each(0..segment.slots(), |row, record| {
            if deleted.contains(first + row) || self.ids.dead.contains(first + row) {
                return Ok(());
            }
            let (id, vector) = segment.decode(&self.layout.model, row, record, &mut decoding)?;
            let payload = payloads.as_mut().map(|reader| reader.get(row)).transpose()?.flatten();
            each(first + row, PointRef { id, vector, payload: payload.as_deref() })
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
