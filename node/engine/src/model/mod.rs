//! What a build learns from a sample, and every later segment uses until the next rebuild.
//!
//! ```text
//! degree: varint | codecs: 0 auto, 1 paper | typical error f32 | noise f32 | codebook | classes
//! ```

mod classes;

use dvs_shared::{Codecs, MAX_DEGREE, Result, Space};
use rayon::prelude::*;

use self::classes::Classes;
use crate::codec::bytes::{Fields, Put};
use crate::distance::squared_l2;
use crate::io::{FileId, FileKind, Folder, Handle, blob};
use crate::quantize::{Codebook, Sample};

pub(crate) struct Model {
    pub space: Space,
    pub degree: usize,
    pub codecs: Codecs,
    pub codebook: Codebook,
    pub classes: Classes,
    /// The median squared distance between a vector and its code, in code space.
    pub typical_error: f32,
    /// A code's squared distance from a near query is off by about
    /// `noise × √(the code's error × that distance)`.
    pub noise: f32,
}

impl Model {
    pub fn train(sample: &Sample, code_bytes: usize, degree: usize, codecs: Codecs) -> Self {
        let (space, codebook) = (sample.space, Codebook::train(sample, code_bytes));
        let mut codes = vec![0; sample.len() * code_bytes];
        codes.par_chunks_mut(code_bytes).enumerate().for_each_init(
            Vec::new,
            |point, (row, code)| {
                codebook.project(&sample.row(row), point);
                codebook.encode(point, code);
            },
        );
        let classes = Classes::train(sample, &codebook, &codes);
        let (typical_error, noise) = calibrate(sample, &codebook, &codes);
        Self { space, degree, codecs, codebook, classes, typical_error, noise }
    }

    pub fn write(&self, folder: &Folder, id: FileId) -> Result<()> {
        let mut body = Vec::new();
        body.put_varint(self.degree as u64);
        body.push(match self.codecs {
            Codecs::Auto => 0,
            Codecs::Paper => 1,
        });
        body.put_array(&[self.typical_error, self.noise]);
        self.codebook.write(&mut body);
        self.classes.write(&mut body);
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
        let codebook = Codebook::read(fields, space)?;
        let classes = Classes::read(fields, &codebook)?;
        fields.end(Self { space, degree, codecs, codebook, classes, typical_error, noise })
    }

    /// A stored vector's code and length. `projected` is left with the vector in code space.
    pub fn encode(&self, stored: &[u8], projected: &mut Vec<f32>) -> (Vec<u8>, f32) {
        let mut code = vec![0; self.codebook.code_bytes()];
        let length = self.codebook.project(&self.space.widen(stored), projected);
        self.codebook.encode(projected, &mut code);
        (code, length)
    }

    pub fn ram_bytes(&self) -> usize {
        self.codebook.ram_bytes() + 256 * self.space.dimension
    }
}

/// Measures the codes' error, and what it does to the distance between near points of the sample.
fn calibrate(sample: &Sample, codebook: &Codebook, codes: &[u8]) -> (f32, f32) {
    let code_bytes = codebook.code_bytes();
    let rows = sample.spread(((1 << 20) / sample.space.dimension).clamp(256, 4096));
    let points: Vec<(Vec<f32>, Vec<f32>)> = rows
        .map(|row| {
            let (mut point, mut decoded) = (Vec::new(), Vec::new());
            codebook.project(&sample.row(row), &mut point);
            codebook.decode(&codes[row * code_bytes..][..code_bytes], &mut decoded);
            (point, decoded)
        })
        .collect();
    let errors: Vec<f32> =
        points.iter().map(|(point, decoded)| squared_l2(point, decoded)).collect();
    let deviation = |(query, _): &(Vec<f32>, Vec<f32>)| {
        let others = points.iter().map(|(point, _)| squared_l2(query, point)).enumerate();
        let (nearest, exact) =
            others.filter(|other| other.1 > 0.0).min_by(|a, b| a.1.total_cmp(&b.1))?;
        let estimate = squared_l2(query, &points[nearest].1);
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
