//! Takes points in any order, and writes them as segments. Each comes with its row, which counts
//! from the first new slot, and with its code in the frame of its cell.
//!
//! The points wait on disk in buckets of consecutive slots. Each segment then reads its buckets
//! twice: once to choose its codecs, and once to encode.

use std::ops::Range;

use dvs_shared::{Metric, Parts, Result};
use rayon::prelude::*;

use super::codes::{CodesWriter, Fit};
use super::payloads::{PayloadEncoder, SAMPLED_BYTES};
use super::{ExtraFiles, SegmentFiles};
use crate::cells::Cells;
use crate::codec::bytes::{Fields, Put};
use crate::codec::form::Forms;
use crate::io::{FileKind, Folder, Output, RecordWriter, Spill};
use crate::job::{JobContext, Phase};
use crate::model::Model;
use crate::point::{PointRef, VectorRow};
use crate::quantize::Projected;
use crate::sparse::PostingsWriter;
use crate::vectors::{self, VectorEncoder};

/// A vector starts a new page, so that one page holds it, if that wastes no more than this.
const MAX_PADDING_BYTES: usize = 384;

const SAMPLE_BYTES: usize = 4 << 20;

/// Points that one task encodes.
const PIECE: usize = 256;

pub(crate) struct SegmentsWriter<'a> {
    model: &'a Model,
    slots: u32,
    bucket_slots: u32,
    segment_slots: u32,
    spill: Spill,
    entry: Vec<u8>,
    payload_bytes: u64,
    extras_bytes: u64,
}

/// A point, and its code.
type Coded<'a> = (PointRef<'a>, &'a [u8]);

/// One point, encoded.
struct Encoded<'a> {
    cell: u32,
    code: &'a [u8],
    fit: Fit,
    length: f32,
    record: Vec<u8>,
}

/// The cell of each slot.
struct Membership<'a> {
    cells: &'a Cells,
    /// Each run's cell, and the slot at which the run ends.
    ends: Vec<(u32, u32)>,
}

impl Membership<'_> {
    fn cell(&self, row: u32) -> u32 {
        self.ends[self.ends.partition_point(|run| run.1 <= row)].0
    }
}

impl<'a> SegmentsWriter<'a> {
    /// For slots `0..slots`, whose points take `total_bytes` in all.
    pub fn new(
        folder: &Folder,
        model: &'a Model,
        slots: u32,
        total_bytes: u64,
        job: &JobContext,
    ) -> Self {
        let count = u64::from(slots);
        // Segments are of one size, and a whole number of buckets.
        let segments = count.div_ceil(job.full_segment_slots(model.space));
        let point_bytes = total_bytes / count + 128 + model.code_bytes() as u64;
        let per_segment = count.div_ceil(segments);
        let buckets = (per_segment * point_bytes).div_ceil(Self::bucket_bytes(count * point_bytes));
        let bucket_slots = per_segment.div_ceil(buckets) as u32;
        let segment_slots = bucket_slots * per_segment.div_ceil(bucket_slots.into()) as u32;
        let spill =
            Spill::new(folder, slots.div_ceil(bucket_slots) as usize).with_ram(job.sort_bytes);
        Self {
            model,
            slots,
            bucket_slots,
            segment_slots,
            spill,
            entry: Vec::new(),
            payload_bytes: 0,
            extras_bytes: 0,
        }
    }

    /// The size at which one whole bucket and a block of every bucket take the same memory.
    pub fn bucket_bytes(total_bytes: u64) -> u64 {
        (u128::from(total_bytes) * Spill::BUCKET_RAM_BYTES as u128).isqrt().max(4 << 20) as u64
    }

    pub fn put(&mut self, row: u32, point: PointRef, code: &[u8]) -> Result<()> {
        self.entry.clear();
        self.entry.put_varint(row.into());
        point.write(&mut self.entry);
        self.entry.extend(code);
        self.payload_bytes += point.payload.map_or(0, <[u8]>::len) as u64;
        self.extras_bytes += point.extras.len() as u64;
        self.spill.push((row / self.bucket_slots) as usize, &self.entry)
    }

    /// Every slot must have been put. `runs` are the cells of the slots, in order: `(cell, slots)`.
    pub fn finish(
        self,
        output: &mut Output,
        cells: &Cells,
        runs: impl Iterator<Item = (u32, u32)>,
        phase: Phase,
    ) -> Result<Vec<SegmentFiles>> {
        let ends = runs.scan(0, |end, (cell, slots)| {
            *end += slots;
            Some((cell, *end))
        });
        let membership = Membership { cells, ends: ends.collect() };
        let starts = (0..self.slots).step_by(self.segment_slots as usize);
        let ranges =
            starts.map(|start| start..self.slots.min(start.saturating_add(self.segment_slots)));
        ranges.map(|rows| self.write_segment(output, &membership, rows, phase)).collect()
    }

