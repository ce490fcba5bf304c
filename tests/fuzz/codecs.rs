//! The codecs for symbols, neighbour lists and vectors.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    dvs_engine::fuzzing::codecs(input);
});
