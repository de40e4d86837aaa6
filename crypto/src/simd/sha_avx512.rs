//! SHA-256 of 16 messages at once on AVX-512: a register holds the same word of every message.

use std::arch::x86_64::*;

use bytemuck::{cast, pod_read_unaligned};

use super::sha_message::{INITIAL_STATE, ROUND_CONSTANTS};
use super::{require, unroll};
use crate::KeyBytes;

pub(super) const LANES: usize = 16;

type State = [__m512i; 8];
/// Sixteen blocks: one to a register as loaded, or one word to a register once transposed.
type Blocks = [__m512i; 16];

/// Proof that the processor has the instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ShaAvx512(());

impl ShaAvx512 {
    /// Fails with the name of a missing feature.
    pub(super) fn detect() -> Result<Self, &'static str> {
        require!("avx512f", "avx512bw");
        Ok(Self(()))
    }

    pub(super) fn hash_keys<const KEYS: usize>(
        self,
        domain: u8,
        inputs: &[[KeyBytes; KEYS]],
        out: &mut [KeyBytes],
    ) {
        for (inputs, out) in inputs.chunks(LANES).zip(out.chunks_mut(LANES)) {
            // SAFETY: the token proves the features.
            unsafe { hash_keys(domain, inputs, out) };
        }
    }

    pub(super) fn hash_packets(self, packets: &[&[u8]], out: &mut [[u8; 32]]) {
        for (packets, out) in packets.chunks(LANES).zip(out.chunks_mut(LANES)) {
            // SAFETY: the token proves the features.
            unsafe { hash_packets(packets, out) };
        }
    }
}

/// Runs the 64 rounds on transposed blocks. It is a macro so that it is always inlined, which keeps
/// the words in registers and lets the compiler work out whatever depends only on padding.
macro_rules! compress {
    ($state:ident, $words:ident) => {{
        let mut working = $state;
        unroll!(pass in [0, 1, 2, 3] {
            unroll!(i in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15] {
                if pass > 0 {
                    $words[i] = next_word($words[i], $words[(i + 1) % 16], $words[(i + 9) % 16], $words[(i + 14) % 16]);
                }
                working = round(working, add($words[i], splat(ROUND_CONSTANTS[16 * pass + i])));
            });
        });
        for (word, mixed) in $state.iter_mut().zip(working) {
            *word = add(*word, mixed);
        }
    }};
}

/// Hashes 1 to 16 inputs. Spare lanes repeat the last one.
#[target_feature(enable = "avx512f,avx512bw")]
fn hash_keys<const KEYS: usize>(domain: u8, inputs: &[[KeyBytes; KEYS]], out: &mut [KeyBytes]) {
    const { assert!(KEYS == 1 || KEYS == 2) };
    let mut rows = [splat(0); 16];
    for (lane, row) in rows.iter_mut().enumerate() {
        let input = inputs[lane.min(inputs.len() - 1)].as_flattened();
        *row = match KEYS {
            1 => _mm512_zextsi256_si512(pod_read_unaligned(input)),
            _ => pod_read_unaligned(input),
        };
    }
    let input_words = transpose(rows);

    // The domain byte pushes every word one byte along.
    let mut words = [splat(0); 16];
    let mut carry = splat(u32::from(domain) << 24);
    for (word, &input) in words.iter_mut().zip(&input_words[..8 * KEYS]) {
        let input = swap_bytes(input);
        *word = _mm512_or_si512(carry, _mm512_srli_epi32::<8>(input));
        carry = _mm512_slli_epi32::<24>(input);
    }
    let mut state = initial_state();
    if KEYS == 2 {
        compress!(state, words);
        words = [splat(0); 16];
    }
    words[8 * KEYS % 16] = _mm512_or_si512(carry, splat(0x80 << 16));
    words[15] = splat(8 * (1 + 32 * KEYS as u32));
    compress!(state, words);
    store_digests(state, out);
}

/// Hashes 1 to 16 equally long packets. Spare lanes repeat the last one.
#[target_feature(enable = "avx512f,avx512bw")]
fn hash_packets(packets: &[&[u8]], out: &mut [[u8; 32]]) {
    let len = packets[0].len();
    let mut starts = [std::ptr::null(); LANES];
    for (lane, start) in starts.iter_mut().enumerate() {
        *start = packets[lane.min(packets.len() - 1)][..len].as_ptr();
    }
    let last_block = (len + 8) / 64;
    let mut state = initial_state();
    for block in 0..=last_block {
        let offset = 64 * block;
        let mut rows = [splat(0); 16];
        if offset + 64 <= len {
            for (row, start) in rows.iter_mut().zip(starts) {
                // SAFETY: each packet has `len` bytes, and these 64 are among them.
                *row = unsafe { _mm512_loadu_si512(start.add(offset).cast()) };
            }
        } else if offset <= len {
            let first_spare = 1 << (len - offset);
            let marker = _mm512_maskz_set1_epi8(first_spare, 0x80u8.cast_signed());
            for (row, start) in rows.iter_mut().zip(starts) {
                // SAFETY: the mask selects the bytes from `offset` to `len`, and no other is read.
                *row = unsafe {
                    _mm512_mask_loadu_epi8(marker, first_spare - 1, start.add(offset).cast())
                };
            }
        }
        let mut words = transpose(rows);
        for word in &mut words {
            *word = swap_bytes(*word);
        }
        if block == last_block {
            let bits = 8 * len as u64;
            (words[14], words[15]) = (splat((bits >> 32) as u32), splat(bits as u32));
        }
        compress!(state, words);
    }
    store_digests(state, out);
}

