//! AVX2, where a table of 256 takes sixteen byte shuffles.

use std::arch::x86_64::*;

use super::batch::{BATCH, GROUP, Lookup, Rows, registers, transpose, within};

#[target_feature(enable = "avx2,bmi2")]
pub(super) fn run<R>(kernel: impl FnOnce() -> R) -> R {
    kernel()
}

/// # Safety
/// Each row points at `lookups.len()` readable bytes.
#[target_feature(enable = "avx2")]
pub(super) unsafe fn scan(
    lookups: &[Lookup],
    rows: &impl Rows,
    mut ahead: *const u8,
    limit: u16,
    sums: &mut [u16; BATCH],
) -> u64 {
    for (half, sums) in sums.as_chunks_mut::<32>().0.iter_mut().enumerate() {
        // Entries are added as 16-bit pairs. Rows 0..16 take the low bytes and 16..32 the high ones.
        let (mut pairs, mut high) = (_mm256_setzero_si256(), _mm256_setzero_si256());
        for (group, lookups) in lookups.as_chunks::<GROUP>().0.iter().enumerate() {
            let mut codes = registers!(i => {
                let row = |lane: usize| 32 * half + 8 * lane + i / 2 + 16 * (i % 2);
                // SAFETY: the group lies within `lookups.len()` bytes of the row.
                let load = |lane| unsafe { _mm_loadu_si128(rows.at(row(lane), group * GROUP).cast()) };
                _mm256_set_m128i(load(1), load(0))
            });
            transpose!(codes, _mm256_unpacklo_epi8, _mm256_unpackhi_epi8);
            for (&code, lookup) in codes.iter().zip(lookups) {
                _mm_prefetch::<_MM_HINT_T0>(ahead.cast());
                ahead = ahead.wrapping_add(BATCH / 2);
                let entries = look_up(lookup, code);
                pairs = _mm256_add_epi16(pairs, entries);
                high = _mm256_add_epi16(high, _mm256_srli_epi16::<8>(entries));
            }
        }
        let low = _mm256_sub_epi16(pairs, _mm256_slli_epi16::<8>(high));
        // SAFETY: `sums` is the size of two registers.
        unsafe { sums.as_mut_ptr().cast::<[__m256i; 2]>().write_unaligned([low, high]) };
    }
    within(sums, limit)
}

#[inline]
#[target_feature(enable = "avx2")]
fn look_up(lookup: &Lookup, code: __m256i) -> __m256i {
    // SAFETY: a lookup is 256 bytes, aligned to more than 16.
    let table = unsafe { &*std::ptr::from_ref(lookup).cast::<[__m128i; 16]>() };
    let part = |i: usize, index| _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(table[i]), index);
    // A shuffle gives zero where its index has the top bit set, so that bit picks the table's half.
    // Bits 4 to 6 then pick one of the half's eight parts, each in turn moved to the top for a blend.
    let flipped = _mm256_xor_si256(code, _mm256_set1_epi8(i8::MIN));
    let parts: [__m256i; 8] =
        std::array::from_fn(|i| _mm256_or_si256(part(i, code), part(i + 8, flipped)));
    let bit = _mm256_slli_epi16::<3>(code);
    let parts: [__m256i; 4] =
        std::array::from_fn(|i| _mm256_blendv_epi8(parts[2 * i], parts[2 * i + 1], bit));
    let bit = _mm256_slli_epi16::<2>(code);
    let (low, high) =
        (_mm256_blendv_epi8(parts[0], parts[1], bit), _mm256_blendv_epi8(parts[2], parts[3], bit));
    _mm256_blendv_epi8(low, high, _mm256_slli_epi16::<1>(code))
}
