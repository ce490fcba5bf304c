use dvs_shared::{Element, Metric, Space};
use half::{bf16, f16};
use proptest::prelude::*;
use rand::rngs::StdRng;
use rand::{Rng as _, SeedableRng};

use super::*;
use crate::codec::form::Form;
use crate::io::Format;
use crate::quantize::Sample;

/// Any value of `form`, with zeros of both signs and subnormal numbers among them.
fn value(form: Form, random: &mut StdRng) -> f32 {
    let bits: u32 = random.random::<u32>() & !(1 << 30);
    match form {
        Form::U8 => f32::from(bits as u8 >> (bits >> 8 & 7)),
        Form::I8 => f32::from(bits as i8),
        Form::I16 => f32::from(bits as i16),
        Form::Bf16 => bf16::from_bits((bits >> 16) as u16).to_f32(),
        Form::F16 => f16::from_bits((bits >> 16) as u16).to_f32(),
        Form::F32 => f32::from_bits(bits),
    }
}

fn cases() -> impl Strategy<Value = (Element, Form)> {
    let in_f32 = Form::ALL.map(|form| (Element::F32, form));
    let others = [
        (Element::F16, Form::F16),
        (Element::F16, Form::I8),
        (Element::U8, Form::U8),
        (Element::I8, Form::I8),
    ];
    prop::sample::select([&in_f32[..], &others].concat())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, ..crate::codec::seeded() })]

    #[test]
    fn every_codec_gives_back_every_bit((element, form) in cases(), dimension in 1..70usize, seed: u64) {
        let mut random = StdRng::seed_from_u64(seed);
        let space = Space { dimension, element, metric: Metric::L2 };
        let (mut sample, mut forms) = (Sample::with_capacity(space, 200), Forms::of(element));
        let mut vectors = Vec::new();
        for i in 0..200 {
            let values: Vec<f32> = (0..dimension).map(|_| value(form, &mut random)).collect();
            vectors.push(element.narrow(&values).unwrap());
            sample.push(&vectors[i]);
            forms.restrict(&values);
        }
        prop_assert_eq!(forms.narrowest(), form);
        let code_bytes = dimension.div_ceil(5);
        let model = Model::train(&sample, code_bytes, (8, Codecs::Auto), Format::V1);
        // No codec may rely on a code being the right one.
        let codes: Vec<u8> = (0..200 * code_bytes).map(|_| random.random()).collect();
        let row = |(i, code): (usize, _)| VectorRow { number: i as u32, code, stored: &vectors[i] };
        let rows: Vec<VectorRow> = codes.chunks(code_bytes).enumerate().map(row).collect();
        let paper = VectorEncoder::Paper(PaperCodec::train(space.vector_bytes(), 200, &rows[..90]));
        let predicted = VectorEncoder::Predicted(PredictedEncoder::train(&model, form, &rows[..90]).unwrap());
        let floats = (element == Element::F32).then(|| VectorEncoder::Floats(FloatCodec::train(dimension, &rows[..90]).into()));

        for encoder in [VectorEncoder::Plain, paper, predicted].into_iter().chain(floats) {
            let decoder = VectorDecoder::read(&encoder.tables(), &model, 200).unwrap();
            let (mut scratch, mut stored) = (Scratch::default(), vec![0; space.vector_bytes()]);
            for &row in &rows {
                let mut coded = Vec::new();
                encoder.encode(&model, row, &mut scratch, &mut coded);
                let mut decode = |coded: &[u8], stored: &mut [u8]| {
                    decoder.decode(&model, (row.number, row.code), coded, &mut scratch, stored)
                };
                prop_assert!(decode(&coded, &mut stored).is_some());
                prop_assert_eq!(&stored, row.stored, "{}", decoder.name());
                // What the float codec could not shrink has no structure that would show a cut.
                if !matches!(encoder, VectorEncoder::Floats(_)) || coded.len() < stored.len() {
                    prop_assert!(decode(&coded[..coded.len() - 1], &mut stored).is_none());
                }
            }
        }
    }
}
