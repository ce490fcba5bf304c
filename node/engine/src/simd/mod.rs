//! The kernels, for each instruction set, chosen at run time.
//!
//! Every instruction set gives bit-identical results, so replicas on different CPUs agree. That is
//! why sums run in a fixed number of lanes and nothing uses fused multiply-add.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod batch;
mod dense;
#[cfg(target_arch = "aarch64")]
mod neon;
mod scan;

use std::sync::LazyLock;

pub(crate) use batch::Lookup;
pub(crate) use dense::{COLUMNS, Column, argmin, dot, dot_i8, l2_i16, manhattan, squared_l2};
pub(crate) use scan::{CODE_OVERREAD, CodeRows, Scanner, Sink};

/// An instruction set that this CPU has: detection is the only way to get one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Isa(Level);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Level {
    Scalar,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "aarch64")]
    Neon,
}

impl Isa {
    /// All that this CPU can run, slowest first.
    pub fn available() -> Vec<Self> {
        let mut levels = vec![Level::Scalar];
        #[cfg(target_arch = "x86_64")]
        {
            use std::arch::is_x86_feature_detected as has;
            if has!("avx2") && has!("bmi2") {
                levels.push(Level::Avx2);
                if has!("avx512bw") && has!("avx512dq") && has!("avx512vl") && has!("avx512vbmi") {
                    levels.push(Level::Avx512);
                }
            }
        }
        #[cfg(target_arch = "aarch64")]
        if std::arch::is_aarch64_feature_detected!("neon") {
            levels.push(Level::Neon);
        }
        levels.into_iter().map(Self).collect()
    }

    /// The fastest, or the one that the environment variable `DVS_SIMD` names.
    #[inline]
    pub fn best() -> Self {
        static BEST: LazyLock<Isa> = LazyLock::new(|| {
            let available = Isa::available();
            let wanted = std::env::var("DVS_SIMD").ok();
            let named = available.iter().find(|isa| Some(isa.name()) == wanted);
            if wanted.is_some() && named.is_none() {
                tracing::warn!(?wanted, "DVS_SIMD names no instruction set of this CPU");
            }
            named.or(available.last()).copied().unwrap_or(Isa(Level::Scalar))
        });
        *BEST
    }

    pub fn name(self) -> String {
        format!("{:?}", self.0).to_lowercase()
    }

    /// Runs `kernel` compiled for this instruction set. The closure, and all that it calls, must be
    /// `#[inline(always)]`: what is not inlined stays at the baseline.
    #[inline(always)]
    pub fn run<R>(self, kernel: impl FnOnce() -> R) -> R {
        match self.0 {
            // SAFETY: an `Isa` exists only for features that were detected.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::run(kernel) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::run(kernel) },
            // NEON is part of aarch64's baseline, so the compiler uses it without being asked.
            _ => kernel(),
        }
    }
}

/// Asks for `values` to be brought into the CPU's cache.
#[inline(always)]
pub(crate) fn prefetch<T>(values: &[T]) {
    #[cfg(target_arch = "x86_64")]
    for line in values.chunks((64 / size_of::<T>()).max(1)) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch has no effect that a program can observe.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(line.as_ptr().cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = values;
}