    /// Calls `each` with the first row and the points of each bucket in `rows`.
    fn for_each_bucket(
        &self,
        rows: Range<u32>,
        mut each: impl FnMut(u32, &[Coded]) -> Result<()>,
    ) -> Result<()> {
        let mut bytes = Vec::new();
        for first in rows.step_by(self.bucket_slots as usize) {
            bytes.clear();
            self.spill.read((first / self.bucket_slots) as usize, |block| {
                bytes.extend(block);
                Ok(())
            })?;
            let mut points = vec![None; self.bucket_slots.min(self.slots - first) as usize];
            let mut fields = Fields(&bytes);
            while let Some(row) = fields.varint::<u32>() {
                let point = PointRef::read(&mut fields, self.model.space);
                points[(row - first) as usize] = point.zip(fields.take(self.model.code_bytes()));
            }
            let points: Option<Vec<Coded>> = points.into_iter().collect();
            each(first, &points.expect("every slot was put, and the blocks have checksums"))?;
        }
        Ok(())
    }

    fn choose_codecs(
        &self,
        membership: &Membership,
        rows: Range<u32>,
    ) -> Result<(VectorEncoder, Option<PayloadEncoder>)> {
        let (model, space) = (self.model, self.model.space);
        let vector_step = (rows.len() * space.vector_bytes()).div_ceil(SAMPLE_BYTES);
        let payload_bytes = self.payload_bytes as f64 * rows.len() as f64 / f64::from(self.slots);
        let payload_step = payload_bytes as usize / SAMPLE_BYTES + 1;
        let (mut forms, mut vectors, mut payloads) =
            (Forms::of(space.element), Vec::new(), Vec::new());
        let mut payloads_seen = 0usize;
        self.for_each_bucket(rows.clone(), |first, points| {
            for (row, (point, code)) in (first - rows.start..).zip(points) {
                if !forms.is_settled() {
                    forms.restrict(&space.widen(point.vector));
                }
                if (row as usize).is_multiple_of(vector_step) {
                    let frame = membership.cells.frame(membership.cell(rows.start + row));
                    vectors.push((
                        row,
                        point.vector.to_vec(),
                        model.predictor(frame, code).to_vec(),
                    ));
                }
                if let Some(payload) = point.payload {
                    if payloads_seen.is_multiple_of(payload_step) {
                        payloads.push(payload[..payload.len().min(SAMPLED_BYTES)].to_vec());
                    }
                    payloads_seen += 1;
                }
            }
            Ok(())
        })?;
        let sample =
            vectors.iter().map(|(row, stored, code)| VectorRow { number: *row, code, stored });
        let sample: Vec<VectorRow> = sample.collect();
        let encoder = VectorEncoder::choose(model, rows.len() as u32, forms, &sample);
        Ok((encoder, (payloads_seen > 0).then(|| PayloadEncoder::train(&payloads))))
    }

    fn write_segment(
        &self,
        output: &mut Output,
        membership: &Membership,
        rows: Range<u32>,
        phase: Phase,
    ) -> Result<SegmentFiles> {
        let (folder, model) = (output.folder, self.model);
        let (encoder, payload_encoder) = self.choose_codecs(membership, rows.clone())?;
        let files = SegmentFiles {
            slots: rows.len() as u32,
            codes: output.allocate(FileKind::Codes),
            vectors: output.allocate(FileKind::Vectors),
            payloads: payload_encoder.is_some().then(|| output.allocate(FileKind::Payloads)),
            extras: self.write_extras(output, rows.clone())?,
        };
        let mut codes = CodesWriter::new(rows.len(), model.code_bytes());
        let mut vectors = RecordWriter::create(folder, files.vectors, MAX_PADDING_BYTES)?;
        let payload_file =
            files.payloads.map(|id| RecordWriter::create(folder, id, 0)).transpose()?;
        let mut payloads = payload_file.zip(payload_encoder);
        self.for_each_bucket(rows.clone(), |first, points| {
            phase.reached(first as usize, self.slots as usize)?;
            let pieces = points.par_chunks(PIECE).enumerate().map(|(i, points)| {
                self.encode(&encoder, membership, (rows.start, first + (i * PIECE) as u32), points)
            });
            for point in pieces.collect::<Vec<_>>().into_iter().flatten() {
                codes.push(model, point.cell, point.code, point.fit, point.length);
                vectors.push(&point.record)?;
            }
            let Some((file, encoder)) = &mut payloads else { return Ok(()) };
            let pieces = points
                .par_chunks(PIECE)
                .map(|points| encoder.encode(points.iter().map(|point| point.0.payload)));
            pieces
                .collect::<Result<Vec<_>>>()?
                .iter()
                .flatten()
                .try_for_each(|record| file.push(record))
        })?;
        codes.finish(folder, files.codes)?;
        vectors.finish(&encoder.tables())?;
        payloads.map(|(file, encoder)| file.finish(&encoder.tables)).transpose()?;
        Ok(files)
    }

