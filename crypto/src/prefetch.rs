//! A hint that hides the cache misses of walking a large tree.

/// Asks the processor to start loading the cache line at the start of `value`. It does nothing on
/// processors other than x86-64 and AArch64.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    crate::simd::prefetch(value);
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = value;
}
