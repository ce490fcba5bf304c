//! The fuzz targets' entry points, on seeded random inputs.

use dvs_engine::fuzzing;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::simulated_disk::SimulatedDisk;

/// An input that ends early edits nothing, and a long one is all but sure to be refused.
fn assert_some_pass_and_some_fail(entry_point: fn(&[u8]) -> bool, most_bytes: usize) {
    assert!(entry_point(&[]), "the first seed is refused");
    let mut random = StdRng::seed_from_u64(0);
    let accepted = (0..500).filter(|_| {
        let size_bytes = random.random_range(0..=most_bytes);
        entry_point(&(0..size_bytes).map(|_| random.random()).collect::<Vec<u8>>())
    });
    let accepted = accepted.count();
    assert!((10..490).contains(&accepted), "{accepted} of 500 inputs were accepted");
}

#[test]
fn edited_index_files_are_read_or_refused() {
    assert_some_pass_and_some_fail(fuzzing::pages::<SimulatedDisk>, 24);
}

#[test]
fn edited_logs_are_read_or_refused() {
    assert_some_pass_and_some_fail(fuzzing::log::<SimulatedDisk>, 20);
}

#[test]
fn edited_manifests_are_read_or_refused() {
    assert_some_pass_and_some_fail(fuzzing::manifest::<SimulatedDisk>, 20);
}

#[test]
fn codecs_give_back_what_they_took_and_survive_edits() {
    assert_some_pass_and_some_fail(fuzzing::codecs, 400);
}
