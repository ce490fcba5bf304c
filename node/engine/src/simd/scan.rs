//! Scores codes 64 at a time, by summing one table entry for each code byte.
//!
//! Codes stay in rows and the kernels transpose them in registers. So one kernel serves runs of
//! slots, scattered graph neighbours and a filter's matches, with one copy of the codes.

use std::marker::PhantomData;
use std::ops::Range;

use super::batch::{BATCH, GROUP, Lookup, within};
use super::{Isa, Level};

/// Readable bytes that must follow the last code.
pub(crate) const CODE_OVERREAD: usize = GROUP;

/// Codes of one size, back to back, followed by [`CODE_OVERREAD`] bytes of anything.
#[derive(Clone, Copy)]
pub(crate) struct CodeRows<'a> {
    pub bytes: &'a [u8],
    pub code_bytes: usize,
}

impl<'a> CodeRows<'a> {
    #[inline]
    pub fn code(self, row: u32) -> &'a [u8] {
        &self.bytes[row as usize * self.code_bytes..][..self.code_bytes]
    }

    #[inline]
    pub fn run(self, rows: Range<u32>) -> &'a [u8] {
        &self.bytes[rows.start as usize * self.code_bytes..rows.end as usize * self.code_bytes]
    }
}

/// Receives the codes that score well enough.
pub(crate) trait Sink {
    /// The largest sum that is of interest.
    fn limit(&self) -> u16;
    fn accept(&mut self, label: u32, sum: u16);
}

/// Gathers codes into batches, and hands their sums to a [`Sink`].
pub(crate) struct Scanner<'a, S> {
    isa: Isa,
    lookups: &'a [Lookup],
    /// The first `len` point at `lookups.len()` readable bytes each.
    rows: [*const u8; BATCH],
    labels: [u32; BATCH],
    len: usize,
    scored: u64,
    sink: S,
    codes: PhantomData<&'a [u8]>,
}

impl<'a, S: Sink> Scanner<'a, S> {
    pub fn new(isa: Isa, lookups: &'a [Lookup], sink: S) -> Self {
        assert!(lookups.len().is_multiple_of(GROUP) && lookups.len() <= 256);
        let (rows, labels) = ([std::ptr::null(); BATCH], [0; BATCH]);
        Self { isa, lookups, rows, labels, len: 0, scored: 0, sink, codes: PhantomData }
    }

    #[inline]
    pub fn push(&mut self, codes: CodeRows<'a>, row: u32, label: u32) {
        let code = &codes.bytes[row as usize * codes.code_bytes..][..self.lookups.len()];
        super::prefetch(code);
        self.rows[self.len] = code.as_ptr();
        self.labels[self.len] = label;
        self.len += 1;
        if self.len == BATCH {
            self.score();
        }
    }

    /// Pushes consecutive rows, labelled `label_offset` + row.
    #[inline]
    pub fn push_run(&mut self, codes: CodeRows<'a>, mut rows: Range<u32>, label_offset: u32) {
        while !rows.is_empty() {
            let count = rows.len().min(BATCH - self.len);
            let stride = codes.code_bytes;
            let bytes = &codes.bytes[rows.start as usize * stride..];
            let first = bytes[..(count - 1) * stride + self.lookups.len()].as_ptr();
            let label = label_offset + rows.start;
            let (pointers, labels) = (&mut self.rows[self.len..], &mut self.labels[self.len..]);
            self.isa.run(
                #[inline(always)]
                || {
                    for (i, pointer) in pointers[..count].iter_mut().enumerate() {
                        *pointer = first.wrapping_add(i.wrapping_mul(stride));
                    }
                    for (i, place) in labels[..count].iter_mut().enumerate() {
                        *place = label.wrapping_add(i as u32);
                    }
                },
            );
            self.len += count;
            rows.start += count as u32;
            if self.len == BATCH {
                self.score();
            }
        }
    }

