//! Scores codes 64 at a time, by summing one table entry for each code byte.
//!
//! Codes stay in rows and the kernels transpose them in registers. So one kernel serves runs of
//! slots, scattered graph neighbours and a filter's matches, with one copy of the codes.

use std::ops::Range;

use super::batch::{BATCH, GROUP, Lookup, Rows, STRIP, STRIPS, Strips, within};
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
    kernel: Kernel<'a>,
    /// The first `len` point at `lookups.len()` readable bytes each.
    rows: [*const u8; BATCH],
    labels: [u32; BATCH],
    len: usize,
    /// So do the rows of the first `strip_len` of these.
    strips: Strips,
    strip_labels: [u32; 2 * STRIPS],
    strip_len: usize,
    /// A bit for each of their rows that was pushed.
    in_strips: u64,
    scored: u64,
    sink: S,
}

struct Kernel<'a> {
    isa: Isa,
    lookups: &'a [Lookup],
    /// Codes that will be pushed soon. Each batch prefetches as many as it scores.
    ahead: &'a [u8],
}

impl<'a, S: Sink> Scanner<'a, S> {
    pub fn new(isa: Isa, lookups: &'a [Lookup], sink: S) -> Self {
        assert!(lookups.len().is_multiple_of(GROUP) && lookups.len() <= 256);
        Self {
            kernel: Kernel { isa, lookups, ahead: &[] },
            rows: [std::ptr::null(); _],
            labels: [0; _],
            len: 0,
            strips: Strips { starts: [std::ptr::null(); _], stride: 0 },
            strip_labels: [0; _],
            strip_len: 0,
            in_strips: 0,
            scored: 0,
            sink,
        }
    }

    #[inline]
    pub fn push(&mut self, codes: CodeRows<'a>, row: u32, label: u32) {
        let code = &codes.bytes[row as usize * codes.code_bytes..][..self.kernel.lookups.len()];
        super::prefetch(code);
        self.rows[self.len] = code.as_ptr();
        self.labels[self.len] = label;
        self.len += 1;
        if self.len == BATCH {
            self.score_rows();
        }
    }

    /// Has `codes` come into the CPU's cache while those before them are scored. Asking for all at
    /// once would stall until most had come.
    #[inline]
    pub fn expect(&mut self, codes: &'a [u8]) {
        self.kernel.ahead = codes;
    }

    /// Pushes consecutive rows, labelled `label_offset` + row.
    #[inline]
    pub fn push_run(&mut self, codes: CodeRows<'a>, mut rows: Range<u32>, label_offset: u32) {
        if rows.len() < STRIP {
            return rows.for_each(|row| self.push(codes, row, label_offset + row));
        }
        let stride = codes.code_bytes;
        if self.strips.stride != stride {
            self.score_strips();
            self.strips.stride = stride;
        }
        let bytes = &codes.bytes[..(rows.end as usize - 1) * stride + self.kernel.lookups.len()];
        while !rows.is_empty() {
            let len = self.strip_len;
            let (starts, labels) = (&mut self.strips.starts[len..], &mut self.strip_labels[len..]);
            // Writing more strips than count is cheaper than a loop of unknown length.
            for strip in 0..STRIPS {
                // The last strip ends with the run, and so may begin with rows of the one before.
                let first = rows.start.saturating_add((strip * STRIP) as u32);
                let first = first.min(rows.end - STRIP as u32);
                starts[strip] = bytes.as_ptr().wrapping_add(first as usize * stride);
                labels[strip] = label_offset + first;
            }
            let taken = rows.len().min(BATCH - STRIP * len);
            let width = taken.next_multiple_of(STRIP);
            let repeated = ((1 << (width - taken)) - 1) << (width - STRIP);
            self.in_strips |= (u64::MAX >> (BATCH - width) ^ repeated) << (STRIP * len);
            self.strip_len += width / STRIP;
            rows.start += taken as u32;
            if self.strip_len == STRIPS {
                self.score_strips();
            }
        }
    }

    /// Scores what is left, and tells how many codes were scored in all.
    pub fn finish(mut self) -> u64 {
        self.score_strips();
        self.score_rows();
        self.scored
    }

