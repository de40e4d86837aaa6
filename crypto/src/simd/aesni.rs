//! One key to a register, on AES-NI and PCLMULQDQ. It needs no AVX, so Atoms have it too.

use std::arch::asm;
use std::arch::x86_64::*;
use std::ops::BitXor;

use bytemuck::cast;

use super::lanes::{self, Vector};
use super::require;
use super::vector_width::{entry_points, intrinsic_methods};
use crate::secret::RoundKeys;
use crate::{KeyBytes, Salt, Wrap};

/// Vectors in flight at once: enough to hide latency, and about as many as the registers hold.
const WAYS: usize = 2;

/// Proof that the processor has the instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AesNi(());

impl AesNi {
    /// Fails with the name of a missing feature.
    pub(crate) fn detect() -> Result<Self, &'static str> {
        require!("aes", "pclmulqdq", "ssse3");
        Ok(Self(()))
    }

    pub(crate) fn name(self) -> &'static str {
        "aesni"
    }

    pub(crate) fn expand(self, key: &KeyBytes, round_keys: &mut RoundKeys) {
        #[target_feature(enable = "aes,pclmulqdq,ssse3")]
        fn run(token: AesNi, key: &KeyBytes, round_keys: &mut RoundKeys) {
            lanes::expand::<Xmm>(token, key, round_keys);
        }
        // SAFETY: the token proves the features.
        unsafe { run(self, key, round_keys) };
    }

    fn leftovers(self) -> Option<AesNi> {
        None
    }
}

entry_points!(AesNi, Xmm, "aes,pclmulqdq,ssse3");

#[derive(Clone, Copy)]
struct Xmm(__m128i);

impl Vector for Xmm {
    type Token = AesNi;
    const LANES: usize = 1;

    #[inline(always)]
    fn splat(_: AesNi, value: u128) -> Self {
        Self(cast(value))
    }

    #[inline(always)]
    fn load_keys(_: AesNi, keys: &[KeyBytes]) -> [Self; 2] {
        let [first, second] = cast(keys[0]);
        [Self(first), Self(second)]
    }

    #[inline(always)]
    fn load_u64s(_: AesNi, values: &[u64]) -> Self {
        Self(cast([values[0], 0]))
    }

    #[inline(always)]
    fn load_purposes(_: AesNi, purposes: &[u8]) -> Self {
        // SAFETY: the token proves the instructions.
        Self(unsafe { _mm_slli_si128::<11>(_mm_cvtsi32_si128(purposes[0].into())) })
    }

    #[inline(always)]
    fn store_keys([first, second]: [Self; 2], out: &mut [KeyBytes]) {
        out[0] = cast([first.0, second.0]);
    }

    #[inline(always)]
    fn store_wraps([first, second, tag]: [Self; 3], out: &mut [Wrap]) {
        out[0] = cast([first.0, second.0, tag.0]);
    }

    intrinsic_methods! {
        fn settle(self) = settle(self.0);
        fn aes_round(self, key) = _mm_aesenc_si128(self.0, key.0);
        fn aes_last_round(self, key) = _mm_aesenclast_si128(self.0, key.0);
        fn clmul<const HALVES>(self, other) = _mm_clmulepi64_si128::<HALVES>(self.0, other.0);
        fn shuffle_bytes(self, indices) = _mm_shuffle_epi8(self.0, indices.0);
        fn shuffle_words<const ORDER>(self) = _mm_shuffle_epi32::<ORDER>(self.0);
        fn shift_halves_32(self) = _mm_slli_epi64::<32>(self.0);
        fn double_halves(self) = _mm_add_epi64(self.0, self.0);
        fn select_by_sign(self, mask) = _mm_and_si128(_mm_srai_epi32::<31>(self.0), mask.0);
    }
}

impl BitXor for Xmm {
    type Output = Self;

    intrinsic_methods! {
        fn bitxor(self, other) = _mm_xor_si128(self.0, other.0);
    }
}

#[inline]
#[target_feature(enable = "sse2")]
fn settle(mut value: __m128i) -> __m128i {
    // SAFETY: the assembly is only a comment.
    unsafe { asm!("/* {} */", inout(xmm_reg) value, options(nomem, nostack, preserves_flags)) };
    value
}
