//! The choice of instructions, and the bulk operations that depend on it.

use std::sync::LazyLock;

use crate::portable::Portable;
use crate::secret::RoundKeys;
#[cfg(target_arch = "x86_64")]
use crate::simd::{AesNi, Sha256Simd, Vaes256, Vaes512};
#[cfg(target_arch = "aarch64")]
use crate::simd::{Armv8, ShaArmv8};
use crate::{KeyBytes, Salt, Wrap};

/// Fastest first.
const NAMES: [&str; 5] = ["vaes512", "vaes256", "aesni", "armv8", "portable"];

/// A way to run the bulk operations that this processor supports.
///
/// The slices given to one call must be equally long, or it panics. Any length from 0 will do;
/// multiples of 16 are the fastest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(Path);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Path {
    #[cfg(target_arch = "x86_64")]
    Vaes512(Vaes512, Sha256Simd),
    #[cfg(target_arch = "x86_64")]
    Vaes256(Vaes256, Sha256Simd),
    #[cfg(target_arch = "x86_64")]
    AesNi(AesNi, Sha256Simd),
    #[cfg(target_arch = "aarch64")]
    Armv8(Armv8, ShaArmv8),
    Portable,
}

/// Evaluates `$call` with the kernel's implementations of AES and SHA-256 bound to the two patterns.
macro_rules! dispatch {
    ($kernel:expr, |$aes:pat_param, $sha:pat_param| $call:expr) => {
        match $kernel.0 {
            #[cfg(target_arch = "x86_64")]
            Path::Vaes512($aes, $sha) => $call,
            #[cfg(target_arch = "x86_64")]
            Path::Vaes256($aes, $sha) => $call,
            #[cfg(target_arch = "x86_64")]
            Path::AesNi($aes, $sha) => $call,
            #[cfg(target_arch = "aarch64")]
            Path::Armv8($aes, $sha) => $call,
            Path::Portable => {
                let ($aes, $sha) = (Portable, Portable);
                $call
            }
        }
    };
}

/// Why a kernel cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KernelError {
    /// No kernel has this name.
    #[error("unknown kernel {0:?} (choose auto, vaes512, vaes256, aesni, armv8 or portable)")]
    Unknown(String),
    /// The processor lacks something that the kernel needs.
    #[error("kernel {name} needs {feature} instructions, which this processor lacks (choose auto)")]
    Unsupported {
        /// The kernel that was asked for.
        name: String,
        /// The first missing feature.
        feature: &'static str,
    },
}

impl Kernel {
    /// The kernel that leaves all cryptography to libraries.
    pub const PORTABLE: Self = Self(Path::Portable);

