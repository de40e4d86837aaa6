//! AES-256 and GCM with a different key in each 128-bit lane, written once for every vector width.
//!
//! A wrap is only four blocks, so a library spends most of its time storing a key schedule. Here
//! each round key is made in a register, used on all four blocks and dropped.
//!
//! Everything is inlined into a caller that enables the instructions. A closure would not inherit
//! them, hence the plain loops.

use std::ops::BitXor;

use super::unroll;
use crate::portable::SPLIT_BLOCKS;
use crate::secret::RoundKeys;
use crate::{KeyBytes, Salt, Wrap};

/// A register of 128-bit lanes, on which every operation works lane by lane.
///
/// One can be made only with a token, so holding one proves that the processor has its instructions.
pub(super) trait Vector: Copy + BitXor<Output = Self> {
    type Token: Copy;
    const LANES: usize;

    /// The little-endian bytes of `value` in every lane.
    fn splat(token: Self::Token, value: u128) -> Self;
    /// The first halves and the second halves of the first `LANES` keys.
    fn load_keys(token: Self::Token, keys: &[KeyBytes]) -> [Self; 2];
    /// One value in the low half of each lane, and zero in the high half.
    fn load_u64s(token: Self::Token, values: &[u64]) -> Self;
    /// One value in byte 11 of each lane, where a nonce has its purpose, and zero elsewhere.
    fn load_purposes(token: Self::Token, purposes: &[u8]) -> Self;
    fn store_keys(halves: [Self; 2], out: &mut [KeyBytes]);
    fn store_wraps(thirds: [Self; 3], out: &mut [Wrap]);

    /// The same value, but computed by this point. Left alone, the compiler finishes one block
    /// before it starts the next, and so has to keep every round key on the stack.
    fn settle(self) -> Self;
    fn aes_round(self, key: Self) -> Self;
    fn aes_last_round(self, key: Self) -> Self;
    /// The carry-less product of one half of `self` (bit 0 of `HALVES`) and one of `other` (bit 4).
    fn clmul<const HALVES: i32>(self, other: Self) -> Self;
    /// Picks bytes by index. An index with its top bit set gives zero.
    fn shuffle_bytes(self, indices: Self) -> Self;
    /// Picks 32-bit words, by two bits of `ORDER` each.
    fn shuffle_words<const ORDER: i32>(self) -> Self;
    /// Shifts each 64-bit half up by 32 bits.
    fn shift_halves_32(self) -> Self;
    /// Shifts each 64-bit half up by one bit.
    fn double_halves(self) -> Self;
    /// `mask` in the 32-bit words whose top bit is set, and zero in the others.
    fn select_by_sign(self, mask: Self) -> Self;
}

/// Indices for `shuffle_bytes` that take byte `i` of lane `i` to the place of a nonce's purpose.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) fn purpose_indices<const LANES: usize>() -> [[u8; 16]; LANES] {
    let mut indices = [[0x80; 16]; LANES];
    for (lane, bytes) in (0..).zip(&mut indices) {
        bytes[11] = lane;
    }
    indices
}

/// Wraps as many keys as fill whole vectors, `WAYS` vectors at a time, and returns how many.
#[inline(always)]
pub(super) fn wrap<V: Vector, const WAYS: usize>(
    token: V::Token,
    salt: &Salt,
    keys: &[KeyBytes],
    payloads: &[KeyBytes],
    purposes: &[u8],
    out: &mut [Wrap],
) -> usize {
    let mut nonce = [0; 16];
    nonce[..12].copy_from_slice(&salt.nonce(0));
    let nonce = V::splat(token, u128::from_le_bytes(nonce));
    let mut at = 0;
    while keys.len() - at >= WAYS * V::LANES {
        wrap_step::<V, WAYS>(
            token,
            nonce,
            &keys[at..],
            &payloads[at..],
            &purposes[at..],
            &mut out[at..],
        );
        at += WAYS * V::LANES;
    }
    while keys.len() - at >= V::LANES {
        wrap_step::<V, 1>(
            token,
            nonce,
            &keys[at..],
            &payloads[at..],
            &purposes[at..],
            &mut out[at..],
        );
        at += V::LANES;
    }
    at
}

