//! What a build learns from a sample, and every later segment uses until the next rebuild.
//!
//! ```text
//! degree: varint | codecs: 0 auto, 1 paper | typical error f32 | noise f32 | quantizer
//! | without a rotation: the classes, and the code of each frame's origin but the first
//! ```

mod classes;

use dvs_shared::{Codecs, MAX_DEGREE, Result, Space};
use rayon::prelude::*;

pub(crate) use self::classes::Classes;
use crate::codec::bytes::{Fields, Put};
use crate::distance::squared_l2;
use crate::io::{FileId, FileKind, Folder, Format, Handle, blob};
use crate::quantize::{Codebook, FrameNo, Projected, Quantizer, Sample};

pub(crate) struct Model {
    pub space: Space,
    pub degree: usize,
    pub codecs: Codecs,
    pub quantizer: Quantizer,
    /// `None` if the codes are of rotated vectors, and so predict no single value.
    pub classes: Option<Classes>,
    /// From frame 1 on, the code that each origin has in frame 0.
    origin_codes: Vec<u8>,
    /// The median squared distance between a vector and its code, in code space.
    pub typical_error: f32,
    /// A code's squared distance from a near query is off by about
    /// `noise × √(the code's error × that distance)`.
    pub noise: f32,
}

/// A point whose code errs by more than this many times the typical error is unlike the sample,
/// so what was measured on that does not hold for it.
const UNTYPICAL_ERROR: f32 = 6.0;

impl Model {
    /// One that `format` can store.
    pub fn train(
        sample: &Sample,
        code_bytes: usize,
        (degree, codecs): (usize, Codecs),
        format: Format,
    ) -> Self {
        let quantizer = Quantizer::train(sample, code_bytes, format);
        let (typical_error, noise) = calibrate(sample, &quantizer);
        let (space, classes, origin_codes) = (sample.space, None, Vec::new());
        let mut model =
            Self { space, degree, codecs, quantizer, classes, origin_codes, typical_error, noise };
        if model.quantizer.components().is_none() {
            model.train_classes(sample);
        }
        model
    }

    fn train_classes(&mut self, sample: &Sample) {
        let (quantizer, code_bytes) = (&self.quantizer, self.code_bytes());
        let origins = quantizer.frames.numbers().skip(1).map(|it| quantizer.frames.origin(it));
        let code_of = |origin| quantizer.encode(FrameNo(0), origin, &mut Projected::default());
        self.origin_codes = origins.flat_map(code_of).collect();
        let mut codes = vec![0; sample.len() * code_bytes];
        let rows = codes.par_chunks_mut(code_bytes).enumerate();
        rows.for_each_init(Projected::default, |projected, (row, predictor)| {
            let point = sample.scaled_row(row);
            let frame = quantizer.frames.of(&point);
            let code = quantizer.encode(frame, &point, projected);
            predictor.copy_from_slice(self.predictor(frame, &code));
        });
        self.classes = Some(Classes::train(sample, self.codebook(), &codes));
    }

    pub fn write(&self, folder: &Folder, id: FileId) -> Result<()> {
        let mut body = Vec::new();
        body.put_varint(self.degree as u64);
        body.push(match self.codecs {
            Codecs::Auto => 0,
            Codecs::Paper => 1,
        });
        body.put_array(&[self.typical_error, self.noise]);
        self.quantizer.write(&mut body);
        self.classes.iter().for_each(|classes| classes.write(&mut body));
        body.extend(&self.origin_codes);
        blob::write(folder, &id.name(), id.kind, &[&body])
    }

    pub fn open(file: &Handle, space: Space) -> Result<Self> {
        let (_, body) = blob::read(file, FileKind::Model)?;
        let model = Self::read(&mut Fields(&body), space);
        model.ok_or_else(|| file.damaged("it is not a model of this collection"))
    }

