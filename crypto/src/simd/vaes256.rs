//! Two keys to a register, on VAES and VPCLMULQDQ with AVX2, for processors without AVX-512.

use std::arch::asm;
use std::arch::x86_64::*;
use std::ops::BitXor;

use bytemuck::{bytes_of, cast};

use super::aesni::AesNi;
use super::lanes::{self, Vector};
use super::require;
use super::vector_width::{entry_points, intrinsic_methods};
use crate::secret::RoundKeys;
use crate::{KeyBytes, Salt, Wrap};

/// Vectors in flight at once: enough to hide latency, and about as many as the registers hold.
const WAYS: usize = 2;

/// Proof that the processor has the instructions. The inner token does what fills no whole vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Vaes256(AesNi);

impl Vaes256 {
    /// Fails with the name of a missing feature.
    pub(crate) fn detect() -> Result<Self, &'static str> {
        require!("avx2", "vaes", "vpclmulqdq");
        Ok(Self(AesNi::detect()?))
    }

    pub(crate) fn name(self) -> &'static str {
        "vaes256"
    }

    pub(crate) fn expand(self, key: &KeyBytes, round_keys: &mut RoundKeys) {
        self.0.expand(key, round_keys);
    }

    fn leftovers(self) -> Option<AesNi> {
        Some(self.0)
    }
}

entry_points!(Vaes256, Ymm, "avx2,vaes,vpclmulqdq");

#[derive(Clone, Copy)]
struct Ymm(__m256i);

impl Vector for Ymm {
    type Token = Vaes256;
    const LANES: usize = 2;

    #[inline(always)]
    fn splat(_: Vaes256, value: u128) -> Self {
        // SAFETY: the token proves the instructions.
        Self(unsafe { _mm256_broadcastsi128_si256(cast(value)) })
    }

    #[inline(always)]
    fn load_keys(_: Vaes256, keys: &[KeyBytes]) -> [Self; 2] {
        let [a, b]: [[__m128i; 2]; 2] = cast([keys[0], keys[1]]);
        // SAFETY: the token proves the instructions.
        unsafe {
            [
                Self(_mm256_setr_m128i(a[0], b[0])),
                Self(_mm256_setr_m128i(a[1], b[1])),
            ]
        }
    }

    #[inline(always)]
    fn load_u64s(_: Vaes256, values: &[u64]) -> Self {
        Self(cast([values[0], 0, values[1], 0]))
    }

    #[inline(always)]
    fn load_purposes(_: Vaes256, purposes: &[u8]) -> Self {
        let both = i16::from_le_bytes([purposes[0], purposes[1]]);
        // SAFETY: the token proves the instructions.
        Self(unsafe { _mm256_set1_epi16(both) })
            .shuffle_bytes(Self(cast(lanes::purpose_indices::<2>())))
    }

    #[inline(always)]
    fn store_keys([first, second]: [Self; 2], out: &mut [KeyBytes]) {
        // SAFETY: the vectors prove the instructions.
        unsafe {
            out[0] = cast(_mm256_permute2x128_si256::<0x20>(first.0, second.0));
            out[1] = cast(_mm256_permute2x128_si256::<0x31>(first.0, second.0));
        }
    }

    #[inline(always)]
    fn store_wraps([first, second, tag]: [Self; 3], out: &mut [Wrap]) {
        // SAFETY: the vectors prove the instructions.
        let wraps = unsafe {
            [
                _mm256_permute2x128_si256::<0x20>(first.0, second.0),
                _mm256_permute2x128_si256::<0x30>(tag.0, first.0),
                _mm256_permute2x128_si256::<0x31>(second.0, tag.0),
            ]
        };
        out[..2]
            .as_flattened_mut()
            .copy_from_slice(bytes_of(&wraps));
    }

    intrinsic_methods! {
        fn settle(self) = settle(self.0);
        fn aes_round(self, key) = _mm256_aesenc_epi128(self.0, key.0);
        fn aes_last_round(self, key) = _mm256_aesenclast_epi128(self.0, key.0);
        fn clmul<const HALVES>(self, other) =
            _mm256_clmulepi64_epi128::<HALVES>(self.0, other.0);
        fn shuffle_bytes(self, indices) = _mm256_shuffle_epi8(self.0, indices.0);
        fn shuffle_words<const ORDER>(self) = _mm256_shuffle_epi32::<ORDER>(self.0);
        fn shift_halves_32(self) = _mm256_slli_epi64::<32>(self.0);
        fn double_halves(self) = _mm256_add_epi64(self.0, self.0);
        fn select_by_sign(self, mask) =
            _mm256_and_si256(_mm256_srai_epi32::<31>(self.0), mask.0);
    }
}

impl BitXor for Ymm {
    type Output = Self;

    intrinsic_methods! {
        fn bitxor(self, other) = _mm256_xor_si256(self.0, other.0);
    }
}

#[inline]
#[target_feature(enable = "avx")]
fn settle(mut value: __m256i) -> __m256i {
    // SAFETY: the assembly is only a comment.
    unsafe { asm!("/* {} */", inout(ymm_reg) value, options(nomem, nostack, preserves_flags)) };
    value
}
