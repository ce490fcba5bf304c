//! NEON, where a table of 256 takes four lookups of 64.

use std::arch::aarch64::*;

use super::batch::{BATCH, GROUP, Lookup, Rows, transpose, within};

/// # Safety
/// Each row points at `lookups.len()` readable bytes.
#[target_feature(enable = "neon")]
pub(super) unsafe fn scan(
    lookups: &[Lookup],
    rows: &impl Rows,
    limit: u16,
    sums: &mut [u16; BATCH],
) -> u64 {
    for (part, sums) in sums.chunks_exact_mut(16).enumerate() {
        // SAFETY: a group lies within `lookups.len()` bytes of its row, a lookup is four quarters
        // of 64 bytes, and `sums` is the size of two registers.
        unsafe {
            let (mut low, mut high) = (vdupq_n_u16(0), vdupq_n_u16(0));
            for (group, lookups) in lookups.chunks_exact(GROUP).enumerate() {
                let mut codes = [vdupq_n_u8(0); GROUP];
                for (i, register) in codes.iter_mut().enumerate() {
                    *register = vld1q_u8(rows.at(16 * part + i, group * GROUP));
                }
                transpose!(codes, vzip1q_u8, vzip2q_u8);
                for (&code, lookup) in codes.iter().zip(lookups) {
                    let mut entries = vdupq_n_u8(0);
                    for quarter in 0..4 {
                        // An index beyond the quarter leaves the entry as it is.
                        let table = vld1q_u8_x4(lookup.0.as_ptr().add(64 * quarter));
                        let index = vsubq_u8(code, vdupq_n_u8(64 * quarter as u8));
                        entries = vqtbx4q_u8(entries, table, index);
                    }
                    low = vaddw_u8(low, vget_low_u8(entries));
                    high = vaddw_high_u8(high, entries);
                }
            }
            vst1q_u16(sums.as_mut_ptr(), low);
            vst1q_u16(sums.as_mut_ptr().add(8), high);
        }
    }
    within(sums, limit)
}
