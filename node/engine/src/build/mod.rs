//! Builds a generation from a stream of points, in memory that grows only with their codes.
//!
//! 1. The points are spooled to a scratch file.
//! 2. A sample trains the model, and every point gets its code.
//! 3. The codes are clustered into cells, which gives each point its slot.
//! 4. The points are sorted into slot order on disk, and written as segments.
//! 5. Each point is linked, and the graph is streamed out.
//! 6. The new index measures its recall.

mod estimate;
mod spool;

use dvs_shared::{Error, IndexOptions, MAX_DEGREE, Point, PointId, Result, Space};
use rayon::prelude::*;
use roaring::RoaringBitmap;

use crate::cells::{Clustering, Points};
use crate::codec::bytes::{Fields, Put};
use crate::generation::{Generation, GenerationFiles, Layout};
use crate::ids::IdWriter;
use crate::io::{FileId, FileKind, Folder, Format, Output, Spill};
use crate::job::JobContext;
use crate::linking::{Edges, link, write_graph};
use crate::model::Model;
use crate::point::PointRef;
use crate::quantize::{FrameNo, Projected, Sample, Sketcher};
use crate::search::{is_worth_measuring, measure_recall};
use crate::segment::SegmentsWriter;
use crate::simd::{CODE_OVERREAD, CodeRows};
use crate::slot::{Slot, SlotSet, checked_slots};
use spool::Spool;

pub use estimate::{Estimate, estimate};

pub(crate) struct Builder {
    folder: Folder,
    space: Space,
    options: IndexOptions,
    /// The newest that it may write.
    format: Format,
    job: JobContext,
    spool: Spool,
    /// Ids, each with the number of rows that came before it was removed.
    removed: Spill,
    /// The longest list that [`Builder::keep_edges`] was given, if it was called.
    kept_degree: Option<usize>,
}

impl Builder {
    pub fn new(
        folder: &Folder,
        space: Space,
        (options, format): (IndexOptions, Format),
        job: JobContext,
    ) -> Result<Self> {
        options.check(&space)?;
        Ok(Self {
            folder: folder.clone(),
            space,
            options,
            format,
            // The estimate of a build's memory leaves no room for that.
            job: JobContext { sort_bytes: 0, ..job },
            spool: Spool::new(folder, space),
            removed: Spill::new(folder, 1),
            kept_degree: None,
        })
    }

    /// Adds a point, whose vector has been checked. It replaces any earlier one of the same id.
    pub fn push(&mut self, point: &Point) -> Result<()> {
        if point.vector.len() < self.space.vector_bytes() {
            self.space.check_vector(&point.vector)?;
        }
        checked_slots(u64::from(self.spool.rows()) + 1)?;
        self.spool.push(PointRef::of(point, self.space))
    }

    /// Takes back any earlier point with this id.
    pub fn remove(&mut self, id: PointId) -> Result<()> {
        if self.spool.rows() == 0 {
            return Ok(());
        }
        let mut entry = Vec::new();
        entry.put_id(id);
        entry.put_varint(self.spool.rows().into());
        self.removed.push(0, &entry)
    }

    /// Gives the point just pushed these neighbours, by the order in which points are pushed. Once
    /// this is used, no other edges are made.
    pub fn keep_edges(&mut self, rows: &[u32]) -> Result<()> {
        if rows.len() > MAX_DEGREE as usize {
            return Err(Error::invalid(format_args!(
                "{} neighbours are more than the limit of {MAX_DEGREE}",
                rows.len()
            )));
        }
        self.kept_degree = self.kept_degree.max(Some(rows.len().max(2)));
        self.spool.set_edges(rows);
        Ok(())
    }

