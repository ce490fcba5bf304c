//! The lossless codecs for vectors. Each segment takes the one that a sample shows is smallest.
//!
//! A segment's vector file has a record for each slot: the point's id, then its coded vector. The
//! file's tables are one byte that names the codec (0 plain, 1 paper, 2 predicted, and from
//! format 2 on 3 floats), then its own.

pub(crate) mod floats;
pub(crate) mod paper;
pub(crate) mod predicted;

use dvs_shared::{Codecs, Element};
use rayon::prelude::*;

use crate::codec::bytes::Fields;
use crate::codec::form::Forms;
use crate::model::Model;
use crate::point::VectorRow;
use crate::yielding::yield_point;
use floats::FloatCodec;
use paper::PaperCodec;
use predicted::{PredictedDecoder, PredictedEncoder};

pub(crate) use predicted::Scratch;

pub(crate) enum VectorEncoder {
    Plain,
    Paper(PaperCodec),
    Predicted(PredictedEncoder),
    Floats(Box<FloatCodec>),
}

impl VectorEncoder {
    /// The codec for a segment of `slots` vectors, which all fit `forms`. `sample` is in slot order.
    pub fn choose(model: &Model, slots: u32, forms: Forms, sample: &[VectorRow]) -> Self {
        let paper = Self::Paper(PaperCodec::train(model.space.vector_bytes(), slots, sample));
        if model.codecs == Codecs::Paper {
            return paper;
        }
        let own = match PredictedEncoder::train(model, forms.narrowest(), sample) {
            Some(predicted) => Self::Predicted(predicted),
            None => Self::Floats(FloatCodec::train(model.space.dimension, sample).into()),
        };
        let trial: Vec<VectorRow> =
            sample.iter().step_by(sample.len().div_ceil(512)).copied().collect();
        let size_bytes = |codec: &Self| {
            let sizes = trial.par_iter().map_init(Scratch::default, |scratch, &row| {
                let mut coded = Vec::new();
                codec.encode(model, row, scratch, &mut coded);
                coded.len() as u64
            });
            sizes.sum::<u64>() * u64::from(slots) / trial.len() as u64 + codec.tables().len() as u64
        };
        [Self::Plain, paper, own].into_iter().min_by_key(size_bytes).unwrap_or(Self::Plain)
    }

    pub fn tables(&self) -> Vec<u8> {
        let mut tables = Vec::new();
        match self {
            Self::Plain => tables.push(0),
            Self::Paper(codec) => {
                tables.push(1);
                codec.write(&mut tables);
            }
            Self::Predicted(codec) => {
                tables.push(2);
                codec.write(&mut tables);
            }
            Self::Floats(codec) => {
                tables.push(3);
                codec.write(&mut tables);
            }
        }
        tables
    }

    pub fn encode(&self, model: &Model, row: VectorRow, scratch: &mut Scratch, out: &mut Vec<u8>) {
        yield_point();
        match self {
            Self::Plain => out.extend(row.stored),
            Self::Paper(codec) => codec.encode(row.number, row.stored, out),
            Self::Predicted(codec) => codec.encode(model, row, scratch, out),
            Self::Floats(codec) => codec.encode(row.stored, out),
        }
    }
}

pub(crate) enum VectorDecoder {
    Plain,
    Paper(PaperCodec),
    Predicted(PredictedDecoder),
    Floats(Box<FloatCodec>),
}

impl VectorDecoder {
    pub fn read(tables: &[u8], model: &Model, slots: u32) -> Option<Self> {
        let mut fields = Fields(tables);
        let decoder = match fields.value::<u8>()? {
            0 => Self::Plain,
            1 => Self::Paper(PaperCodec::read(&mut fields, model.space.vector_bytes(), slots)?),
            2 => Self::Predicted(PredictedDecoder::read(&mut fields, model)?),
            3 if model.space.element == Element::F32 => {
                Self::Floats(FloatCodec::read(&mut fields, model.space.dimension)?.into())
            }
            _ => return None,
        };
        fields.end(decoder)
    }

    pub fn name(&self) -> String {
        match self {
            Self::Plain => "plain".to_owned(),
            Self::Paper(_) => "XOR and Huffman".to_owned(),
            Self::Predicted(codec) => format!("{:?} given the code", codec.form()).to_lowercase(),
            Self::Floats(_) => "f32 with coded exponents".to_owned(),
        }
    }

    pub fn ram_bytes(&self) -> usize {
        match self {
            Self::Plain => 0,
            Self::Paper(codec) => codec.ram_bytes(),
            Self::Predicted(codec) => codec.ram_bytes(),
            Self::Floats(codec) => codec.ram_bytes(),
        }
    }

    /// Fills `stored`, which has the size of one vector.
    #[inline]
    pub fn decode(
        &self,
        model: &Model,
        (row, code): (u32, &[u8]),
        coded: &[u8],
        scratch: &mut Scratch,
        stored: &mut [u8],
    ) -> Option<()> {
        match self {
            Self::Plain => (coded.len() == stored.len()).then(|| stored.copy_from_slice(coded)),
            Self::Paper(codec) => codec.decode(row, coded, stored),
            Self::Predicted(codec) => codec.decode(model, code, coded, scratch, stored),
            Self::Floats(codec) => codec.decode(coded, &mut scratch.classes, stored),
        }
    }
}

#[cfg(test)]
mod tests;