#[inline(always)]
fn wrap_step<V: Vector, const WAYS: usize>(
    token: V::Token,
    nonce: V,
    keys: &[KeyBytes],
    payloads: &[KeyBytes],
    purposes: &[u8],
    out: &mut [Wrap],
) {
    let count = WAYS * V::LANES;
    let (payloads, purposes, out) = (&payloads[..count], &purposes[..count], &mut out[..count]);
    let zero = V::splat(token, 0);
    let mut blocks = [[zero; 4]; WAYS];
    for way in 0..WAYS {
        let nonce = nonce ^ V::load_purposes(token, &purposes[way * V::LANES..]);
        unroll!(counter in [1, 2, 3] {
            blocks[way][counter] = nonce ^ V::splat(token, (counter as u128) << 120);
        });
    }
    encrypt(token, keys, &mut blocks);

    let mut hashes = [Ghash {
        key: zero,
        folded_key: zero,
        sum: zero,
    }; WAYS];
    for way in 0..WAYS {
        let [hash_key, _, first, second] = &mut blocks[way];
        let payload = V::load_keys(token, &payloads[way * V::LANES..]);
        (*first, *second) = (*first ^ payload[0], *second ^ payload[1]);
        hashes[way] = Ghash::new(token, *hash_key);
    }
    unroll!(block in [2, 3] {
        for way in 0..WAYS {
            hashes[way].absorb(token, blocks[way][block]);
        }
    });
    // No bits of associated data and 256 of ciphertext, as two big-endian numbers.
    let lengths = V::splat(token, 256u128.swap_bytes());
    for hash in &mut hashes {
        hash.absorb(token, lengths);
    }
    for way in 0..WAYS {
        let [_, tag_mask, first, second] = blocks[way];
        let tag = reverse_bytes(token, hashes[way].sum) ^ tag_mask;
        V::store_wraps([first, second, tag], &mut out[way * V::LANES..]);
    }
}

/// Splits as many secrets as fill whole vectors, `WAYS` vectors at a time, and returns how many.
#[inline(always)]
pub(super) fn split<V: Vector, const WAYS: usize>(
    token: V::Token,
    secrets: &[KeyBytes],
    keys: &mut [KeyBytes],
    next: &mut [KeyBytes],
) -> usize {
    let mut at = 0;
    while secrets.len() - at >= WAYS * V::LANES {
        split_step::<V, WAYS>(token, &secrets[at..], &mut keys[at..], &mut next[at..]);
        at += WAYS * V::LANES;
    }
    while secrets.len() - at >= V::LANES {
        split_step::<V, 1>(token, &secrets[at..], &mut keys[at..], &mut next[at..]);
        at += V::LANES;
    }
    at
}

#[inline(always)]
fn split_step<V: Vector, const WAYS: usize>(
    token: V::Token,
    secrets: &[KeyBytes],
    keys: &mut [KeyBytes],
    next: &mut [KeyBytes],
) {
    let (keys, next) = (&mut keys[..WAYS * V::LANES], &mut next[..WAYS * V::LANES]);
    let mut constants = [V::splat(token, 0); 4];
    for (constant, block) in constants.iter_mut().zip(SPLIT_BLOCKS) {
        *constant = V::splat(token, u128::from_le_bytes(block));
    }
    let mut blocks = [constants; WAYS];
    encrypt(token, secrets, &mut blocks);
    for (way, [a, b, c, d]) in blocks.into_iter().enumerate() {
        V::store_keys([a, b], &mut keys[way * V::LANES..]);
        V::store_keys([c, d], &mut next[way * V::LANES..]);
    }
}

/// Makes the keys for as many labels as fill whole vectors, and returns how many.
#[inline(always)]
pub(super) fn prf<V: Vector>(
    token: V::Token,
    round_keys: &RoundKeys,
    labels: &[u64],
    out: &mut [KeyBytes],
) -> usize {
    const WAYS: usize = 4;
    let mut at = 0;
    while labels.len() - at >= WAYS * V::LANES {
        prf_step::<V, WAYS>(token, round_keys, &labels[at..], &mut out[at..]);
        at += WAYS * V::LANES;
    }
    while labels.len() - at >= V::LANES {
        prf_step::<V, 1>(token, round_keys, &labels[at..], &mut out[at..]);
        at += V::LANES;
    }
    at
}

#[inline(always)]
fn prf_step<V: Vector, const WAYS: usize>(
    token: V::Token,
    round_keys: &RoundKeys,
    labels: &[u64],
    out: &mut [KeyBytes],
) {
    let (labels, out) = (&labels[..WAYS * V::LANES], &mut out[..WAYS * V::LANES]);
    let mut blocks = [[V::splat(token, round_keys[0]); 2]; WAYS];
    for (way, pair) in blocks.iter_mut().enumerate() {
        let first = pair[0] ^ V::load_u64s(token, &labels[way * V::LANES..]);
        *pair = [first, first ^ V::splat(token, 1 << 64)];
    }
    for &key in &round_keys[1..14] {
        let key = V::splat(token, key);
        for block in blocks.as_flattened_mut() {
            *block = block.aes_round(key).settle();
        }
    }
    let key = V::splat(token, round_keys[14]);
    for (way, [first, second]) in blocks.into_iter().enumerate() {
        let halves = [first.aes_last_round(key), second.aes_last_round(key)];
        V::store_keys(halves, &mut out[way * V::LANES..]);
    }
}

