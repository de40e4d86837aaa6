//! Four keys to a register, on VAES and VPCLMULQDQ with AVX-512.

use std::arch::asm;
use std::arch::x86_64::*;
use std::ops::BitXor;

use bytemuck::{bytes_of, cast, cast_slice, pod_read_unaligned};

use super::aesni::AesNi;
use super::lanes::{self, Vector};
use super::require;
use super::vector_width::{entry_points, intrinsic_methods};
use crate::secret::RoundKeys;
use crate::{KeyBytes, Salt, Wrap};

/// Vectors in flight at once: enough to hide latency, and about as many as the registers hold.
const WAYS: usize = 4;

/// Proof that the processor has the instructions. The inner token does what fills no whole vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Vaes512(AesNi);

impl Vaes512 {
    /// Fails with the name of a missing feature.
    pub(crate) fn detect() -> Result<Self, &'static str> {
        require!("avx512f", "avx512bw", "vaes", "vpclmulqdq");
        Ok(Self(AesNi::detect()?))
    }

    pub(crate) fn name(self) -> &'static str {
        "vaes512"
    }

    pub(crate) fn expand(self, key: &KeyBytes, round_keys: &mut RoundKeys) {
        self.0.expand(key, round_keys);
    }

    fn leftovers(self) -> Option<AesNi> {
        Some(self.0)
    }
}

entry_points!(Vaes512, Zmm, "avx512f,avx512bw,vaes,vpclmulqdq");

#[derive(Clone, Copy)]
struct Zmm(__m512i);

impl Vector for Zmm {
    type Token = Vaes512;
    const LANES: usize = 4;

    #[inline(always)]
    fn splat(_: Vaes512, value: u128) -> Self {
        // SAFETY: the token proves the instructions.
        Self(unsafe { _mm512_broadcast_i32x4(cast(value)) })
    }

    #[inline(always)]
    fn load_keys(_: Vaes512, keys: &[KeyBytes]) -> [Self; 2] {
        let [front, back]: [__m512i; 2] = pod_read_unaligned(keys[..4].as_flattened());
        // SAFETY: the token proves the instructions.
        unsafe {
            [
                Self(_mm512_shuffle_i64x2::<0b10_00_10_00>(front, back)),
                Self(_mm512_shuffle_i64x2::<0b11_01_11_01>(front, back)),
            ]
        }
    }

    #[inline(always)]
    fn load_u64s(_: Vaes512, values: &[u64]) -> Self {
        let values = pod_read_unaligned(cast_slice(&values[..4]));
        // SAFETY: the token proves the instructions.
        Self(unsafe { _mm512_maskz_expand_epi64(0b0101_0101, _mm512_zextsi256_si512(values)) })
    }

    #[inline(always)]
    fn load_purposes(_: Vaes512, purposes: &[u8]) -> Self {
        let all = pod_read_unaligned(&purposes[..4]);
        // SAFETY: the token proves the instructions.
        Self(unsafe { _mm512_set1_epi32(all) })
            .shuffle_bytes(Self(cast(lanes::purpose_indices::<4>())))
    }

    #[inline(always)]
    fn store_keys([first, second]: [Self; 2], out: &mut [KeyBytes]) {
        let keys = [
            first.pick(second, [0, 4, 1, 5]).0,
            first.pick(second, [2, 6, 3, 7]).0,
        ];
        out[..4].as_flattened_mut().copy_from_slice(bytes_of(&keys));
    }

    #[inline(always)]
    fn store_wraps([first, second, tag]: [Self; 3], out: &mut [Wrap]) {
        let wraps = [
            first.pick(second, [0, 4, 0, 1]).pick(tag, [0, 1, 4, 3]).0,
            first.pick(second, [5, 0, 2, 6]).pick(tag, [0, 5, 2, 3]).0,
            first.pick(second, [0, 3, 7, 0]).pick(tag, [6, 1, 2, 7]).0,
        ];
        out[..4]
            .as_flattened_mut()
            .copy_from_slice(bytes_of(&wraps));
    }

    intrinsic_methods! {
        fn settle(self) = settle(self.0);
        fn aes_round(self, key) = _mm512_aesenc_epi128(self.0, key.0);
        fn aes_last_round(self, key) = _mm512_aesenclast_epi128(self.0, key.0);
        fn clmul<const HALVES>(self, other) =
            _mm512_clmulepi64_epi128::<HALVES>(self.0, other.0);
        fn shuffle_bytes(self, indices) = _mm512_shuffle_epi8(self.0, indices.0);
        fn shuffle_words<const ORDER>(self) = _mm512_shuffle_epi32::<ORDER>(self.0);
        fn shift_halves_32(self) = _mm512_slli_epi64::<32>(self.0);
        fn double_halves(self) = _mm512_add_epi64(self.0, self.0);
        fn select_by_sign(self, mask) =
            _mm512_and_si512(_mm512_srai_epi32::<31>(self.0), mask.0);
    }
}

impl BitXor for Zmm {
    type Output = Self;

    intrinsic_methods! {
        fn bitxor(self, other) = _mm512_xor_si512(self.0, other.0);
    }
}

impl Zmm {
    /// Picks lanes: 0 to 3 are those of `self`, and 4 to 7 those of `other`.
    #[inline(always)]
    fn pick(self, other: Self, lanes: [u64; 4]) -> Self {
        let halves = cast(lanes.map(|lane| [2 * lane, 2 * lane + 1]));
        // SAFETY: `self` proves the instructions.
        Self(unsafe { _mm512_permutex2var_epi64(self.0, halves, other.0) })
    }
}

#[inline]
#[target_feature(enable = "avx512f")]
fn settle(mut value: __m512i) -> __m512i {
    // SAFETY: the assembly is only a comment.
    unsafe { asm!("/* {} */", inout(zmm_reg) value, options(nomem, nostack, preserves_flags)) };
    value
}
