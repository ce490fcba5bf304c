//! The write-ahead log's files.
#![no_main]

#[allow(dead_code)]
#[path = "../../node/engine/tests/engine/simulated_disk.rs"]
mod simulated_disk;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    dvs_engine::fuzzing::log::<simulated_disk::SimulatedDisk>(input);
});
