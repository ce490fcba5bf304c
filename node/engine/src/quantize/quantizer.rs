//! All the steps from a vector to its code.
//!
//! ```text
//! format 1   the codebook
//! format 2   that, or: 0 | the frames | 0, or 1 and the rotation | the codebook
//! ```

use std::cell::LazyCell;

use dvs_shared::{Element, Metric, Space};
use rayon::prelude::*;

use super::codebook::Training;
use super::frames::Frames;
use super::grouping::{self, Groups};
use super::rotation::{self, Rotation};
use super::{Codebook, Distances, FrameNo, Sample};
use crate::codec::bytes::Fields;
use crate::codec::form::Form;
use crate::distance::{dot, normalize, squared_l2};
use crate::io::Format;

/// A rotation must leave less than this share of the error. It takes time for each query, and the
/// code can no longer predict the vector's values, which takes bytes.
const ROTATED_ERROR: f32 = 0.75;

/// Rows for a codebook of vectors that were moved or rotated, and rows to judge a trial by.
const MOVED_ROWS: usize = 16_384;
const LEAST_MOVED_ROWS: usize = 1024;
const JUDGED_ROWS: usize = 509;

/// The squares of values within this stay finite.
const MAX_VALUE: f32 = 4e16;

pub(crate) struct Quantizer {
    metric: Metric,
    pub frames: Frames,
    rotation: Option<Rotation>,
    pub codebook: Codebook,
}

/// A point in the code space of one frame. It keeps its memory from one point to the next.
#[derive(Default)]
pub(crate) struct Projected {
    pub values: Vec<f32>,
    /// The squared length of what the rotation leaves out.
    pub outside: f32,
    /// The point relative to its frame, in the vector's own dimensions.
    pub moved: Vec<f32>,
    factor: f32,
    rotated: Vec<f32>,
    rounded: Vec<i16>,
}

impl Projected {
    /// Its squared distance from what a code stands for.
    pub fn error(&self, decoded: &[f32]) -> f32 {
        squared_l2(&self.values, decoded) + self.outside.max(0.0)
    }
}

impl Quantizer {
    /// One that `format` can store.
    pub fn train(sample: &Sample, code_bytes: usize, format: Format) -> Self {
        let (metric, groups) = (sample.space.metric, grouping::choose(sample, code_bytes));
        let plain = |training| {
            let codebook = Codebook::train(sample, &groups, training);
            Self { metric, frames: Frames::identity(), rotation: None, codebook }
        };
        if format == Format::V1 {
            return plain(Training::FULL);
        }
        let draft = LazyCell::new(|| plain(Training::TRIAL));
        let frames = Frames::learn(sample, |point| draft.error(point));
        let dimension = sample.space.dimension;
        // A rotation takes a moved copy of the rows, a rotated one, and the covariances.
        let rows =
            (sample.spare_bytes / (3 * 4 * dimension as u64)).min(MOVED_ROWS as u64) as usize;
        // Narrower values owe too much of their compression to the code's prediction.
        let may_rotate = sample.form() == Form::F32
            && (2 * code_bytes..=rotation::MAX_DIMENSION).contains(&dimension)
            && sample.len().min(rows) >= (rotation::MIN_ROWS_A_DIMENSION * dimension).max(2048);
        if frames.len() == 1 && !may_rotate {
            return plain(Training::FULL);
        }

        let moved = map_rows(sample, rows.max(LEAST_MOVED_ROWS), |point| {
            let mut moved = Vec::new();
            move_to(&frames, frames.of(&point), &point, &mut moved);
            moved
        });
        let regrouped = (frames.len() > 1).then(|| grouping::choose(&moved, code_bytes));
        let own_groups = regrouped.as_ref().unwrap_or(&groups);
        let rotated = may_rotate.then(|| rotated_if_sharper(&moved, own_groups)).flatten();
        let (rotation, codebook) = match rotated {
            Some((rotation, codebook)) => (Some(rotation), codebook),
            None if frames.len() > 1 => (None, Codebook::train(&moved, own_groups, Training::FULL)),
            None => return plain(Training::FULL),
        };
        Self { metric, frames, rotation, codebook }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        if self.format() > Format::V1 {
            out.push(0);
            self.frames.write(out);
            out.push(self.rotation.is_some().into());
            self.rotation.iter().for_each(|rotation| rotation.write(out));
        }
        self.codebook.write(out);
    }

    pub fn read(fields: &mut Fields, space: Space) -> Option<Self> {
        let Space { dimension, element, metric } = space;
        let (mut frames, mut rotation) = (Frames::identity(), None);
        // A codebook starts with its code size, which is not zero.
        if let Some(rest) = fields.0.strip_prefix(&[0]) {
            fields.0 = rest;
            frames = Frames::read(fields, dimension)?;
            if fields.value::<u8>()? != 0 {
                (element == Element::F32).then_some(())?;
                rotation = Some(Rotation::read(fields, dimension)?);
            }
        }
        let positions = rotation.as_ref().map_or(dimension, Rotation::components);
        Some(Self { metric, frames, rotation, codebook: Codebook::read(fields, positions)? })
    }

