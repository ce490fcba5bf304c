//! A vector coded given its code, which is in RAM anyway and predicts each value.
//!
//! ```text
//! tables   form u8 | each class's shares of the tANS states
//! vector   each value's raw low bytes | its raw half byte | the symbols, in code space order
//! ```
//!
//! The [`Form`] says how many raw bits there are. Half bytes are packed in two runs: the first half
//! of the values take the low halves of the bytes, and the rest the high halves.

use dvs_shared::Element;
use half::f16;

use crate::codec::ans::{self, CLASSES, Shares};
use crate::codec::bytes::Fields;
use crate::codec::form::{Form, Forms};
use crate::model::{Classes, Model};
use crate::point::VectorRow;
use crate::simd::Isa;
use crate::yielding::yield_point;

/// Working space, reused from one vector to the next.
#[derive(Default)]
pub(crate) struct Scratch {
    pub(super) classes: Vec<u8>,
    by_position: Vec<u16>,
    by_dimension: Vec<u16>,
}

pub(crate) struct PredictedEncoder {
    form: Form,
    shares: Shares,
    symbols: ans::Encoder,
}

impl PredictedEncoder {
    /// `None` if the model's codes predict nothing.
    pub fn train(model: &Model, form: Form, sample: &[VectorRow]) -> Option<Self> {
        let predicted = model.classes.as_ref()?;
        let (mut counts, mut classes) = (vec![0; CLASSES * form.alphabet()], Vec::new());
        for row in sample {
            yield_point();
            let values = model.space.widen(row.stored);
            let classes = predicted.of(row.code, &mut classes);
            for (&class, &dimension) in classes.iter().zip(model.codebook().order()) {
                let symbol = form.symbol(values[usize::from(dimension)]);
                counts[usize::from(class) * form.alphabet() + usize::from(symbol)] += 1;
            }
        }
        let shares = Shares::train(&counts, form.alphabet());
        Some(Self { form, symbols: ans::Encoder::new(&shares), shares })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(self.form as u8);
        self.shares.write(out);
    }

    pub fn encode(&self, model: &Model, row: VectorRow, scratch: &mut Scratch, out: &mut Vec<u8>) {
        let raw_bits = self.form.raw_bits();
        let words: Vec<u32> =
            model.space.widen(row.stored).into_iter().map(|value| self.form.word(value)).collect();
        let low_bytes = raw_bits as usize / 8;
        if low_bytes > 0 {
            words.iter().for_each(|word| out.extend(&word.to_le_bytes()[..low_bytes]));
        }
        if !raw_bits.is_multiple_of(8) {
            let half = |word: &u32| (word >> (raw_bits - 4)) as u8 & 15;
            let (first, rest) = words.split_at(words.len().div_ceil(2));
            let rest = rest.iter().map(half).chain([0]);
            out.extend(first.iter().map(half).zip(rest).map(|(low, high)| low | high << 4));
        }
        let symbol = |&dimension: &u16| (words[usize::from(dimension)] >> raw_bits) as u16;
        scratch.by_position.clear();
        scratch.by_position.extend(model.codebook().order().iter().map(symbol));
        let classes = classes_of(model).of(row.code, &mut scratch.classes);
        self.symbols.encode(&scratch.by_position, classes, out);
    }
}

pub(crate) struct PredictedDecoder {
    form: Form,
    symbols: ans::Decoder,
}

impl PredictedDecoder {
    pub fn read(fields: &mut Fields, model: &Model) -> Option<Self> {
        let form = *Form::ALL.get(fields.varint::<usize>()?)?;
        (model.classes.is_some() && Forms::of(model.space.element).contains(form)).then_some(())?;
        Some(Self { form, symbols: ans::Decoder::new(&Shares::read(fields, form.alphabet())?) })
    }

    pub fn form(&self) -> Form {
        self.form
    }

    pub fn ram_bytes(&self) -> usize {
        self.symbols.ram_bytes()
    }

    pub fn decode(
        &self,
        model: &Model,
        code: &[u8],
        coded: &[u8],
        scratch: &mut Scratch,
        stored: &mut [u8],
    ) -> Option<()> {
        let (dimension, raw_bits) = (model.space.dimension, self.form.raw_bits() as usize);
        let mut fields = Fields(coded);
        let low = fields.take(raw_bits / 8 * dimension)?;
        let halves = fields.take(raw_bits % 8 / 4 * dimension.div_ceil(2))?;
        let Scratch { classes, by_position, by_dimension } = scratch;
        by_position.resize(dimension, 0);
        by_dimension.resize(dimension, 0);
        self.symbols.decode(fields.0, classes_of(model).of(code, classes), by_position)?;
        let tops = &mut by_dimension[..];
        for (&symbol, &dimension) in by_position.iter().zip(model.codebook().order()) {
            tops[usize::from(dimension)] = symbol;
        }
        Isa::best().run(
            #[inline(always)]
            || {
                if !halves.is_empty() {
                    let (first, rest) = tops.split_at_mut(halves.len());
                    first
                        .iter_mut()
                        .zip(halves)
                        .for_each(|(top, byte)| *top = *top << 4 | u16::from(byte & 15));
                    rest.iter_mut()
                        .zip(halves)
                        .for_each(|(top, byte)| *top = *top << 4 | u16::from(byte >> 4));
                }
                assemble(self.form, model.space.element, tops, low, stored);
            },
        );
        Some(())
    }
}

#[inline]
fn classes_of(model: &Model) -> &Classes {
    model.classes.as_ref().expect("no such codec is made for a model without classes")
}

/// Joins the top of each word to its low bytes, and stores the value as `element`.
#[inline(always)]
fn assemble(form: Form, element: Element, tops: &[u16], low: &[u8], stored: &mut [u8]) {
    #[inline(always)]
    fn fill<const N: usize>(
        stored: &mut [u8],
        words: impl Iterator<Item = u32>,
        store: impl Fn(u32) -> [u8; N],
    ) {
        stored.as_chunks_mut().0.iter_mut().zip(words).for_each(|(out, word)| *out = store(word));
    }
    let whole = tops.iter().map(|&top| u32::from(top));
    let with_byte = whole.clone().zip(low).map(|(top, &low)| top << 8 | u32::from(low));
    let with_two = whole
        .clone()
        .zip(low.as_chunks().0)
        .map(|(top, &low)| top << 16 | u32::from(u16::from_le_bytes(low)));
    match (element, form) {
        (Element::U8 | Element::I8, _) => fill(stored, whole, |word| [word as u8]),
        (Element::F16, Form::F16) => fill(stored, with_byte, |word| (word as u16).to_le_bytes()),
        (Element::F16, _) => {
            fill(stored, whole, |word| f16::from_f32(form.value(word)).to_le_bytes())
        }
        (Element::F32, Form::U8) => fill(stored, whole, |word| Form::U8.value(word).to_le_bytes()),
        (Element::F32, Form::I8) => fill(stored, whole, |word| Form::I8.value(word).to_le_bytes()),
        (Element::F32, Form::Bf16) => {
            fill(stored, whole, |word| Form::Bf16.value(word).to_le_bytes())
        }
        (Element::F32, Form::I16) => {
            fill(stored, with_byte, |word| Form::I16.value(word).to_le_bytes())
        }
        (Element::F32, Form::F16) => {
            fill(stored, with_byte, |word| Form::F16.value(word).to_le_bytes())
        }
        (Element::F32, Form::F32) => fill(stored, with_two, u32::to_le_bytes),
    }
}
