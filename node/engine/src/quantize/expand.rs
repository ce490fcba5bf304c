//! A table with a value for every position of code space under every code byte.

use std::ops::Range;

/// Room after the last value, since short rows are copied in whole blocks.
const SLACK: usize = 16;

pub(crate) struct Expander<T> {
    /// Each group's first position, and its size.
    groups: Vec<(u32, u32)>,
    widest: usize,
    dimension: usize,
    /// By group, then code byte, then position.
    values: Vec<T>,
}

impl<T: Copy + Default> Expander<T> {
    /// Asks `value(position, code byte)` in the order of [`Expander::values`].
    pub fn new(
        groups: impl Iterator<Item = Range<usize>> + Clone,
        mut value: impl FnMut(usize, u8) -> T,
    ) -> Self {
        let mut values = Vec::new();
        for group in groups.clone() {
            (0..=255).for_each(|byte| values.extend(group.clone().map(|at| value(at, byte))));
        }
        let dimension = values.len() / 256;
        values.extend([T::default(); SLACK]);
        let widest = groups.clone().map(|group| group.len()).max().unwrap_or(0);
        let groups = groups.map(|group| (group.start as u32, group.len() as u32)).collect();
        Self { groups, widest, dimension, values }
    }

    pub fn values(&self) -> &[T] {
        &self.values[..256 * self.dimension]
    }

    /// Appends the value of each position under `code`.
    #[inline]
    pub fn push(&self, code: &[u8], out: &mut Vec<T>) {
        let start = out.len();
        out.resize(start + self.dimension + SLACK, T::default());
        match self.widest {
            ..=4 => self.copy::<4>(code, &mut out[start..]),
            5..=8 => self.copy::<8>(code, &mut out[start..]),
            _ => self.copy::<SLACK>(code, &mut out[start..]),
        }
        out.truncate(start + self.dimension);
    }

    /// A copy of fixed size is one instruction. What it writes too much, the next group overwrites.
    #[inline(always)]
    fn copy<const BLOCK: usize>(&self, code: &[u8], out: &mut [T]) {
        for (&(first, size), &byte) in self.groups.iter().zip(code) {
            let (first, size) = (first as usize, size as usize);
            let from = 256 * first + usize::from(byte) * size;
            if BLOCK == SLACK && size > BLOCK {
                out[first..first + size].copy_from_slice(&self.values[from..from + size]);
            } else {
                out[first..first + BLOCK].copy_from_slice(&self.values[from..from + BLOCK]);
            }
        }
    }
}
