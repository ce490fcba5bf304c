//! What a code byte says of each value that it stands for.
//!
//! Every (position, code byte) pair has one of 32 classes, and the values of one class are alike,
//! so they share an entropy table. The classes are stored integers. Deriving them from the
//! codebook when reading would tie the data to one CPU's floating point.

use rayon::prelude::*;

use crate::codec::ans::CLASSES;
use crate::codec::bytes::Fields;
use crate::codec::form::Form;
use crate::quantize::{Codebook, Expander, Sample};
use crate::simd::{self, Isa};

const ROUNDS: usize = 4;

pub(crate) struct Classes(Expander<u8>);

impl Classes {
    /// Starts from classes by mean value. Then, in turn, it measures each class's distribution and
    /// moves each pair to the class that would code its values in the fewest bits.
    pub fn train(sample: &Sample, codebook: &Codebook, codes: &[u8]) -> Self {
        let code_bytes = codebook.code_bytes();
        let codes = (0..code_bytes)
            .map(|byte| codes[byte..].iter().step_by(code_bytes).copied().collect())
            .collect();
        let byte_of =
            codebook.groups().enumerate().flat_map(|(byte, group)| group.map(move |_| byte));
        let trainer =
            Trainer { sample, codebook, codes, byte_of: byte_of.collect(), form: sample.form() };
        let mut classes = trainer.by_mean();
        for _ in 0..ROUNDS {
            let costs = trainer.costs(&classes);
            let positions = classes.par_iter_mut().enumerate();
            positions.for_each(|(position, classes)| trainer.reassign(position, &costs, classes));
        }
        Self(Expander::new(codebook.groups(), |position, code| {
            classes[position][usize::from(code)]
        }))
    }

    /// By group, then code byte, then position.
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.0.values());
    }

    pub fn read(fields: &mut Fields, codebook: &Codebook) -> Option<Self> {
        let mut table = fields.take(256 * codebook.order().len())?.iter().copied();
        table.clone().all(|class| usize::from(class) < CLASSES).then_some(())?;
        Some(Self(Expander::new(codebook.groups(), |_, _| table.next().unwrap_or(0))))
    }

    pub fn ram_bytes(&self) -> usize {
        self.0.values().len()
    }

    /// The class of each position under `code`.
    #[inline]
    pub fn of<'a>(&self, code: &[u8], out: &'a mut Vec<u8>) -> &'a [u8] {
        out.clear();
        self.0.push(code, out);
        out
    }
}

struct Trainer<'a> {
    sample: &'a Sample,
    codebook: &'a Codebook,
    /// By code byte, then row.
    codes: Vec<Vec<u8>>,
    /// The code byte that each position belongs to.
    byte_of: Vec<usize>,
    form: Form,
}

impl Trainer<'_> {
    /// The code byte and the value at one position, for each of `rows`.
    #[inline(always)]
    fn column(
        &self,
        position: usize,
        rows: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = (usize, f32)> {
        let codes = &self.codes[self.byte_of[position]];
        let dimension = usize::from(self.codebook.order()[position]);
        rows.map(move |row| (codes[row].into(), self.sample.raw(row, dimension)))
    }

    fn by_mean(&self) -> Vec<[u8; 256]> {
        let means = (0..self.byte_of.len()).into_par_iter().map(|position| {
            let mut sums = [(0.0, 0.0); 256];
            for (code, value) in self.column(position, 0..self.sample.len()) {
                sums[code] = (sums[code].0 + value, sums[code].1 + 1.0);
            }
            sums.map(|(sum, count): (f32, f32)| sum / count.max(1.0))
        });
        let means: Vec<[f32; 256]> = means.collect();
        let mut sorted: Vec<f32> =
            means.as_flattened().iter().step_by(means.len() / 128 * 2 + 1).copied().collect();
        sorted.sort_unstable_by(f32::total_cmp);
        let edges: Vec<f32> =
            (1..CLASSES).map(|class| sorted[class * sorted.len() / CLASSES]).collect();
        means
            .iter()
            .map(|means| means.map(|mean| edges.partition_point(|&edge| edge < mean) as u8))
            .collect()
    }

    /// The bits that each symbol would take in each class.
    fn costs(&self, classes: &[[u8; 256]]) -> Vec<[f32; CLASSES]> {
        let mut counts = vec![[0f32; CLASSES]; self.form.alphabet()];
        let rows = self.sample.spread(((2 << 20) / classes.len()).max(256));
        for (position, classes) in classes.iter().enumerate() {
            for (code, value) in self.column(position, rows.clone()) {
                counts[usize::from(self.form.symbol(value))][usize::from(classes[code])] += 1.0;
            }
        }
        // The prior keeps unseen symbols at a finite cost.
        const PRIOR: f32 = 0.1;
        let totals: [f32; CLASSES] =
            std::array::from_fn(|class| counts.iter().map(|of| of[class] + PRIOR).sum());
        let cost = |of: &[f32; CLASSES]| {
            std::array::from_fn(|class| (totals[class] / (of[class] + PRIOR)).log2())
        };
        counts.iter().map(cost).collect()
    }

    fn reassign(&self, position: usize, costs: &[[f32; CLASSES]], classes: &mut [u8; 256]) {
        let mut bits = vec![[0f32; CLASSES]; 256];
        Isa::best().run(
            #[inline(always)]
            || {
                for (code, value) in self.column(position, 0..self.sample.len()) {
                    let costs = &costs[usize::from(self.form.symbol(value))];
                    bits[code].iter_mut().zip(costs).for_each(|(bits, cost)| *bits += cost);
                }
            },
        );
        for (class, bits) in classes.iter_mut().zip(&bits).filter(|(_, bits)| bits[0] > 0.0) {
            *class = simd::argmin(bits) as u8;
        }
    }
}
