//! An index's files: the model, cells, codes, vectors, graph, ids and payloads.
#![no_main]

#[allow(dead_code)]
#[path = "../../node/engine/tests/engine/simulated_disk.rs"]
mod simulated_disk;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    dvs_engine::fuzzing::pages::<simulated_disk::SimulatedDisk>(input);
});
