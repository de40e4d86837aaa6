//! SHA-256 of a few messages at once on the SHA-2 instructions of ARMv8.
//!
//! Each round instruction waits for the one before, so messages are interleaved.

use std::arch::aarch64::*;

use bytemuck::{cast, cast_ref, pod_read_unaligned};

use super::sha_message::{INITIAL_STATE, Padded, ROUND_CONSTANTS, interleaved_entry_points};
use super::{require, unroll};
use crate::KeyBytes;

/// Messages in flight at once. Each takes nine of the 32 registers.
const WAYS: usize = 2;

/// The words `a b c d` and `e f g h`.
type State = [uint32x4_t; 2];
/// The bytes of one block, in message order.
type Block = [uint8x16_t; 4];

/// Proof that the processor has the instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ShaArmv8(());

impl ShaArmv8 {
    /// Fails with the name of a missing feature.
    pub(crate) fn detect() -> Result<Self, &'static str> {
        require!("sha2");
        Ok(Self(()))
    }

    pub(crate) fn name(self) -> &'static str {
        "armv8"
    }
}

interleaved_entry_points!(ShaArmv8);

#[target_feature(enable = "sha2")]
fn hash_keys<const KEYS: usize, const N: usize>(
    domain: u8,
    inputs: &[[KeyBytes; KEYS]; N],
    out: &mut [KeyBytes; N],
) {
    const { assert!(KEYS == 1 || KEYS == 2) };
    let empty = [[vdupq_n_u8(0); 4]; N];
    // The domain byte pushes every 16 bytes one along.
    let (mut blocks, mut carried) = (empty, [vdupq_n_u8(domain); N]);
    for way in 0..N {
        let (parts, _) = inputs[way].as_flattened().as_chunks::<16>();
        for (at, &part) in parts.iter().enumerate() {
            blocks[way][at] = vextq_u8::<15>(carried[way], cast(part));
            carried[way] = cast(part);
        }
    }
    let mut states = [cast(INITIAL_STATE); N];
    if KEYS == 2 {
        compress(&mut states, blocks);
        blocks = empty;
    }
    for (block, carried) in blocks.iter_mut().zip(carried) {
        block[2 * KEYS % 4] = vextq_u8::<15>(carried, cast(0x80u128));
        block[3] = cast((8 * (1 + 32 * KEYS as u128)).to_be_bytes());
    }
    compress(&mut states, blocks);
    *out = states.map(|state| digest(state));
}

#[target_feature(enable = "sha2")]
fn hash_packets<const N: usize>(packets: &[&[u8]; N], out: &mut [[u8; 32]; N]) {
    let (padded, mut states) = (Padded::new(packets), [cast(INITIAL_STATE); N]);
    for at in 0..padded.blocks() {
        let blocks = std::array::from_fn(|way| pod_read_unaligned(padded.block(way, at)));
        compress(&mut states, blocks);
    }
    *out = states.map(|state| digest(state));
}

#[inline]
#[target_feature(enable = "sha2")]
fn compress<const N: usize>(states: &mut [State; N], blocks: [Block; N]) {
    let constants: &[[u32; 4]; 16] = cast_ref(&ROUND_CONSTANTS);
    let mut words = [[vdupq_n_u32(0); 4]; N];
    for (word, &bytes) in (words.as_flattened_mut().iter_mut()).zip(blocks.as_flattened()) {
        *word = cast(vrev32q_u8(bytes));
    }
    let mut working = *states;
    unroll!(step in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15] {
        for (state, words) in working.iter_mut().zip(&mut words) {
            let ([abcd, efgh], [w16, w12, w8, w4]) = (*state, *words);
            let next = if step < 4 {
                w16
            } else {
                vsha256su1q_u32(vsha256su0q_u32(w16, w12), w8, w4)
            };
            *words = [w12, w8, w4, next];
            let input = vaddq_u32(next, cast(constants[step]));
            *state = [vsha256hq_u32(abcd, efgh, input), vsha256h2q_u32(efgh, abcd, input)];
        }
    });
    for (word, &mixed) in (states.as_flattened_mut().iter_mut()).zip(working.as_flattened()) {
        *word = vaddq_u32(*word, mixed);
    }
}

#[inline]
#[target_feature(enable = "sha2")]
fn digest([abcd, efgh]: State) -> [u8; 32] {
    cast([vrev32q_u8(cast(abcd)), vrev32q_u8(cast(efgh))])
}
