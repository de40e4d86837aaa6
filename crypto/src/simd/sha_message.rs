//! What every form of SHA-256 has in common: constants, padding, and batching.

/// The initial hash value (FIPS 180-4, section 5.3.3).
pub(super) const INITIAL_STATE: [u32; 8] = [
    0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
];

/// The round constants (FIPS 180-4, section 4.2.2).
pub(super) const ROUND_CONSTANTS: [u32; 64] = [
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
];

/// Equally long messages as padded blocks. Only their last bytes are copied.
pub(super) struct Padded<'a, const N: usize> {
    messages: &'a [&'a [u8]; N],
    whole_blocks: usize,
    tail_blocks: usize,
    tails: [[u8; 128]; N],
}

impl<'a, const N: usize> Padded<'a, N> {
    #[inline(always)]
    pub(super) fn new(messages: &'a [&'a [u8]; N]) -> Self {
        let len = messages[0].len();
        let (whole_blocks, spare) = (len / 64, len % 64);
        let tail_len = (spare + 9).next_multiple_of(64);
        let mut tails = [[0; 128]; N];
        for (tail, message) in tails.iter_mut().zip(messages) {
            tail[..spare].copy_from_slice(&message[len - spare..]);
            tail[spare] = 0x80;
            tail[tail_len - 8..tail_len].copy_from_slice(&(8 * len as u64).to_be_bytes());
        }
        Self {
            messages,
            whole_blocks,
            tail_blocks: tail_len / 64,
            tails,
        }
    }

    #[inline(always)]
    pub(super) fn blocks(&self) -> usize {
        self.whole_blocks + self.tail_blocks
    }

    /// The 64 bytes of block `at` of message `way`.
    #[inline(always)]
    pub(super) fn block(&self, way: usize, at: usize) -> &[u8] {
        match at.checked_sub(self.whole_blocks) {
            None => &self.messages[way][64 * at..][..64],
            Some(at) => &self.tails[way][64 * at..][..64],
        }
    }
}

/// Gives a token its safe methods, which hand the file's `hash_keys` and `hash_packets` groups of
/// `WAYS` messages and then the rest one by one. The token must prove those functions' features.
macro_rules! interleaved_entry_points {
    ($token:ident) => {
        impl $token {
            pub(crate) fn hash_keys<const KEYS: usize>(
                self,
                domain: u8,
                inputs: &[[KeyBytes; KEYS]],
                out: &mut [KeyBytes],
            ) {
                let (groups, rest) = inputs.as_chunks::<WAYS>();
                let (out_groups, out_rest) = out.as_chunks_mut();
                for (inputs, out) in groups.iter().zip(out_groups) {
                    // SAFETY: the token proves the features.
                    unsafe { hash_keys(domain, inputs, out) };
                }
                for (input, out) in rest.iter().zip(out_rest) {
                    // SAFETY: the token proves the features.
                    unsafe {
                        hash_keys(
                            domain,
                            std::array::from_ref(input),
                            std::array::from_mut(out),
                        )
                    };
                }
            }

            pub(crate) fn hash_packets(self, packets: &[&[u8]], out: &mut [[u8; 32]]) {
                let (groups, rest) = packets.as_chunks::<WAYS>();
                let (out_groups, out_rest) = out.as_chunks_mut();
                for (packets, out) in groups.iter().zip(out_groups) {
                    // SAFETY: the token proves the features.
                    unsafe { hash_packets(packets, out) };
                }
                for (packet, out) in rest.iter().zip(out_rest) {
                    // SAFETY: the token proves the features.
                    unsafe {
                        hash_packets(std::array::from_ref(packet), std::array::from_mut(out))
                    };
                }
            }
        }
    };
}
pub(super) use interleaved_entry_points;
