//! Vamana's robust prune, on sketches.

use crate::quantize::Sketcher;
use crate::simd::{self, CodeRows, Isa};
use crate::yielding::yield_point;

/// A candidate is dropped if a kept neighbour is this many times nearer to it, in squared distance,
/// than the point is. The strict pass picks diverse edges first; the lenient one fills the list.
const ALPHAS: [f32; 2] = [1.0, 1.2];

/// Points that have codes.
pub(crate) trait Coded {
    /// What names a point: a slot, or a cell.
    type Label;

    fn code(&self, label: Self::Label) -> &[u8];

    /// How good a neighbour `label` is at a distance of code space, where lower is better.
    fn rank(&self, _label: Self::Label, distance: f32) -> f32 {
        distance
    }
}

impl Coded for CodeRows<'_> {
    type Label = u32;

    fn code(&self, label: u32) -> &[u8] {
        CodeRows::code(*self, label)
    }
}

struct Candidate<L> {
    label: L,
    sketch: u32,
    distance: f32,
    rank: f32,
    /// Its distance from the nearest of the first `compared` kept neighbours.
    nearest_kept: f32,
    compared: u32,
    is_kept: bool,
}

#[derive(Default)]
pub(crate) struct Pruner<L> {
    sketches: Vec<i16>,
    candidates: Vec<Candidate<L>>,
    kept: Vec<u32>,
}

impl<L: Copy + PartialEq> Pruner<L> {
    /// Reduces `list`, which has no repeats, to at most `degree` neighbours of `own`.
    pub fn prune(
        &mut self,
        sketcher: &Sketcher,
        points: &impl Coded<Label = L>,
        own: L,
        list: &mut Vec<L>,
        degree: usize,
    ) {
        self.rank(sketcher, points, own, list);
        let Self { sketches, candidates, kept } = self;
        let sketch = |index: u32| sketcher.nth(sketches, index as usize);
        kept.clear();
        list.clear();
        Isa::best().run(
            #[inline(always)]
            || {
                for alpha in ALPHAS {
                    for candidate in candidates.iter_mut().filter(|candidate| !candidate.is_kept) {
                        if kept.len() == degree {
                            return;
                        }
                        let stands = |it: &Candidate<L>| alpha * it.nearest_kept > it.distance;
                        while stands(candidate) && (candidate.compared as usize) < kept.len() {
                            let other = sketch(kept[candidate.compared as usize]);
                            let between = simd::l2_i16(other, sketch(candidate.sketch)) as f32;
                            candidate.nearest_kept = candidate.nearest_kept.min(between);
                            candidate.compared += 1;
                        }
                        if stands(candidate) {
                            candidate.is_kept = true;
                            kept.push(candidate.sketch);
                            list.push(candidate.label);
                        }
                    }
                }
            },
        );
    }

    /// Reduces `list` to the `count` nearest to `own`.
    pub fn keep_nearest(
        &mut self,
        sketcher: &Sketcher,
        points: &impl Coded<Label = L>,
        own: L,
        list: &mut Vec<L>,
        count: usize,
    ) {
        self.rank(sketcher, points, own, list);
        list.clear();
        list.extend(self.candidates.iter().take(count).map(|candidate| candidate.label));
    }

    fn rank(&mut self, sketcher: &Sketcher, points: &impl Coded<Label = L>, own: L, list: &[L]) {
        yield_point();
        self.sketches.clear();
        self.candidates.clear();
        list.iter().for_each(|&label| simd::prefetch(points.code(label)));
        sketcher.push(points.code(own), &mut self.sketches);
        for (&label, sketch) in list.iter().filter(|&&label| label != own).zip(1..) {
            sketcher.push(points.code(label), &mut self.sketches);
            let pair = [0, sketch as usize].map(|index| sketcher.nth(&self.sketches, index));
            let distance = Sketcher::distance(pair[0], pair[1]);
            let rank = points.rank(label, sketcher.to_code_space(distance));
            let (nearest_kept, compared, is_kept) = (f32::INFINITY, 0, false);
            self.candidates.push(Candidate {
                label,
                sketch,
                distance,
                rank,
                nearest_kept,
                compared,
                is_kept,
            });
        }
        self.candidates
            .sort_unstable_by(|a, b| a.rank.total_cmp(&b.rank).then(a.sketch.cmp(&b.sketch)));
    }
}