// Truth tables for `vpternlogd`.
const XOR: i32 = 0x96;
const CHOOSE: i32 = 0xca;
const MAJORITY: i32 = 0xe8;

#[inline]
#[target_feature(enable = "avx512f")]
fn round([a, b, c, d, e, f, g, h]: State, word_and_constant: __m512i) -> State {
    let sigma0 = _mm512_ternarylogic_epi32::<XOR>(
        _mm512_ror_epi32::<2>(a),
        _mm512_ror_epi32::<13>(a),
        _mm512_ror_epi32::<22>(a),
    );
    let sigma1 = _mm512_ternarylogic_epi32::<XOR>(
        _mm512_ror_epi32::<6>(e),
        _mm512_ror_epi32::<11>(e),
        _mm512_ror_epi32::<25>(e),
    );
    let choice = _mm512_ternarylogic_epi32::<CHOOSE>(e, f, g);
    let majority = _mm512_ternarylogic_epi32::<MAJORITY>(a, b, c);
    let t1 = add(add(add(h, word_and_constant), choice), sigma1);
    [add(t1, add(sigma0, majority)), a, b, c, add(d, t1), e, f, g]
}

/// The next word of the message schedule, from those 16, 15, 7 and 2 places before it.
#[inline]
#[target_feature(enable = "avx512f")]
fn next_word(w16: __m512i, w15: __m512i, w7: __m512i, w2: __m512i) -> __m512i {
    let sigma0 = _mm512_ternarylogic_epi32::<XOR>(
        _mm512_ror_epi32::<7>(w15),
        _mm512_ror_epi32::<18>(w15),
        _mm512_srli_epi32::<3>(w15),
    );
    let sigma1 = _mm512_ternarylogic_epi32::<XOR>(
        _mm512_ror_epi32::<17>(w2),
        _mm512_ror_epi32::<19>(w2),
        _mm512_srli_epi32::<10>(w2),
    );
    add(add(w16, sigma0), add(w7, sigma1))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn initial_state() -> State {
    INITIAL_STATE.map(|word| splat(word))
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn store_digests(state: State, out: &mut [[u8; 32]]) {
    let mut words = [splat(0); 16];
    for (word, value) in words.iter_mut().zip(state) {
        *word = swap_bytes(value);
    }
    let rows = transpose(words);
    unroll!(lane in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15] {
        if let Some(digest) = out.get_mut(lane) {
            *digest = cast(_mm512_castsi512_si256(rows[lane]));
        }
    });
}

/// Transposes a 16 by 16 matrix of words: within each 128-bit lane, then the lanes themselves.
#[inline]
#[target_feature(enable = "avx512f")]
fn transpose(mut rows: Blocks) -> Blocks {
    unroll!(i in [0, 4, 8, 12] {
        let low = [_mm512_unpacklo_epi32(rows[i], rows[i + 1]), _mm512_unpacklo_epi32(rows[i + 2], rows[i + 3])];
        let high = [_mm512_unpackhi_epi32(rows[i], rows[i + 1]), _mm512_unpackhi_epi32(rows[i + 2], rows[i + 3])];
        rows[i] = _mm512_unpacklo_epi64(low[0], low[1]);
        rows[i + 1] = _mm512_unpackhi_epi64(low[0], low[1]);
        rows[i + 2] = _mm512_unpacklo_epi64(high[0], high[1]);
        rows[i + 3] = _mm512_unpackhi_epi64(high[0], high[1]);
    });
    unroll!(i in [0, 1, 2, 3] {
        let low = [_mm512_shuffle_i32x4::<0x44>(rows[i], rows[i + 4]), _mm512_shuffle_i32x4::<0x44>(rows[i + 8], rows[i + 12])];
        let high = [_mm512_shuffle_i32x4::<0xee>(rows[i], rows[i + 4]), _mm512_shuffle_i32x4::<0xee>(rows[i + 8], rows[i + 12])];
        rows[i] = _mm512_shuffle_i32x4::<0x88>(low[0], low[1]);
        rows[i + 4] = _mm512_shuffle_i32x4::<0xdd>(low[0], low[1]);
        rows[i + 8] = _mm512_shuffle_i32x4::<0x88>(high[0], high[1]);
        rows[i + 12] = _mm512_shuffle_i32x4::<0xdd>(high[0], high[1]);
    });
    rows
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn swap_bytes(words: __m512i) -> __m512i {
    _mm512_shuffle_epi8(words, cast([0x0c0d0e0f_08090a0b_04050607_00010203u128; 4]))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn splat(word: u32) -> __m512i {
    _mm512_set1_epi32(word.cast_signed())
}

#[inline]
#[target_feature(enable = "avx512f")]
fn add(a: __m512i, b: __m512i) -> __m512i {
    _mm512_add_epi32(a, b)
}