    fn score_rows(&mut self) {
        let (len, first) = (std::mem::take(&mut self.len), self.rows[0]);
        if len > 0 {
            self.rows[len..].fill(first);
            let (pushed, label) = (u64::MAX >> (BATCH - len), |row: usize| self.labels[row]);
            // SAFETY: every row was taken from a slice of `lookups.len()` bytes that lives for `'a`.
            unsafe { self.kernel.score(&self.rows, pushed, label, &mut self.sink) };
            self.scored += len as u64;
        }
    }

    fn score_strips(&mut self) {
        let (len, first) = (std::mem::take(&mut self.strip_len), self.strips.starts[0]);
        if len > 0 {
            self.strips.starts[len..STRIPS].fill(first);
            let pushed = std::mem::take(&mut self.in_strips);
            let label = |row: usize| self.strip_labels[row / STRIP] + (row % STRIP) as u32;
            // SAFETY: every strip was taken from a slice that lives for `'a`, and that reaches
            // `lookups.len()` bytes into the strip's last row at this stride.
            unsafe { self.kernel.score(&self.strips, pushed, label, &mut self.sink) };
            self.scored += u64::from(pushed.count_ones());
        }
    }
}

impl Kernel<'_> {
    /// `pushed` has a bit for each row that counts.
    ///
    /// # Safety
    /// Each row points at `lookups.len()` readable bytes.
    #[inline(always)]
    unsafe fn score(
        &mut self,
        rows: &impl Rows,
        pushed: u64,
        label: impl Fn(usize) -> u32,
        sink: &mut impl Sink,
    ) {
        let (lookups, limit, mut sums) = (self.lookups, sink.limit(), [0; BATCH]);
        #[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
        let ahead = match self.ahead.split_off(..self.ahead.len().min(BATCH * lookups.len())) {
            Some(ahead) if !ahead.is_empty() => ahead.as_ptr(),
            _ => rows.at(0, 0),
        };
        // SAFETY: the instruction set was detected, and the caller answers for the rows.
        let within = unsafe {
            match self.isa.0 {
                Level::Scalar => scalar(lookups, rows, limit, &mut sums),
                #[cfg(target_arch = "x86_64")]
                Level::Avx2 => super::avx2::scan(lookups, rows, ahead, limit, &mut sums),
                #[cfg(target_arch = "x86_64")]
                Level::Avx512 => super::avx512::scan(lookups, rows, ahead, limit, &mut sums),
                #[cfg(target_arch = "aarch64")]
                Level::Neon => super::neon::scan(lookups, rows, limit, &mut sums),
            }
        };
        let mut passed = within & pushed;
        while passed != 0 {
            let row = passed.trailing_zeros() as usize;
            sink.accept(label(row), sums[row]);
            passed &= passed - 1;
        }
    }
}

/// # Safety
/// Each row points at `lookups.len()` readable bytes.
#[inline(never)]
unsafe fn scalar(lookups: &[Lookup], rows: &impl Rows, limit: u16, sums: &mut [u16; BATCH]) -> u64 {
    for (row, sum) in sums.iter_mut().enumerate() {
        // SAFETY: the caller's promise.
        let code = unsafe { std::slice::from_raw_parts(rows.at(row, 0), lookups.len()) };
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
            let mut expected: Vec<_> =
                rows.map(|row| (row + 5, sum(row))).filter(|hit| hit.1 <= limit).collect();
            expected.sort_unstable();
            for isa in Isa::available() {
                let mut found = Vec::new();
                let mut scanner = Scanner::new(isa, &lookups, Collect(limit, &mut found));
                [299, 7, 7, 0].into_iter().for_each(|row| scanner.push(codes, row, row + 5));
                [10..13, 13..21, 21..30, 30..75, 75..139, 139..154, 154..300]
                    .into_iter()
                    .for_each(|run| scanner.push_run(codes, run, 5));
                assert_eq!(scanner.finish(), 294);
                found.sort_unstable();
                assert_eq!(found, expected, "{isa:?}, {code_bytes} bytes");
            }
        }
    }
}