    /// Writes those of `rows` and their postings, if there are any.
    fn write_extras(&self, output: &mut Output, rows: Range<u32>) -> Result<Option<ExtraFiles>> {
        if self.extras_bytes == 0 {
            return Ok(None);
        }
        let share = self.extras_bytes as f64 * rows.len() as f64 / f64::from(self.slots);
        let (step, mut seen) = (share as usize / SAMPLE_BYTES + 1, 0usize);
        let (mut sample, mut sparse_bytes) = (Vec::new(), 0);
        self.for_each_bucket(rows.clone(), |_, points| {
            for extras in points.iter().map(|it| it.0.extras).filter(|it| !it.is_empty()) {
                if seen.is_multiple_of(step) {
                    sample.push(extras[..extras.len().min(SAMPLED_BYTES)].to_vec());
                }
                let sparse = Parts(extras).filter(|part| part.is_sparse);
                sparse_bytes += sparse.map(|part| part.bytes.len() as u64).sum::<u64>();
                seen += 1;
            }
            Ok(())
        })?;
        if seen == 0 {
            return Ok(None);
        }
        let [records, postings] =
            [FileKind::Extras, FileKind::Postings].map(|it| output.allocate(it));
        let (encoder, folder) = (PayloadEncoder::train(&sample), output.folder);
        let mut file = RecordWriter::create(folder, records, 0)?;
        let mut inverted = PostingsWriter::new(folder, sparse_bytes);
        self.for_each_bucket(rows.clone(), |first, points| {
            let pieces = points.par_chunks(PIECE).map(|points| {
                encoder
                    .encode(points.iter().map(|it| Some(it.0.extras).filter(|it| !it.is_empty())))
            });
            pieces
                .collect::<Result<Vec<_>>>()?
                .iter()
                .flatten()
                .try_for_each(|it| file.push(it))?;
            let mut rows = (first - rows.start..).zip(points);
            rows.try_for_each(|(row, (point, _))| inverted.push(row, point.extras))
        })?;
        file.finish(&encoder.tables)?;
        inverted.finish(folder, postings)?;
        Ok(Some(ExtraFiles { records, postings }))
    }

    /// Encodes the points from row `first` on, of the segment that begins at `start`.
    fn encode<'p>(
        &self,
        encoder: &VectorEncoder,
        membership: &Membership,
        (start, first): (u32, u32),
        points: &[Coded<'p>],
    ) -> Vec<Encoded<'p>> {
        let (model, codebook) = (self.model, self.model.codebook());
        let (mut projected, mut decoded, mut centre) =
            (Projected::default(), Vec::new(), Vec::new());
        let (mut scratch, mut centre_of) = (vectors::Scratch::default(), None);
        let encode = |(row, &(point, code)): (u32, &Coded<'p>)| {
            let cell = membership.cell(row);
            if centre_of.replace(cell) != Some(cell) {
                codebook.decode(membership.cells.centres().code(cell), &mut centre);
            }
            let (frame, (values, length)) =
                (membership.cells.frame(cell), model.point(point.vector));
            model.quantizer.project(frame, &values, &mut projected);
            codebook.decode(code, &mut decoded);
            let mut record = Vec::with_capacity(point.vector.len());
            record.put_id(point.id);
            let (number, stored) = (row - start, point.vector);
            let vector = VectorRow { number, code: model.predictor(frame, code), stored };
            encoder.encode(model, vector, &mut scratch, &mut record);
            let length =
                if model.space.metric == Metric::Cosine && length > 0.0 { 1.0 } else { length };
            Encoded { cell, code, fit: Fit::measure(&projected, &decoded, &centre), length, record }
        };
        (first..).zip(points).map(encode).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use dvs_shared::{Codecs, Element, Space};

    use super::*;
    use crate::io::{Disk, Format};
    use crate::quantize::Sample;
    use crate::slot::MAX_SHARD_POINTS;

    #[test]
    fn a_billion_points_are_cut_into_full_segments_and_sorted_in_under_a_gibibyte() {
        let directory = tempfile::tempdir().unwrap();
        let folder = Folder::open(Arc::new(Disk), directory.path()).unwrap();
        let space = Space { dimension: 128, element: Element::U8, metric: Metric::L2 };
        let mut sample = Sample::with_capacity(space, 2);
        [[0; 128], [1; 128]].iter().for_each(|vector| sample.push(vector));
        let (model, job) =
            (Model::train(&sample, 32, (32, Codecs::Auto), Format::V2), JobContext::default());
        for slots in [1_000_000_000, MAX_SHARD_POINTS] {
            let mut writer = SegmentsWriter::new(&folder, &model, slots as u32, slots * 128, &job);
            let point =
                PointRef { id: slots.into(), vector: &[7; 128], extras: &[], payload: None };
            writer.put(slots as u32 - 1, point, &[0; 32]).unwrap();
            let fullness = f64::from(writer.segment_slots) / job.full_segment_slots(space) as f64;
            assert!((0.99..1.01).contains(&fullness), "{fullness}");
            assert!(writer.segment_slots.is_multiple_of(writer.bucket_slots));
            let bucket_slots = u64::from(writer.bucket_slots);
            let blocks_bytes = slots.div_ceil(bucket_slots) * Spill::BUCKET_RAM_BYTES as u64;
            assert!(blocks_bytes + 256 * bucket_slots < 1 << 30);
        }
    }
}
