//! What the scan kernels of all instruction sets have in common.

pub(super) const BATCH: usize = 64;

/// The kernels take this many code bytes at a time.
pub(super) const GROUP: usize = 16;

/// Consecutive rows are scored in strips of this many.
pub(super) const STRIP: usize = 8;
pub(super) const STRIPS: usize = BATCH / STRIP;

/// Where the codes of a batch are.
pub(super) trait Rows {
    /// The address of one byte of a row.
    fn at(&self, row: usize, byte: usize) -> *const u8;
}

impl Rows for [*const u8; BATCH] {
    #[inline(always)]
    fn at(&self, row: usize, byte: usize) -> *const u8 {
        self[row].wrapping_add(byte)
    }
}

/// The addresses of these fit in registers, which spares the kernels a third of their work.
pub(super) struct Strips {
    /// The second half is no part of the batch. It lets a whole batch be written at any place.
    pub starts: [*const u8; 2 * STRIPS],
    pub stride: usize,
}

impl Rows for Strips {
    #[inline(always)]
    fn at(&self, row: usize, byte: usize) -> *const u8 {
        self.starts[row / STRIP].wrapping_add(row % STRIP * self.stride + byte)
    }
}

/// What each value of one code byte adds to the sum.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(crate) struct Lookup(pub [u8; 256]);

impl Lookup {
    /// Makes `lookups` fit codes of `code_bytes`; the entries beyond those add nothing.
    pub fn resize(lookups: &mut Vec<Self>, code_bytes: usize) {
        lookups.truncate(code_bytes);
        lookups.resize(code_bytes.next_multiple_of(GROUP), Self([0; 256]));
    }
}

/// A bit for each sum that is at most `limit`.
#[inline(always)]
pub(super) fn within(sums: &[u16; BATCH], limit: u16) -> u64 {
    sums.iter().enumerate().fold(0, |mask, (row, &sum)| mask | u64::from(sum <= limit) << row)
}

/// One register for each `$index` below [`GROUP`]. The compiler would not always unroll a loop.
#[cfg(target_arch = "x86_64")]
macro_rules! registers {
    ($index:ident => $value:expr) => {
        registers!($index => $value, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
    };
    ($index:ident => $value:expr, $($number:literal)*) => {
        [$({ let $index: usize = $number; $value }),*]
    };
}
#[cfg(target_arch = "x86_64")]
pub(super) use registers;

/// Transposes the 16 × 16 bytes in each 128-bit lane of 16 registers: four perfect shuffles.
macro_rules! transpose {
    ($registers:ident, $low:ident, $high:ident) => {
        for _ in 0..4 {
            let before = $registers;
            for i in 0..8 {
                $registers[2 * i] = $low(before[i], before[i + 8]);
                $registers[2 * i + 1] = $high(before[i], before[i + 8]);
            }
        }
    };
}
pub(super) use transpose;
