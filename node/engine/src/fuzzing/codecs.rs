//! Each codec must give back what it encoded, and survive edits of its tables and its bytes.

use std::sync::LazyLock;

use dvs_shared::{Codecs, Element, Metric, Space};

use super::Choices;
use crate::codec::ans::{self, CLASSES, Shares};
use crate::codec::bits::{BitReader, BitWriter};
use crate::codec::bytes::Fields;
use crate::codec::elias_fano;
use crate::codec::form::{Form, Forms};
use crate::codec::gaps::GapCodec;
use crate::codec::huffman::Huffman;
use crate::io::Format;
use crate::model::Model;
use crate::point::VectorRow;
use crate::quantize::Sample;
use crate::vectors::floats::FloatCodec;
use crate::vectors::paper::PaperCodec;
use crate::vectors::predicted::PredictedEncoder;
use crate::vectors::{Scratch, VectorDecoder, VectorEncoder};

/// Runs one of the codecs for symbols, neighbour lists and vectors.
pub fn codecs(input: &[u8]) -> bool {
    let mut choices = Choices(input);
    let all: [fn(&mut Choices) -> bool; 5] = [tans, huffman, sorted_list, gaps, vectors];
    choices.pick(&all)(&mut choices)
}

/// `decode` takes tables and coded bytes.
fn check<T: PartialEq + std::fmt::Debug>(
    choices: &mut Choices,
    original: T,
    (mut tables, mut coded): (Vec<u8>, Vec<u8>),
    decode: impl Fn(&[u8], &[u8]) -> Option<T>,
) -> bool {
    assert_eq!(decode(&tables, &coded), Some(original));
    choices.edit(&mut coded);
    choices.edit(&mut tables);
    decode(&tables, &coded).is_some()
}

/// Values of every magnitude.
fn numbers(choices: &mut Choices) -> Vec<u32> {
    (0..choices.byte() % 64).map(|_| choices.word() >> (choices.byte() % 32)).collect()
}

fn ascending_below(universe: u32, choices: &mut Choices) -> Vec<u32> {
    let mut list: Vec<u32> = numbers(choices).into_iter().map(|value| value % universe).collect();
    list.sort_unstable();
    list.dedup();
    list
}

fn tans(choices: &mut Choices) -> bool {
    let (alphabet, repeats) = (*choices.pick(&[256, 4096]), *choices.pick(&[1, 3, 40]));
    let pair = |number: u32| ((number as usize % alphabet) as u16, (number >> 27) as u8);
    let (symbols, classes): (Vec<_>, Vec<_>) =
        numbers(choices).repeat(repeats).into_iter().map(pair).unzip();
    let (mut counts, mut tables, mut coded) = (vec![0; CLASSES * alphabet], Vec::new(), Vec::new());
    for (&symbol, &class) in symbols.iter().zip(&classes).step_by(2) {
        counts[usize::from(class) * alphabet + usize::from(symbol)] += 1;
    }
    let shares = Shares::train(&counts, alphabet);
    shares.write(&mut tables);
    ans::Encoder::new(&shares).encode(&symbols, &classes, &mut coded);
    check(choices, symbols, (tables, coded), |tables, coded| {
        let mut symbols = vec![0; classes.len()];
        let decoder = ans::Decoder::new(&Shares::read(&mut Fields(tables), alphabet)?);
        decoder.decode(coded, &classes, &mut symbols)?;
        assert!(symbols.iter().all(|&symbol| usize::from(symbol) < alphabet));
        Some(symbols)
    })
}

fn huffman(choices: &mut Choices) -> bool {
    let limit = *choices.pick(&[8, 12]);
    let mut counts: Vec<u64> = numbers(choices).into_iter().map(u64::from).collect();
    counts.resize(*choices.pick(&[2, 33, 256]), 0);
    let count = usize::from(choices.byte());
    let symbol = |&byte: &u8| (usize::from(byte) % counts.len()) as u8;
    let symbols: Vec<u8> = choices.bytes(count).iter().map(symbol).collect();
    let (code, count, mut coded) = (Huffman::train(&counts, limit), symbols.len(), Vec::new());
    let mut bits = BitWriter::new(&mut coded);
    symbols.iter().for_each(|&symbol| code.encode(symbol, &mut bits));
    bits.finish();
    check(choices, symbols, (code.lengths().to_vec(), coded), |lengths, coded| {
        let (code, mut bits) = (Huffman::from_lengths(lengths, limit)?, BitReader::new(coded));
        let symbols = (0..count).map(|_| code.decode(&mut bits)).collect();
        bits.bytes_read().map(|_| symbols)
    })
}

