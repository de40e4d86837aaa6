//! SHA-256 of a few messages at once on the SHA extensions.
//!
//! Each round instruction waits for the one before, so a lone message leaves the unit idle about
//! half the time. Interleaving messages fills it.

use std::arch::x86_64::*;

use bytemuck::{cast, cast_ref, pod_read_unaligned};

use super::sha_message::{INITIAL_STATE, Padded, ROUND_CONSTANTS, interleaved_entry_points};
use super::{require, unroll};
use crate::KeyBytes;

/// Messages in flight at once. More would not fit the 16 registers, and are no faster.
const WAYS: usize = 2;

/// The words `a b e f` and `c d g h`, from the top down, as the round instruction wants them.
type State = [__m128i; 2];
/// The bytes of one block, in message order.
type Block = [__m128i; 4];

/// Proof that the processor has the instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ShaNi(());

impl ShaNi {
    /// Fails with the name of a missing feature.
    pub(super) fn detect() -> Result<Self, &'static str> {
        require!("sha", "ssse3");
        Ok(Self(()))
    }
}

interleaved_entry_points!(ShaNi);

#[target_feature(enable = "sha,ssse3")]
fn hash_keys<const KEYS: usize, const N: usize>(
    domain: u8,
    inputs: &[[KeyBytes; KEYS]; N],
    out: &mut [KeyBytes; N],
) {
    const { assert!(KEYS == 1 || KEYS == 2) };
    // The domain byte pushes every 16 bytes one along.
    let mut blocks = [[_mm_setzero_si128(); 4]; N];
    let mut previous = [cast(u128::from(domain) << 120); N];
    for way in 0..N {
        for (part, bytes) in blocks[way]
            .iter_mut()
            .zip(inputs[way].as_flattened().chunks_exact(16))
        {
            let bytes = pod_read_unaligned(bytes);
            *part = _mm_alignr_epi8::<15>(bytes, previous[way]);
            previous[way] = bytes;
        }
    }
    let mut states = [initial_state(); N];
    if KEYS == 2 {
        compress(&mut states, [blocks]);
        blocks = [[_mm_setzero_si128(); 4]; N];
    }
    for way in 0..N {
        blocks[way][2 * KEYS % 4] = _mm_alignr_epi8::<15>(cast(0x80u128), previous[way]);
        blocks[way][3] = cast((8 * (1 + 32 * KEYS as u128)).to_be_bytes());
    }
    compress(&mut states, [blocks]);
    *out = states.map(|state| digest(state));
}

#[target_feature(enable = "sha,ssse3")]
fn hash_packets<const N: usize>(packets: &[&[u8]; N], out: &mut [[u8; 32]; N]) {
    let (padded, mut states) = (Padded::new(packets), [initial_state(); N]);
    let blocks = |at| std::array::from_fn(|way| pod_read_unaligned(padded.block(way, at)));
    compress(&mut states, (0..padded.blocks()).map(blocks));
    *out = states.map(|state| digest(state));
}

/// The loop over the blocks is inside, so that the states stay in registers from one to the next.
#[inline]
#[target_feature(enable = "sha,ssse3")]
fn compress<const N: usize>(states: &mut [State; N], blocks: impl IntoIterator<Item = [Block; N]>) {
    let constants: &[[u32; 4]; 16] = cast_ref(&ROUND_CONSTANTS);
    let mut working = *states;
    for mut words in blocks {
        let before = working;
        unroll!(step in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15] {
            for ([abef, cdgh], words) in working.iter_mut().zip(&mut words) {
                let [w16, w12, w8, w4] = *words;
                let next = if step < 4 {
                    swap_bytes(w16)
                } else {
                    let partial = _mm_add_epi32(_mm_sha256msg1_epu32(w16, w12), _mm_alignr_epi8::<4>(w4, w8));
                    _mm_sha256msg2_epu32(partial, w4)
                };
                *words = [w12, w8, w4, next];
                let input = _mm_add_epi32(next, cast(constants[step]));
                *cdgh = _mm_sha256rnds2_epu32(*cdgh, *abef, input);
                *abef = _mm_sha256rnds2_epu32(*abef, *cdgh, _mm_shuffle_epi32::<0b11_10>(input));
            }
        });
        let earlier = before.as_flattened();
        for (word, earlier) in working.as_flattened_mut().iter_mut().zip(earlier) {
            *word = _mm_add_epi32(*word, *earlier);
        }
    }
    *states = working;
}

#[inline]
fn initial_state() -> State {
    let [a, b, c, d, e, f, g, h] = INITIAL_STATE;
    cast([f, e, b, a, h, g, d, c])
}

#[inline]
#[target_feature(enable = "ssse3")]
fn digest([abef, cdgh]: State) -> [u8; 32] {
    let reverse = cast(0x00010203_04050607_08090a0b_0c0d0e0fu128);
    cast([
        _mm_shuffle_epi8(_mm_unpackhi_epi64(cdgh, abef), reverse),
        _mm_shuffle_epi8(_mm_unpacklo_epi64(cdgh, abef), reverse),
    ])
}

#[inline]
#[target_feature(enable = "ssse3")]
fn swap_bytes(words: __m128i) -> __m128i {
    _mm_shuffle_epi8(words, cast(0x0c0d0e0f_08090a0b_04050607_00010203u128))
}
