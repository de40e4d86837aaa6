//! The choice of instructions, and the bulk operations that depend on it.

use crate::{KeyBytes, Salt, Wrap, portable};

/// A way to run the bulk operations that this processor supports.
///
/// The slices given to one call must be equally long, or it panics. Any length from 0 will do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(());

/// Why a kernel cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KernelError {
    /// No kernel has this name.
    #[error("unknown kernel {0:?} (choose auto, vaes512, vaes256, aesni or portable)")]
    Unknown(String),
}

impl Kernel {
    /// The fastest kernel for this processor.
    pub fn detect() -> Self {
        Self(())
    }

    /// The kernel called `name`, or the fastest for `auto`.
    pub fn named(name: &str) -> Result<Self, KernelError> {
        match name {
            "auto" | "portable" => Ok(Self(())),
            _ => Err(KernelError::Unknown(name.to_owned())),
        }
    }

    /// Every kernel that this processor supports, fastest first.
    pub fn available() -> Vec<Self> {
        vec![Self(())]
    }

    /// The name that [`Kernel::named`] takes.
    pub fn name(self) -> &'static str {
        "portable"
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
        portable::wrap(salt, keys, payloads, purposes, out);
    }

    /// Turns each secret into two independent ones: `key = AES(B0) ‖ AES(B1)` and
    /// `next = AES(B2) ‖ AES(B3)` under the secret, where `Bi` is 15 bytes of `0xff`, then `i`.
    pub fn split(self, secrets: &[KeyBytes], keys: &mut [KeyBytes], next: &mut [KeyBytes]) {
        assert_same_length([secrets.len(), keys.len(), next.len()]);
        portable::split(secrets, keys, next);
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
        portable::hash_packets(packets, out);
    }

    fn hash_keys<const KEYS: usize>(
        self,
        domain: u8,
        inputs: &[[KeyBytes; KEYS]],
        out: &mut [KeyBytes],
    ) {
        assert_same_length([inputs.len(), out.len()]);
        portable::hash_keys(domain, inputs, out);
    }

    pub(crate) fn prf(self, seed: &KeyBytes, labels: &[u64], out: &mut [KeyBytes]) {
        assert_same_length([labels.len(), out.len()]);
        portable::prf(seed, labels, out);
    }
}

#[track_caller]
fn assert_same_length<const N: usize>(lengths: [usize; N]) {
    assert!(
        lengths.iter().all(|&length| length == lengths[0]),
        "the slices of one batch must be equally long, not {lengths:?}"
    );
}
