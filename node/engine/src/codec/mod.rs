//! Lossless codes for integers, symbols and values. Nothing here knows of files.
//!
//! Decoders answer `None` to bytes that no encoder wrote. They never panic, and take no memory
//! that the length of their input does not justify.

pub(crate) mod ans;
pub(crate) mod bits;
pub(crate) mod bytes;
pub(crate) mod elias_fano;
pub(crate) mod form;
pub(crate) mod gaps;
pub(crate) mod huffman;

/// Quick, and the same cases on every run.
#[cfg(test)]
pub(crate) fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases: 128,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    }
}
