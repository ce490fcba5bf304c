//! Kernels on plain arrays, shaped so that the compiler vectorises them inside [`super::Isa::run`].

const LANES: usize = 32;

/// Centroids are stored in blocks of this many, one [`Column`] a dimension.
pub(crate) const COLUMNS: usize = 64;

/// One dimension of a block of centroids.
pub(crate) type Column<T> = [T; COLUMNS];

#[inline(always)]
fn sum_of(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f32 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut lanes = [0.0; LANES];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..LANES {
            lanes[lane] += term(a[lane], b[lane]);
        }
    }
    // Opaque, or the vectoriser shapes the loop above after the narrow end of this reduction.
    let lanes = std::hint::black_box(lanes);
    let eighths: [f32; 8] =
        std::array::from_fn(|i| (lanes[i] + lanes[i + 8]) + (lanes[i + 16] + lanes[i + 24]));
    let quarters: [f32; 4] = std::array::from_fn(|i| eighths[i] + eighths[i + 4]);
    let mut sum = (quarters[0] + quarters[2]) + (quarters[1] + quarters[3]);
    for (&a, &b) in a_rest.iter().zip(b_rest) {
        sum += term(a, b);
    }
    sum
}

#[inline(always)]
pub(crate) fn squared_l2(a: &[f32], b: &[f32]) -> f32 {
    sum_of(a, b, |a, b| (a - b) * (a - b))
}

#[inline(always)]
pub(crate) fn manhattan(a: &[f32], b: &[f32]) -> f32 {
    sum_of(a, b, |a, b| (a - b).abs())
}

#[inline(always)]
pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
    sum_of(a, b, |a, b| a * b)
}

/// The squared distance of two vectors that were scaled so that nothing here overflows.
#[inline(always)]
pub(crate) fn l2_i16(a: &[i16], b: &[i16]) -> i32 {
    let mut sum = 0i32;
    for (&a, &b) in a.iter().zip(b) {
        let difference = i32::from(a.wrapping_sub(b));
        sum = sum.wrapping_add(difference.wrapping_mul(difference));
    }
    sum
}

/// The caller keeps the values small enough for the sum to fit.
#[inline(always)]
pub(crate) fn dot_i8(weights: &[i8], values: &[i16]) -> i32 {
    let mut sum = 0i32;
    for (&weight, &value) in weights.iter().zip(values) {
        sum = sum.wrapping_add(i32::from(i16::from(weight)) * i32::from(value));
    }
    sum
}

/// The position of the least of at most 256 non-negative values. Values that differ only in their
/// last 8 bits count as equal, and the first wins.
#[inline(always)]
pub(crate) fn argmin(values: &[f32]) -> usize {
    let mut least = u32::MAX;
    for (position, value) in values.iter().enumerate() {
        least = least.min(value.to_bits() & !0xff | position as u32);
    }
    (least & 0xff) as usize
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::simd::Isa;

    #[test]
    fn every_instruction_set_gives_the_scalar_result() {
        let mut random = StdRng::seed_from_u64(1);
        for length in [1, 3, 31, 32, 33, 128, 255, 1007] {
            let mut floats = || (0..length).map(|_| random.random()).collect::<Vec<f32>>();
            let (a, b) = (floats(), floats());
            let integers = |v: &[f32]| v.iter().map(|x| (x * 999.0) as i16).collect::<Vec<_>>();
            let (i, j) = (integers(&a), integers(&b));
            let few = &a[..length.min(256)];
            let scalar = (squared_l2(&a, &b), dot(&a, &b), l2_i16(&i, &j), argmin(few));
            for isa in Isa::available() {
                let vector = isa.run(
                    #[inline(always)]
                    || (squared_l2(&a, &b), dot(&a, &b), l2_i16(&i, &j), argmin(few)),
                );
                assert_eq!(vector, scalar, "{isa:?}, length {length}");
            }
            let plain: f64 = a.iter().zip(&b).map(|(a, b)| f64::from(a - b).powi(2)).sum();
            assert!((f64::from(scalar.0) - plain).abs() <= plain * 1e-5);
            assert!(few.iter().all(|value| few[scalar.3] <= value * 1.0001));
        }
    }
}