    /// The oldest format that can store it.
    pub fn format(&self) -> Format {
        if self.frames.is_identity() { Format::V1 } else { Format::V2 }
    }

    /// How many components a rotation keeps, if there is one.
    pub fn components(&self) -> Option<usize> {
        self.rotation.as_ref().map(Rotation::components)
    }

    pub fn ram_bytes(&self) -> usize {
        let rotation = self.rotation.as_ref().map_or(0, Rotation::ram_bytes);
        self.frames.ram_bytes() + rotation + self.codebook.ram_bytes()
    }

    /// Makes a vector the point that its code stands for, and gives the length that it divided by.
    pub fn to_point(&self, values: &mut [f32]) -> f32 {
        if self.metric == Metric::L2 { 1.0 } else { normalize(values) }
    }

    /// Takes a point to the code space of `frame`.
    pub fn project(&self, frame: FrameNo, point: &[f32], out: &mut Projected) {
        move_to(&self.frames, frame, point, &mut out.moved);
        (out.factor, out.outside) = (self.frames.factor(frame), 0.0);
        let Some(rotation) = &self.rotation else {
            return self.codebook.arrange(&out.moved, &mut out.values);
        };
        rotation.apply(&out.moved, &mut out.rounded, &mut out.rotated);
        out.outside = dot(&out.moved, &out.moved) - dot(&out.rotated, &out.rotated);
        self.codebook.arrange(&out.rotated, &mut out.values);
    }

    /// A point's code in `frame`. `projected` is left with the point in code space.
    pub fn encode(&self, frame: FrameNo, point: &[f32], projected: &mut Projected) -> Vec<u8> {
        let mut code = vec![0; self.codebook.code_bytes()];
        self.project(frame, point, projected);
        self.codebook.encode(&projected.values, &mut code);
        code
    }

    /// The distances of a query from the codes of the frame that it was projected for.
    pub fn measure(&self, query: &Projected, distances: &mut Distances) {
        self.codebook.measure(&query.values, distances);
        (distances.factor, distances.outside) = (query.factor, query.outside);
    }

    /// The distances of what a code of `frame` stands for from all codes there.
    pub fn measure_code(
        &self,
        frame: FrameNo,
        code: &[u8],
        scratch: &mut Projected,
        out: &mut Distances,
    ) {
        self.codebook.decode(code, &mut scratch.values);
        (scratch.factor, scratch.outside) = (self.frames.factor(frame), 0.0);
        self.measure(scratch, out);
    }

    /// The squared error of a point's code in frame 0.
    fn error(&self, point: &[f32]) -> f32 {
        let mut projected = Projected::default();
        self.project(FrameNo(0), point, &mut projected);
        self.codebook.error(&projected.values) + projected.outside
    }
}

fn move_to(frames: &Frames, frame: FrameNo, point: &[f32], out: &mut Vec<f32>) {
    out.clear();
    if frames.is_identity() {
        return out.extend(point);
    }
    let (origin, per_scale) = (&frames.get(frame).origin, frames.get(frame).scale.recip());
    let moved = point.iter().zip(origin).map(|(value, origin)| (value - origin) * per_scale);
    out.extend(moved.map(|value| value.clamp(-MAX_VALUE, MAX_VALUE)));
}

/// What `map` makes of up to `rows` of the points of `sample`.
fn map_rows(sample: &Sample, rows: usize, map: impl Fn(Vec<f32>) -> Vec<f32> + Sync) -> Sample {
    let (rows, dimension) = (sample.spread(rows).collect::<Vec<_>>(), map(sample.row(0)).len());
    let space = Space { dimension, element: Element::F32, metric: Metric::L2 };
    let mut mapped = Sample::with_capacity(space, rows.len());
    for rows in rows.chunks(256) {
        let points: Vec<_> = rows.par_iter().map(|&row| map(sample.scaled_row(row))).collect();
        points.iter().for_each(|point| mapped.push(bytemuck::cast_slice(point)));
    }
    mapped
}

/// A rotation of `sample` with its codebook, if in a trial that beats coding these `groups`.
fn rotated_if_sharper(sample: &Sample, groups: &Groups) -> Option<(Rotation, Codebook)> {
    let (rotation, rotated_groups) = Rotation::train(sample, groups.len())?;
    let rotated = map_rows(sample, sample.len(), |point| {
        let mut components = Vec::new();
        rotation.apply(&point, &mut Vec::new(), &mut components);
        components
    });
    // The median, since a few far rows would decide a sum.
    let error = |coded: &Sample, groups| {
        let codebook = Codebook::train(coded, groups, Training::TRIAL);
        let error_of = |row| {
            let (whole, point, mut values) = (sample.row(row), coded.row(row), Vec::new());
            codebook.arrange(&point, &mut values);
            codebook.error(&values) + dot(&whole, &whole) - dot(&point, &point)
        };
        let mut errors: Vec<f32> = sample.spread(JUDGED_ROWS).map(error_of).collect();
        errors.sort_unstable_by(f32::total_cmp);
        errors[errors.len() / 2]
    };
    (error(&rotated, &rotated_groups) < ROTATED_ERROR * error(sample, groups))
        .then(|| (rotation, Codebook::train(&rotated, &rotated_groups, Training::FULL)))
}