    fn read(fields: &mut Fields, space: Space) -> Option<Self> {
        let degree = fields.varint().filter(|degree| (1..=MAX_DEGREE as usize).contains(degree))?;
        let codecs = *[Codecs::Auto, Codecs::Paper].get(fields.varint::<usize>()?)?;
        let [typical_error, noise] = fields.value()?;
        let quantizer = Quantizer::read(fields, space)?;
        let (mut classes, mut origin_codes) = (None, Vec::new());
        if quantizer.components().is_none() {
            let (codebook, frames) = (&quantizer.codebook, quantizer.frames.len());
            classes = Some(Classes::read(fields, codebook)?);
            origin_codes = fields.array((frames - 1) * codebook.code_bytes())?;
        }
        let model =
            Self { space, degree, codecs, quantizer, classes, origin_codes, typical_error, noise };
        fields.end(model)
    }

    #[inline]
    pub fn codebook(&self) -> &Codebook {
        &self.quantizer.codebook
    }

    #[inline]
    pub fn code_bytes(&self) -> usize {
        self.codebook().code_bytes()
    }

    /// The point that a stored vector's code stands for, and the length that it was divided by.
    pub fn point(&self, stored: &[u8]) -> (Vec<f32>, f32) {
        let mut point = self.space.widen(stored);
        let length = self.quantizer.to_point(&mut point);
        (point, length)
    }

    /// The code that predicts the values of a vector with `code` in `frame`.
    #[inline]
    pub fn predictor<'a>(&'a self, frame: FrameNo, code: &'a [u8]) -> &'a [u8] {
        let origin = |earlier| self.origin_codes.chunks(code.len()).nth(earlier);
        frame.index().checked_sub(1).and_then(origin).unwrap_or(code)
    }

    /// The greatest squared error of a code, in code space, that is like those of the sample.
    pub fn most_typical_error(&self) -> f32 {
        UNTYPICAL_ERROR * self.typical_error.max(1e-30)
    }

    pub fn ram_bytes(&self) -> usize {
        let classes = self.classes.as_ref().map_or(0, |classes| classes.ram_bytes());
        self.quantizer.ram_bytes() + classes + self.origin_codes.len()
    }
}

/// Measures the codes' error, and what it does to the distance between near points of the sample.
fn calibrate(sample: &Sample, quantizer: &Quantizer) -> (f32, f32) {
    let rows = sample.spread(((1 << 20) / sample.space.dimension).clamp(256, 4096));
    let coded = |row| {
        let (point, mut projected) = (sample.scaled_row(row), Projected::default());
        let code = quantizer.encode(quantizer.frames.of(&point), &point, &mut projected);
        let mut decoded = Vec::new();
        quantizer.codebook.decode(&code, &mut decoded);
        (projected, decoded)
    };
    let points: Vec<(Projected, Vec<f32>)> =
        rows.collect::<Vec<_>>().into_par_iter().map(coded).collect();
    let errors: Vec<f32> = points.iter().map(|(point, decoded)| point.error(decoded)).collect();
    let deviation = |(query, _): &(Projected, Vec<f32>)| {
        let others = points.iter().map(|(point, _)| squared_l2(&query.moved, &point.moved));
        let (nearest, exact) =
            others.enumerate().filter(|other| other.1 > 0.0).min_by(|a, b| a.1.total_cmp(&b.1))?;
        let estimate = query.error(&points[nearest].1);
        let scale = errors[nearest].sqrt() * (estimate + errors[nearest]).sqrt();
        Some((exact - estimate) / scale).filter(|deviation| deviation.is_finite())
    };
    let deviations: Vec<f32> = points.par_iter().take(512).filter_map(deviation).collect();
    let centre = median(deviations.clone());
    // For a normal distribution, the median absolute deviation is 0.6745 standard deviations.
    let noise = median(deviations.iter().map(|value| (value - centre).abs()).collect()) / 0.6745;
    // An error that points in a random direction gives 2 / √dimension, and real ones give more.
    let least_noise = 1.0 / (sample.space.dimension as f32).sqrt();
    (median(errors), noise.clamp(least_noise, 2.0))
}

fn median(mut values: Vec<f32>) -> f32 {
    values.sort_unstable_by(f32::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(0.0)
}
