//! The paths for x86-64 and AArch64: one file for each instruction set, behind safe methods of a token.
//!
//! Only a token's `detect` can make one, and it checks every feature that its file enables.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod aesni;
#[cfg(target_arch = "aarch64")]
mod armv8;
mod lanes;
#[cfg(target_arch = "x86_64")]
mod sha256;
#[cfg(target_arch = "aarch64")]
mod sha_armv8;
#[cfg(target_arch = "x86_64")]
mod sha_avx512;
mod sha_message;
#[cfg(target_arch = "x86_64")]
mod sha_ni;
#[cfg(target_arch = "x86_64")]
mod vaes256;
#[cfg(target_arch = "x86_64")]
mod vaes512;
mod vector_width;

#[cfg(target_arch = "x86_64")]
pub(crate) use {aesni::AesNi, sha256::Sha256Simd, vaes256::Vaes256, vaes512::Vaes512};
#[cfg(target_arch = "aarch64")]
pub(crate) use {armv8::Armv8, sha_armv8::ShaArmv8};

#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(crate) fn prefetch<T>(value: &T) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 processor has SSE, and a prefetch neither faults nor changes memory.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast()) };
}

#[cfg(target_arch = "aarch64")]
#[inline(always)]
pub(crate) fn prefetch<T>(value: &T) {
    // SAFETY: a prefetch neither faults nor changes memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) value, options(readonly, nostack, preserves_flags));
    }
}

/// Returns the first of the features that the processor lacks, as an error.
macro_rules! require {
    ($($feature:tt),*) => {
        // Vectors are cast to and from bytes.
        if cfg!(target_endian = "big") {
            return Err("little-endian");
        }
        $(
            #[cfg(target_arch = "x86_64")]
            let present = std::arch::is_x86_feature_detected!($feature);
            #[cfg(target_arch = "aarch64")]
            let present = std::arch::is_aarch64_feature_detected!($feature);
            if !present {
                return Err($feature);
            }
        )*
    };
}
use require;

/// Repeats a block for each of a list of constants. A loop might stay a loop, and then the arrays
/// that it indexes could not live in registers.
macro_rules! unroll {
    ($name:ident in [$($value:literal),*] $body:block) => {
        $({ let $name: usize = $value; $body })*
    };
}
use unroll;
