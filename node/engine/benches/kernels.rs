//! Kernels and codecs, one at a time and with their data in the CPU's cache:
//! `cargo bench -p dvs-engine`.
//!
//! They are not public, so their modules are compiled into this program.

#[allow(dead_code, unused_imports)]
#[path = "../src/codec/mod.rs"]
mod codec;
#[allow(dead_code, unused_imports)]
#[path = "../src/simd/mod.rs"]
mod simd;

use std::hint::black_box;

use codec::bits::{BitReader, BitWriter};
use codec::gaps::GapCodec;
use codec::huffman::Huffman;
use codec::{ans, elias_fano};
use criterion::{Criterion, Throughput};
use rand::prelude::*;
use simd::{CODE_OVERREAD, CodeRows, Isa, Lookup, Scanner, Sink};

const DIMENSION: usize = 128;

fn distances(criterion: &mut Criterion, random: &mut StdRng) {
    let (a, b): ([f32; 768], [f32; 768]) = random.random();
    let (i, j) = (a.map(|value| (value * 999.0) as i16), b.map(|value| (value * 999.0) as i16));
    let mut group = criterion.benchmark_group("768 dimensions");
    for isa in Isa::available() {
        macro_rules! kernel {
            ($name:ident, $a:ident, $b:ident) => {
                group.bench_function(format!("{}/{}", stringify!($name), isa.name()), |bencher| {
                    bencher.iter(|| {
                        isa.run(
                            #[inline(always)]
                            || simd::$name(black_box(&$a), black_box(&$b)),
                        )
                    });
                });
            };
        }
        kernel!(squared_l2, a, b);
        kernel!(dot, a, b);
        kernel!(l2_i16, i, j);
    }
}

/// Takes next to nothing, as a full pool does.
struct Choosy;

impl Sink for Choosy {
    fn limit(&self) -> u16 {
        black_box(2500)
    }

    fn accept(&mut self, label: u32, sum: u16) {
        black_box((label, sum));
    }
}

fn scans(criterion: &mut Criterion, random: &mut StdRng) {
    const CODES: u32 = 4096;
    let mut group = criterion.benchmark_group("scan");
    group.throughput(Throughput::Elements(CODES.into()));
    for code_bytes in [32, 64] {
        let lookups: Vec<Lookup> = (0..code_bytes).map(|_| Lookup(random.random())).collect();
        let mut bytes = vec![0; CODES as usize * code_bytes + CODE_OVERREAD];
        random.fill(&mut bytes[..]);
        for isa in Isa::available() {
            group.bench_function(format!("{code_bytes} bytes/{}", isa.name()), |bencher| {
                bencher.iter(|| {
                    let mut scanner = Scanner::new(isa, &lookups, Choosy);
                    scanner.push_run(CodeRows { bytes: &bytes, code_bytes }, 0..CODES, 0);
                    scanner.finish()
                });
            });
        }
    }
}

fn vectors(criterion: &mut Criterion, random: &mut StdRng) {
    let classes: Vec<u8> =
        (0..DIMENSION).map(|_| random.random_range(0..ans::CLASSES as u8)).collect();
    let mut value =
        |&class: &u8| u16::from(class * 6 + random.random_range(0..8) * random.random_range(0..8));
    let sample: Vec<Vec<u16>> =
        (0..1000).map(|_| classes.iter().map(&mut value).collect()).collect();
    let (mut by_class, mut overall) = (vec![0; ans::CLASSES * 256], [0; 256]);
    for (&class, &symbol) in sample.iter().flat_map(|vector| classes.iter().zip(vector)) {
        by_class[usize::from(class) * 256 + usize::from(symbol)] += 1;
        overall[usize::from(symbol)] += 1;
    }
    let mut group = criterion.benchmark_group("a vector of 128 bytes");
    let (shares, mut coded, mut symbols) =
        (ans::Shares::train(&by_class, 256), Vec::new(), [0; DIMENSION]);
    let (encoder, decoder) = (ans::Encoder::new(&shares), ans::Decoder::new(&shares));
    let encode = |coded: &mut Vec<u8>| {
        coded.clear();
        encoder.encode(black_box(&sample[0]), &classes, coded);
    };
    group.bench_function("tANS/encode", |bencher| bencher.iter(|| encode(&mut coded)));
    encode(&mut coded);
    group.bench_function("tANS/decode", |bencher| {
        bencher.iter(|| decoder.decode(black_box(&coded), &classes, &mut symbols).unwrap());
    });

    let huffman = Huffman::train(&overall, 12);
    let encode = |coded: &mut Vec<u8>| {
        coded.clear();
        let mut bits = BitWriter::new(coded);
        black_box(&sample[0]).iter().for_each(|&symbol| huffman.encode(symbol as u8, &mut bits));
        bits.finish();
    };
    group.bench_function("Huffman/encode", |bencher| bencher.iter(|| encode(&mut coded)));
    encode(&mut coded);
    group.bench_function("Huffman/decode", |bencher| {
        bencher.iter(|| {
            let mut bits = BitReader::new(black_box(&coded));
            std::array::from_fn::<u8, DIMENSION, _>(|_| huffman.decode(&mut bits))
        });
    });
}

fn neighbours(criterion: &mut Criterion, random: &mut StdRng) {
    const SLOTS: u32 = 1 << 20;
    const OWN: u32 = SLOTS / 2;
    let near = |i: u32| OWN ^ random.random_range(1 << (i / 2 + 3)..2 << (i / 2 + 3));
    let mut list: Vec<u32> = (0..32).map(near).collect();
    list.sort_unstable();
    list.dedup();
    let gaps = GapCodec::train([(OWN, &list[..]); 100].into_iter());
    let (mut by_gaps, mut by_elias_fano, mut decoded) = (Vec::new(), Vec::new(), Vec::new());
    gaps.encode(OWN, &list, &mut by_gaps);
    elias_fano::encode(&list, SLOTS, &mut by_elias_fano);
    let mut group = criterion.benchmark_group("a list of 32 neighbours");
    group.bench_function("gaps/decode", |bencher| {
        bencher.iter(|| {
            decoded.clear();
            gaps.decode(OWN, black_box(&by_gaps), SLOTS, &mut decoded).unwrap();
        });
    });
    group.bench_function("Elias-Fano/decode", |bencher| {
        bencher.iter(|| {
            decoded.clear();
            elias_fano::decode(black_box(&by_elias_fano), SLOTS, &mut decoded).unwrap();
        });
    });
}

fn main() {
    let (mut criterion, mut random) =
        (Criterion::default().configure_from_args(), StdRng::seed_from_u64(0));
    for benchmark in [distances, scans, vectors, neighbours] {
        benchmark(&mut criterion, &mut random);
    }
    criterion.final_summary();
}
