//! What a segment keeps in RAM for each slot. The file's body is used as it is read.
//!
//! ```text
//! each slot's code | each slot's fit, 2 bytes | 16 zero bytes | least and greatest length, u16
//! | each slot's length, u16, if those two differ | for each cell with slots here: its rise from the
//! cell before, and its number of slots, as varints
//! ```
//!
//! The length is that of the vector under dot, 1 or 0 under cosine, and 1 under l2.

use std::ops::Range;

use dvs_shared::{Metric, Result};
use itertools::Itertools;

use crate::cells::Cells;
use crate::codec::bytes::{Fields, Put};
use crate::distance::squared_l2;
use crate::io::{Access, Aligned, FileId, Folder, Handle, blob};
use crate::model::Model;
use crate::quantize::{FrameNo, Projected};
use crate::simd::{CODE_OVERREAD, CodeRows};

/// How well a code fits its vector. Re-ranking reads fewer pages for knowing it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fit {
    /// The squared distance between them, in code space.
    pub error: f32,
    /// What to add to the code's distance from a near query, to make it right on average.
    pub bias: f32,
}

/// The error's byte counts eighths of an octave from the model's typical error.
const ERROR_STEPS: f32 = 8.0;

/// The bias's byte counts these parts of the error.
const BIAS_STEPS: f32 = 32.0;

/// How far from a cell's centre towards a point the queries that find it lie, on average.
const ANCHOR: f32 = 1.0 / 3.0;

impl Fit {
    /// Stands for any error that is too large for its byte.
    pub const UNKNOWN_ERROR: f32 = f32::MAX;

    /// All three are points of code space. A query that has `point` among its nearest tends to lie
    /// between it and its cell's `centre`, so the bias is what the code gets wrong there.
    pub fn measure(point: &Projected, decoded: &[f32], centre: &[f32]) -> Self {
        let towards = |(x, centre): (&f32, &f32)| centre + ANCHOR * (x - centre);
        let anchor: Vec<f32> = point.values.iter().zip(centre).map(towards).collect();
        // Both the code and the centre are zero in the directions that a rotation leaves out.
        let outside = (1.0 - 2.0 * ANCHOR) * point.outside;
        Self {
            error: point.error(decoded),
            bias: squared_l2(&anchor, &point.values) - squared_l2(&anchor, decoded) + outside,
        }
    }

    fn unit(model: &Model) -> f32 {
        model.typical_error.max(1e-30)
    }

    fn pack(self, model: &Model) -> [u8; 2] {
        let error = ((self.error / Self::unit(model)).log2() * ERROR_STEPS).round() as i8;
        let rounded = Self::unpack([error as u8, 0], model).error;
        [error as u8, (self.bias / rounded * BIAS_STEPS).round() as i8 as u8]
    }

    #[inline]
    fn unpack([error, bias]: [u8; 2], model: &Model) -> Self {
        let error = match error as i8 {
            i8::MAX => Self::UNKNOWN_ERROR,
            steps => Self::unit(model) * (f32::from(steps) / ERROR_STEPS).exp2(),
        };
        Self { error, bias: error * f32::from(bias as i8) / BIAS_STEPS }
    }
}

/// A length is a float with 7 bits of exponent and 9 of fraction, and no sign.
const LENGTH_SHIFT: u32 = 14;
const LENGTH_OFFSET: u32 = 64 << 23;

fn pack_length(length: f32) -> u16 {
    let rounded = (length.to_bits() + (1 << (LENGTH_SHIFT - 1))).saturating_sub(LENGTH_OFFSET);
    (rounded >> LENGTH_SHIFT).min(u16::MAX.into()) as u16
}

#[inline]
fn unpack_length(packed: u16) -> f32 {
    f32::from_bits((u32::from(packed) << LENGTH_SHIFT) + LENGTH_OFFSET)
}

pub(crate) struct Codes {
    pub file: Handle,
    body: Aligned,
    code_bytes: usize,
    slots: usize,
    length_range: [u16; 2],
    lengths: Range<usize>,
    runs: Range<usize>,
    /// Each stretch of rows that lie in one frame: the row after it, and the frame.
    frames: Vec<(u32, FrameNo)>,
    /// If the lengths differ, the longest rows, longest first.
    pub longest: Vec<u32>,
    /// The rows whose codes fit far worse than those of the model's sample.
    pub untypical: u32,
}

/// How many of the longest vectors a segment lists, and a generation. Under dot they are near
/// to queries that point nowhere near their cells.
pub(crate) const LONGEST_ROWS: usize = 16_384;