    /// `None` if no point is left.
    pub fn finish(mut self) -> Result<Option<Generation>> {
        if self.spool.rows() == 0 {
            return Ok(None);
        }
        let needs = estimate(self.space, self.options, self.spool.rows().into());
        needs.check_memory(self.job.memory_bytes)?;
        self.spool.seal()?;
        let folder = self.folder.clone();
        let mut output = Output::new(&folder);

        let sorted_ids = self.sort_ids()?;
        if self.spool.rows() == 0 {
            return Ok(None);
        }
        if !is_worth_measuring(self.spool.rows().into()) {
            self.format = Format::V1;
        }
        let model = self.train(&needs)?;
        let sketcher = Sketcher::new(model.codebook());
        let (code_bytes, rows, frame_sizes) = self.quantize(&model)?;
        let codes = CodeRows { bytes: &code_bytes, code_bytes: model.code_bytes() };
        let points = Points { codes, codebook: model.codebook(), sketcher: &sketcher };
        let phase = self.job.phase("ordering by locality", 0.12, 0.27);
        let Clustering { cells, rows, sizes } = points.cluster(rows, &frame_sizes, phase)?;
        let slots = rows.len() as u32;
        let mut slot_of = vec![Slot(0); rows.len()];
        rows.into_iter().zip(0..).for_each(|(row, slot)| slot_of[row as usize] = Slot(slot));

        let [model_file, cells_file, ids, graph] =
            [FileKind::Model, FileKind::Cells, FileKind::Ids, FileKind::Graph]
                .map(|kind| output.allocate(kind));
        model.write(&folder, model_file)?;
        cells.write(&folder, cells_file)?;
        self.write_ids(ids, sorted_ids, &slot_of)?;
        let Self { spool, job, kept_degree, space, format, .. } = self;
        let mut edges = Edges::new(&folder, slots, model.degree, &job);
        let mut writer = SegmentsWriter::new(&folder, &model, slots, spool.size_bytes(), &job);
        spool.drain(job.phase("sorting vectors", 0.27, 0.29), |row, (point, neighbours)| {
            writer.put(slot_of[row as usize].0, point, codes.code(row))?;
            match kept_degree {
                Some(_) => keep_list(row, neighbours, &slot_of, &mut edges),
                None => Ok(()),
            }
        })?;
        drop((slot_of, code_bytes));
        let segments = writer.finish(
            &mut output,
            &cells,
            (0..).zip(sizes),
            job.phase("compressing vectors", 0.29, 0.38),
        )?;

        drop((model, cells));
        let layout = Layout::open(&folder, space, [model_file, cells_file], &segments)?;
        if kept_degree.is_none() {
            let (all, phase) = (layout.all().into(), job.phase("linking", 0.38, 0.85));
            link(&layout, &sketcher, &SlotSet::new(), &all, &mut edges, phase)?;
        }
        write_graph(
            (&folder, graph),
            (&layout, &sketcher),
            &edges,
            job.phase("writing the graph", 0.85, 0.92),
            |_, _| Ok(()),
        )?;
        let mut files = GenerationFiles {
            model: model_file,
            cells: cells_file,
            segments,
            graph,
            ids,
            points_at_build: slots.into(),
            points_merged_since_build: 0,
            edits: None,
            collected: Vec::new(),
            folded: Vec::new(),
            runs: Vec::new(),
            recall: None,
        };
        if format > Format::V1 {
            let measured =
                measure_recall((&folder, space), &files, job.phase("measuring recall", 0.92, 1.0))?;
            files.recall = Some(measured.into_baseline());
        }
        Generation::from_output(output, space, files).map(Some)
    }

    /// Drops the points that a later one replaces. Gives the others' ids and rows, in id order.
    fn sort_ids(&mut self) -> Result<Spill> {
        let mut ids: Vec<(PointId, u32)> = Vec::with_capacity(self.spool.rows() as usize);
        self.spool.for_each_batch(self.job.phase("sorting ids", 0.0, 0.01), |first, points| {
            ids.extend(points.iter().map(|point| point.0.id).zip(first..));
            Ok(())
        })?;
        ids.par_sort_unstable();
        let earlier = ids.windows(2).filter(|pair| pair[0].0 == pair[1].0);
        let mut replaced: RoaringBitmap = earlier.map(|pair| pair[0].1).collect();
        self.removed.read(0, |block| {
            let mut fields = Fields(block);
            while let (Some(id), Some(rows)) = (fields.id(), fields.varint()) {
                let last = ids[..ids.partition_point(|entry| *entry < (id, rows))].last();
                replaced.extend(last.filter(|entry| entry.0 == id).map(|entry| entry.1));
            }
            Ok(())
        })?;
        if let (Some(row), Some(_)) = (replaced.min(), self.kept_degree) {
            return Err(Error::invalid(format_args!(
                "row {row} has the id of a later row, so the graph cannot be kept"
            )));
        }
        let (mut sorted, mut entry) = (Spill::new(&self.folder, 1), Vec::new());
        for (id, row) in ids.into_iter().filter(|(_, row)| !replaced.contains(*row)) {
            entry.clear();
            entry.put_id(id);
            entry.put_varint(u64::from(row) - replaced.rank(row));
            sorted.push(0, &entry)?;
        }
        self.spool.skip(replaced);
        Ok(sorted)
    }

