//! One key to a register, on the AES and PMULL instructions of ARMv8.

use std::arch::aarch64::*;
use std::ops::BitXor;

use bytemuck::cast;

use super::lanes::{self, Vector};
use super::require;
use super::vector_width::{entry_points, intrinsic_methods};
use crate::secret::RoundKeys;
use crate::{KeyBytes, Salt, Wrap};

/// Keys in flight at once. Their twelve blocks and six round keys fit the 32 registers.
const WAYS: usize = 3;

/// Proof that the processor has the instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Armv8(());

impl Armv8 {
    /// Fails with the name of a missing feature. Rust's `aes` includes PMULL.
    pub(crate) fn detect() -> Result<Self, &'static str> {
        require!("aes");
        Ok(Self(()))
    }

    pub(crate) fn name(self) -> &'static str {
        "armv8"
    }

    pub(crate) fn expand(self, key: &KeyBytes, round_keys: &mut RoundKeys) {
        #[target_feature(enable = "aes")]
        fn run(token: Armv8, key: &KeyBytes, round_keys: &mut RoundKeys) {
            lanes::expand::<Neon>(token, key, round_keys);
        }
        // SAFETY: the token proves the features.
        unsafe { run(self, key, round_keys) };
    }

    fn leftovers(self) -> Option<Armv8> {
        None
    }
}

entry_points!(Armv8, Neon, "aes");

#[derive(Clone, Copy)]
struct Neon(uint8x16_t);

impl Vector for Neon {
    type Token = Armv8;
    const LANES: usize = 1;

    #[inline(always)]
    fn splat(_: Armv8, value: u128) -> Self {
        Self(cast(value))
    }

    #[inline(always)]
    fn load_keys(_: Armv8, keys: &[KeyBytes]) -> [Self; 2] {
        let [first, second] = cast(keys[0]);
        [Self(first), Self(second)]
    }

    #[inline(always)]
    fn load_u64s(_: Armv8, values: &[u64]) -> Self {
        Self(cast([values[0], 0]))
    }

    #[inline(always)]
    fn load_purposes(_: Armv8, purposes: &[u8]) -> Self {
        Self(cast([0, 0, u32::from(purposes[0]) << 24, 0]))
    }

    #[inline(always)]
    fn store_keys([first, second]: [Self; 2], out: &mut [KeyBytes]) {
        out[0] = cast([first.0, second.0]);
    }

    #[inline(always)]
    fn store_wraps([first, second, tag]: [Self; 3], out: &mut [Wrap]) {
        out[0] = cast([first.0, second.0, tag.0]);
    }

    /// AESE adds its key first, where x86 adds it last. Left alone, the compiler moves each round's
    /// XOR into the next AESE.
    #[inline(always)]
    fn settle(self) -> Self {
        self
    }

    #[inline(always)]
    fn shuffle_words<const ORDER: i32>(self) -> Self {
        let words: [u32; 4] = cast(self.0);
        let pick = |place: i32| words[(ORDER >> (2 * place) & 3) as usize];
        Self(cast([pick(0), pick(1), pick(2), pick(3)]))
    }

    intrinsic_methods! {
        fn aes_round(self, key) = veorq_u8(round(self.0), key.0);
        fn aes_last_round(self, key) = veorq_u8(last_round(self.0), key.0);
        fn clmul<const HALVES>(self, other) = clmul::<HALVES>(self.0, other.0);
        fn shuffle_bytes(self, indices) = vqtbl1q_u8(self.0, indices.0);
        fn shift_halves_32(self) = cast(vshlq_n_u64::<32>(cast(self.0)));
        fn double_halves(self) = cast(vshlq_n_u64::<1>(cast(self.0)));
        fn select_by_sign(self, mask) = vandq_u8(cast(vshrq_n_s32::<31>(cast(self.0))), mask.0);
    }
}

impl BitXor for Neon {
    type Output = Self;

    intrinsic_methods! {
        fn bitxor(self, other) = veorq_u8(self.0, other.0);
    }
}

// These intrinsics are inlined only into a function that itself enables their feature.

/// A round without its key.
#[inline]
#[target_feature(enable = "aes")]
fn round(block: uint8x16_t) -> uint8x16_t {
    vaesmcq_u8(last_round(block))
}

#[inline]
#[target_feature(enable = "aes")]
fn last_round(block: uint8x16_t) -> uint8x16_t {
    vaeseq_u8(block, vdupq_n_u8(0))
}

#[inline]
#[target_feature(enable = "aes")]
fn clmul<const HALVES: i32>(a: uint8x16_t, b: uint8x16_t) -> uint8x16_t {
    let [a, b]: [[u64; 2]; 2] = cast([a, b]);
    cast(vmull_p64(a[HALVES as usize & 1], b[HALVES as usize >> 4]))
}
