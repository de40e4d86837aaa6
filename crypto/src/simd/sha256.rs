//! SHA-256 over many messages: shares a batch out between the instruction sets, and holds the
//! constants that they have in common.
//!
//! AVX-512 hashes 16 messages in the same time however few lanes are in use, so it takes the whole
//! sixteens and a large enough remainder. SHA-NI, or else `sha2`, takes what is left.

use super::sha_avx512::{LANES, ShaAvx512};
use super::sha_ni::ShaNi;
use crate::KeyBytes;
use crate::portable::Portable;

/// The ways of hashing that a kernel may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sha256Simd {
    avx512: Option<ShaAvx512>,
    sha_ni: Option<ShaNi>,
}

impl Sha256Simd {
    /// Everything that the processor has.
    pub(crate) fn widest() -> Self {
        Self {
            avx512: ShaAvx512::detect().ok(),
            sha_ni: ShaNi::detect().ok(),
        }
    }

    /// SHA-NI alone, unless the processor has only AVX-512, as Skylake and Cascade Lake do.
    pub(crate) fn narrowest() -> Self {
        let all = Self::widest();
        Self {
            avx512: all.avx512.filter(|_| all.sha_ni.is_none()),
            ..all
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match (self.avx512, self.sha_ni) {
            (Some(_), _) => "avx512",
            (None, Some(_)) => "sha-ni",
            (None, None) => Portable.name(),
        }
    }

    pub(crate) fn hash_keys<const KEYS: usize>(
        self,
        domain: u8,
        inputs: &[[KeyBytes; KEYS]],
        out: &mut [KeyBytes],
    ) {
        let wide = self.avx512_share(inputs.len());
        if let Some(avx512) = self.avx512
            && wide > 0
        {
            avx512.hash_keys(domain, &inputs[..wide], &mut out[..wide]);
        }
        match self.sha_ni {
            Some(sha_ni) => sha_ni.hash_keys(domain, &inputs[wide..], &mut out[wide..]),
            None => Portable.hash_keys(domain, &inputs[wide..], &mut out[wide..]),
        }
    }

    pub(crate) fn hash_packets(self, packets: &[&[u8]], out: &mut [[u8; 32]]) {
        let wide = self.avx512_share(packets.len());
        if let Some(avx512) = self.avx512
            && wide > 0
        {
            avx512.hash_packets(&packets[..wide], &mut out[..wide]);
        }
        match self.sha_ni {
            Some(sha_ni) => sha_ni.hash_packets(&packets[wide..], &mut out[wide..]),
            None => Portable.hash_packets(&packets[wide..], &mut out[wide..]),
        }
    }

    /// How many of `count` messages go to AVX-512.
    fn avx512_share(self, count: usize) -> usize {
        // About right for Zen 4, which runs 512-bit instructions in halves and gains least by them.
        let break_even = if self.sha_ni.is_some() { 14 } else { 3 };
        match self.avx512 {
            None => 0,
            Some(_) if count % LANES >= break_even => count,
            Some(_) => count - count % LANES,
        }
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    /// No kernel takes these paths on a processor that has SHA-NI.
    #[test]
    fn processors_without_sha_ni_get_the_same_digests() {
        let keys: Vec<[KeyBytes; 1]> = (0..40).map(|i| [[i; 32]]).collect();
        let packets: Vec<&[u8]> = keys.iter().map(|[key]| &key[..]).collect();
        for avx512 in [None, ShaAvx512::detect().ok()] {
            let simd = Sha256Simd {
                avx512,
                sha_ni: None,
            };
            for len in 0..=keys.len() {
                let (mut got, mut expected) = (vec![[0; 32]; len], vec![[0; 32]; len]);
                simd.hash_keys(9, &keys[..len], &mut got);
                Portable.hash_keys(9, &keys[..len], &mut expected);
                assert_eq!(got, expected);
                simd.hash_packets(&packets[..len], &mut got);
                Portable.hash_packets(&packets[..len], &mut expected);
                assert_eq!(got, expected);
            }
        }
    }
}