    /// Scores what is left, and tells how many codes were scored in all.
    pub fn finish(mut self) -> u64 {
        if self.len > 0 {
            self.score();
        }
        self.scored
    }

    fn score(&mut self) {
        let (len, first) = (std::mem::take(&mut self.len), self.rows[0]);
        self.rows[len..].fill(first);
        let (lookups, rows, limit) = (self.lookups, &self.rows, self.sink.limit());
        let mut sums = [0; BATCH];
        // SAFETY: the instruction set was detected, and every row was taken from a slice of
        // `lookups.len()` bytes that lives for `'a`.
        let mut passed = unsafe {
            match self.isa.0 {
                Level::Scalar => scalar(lookups, &rows[..len], limit, &mut sums),
                #[cfg(target_arch = "x86_64")]
                Level::Avx2 => super::avx2::scan(lookups, rows, limit, &mut sums),
                #[cfg(target_arch = "x86_64")]
                Level::Avx512 => super::avx512::scan(lookups, rows, limit, &mut sums),
                #[cfg(target_arch = "aarch64")]
                Level::Neon => super::neon::scan(lookups, rows, limit, &mut sums),
            }
        };
        passed &= u64::MAX >> (BATCH - len);
        while passed != 0 {
            let row = passed.trailing_zeros() as usize;
            self.sink.accept(self.labels[row], sums[row]);
            passed &= passed - 1;
        }
        self.scored += len as u64;
    }
}

/// # Safety
/// Each row points at `lookups.len()` readable bytes.
unsafe fn scalar(
    lookups: &[Lookup],
    rows: &[*const u8],
    limit: u16,
    sums: &mut [u16; BATCH],
) -> u64 {
    for (&row, sum) in rows.iter().zip(sums.iter_mut()) {
        // SAFETY: the caller's promise.
        let code = unsafe { std::slice::from_raw_parts(row, lookups.len()) };
        *sum = lookups.iter().zip(code).map(|(of, &byte)| u16::from(of.0[usize::from(byte)])).sum();
    }
    within(sums, limit)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    struct Collect<'a>(u16, &'a mut Vec<(u32, u16)>);

    impl Sink for Collect<'_> {
        fn limit(&self) -> u16 {
            self.0
        }
        fn accept(&mut self, label: u32, sum: u16) {
            self.1.push((label, sum));
        }
    }

    #[test]
    fn every_instruction_set_sums_runs_and_scattered_rows() {
        let mut random = StdRng::seed_from_u64(2);
        for code_bytes in [1, 15, 16, 17, 32, 48, 64, 100, 256] {
            let mut lookups = Vec::new();
            Lookup::resize(&mut lookups, code_bytes);
            lookups[..code_bytes].iter_mut().for_each(|lookup| random.fill(&mut lookup.0));
            let mut bytes = vec![0; 300 * code_bytes + CODE_OVERREAD];
            random.fill(&mut bytes[..]);
            let codes = CodeRows { bytes: &bytes, code_bytes };
            let limit = (128 * code_bytes) as u16;
            let sum = |row| {
                let entries = codes.code(row).iter().zip(&lookups);
                entries.map(|(&byte, of)| u16::from(of.0[usize::from(byte)])).sum::<u16>()
            };
            let rows = [299, 7, 7, 0].into_iter().chain(10..300);
            let expected: Vec<_> =
                rows.map(|row| (row + 5, sum(row))).filter(|hit| hit.1 <= limit).collect();
            for isa in Isa::available() {
                let mut found = Vec::new();
                let mut scanner = Scanner::new(isa, &lookups, Collect(limit, &mut found));
                [299, 7, 7, 0].into_iter().for_each(|row| scanner.push(codes, row, row + 5));
                scanner.push_run(codes, 10..300, 5);
                assert_eq!(scanner.finish(), 294);
                assert_eq!(found, expected, "{isa:?}, {code_bytes} bytes");
            }
        }
    }
}
