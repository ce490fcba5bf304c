//! Which dimensions share a code byte.

use super::Sample;

pub(super) fn choose(sample: &Sample, code_bytes: usize) -> Vec<Vec<u16>> {
    let dimension = sample.space.dimension;
    let bound = |group: usize| (group * dimension / code_bytes) as u16;
    (0..code_bytes).map(|group| (bound(group)..bound(group + 1)).collect()).collect()
}
