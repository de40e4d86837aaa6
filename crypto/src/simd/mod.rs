//! The x86-64 paths: one file for each instruction set, behind safe methods of a token.
//!
//! Only a token's `detect` can make one, and it checks every feature that its file enables.

#![allow(unsafe_code)]

mod aesni;
mod lanes;
mod sha256;
mod sha_avx512;
mod sha_ni;
mod vaes256;
mod vaes512;
mod vector_width;

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

pub(crate) use aesni::AesNi;
pub(crate) use sha256::Sha256Simd;
pub(crate) use vaes256::Vaes256;
pub(crate) use vaes512::Vaes512;

#[inline(always)]
pub(crate) fn prefetch<T>(value: &T) {
    // SAFETY: every x86-64 processor has SSE, and a prefetch neither faults nor changes memory.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast()) };
}

/// Returns the first of the features that the processor lacks, as an error.
macro_rules! require {
    ($($feature:tt),*) => {
        $(if !std::arch::is_x86_feature_detected!($feature) {
            return Err($feature);
        })*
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