    /// The fastest kernel for this processor.
    pub fn detect() -> Self {
        static FASTEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available()[0]);
        *FASTEST
    }

    /// The kernel called `name` (`vaes512`, `vaes256`, `aesni`, `armv8`, `portable`), or the fastest
    /// for `auto`.
    pub fn named(name: &str) -> Result<Self, KernelError> {
        let path = match name {
            "auto" => return Ok(Self::detect()),
            "portable" => Ok(Path::Portable),
            #[cfg(target_arch = "x86_64")]
            "vaes512" => Vaes512::detect().map(|aes| Path::Vaes512(aes, Sha256Simd::widest())),
            #[cfg(target_arch = "x86_64")]
            "vaes256" => Vaes256::detect().map(|aes| Path::Vaes256(aes, Sha256Simd::narrowest())),
            #[cfg(target_arch = "x86_64")]
            "aesni" => AesNi::detect().map(|aes| Path::AesNi(aes, Sha256Simd::narrowest())),
            #[cfg(target_arch = "aarch64")]
            "armv8" => Armv8::detect().and_then(|aes| Ok(Path::Armv8(aes, ShaArmv8::detect()?))),
            #[cfg(not(target_arch = "aarch64"))]
            "armv8" => Err("AArch64"),
            _ if NAMES.contains(&name) => Err("x86-64"),
            _ => return Err(KernelError::Unknown(name.to_owned())),
        };
        path.map(Self).map_err(|feature| KernelError::Unsupported {
            name: name.to_owned(),
            feature,
        })
    }

    /// Every kernel that this processor supports, fastest first. The last is always `portable`.
    pub fn available() -> Vec<Self> {
        NAMES
            .iter()
            .filter_map(|name| Self::named(name).ok())
            .collect()
    }

    /// The name that [`Kernel::named`] takes.
    pub fn name(self) -> &'static str {
        dispatch!(self, |aes, _| aes.name())
    }

    /// What hashes large batches: `avx512`, `sha-ni`, `armv8` or `portable`.
    pub fn hash_name(self) -> &'static str {
        dispatch!(self, |_, sha| sha.name())
    }

    /// Encrypts each payload under its own key by AES-256-GCM, with the nonce `salt ‖ purpose`.
    pub fn wrap(
        self,
        salt: &Salt,
        keys: &[KeyBytes],
        payloads: &[KeyBytes],
        purposes: &[u8],
        out: &mut [Wrap],
    ) {
        assert_same_length([keys.len(), payloads.len(), purposes.len(), out.len()]);
        with_stack_wiped(|| {
            dispatch!(self, |aes, _| aes.wrap(salt, keys, payloads, purposes, out))
        });
    }

    /// Turns each secret into two independent ones: `key = AES(B0) ‖ AES(B1)` and
    /// `next = AES(B2) ‖ AES(B3)` under the secret, where `Bi` is 15 bytes of `0xff`, then `i`.
    pub fn split(self, secrets: &[KeyBytes], keys: &mut [KeyBytes], next: &mut [KeyBytes]) {
        assert_same_length([secrets.len(), keys.len(), next.len()]);
        with_stack_wiped(|| dispatch!(self, |aes, _| aes.split(secrets, keys, next)));
    }

    /// Computes `SHA-256(domain ‖ input)` for each input.
    pub fn hash32(self, domain: u8, inputs: &[KeyBytes], out: &mut [KeyBytes]) {
        self.hash_keys::<1>(domain, inputs.as_chunks().0, out);
    }

    /// Computes `SHA-256(domain ‖ a ‖ b)` for each pair.
    pub fn hash64(self, domain: u8, inputs: &[[KeyBytes; 2]], out: &mut [KeyBytes]) {
        self.hash_keys(domain, inputs, out);
    }

    /// Computes the SHA-256 of each packet.
    ///
    /// # Panics
    /// If the packets differ in length.
    pub fn hash_packets(self, packets: &[&[u8]], out: &mut [[u8; 32]]) {
        assert_same_length([packets.len(), out.len()]);
        assert!(
            packets
                .iter()
                .all(|packet| packet.len() == packets[0].len()),
            "packets that are hashed together must be equally long"
        );
        dispatch!(self, |_, sha| sha.hash_packets(packets, out));
    }

    fn hash_keys<const KEYS: usize>(
        self,
        domain: u8,
        inputs: &[[KeyBytes; KEYS]],
        out: &mut [KeyBytes],
    ) {
        assert_same_length([inputs.len(), out.len()]);
        with_stack_wiped(|| dispatch!(self, |_, sha| sha.hash_keys(domain, inputs, out)));
    }

    pub(crate) fn expand(self, key: &KeyBytes, round_keys: &mut RoundKeys) {
        with_stack_wiped(|| dispatch!(self, |aes, _| aes.expand(key, round_keys)));
    }

    pub(crate) fn prf(self, round_keys: &RoundKeys, labels: &[u64], out: &mut [KeyBytes]) {
        assert_same_length([labels.len(), out.len()]);
        with_stack_wiped(|| dispatch!(self, |aes, _| aes.prf(round_keys, labels, out)));
    }
}

/// Runs `work`, then clears the stack where the compiler may have spilled its keys. The depth
/// covers the frames of the SIMD paths in a release build; the libraries wipe their own state.
#[inline]
fn with_stack_wiped(work: impl FnOnce()) {
    #[inline(never)]
    fn in_own_frame(work: impl FnOnce()) {
        work();
    }
    in_own_frame(work);
    zeroize::zeroize_stack::<2048>();
}

#[track_caller]
fn assert_same_length<const N: usize>(lengths: [usize; N]) {
    assert!(
        lengths.iter().all(|&length| length == lengths[0]),
        "the slices of one batch must be equally long, not {lengths:?}"
    );
}
