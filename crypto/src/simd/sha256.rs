//! SHA-256 over many messages: shares a batch out between the instruction sets of x86-64.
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
