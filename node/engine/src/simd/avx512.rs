//! AVX-512 with VBMI, where two byte permutes look 64 codes up in a table of 256.

use std::arch::x86_64::*;

use super::batch::{BATCH, GROUP, Lookup, Rows, registers, transpose};

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512vbmi,bmi2")]
pub(super) fn run<R>(kernel: impl FnOnce() -> R) -> R {
    kernel()
}

/// # Safety
/// Each row points at `lookups.len()` readable bytes.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
pub(super) unsafe fn scan(
    lookups: &[Lookup],
    rows: &impl Rows,
    ahead: *const u8,
    limit: u16,
    sums: &mut [u16; BATCH],
) -> u64 {
    // Entries are added as 16-bit pairs. Rows 0..32 take the low bytes and 32..64 the high ones.
    let (mut pairs, mut high) = (_mm512_setzero_si512(), _mm512_setzero_si512());
    for (group, lookups) in lookups.as_chunks::<GROUP>().0.iter().enumerate() {
        let mut codes = registers!(i => {
            let row = |lane: usize| rows.at(8 * lane + i / 2 + 32 * (i % 2), group * GROUP);
            // SAFETY: the group lies within `lookups.len()` bytes of the row.
            let load = |lane| unsafe { _mm_loadu_si128(row(lane).cast()) };
            let register = _mm512_inserti32x4::<1>(_mm512_castsi128_si512(load(0)), load(1));
            _mm512_inserti32x4::<3>(_mm512_inserti32x4::<2>(register, load(2)), load(3))
        });
        transpose!(codes, _mm512_unpacklo_epi8, _mm512_unpackhi_epi8);
        for (at, (&code, lookup)) in codes.iter().zip(lookups).enumerate() {
            _mm_prefetch::<_MM_HINT_T0>(ahead.wrapping_add((group * GROUP + at) * BATCH).cast());
            // SAFETY: a lookup is 256 bytes, aligned as four registers are.
            let table = unsafe { &*std::ptr::from_ref(lookup).cast::<[__m512i; 4]>() };
            let entries = _mm512_mask_blend_epi8(
                _mm512_movepi8_mask(code),
                _mm512_permutex2var_epi8(table[0], code, table[1]),
                _mm512_permutex2var_epi8(table[2], code, table[3]),
            );
            pairs = _mm512_add_epi16(pairs, entries);
            high = _mm512_add_epi16(high, _mm512_srli_epi16::<8>(entries));
        }
    }
    let low = _mm512_sub_epi16(pairs, _mm512_slli_epi16::<8>(high));
    // SAFETY: `sums` is the size of two registers.
    unsafe { sums.as_mut_ptr().cast::<[__m512i; 2]>().write_unaligned([low, high]) };
    let limit = _mm512_set1_epi16(limit as i16);
    u64::from(_mm512_cmple_epu16_mask(low, limit))
        | u64::from(_mm512_cmple_epu16_mask(high, limit)) << 32
}