/// Encrypts four blocks under each key.
#[inline(always)]
fn encrypt<V: Vector, const WAYS: usize>(
    token: V::Token,
    keys: &[KeyBytes],
    blocks: &mut [[V; 4]; WAYS],
) {
    let keys = &keys[..WAYS * V::LANES];
    let mut latest = [[V::splat(token, 0); 2]; WAYS];
    for way in 0..WAYS {
        latest[way] = V::load_keys(token, &keys[way * V::LANES..]);
        for block in &mut blocks[way] {
            *block = *block ^ latest[way][0];
        }
    }
    unroll!(round in [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13] {
        for way in 0..WAYS {
            let key = latest[way][1];
            latest[way] = [key, next_round_key(token, round + 1, latest[way])];
            for block in &mut blocks[way] {
                *block = block.aes_round(key).settle();
            }
        }
    });
    for way in 0..WAYS {
        for block in &mut blocks[way] {
            *block = block.aes_last_round(latest[way][1]);
        }
    }
}

/// Stores the schedule of one key. `V` has one lane.
#[inline(always)]
pub(super) fn expand<V: Vector>(token: V::Token, key: &KeyBytes, round_keys: &mut RoundKeys) {
    let (mut latest, mut stored) = (V::load_keys(token, &[*key]), [*key]);
    for (round, round_key) in round_keys.iter_mut().enumerate() {
        V::store_keys(latest, &mut stored);
        *round_key = bytemuck::pod_read_unaligned(&stored[0][..16]);
        latest = [latest[1], next_round_key(token, round + 2, latest)];
    }
}

/// The key for `round`, from the two before it (FIPS 197, section 5.2).
#[inline(always)]
fn next_round_key<V: Vector>(token: V::Token, round: usize, [older, newer]: [V; 2]) -> V {
    const EVERY_WORD: u128 = 0x00000001_00000001_00000001_00000001;
    // With the same word in all four columns ShiftRows changes nothing, so a last round is SubWord
    // and an XOR.
    let (last_word, round_constant) = if round.is_multiple_of(2) {
        let rotated = newer.shuffle_bytes(V::splat(token, 0x0c0f0e0d * EVERY_WORD));
        (rotated, EVERY_WORD << (round / 2 - 1))
    } else {
        (newer.shuffle_words::<0xff>(), 0)
    };
    // Each word of `older` is XORed into all the words after it.
    let pairs = older ^ older.shift_halves_32();
    let carried = pairs.shuffle_bytes(V::splat(token, 0x07060504_07060504_80808080_80808080));
    last_word.aes_last_round(pairs ^ carried ^ V::splat(token, round_constant))
}

/// GHASH, computed on reversed bytes as POLYVAL (RFC 8452, appendix A).
#[derive(Clone, Copy)]
struct Ghash<V> {
    key: V,
    /// `key` divided by x^64, which saves each product one of its two reductions.
    folded_key: V,
    sum: V,
}

/// POLYVAL's polynomial without its x^128 term.
const POLYNOMIAL: u128 = 0xc2 << 120 | 1;

impl<V: Vector> Ghash<V> {
    #[inline(always)]
    fn new(token: V::Token, hash_key: V) -> Self {
        // Multiply by x: bit 63 carries into the high half, and bit 127 brings in the polynomial.
        let reversed = reverse_bytes(token, hash_key);
        let top_words = reversed.shuffle_words::<0b11_01_00_11>();
        let carries = top_words.select_by_sign(V::splat(token, POLYNOMIAL | 1 << 64));
        let key = reversed.double_halves() ^ carries;
        Self {
            key,
            folded_key: fold(token, key),
            sum: V::splat(token, 0),
        }
    }

    #[inline(always)]
    fn absorb(&mut self, token: V::Token, block: V) {
        let factor = self.sum ^ reverse_bytes(token, block);
        let low = factor.clmul::<0x00>(self.folded_key) ^ factor.clmul::<0x01>(self.key);
        let high = factor.clmul::<0x10>(self.folded_key) ^ factor.clmul::<0x11>(self.key);
        self.sum = fold(token, low) ^ high;
    }
}

/// Divides by x^64 in POLYVAL's field.
#[inline(always)]
fn fold<V: Vector>(token: V::Token, value: V) -> V {
    value.shuffle_words::<0b01_00_11_10>() ^ value.clmul::<0x10>(V::splat(token, POLYNOMIAL))
}

#[inline(always)]
fn reverse_bytes<V: Vector>(token: V::Token, value: V) -> V {
    value.shuffle_bytes(V::splat(token, 0x00010203_04050607_08090a0b_0c0d0e0f))
}