impl Codes {
    pub fn open(
        folder: &Folder,
        id: FileId,
        slots: u32,
        model: &Model,
        cells: &Cells,
    ) -> Result<Self> {
        let file = folder.file(&id.name(), Access::Read)?;
        let (_, size) = blob::read_header(&file, id.kind)?;
        let mut body = Aligned::new(size)?;
        blob::read_into(&file, &mut body[..size])?;
        let (slots, code_bytes) = (slots as usize, model.code_bytes());
        let locate = |fields: &mut Fields| {
            fields.take(slots * (code_bytes + 2) + CODE_OVERREAD)?;
            let range: [u16; 2] = fields.value()?;
            let start = size - fields.0.len();
            let end = start + fields.take(if range[0] == range[1] { 0 } else { 2 * slots })?.len();
            (slots_in_runs(fields, cells.len())? == slots).then_some((range, start..end, end..size))
        };
        let Some((length_range, lengths, runs)) = locate(&mut Fields(&body[..size])) else {
            return Err(file.damaged("it does not hold this segment's codes"));
        };
        let (frames, longest, untypical) = Default::default();
        let mut codes = Self {
            file,
            body,
            code_bytes,
            slots,
            length_range,
            lengths,
            runs,
            frames,
            longest,
            untypical,
        };
        let ends: Vec<_> = codes.runs().map(|(cell, rows)| (rows.end, cells.frame(cell))).collect();
        codes.frames = ends.chunk_by(|a, b| a.1 == b.1).map(|same| same[same.len() - 1]).collect();
        if model.space.metric == Metric::Dot && length_range[0] != length_range[1] {
            let rows = (0..slots as u32).map(|row| (pack_length(codes.length(row)), row));
            codes.longest = rows.k_largest_relaxed(LONGEST_ROWS).map(|(_, row)| row).collect();
        }
        let most = Fit { error: model.most_typical_error(), bias: 0.0 }.pack(model)[0] as i8;
        let fits = codes.body[slots * code_bytes..][..2 * slots].as_chunks::<2>().0;
        codes.untypical = fits.iter().filter(|fit| fit[0] as i8 > most).count() as u32;
        Ok(codes)
    }

    pub fn ram_bytes(&self) -> usize {
        self.body.len() + size_of_val(&self.frames[..]) + size_of_val(&self.longest[..])
    }

    #[inline]
    pub fn frame(&self, row: u32) -> FrameNo {
        self.frames[self.frames.partition_point(|stretch| stretch.0 <= row)].1
    }

    /// The rows that lie in `frame`.
    pub fn rows_in(&self, frame: FrameNo) -> impl Iterator<Item = Range<u32>> {
        let starts = [0].into_iter().chain(self.frames.iter().map(|stretch| stretch.0));
        starts.zip(&self.frames).filter(move |(_, it)| it.1 == frame).map(|(start, it)| start..it.0)
    }

    #[inline]
    pub fn rows(&self) -> CodeRows<'_> {
        CodeRows { bytes: &self.body, code_bytes: self.code_bytes }
    }

    #[inline]
    pub fn fit_bytes(&self, row: u32) -> &[u8] {
        &self.body[self.slots * self.code_bytes + 2 * row as usize..][..2]
    }

    #[inline]
    pub fn fit(&self, row: u32, model: &Model) -> Fit {
        let bytes = self.fit_bytes(row);
        Fit::unpack([bytes[0], bytes[1]], model)
    }

    #[inline]
    pub fn length(&self, row: u32) -> f32 {
        let stored = self.body[self.lengths.clone()].as_chunks().0.get(row as usize);
        unpack_length(stored.map_or(self.length_range[0], |bytes| u16::from_le_bytes(*bytes)))
    }

    pub fn length_range(&self) -> [f32; 2] {
        self.length_range.map(unpack_length)
    }

    /// Each cell that has slots here, in order, with their rows.
    pub fn runs(&self) -> impl Iterator<Item = (u32, Range<u32>)> {
        let (mut fields, mut cell, mut end) = (Fields(&self.body[self.runs.clone()]), 0, 0);
        std::iter::from_fn(move || {
            cell += fields.varint::<u32>()?;
            let start = end;
            end += fields.varint::<u32>()?;
            Some((cell, start..end))
        })
    }
}

/// `None` if a run is in no cell, or is empty: that one could start where no slot is.
fn slots_in_runs(fields: &mut Fields, cells: usize) -> Option<usize> {
    let (mut cell, mut slots) = (0usize, 0usize);
    while !fields.0.is_empty() {
        cell = cell.checked_add(fields.varint()?).filter(|&cell| cell < cells)?;
        slots = slots.checked_add(fields.varint().filter(|&run| run > 0)?)?;
    }
    Some(slots)
}

/// Collects a segment's codes in slot order.
#[derive(Default)]
pub(super) struct CodesWriter {
    codes: Vec<u8>,
    fits: Vec<u8>,
    lengths: Vec<u16>,
    runs: Vec<(u32, u32)>,
}

impl CodesWriter {
    pub fn new(slots: usize, code_bytes: usize) -> Self {
        Self { codes: Vec::with_capacity(slots * code_bytes), ..Self::default() }
    }

    pub fn push(&mut self, model: &Model, cell: u32, code: &[u8], fit: Fit, length: f32) {
        self.codes.extend(code);
        self.fits.extend(fit.pack(model));
        self.lengths.push(pack_length(length));
        match self.runs.last_mut() {
            Some(run) if run.0 == cell => run.1 += 1,
            _ => self.runs.push((cell, 1)),
        }
    }

    pub fn finish(self, folder: &Folder, id: FileId) -> Result<()> {
        let range = self
            .lengths
            .iter()
            .fold([u16::MAX, 0], |[least, most], &it| [least.min(it), most.max(it)]);
        let (mut tail, mut before) = (vec![0; CODE_OVERREAD], 0);
        tail.put_array(&range);
        tail.put_array(if range[0] == range[1] { &[] } else { &self.lengths[..] });
        for (cell, slots) in self.runs {
            tail.put_varint((cell - std::mem::replace(&mut before, cell)).into());
            tail.put_varint(slots.into());
        }
        blob::write(folder, &id.name(), id.kind, &[&self.codes, &self.fits, &tail])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_that_is_empty_or_in_no_cell_is_refused() {
        let slots = |runs: &[u8]| slots_in_runs(&mut Fields(runs), 3);
        assert_eq!(slots(&[0, 5, 2, 1]), Some(6));
        assert_eq!([slots(&[0, 6, 2, 0]), slots(&[0, 5, 3, 1])], [None, None]);
    }
}