    fn train(&self, needs: &Estimate) -> Result<Model> {
        let rows = u64::from(self.spool.rows());
        let wanted = estimate::sample_vectors(self.space, self.job.memory_bytes).min(rows);
        let mut sample = Sample::with_capacity(self.space, wanted as usize);
        sample.spare_bytes = (self.job.memory_bytes - needs.least_build_memory_bytes)
            .saturating_sub(wanted * self.space.vector_bytes() as u64);
        // One row from each of `wanted` equal stretches. The place varies, in case the rows repeat
        // a pattern.
        let pick = |taken: u64| {
            (taken * rows + taken.wrapping_mul(0x9e37_79b9_7f4a_7c15) % (rows - wanted + 1))
                .div_ceil(wanted)
        };
        self.spool.for_each_batch(
            self.job.phase("training the codebook", 0.01, 0.02),
            |first, points| {
                for ((point, _), row) in points.iter().zip(u64::from(first)..) {
                    if row >= pick(sample.len() as u64) {
                        sample.push(point.vector);
                    }
                }
                Ok(())
            },
        )?;
        let degree = self.kept_degree.unwrap_or(needs.degree as usize);
        // A graph that is kept may link any two points, so they must all lie in one frame.
        let format = if self.kept_degree.is_some() { Format::V1 } else { self.format };
        Ok(Model::train(&sample, needs.code_bytes as usize, (degree, self.options.codecs), format))
    }

    /// Every row's code, the rows in the order of their frames, and the number in each frame.
    fn quantize(&self, model: &Model) -> Result<(Vec<u8>, Vec<u32>, Vec<u32>)> {
        let (count, code_bytes) = (self.spool.rows(), model.code_bytes());
        let mut bytes = vec![0; count as usize * code_bytes + CODE_OVERREAD];
        let mut frames = vec![FrameNo(0); count as usize];
        self.spool.for_each_batch(self.job.phase("quantizing", 0.08, 0.12), |first, points| {
            let codes = bytes[first as usize * code_bytes..].par_chunks_mut(code_bytes);
            let rows = codes.zip(&mut frames[first as usize..]).zip(points).with_min_len(16);
            rows.for_each_init(Projected::default, |projected, ((code, frame), (point, _))| {
                let (point, _) = model.point(point.vector);
                *frame = model.quantizer.frames.of(&point);
                code.copy_from_slice(&model.quantizer.encode(*frame, &point, projected));
            });
            Ok(())
        })?;
        let mut sizes = vec![0; model.quantizer.frames.len()];
        frames.iter().for_each(|frame| sizes[frame.index()] += 1);
        let mut rows: Vec<u32> = (0..count).collect();
        rows.par_sort_unstable_by_key(|&row| (frames[row as usize], row));
        Ok((bytes, rows, sizes))
    }

    fn write_ids(&self, file: FileId, sorted: Spill, slot_of: &[Slot]) -> Result<()> {
        let mut writer = IdWriter::create(&self.folder, file, slot_of.len() as u32)?;
        sorted.read(0, |block| {
            let mut fields = Fields(block);
            while let (Some(id), Some(row)) = (fields.id(), fields.varint::<usize>()) {
                writer.push(id, slot_of[row])?;
            }
            Ok(())
        })?;
        writer.finish(&SlotSet::new())
    }
}

/// Adds the edges that came with a row.
fn keep_list(row: u32, neighbours: &[[u8; 4]], slot_of: &[Slot], edges: &mut Edges) -> Result<()> {
    let slots = neighbours.iter().map(|word| u32::from_le_bytes(*word)).map(|neighbour| {
        slot_of.get(neighbour as usize).copied().ok_or_else(|| {
            Error::invalid(format_args!("row {row} links to row {neighbour}, which does not exist"))
        })
    });
    edges.add_list(slot_of[row as usize], &mut slots.collect::<Result<Vec<_>>>()?)
}