fn sorted_list(choices: &mut Choices) -> bool {
    let universe = choices.word().max(1);
    let (list, mut coded) = (ascending_below(universe, choices), Vec::new());
    elias_fano::encode(&list, universe, &mut coded);
    check(choices, list, (Vec::new(), coded), |_, coded| {
        let mut list = Vec::new();
        elias_fano::decode(coded, universe, &mut list)?;
        assert!(list.iter().all(|&value| value < universe));
        Some(list)
    })
}

fn gaps(choices: &mut Choices) -> bool {
    let universe = choices.word().max(1);
    let own = choices.word() % universe;
    let mut list = ascending_below(universe, choices);
    list.retain(|&slot| slot != own);
    let codec = GapCodec::train(std::iter::repeat_n((own, &list[..list.len() / 2]), 9));
    let (mut tables, mut coded) = (Vec::new(), Vec::new());
    codec.write(&mut tables);
    codec.encode(own, &list, &mut coded);
    check(choices, list, (tables, coded), |tables, coded| {
        let mut list = Vec::new();
        GapCodec::read(&mut Fields(tables))?.decode(own, coded, universe, &mut list)?;
        assert!(list.is_sorted() && list.iter().all(|&slot| slot < universe));
        Some(list)
    })
}

fn trained_model(element: Element) -> Model {
    let space = Space { dimension: 7, element, metric: Metric::L2 };
    let mut sample = Sample::with_capacity(space, 64);
    for row in 0..64 {
        let values: Vec<f32> = (1..=7).map(|column| (row * column % 101) as f32).collect();
        sample.push(&element.narrow(&values).expect("every element type holds 0 to 100"));
    }
    Model::train(&sample, 2, (8, Codecs::Auto), Format::V1)
}

fn vectors(choices: &mut Choices) -> bool {
    static MODELS: LazyLock<[Model; 4]> =
        LazyLock::new(|| [Element::F32, Element::F16, Element::U8, Element::I8].map(trained_model));
    let (model, form) = (choices.pick(&*MODELS), *choices.pick(&Form::ALL));
    let (space, code) = (model.space, [choices.byte(), choices.byte()]);
    let mut stored = Vec::new();
    for _ in 0..space.dimension {
        let value = Some(form.value(choices.word())).filter(|value| value.is_finite());
        let narrowed = value.and_then(|value| space.element.narrow(&[value]).ok());
        stored.extend(narrowed.unwrap_or_else(|| vec![0; space.element.size_bytes()]));
    }
    let mut forms = Forms::of(space.element);
    forms.restrict(&space.widen(&stored));
    let row = VectorRow { number: 0, code: &code, stored: &stored };
    let sample = vec![row; usize::from(choices.byte() % 4)];
    let encoder = match choices.byte() % 4 {
        0 => PredictedEncoder::train(model, forms.narrowest(), &sample)
            .map_or(VectorEncoder::Plain, VectorEncoder::Predicted),
        1 => VectorEncoder::Paper(PaperCodec::train(stored.len(), 1, &sample)),
        3 if space.element == Element::F32 => {
            VectorEncoder::Floats(FloatCodec::train(space.dimension, &sample).into())
        }
        _ => VectorEncoder::Plain,
    };
    let mut coded = Vec::new();
    encoder.encode(model, row, &mut Scratch::default(), &mut coded);
    check(choices, stored, (encoder.tables(), coded), |tables, coded| {
        let (mut scratch, mut stored) = (Scratch::default(), vec![0; space.vector_bytes()]);
        let decoder = VectorDecoder::read(tables, model, 1)?;
        decoder.decode(model, (0, &code), coded, &mut scratch, &mut stored).map(|()| stored)
    })
}
