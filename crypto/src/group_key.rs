//! The key of one epoch of one group, and the keys that are drawn from it.
//!
//! Every step is HKDF-SHA-256 with a salt of its own, so no label that an application picks can
//! give it a tree key, a key of the protocol or the fingerprint's input.

use std::fmt;

use hkdf::Hkdf;
use sha2::Sha256;

use crate::{Salt, Secret};

/// HKDF gives at most 255 blocks.
const MAX_EXPORT_BYTES: usize = 255 * 32;

/// The secret that the members of one epoch share. It reveals nothing of the key tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupKey(Secret);

impl GroupKey {
    /// Derives the key from the tree's root secret.
    ///
    /// The HKDF salt is `rekeyd v1 group key`. The info is `group` and `epoch`, both big-endian,
    /// then the epoch's `salt`.
    pub fn derive(root: &Secret, group: u64, epoch: u64, salt: &Salt) -> Self {
        let info: [&[u8]; 3] = [&group.to_be_bytes(), &epoch.to_be_bytes(), &salt.0];
        Self(root.hkdf(b"rekeyd v1 group key", &info))
    }

    /// Fills `out`, of up to 8,160 bytes, with key material for an application.
    ///
    /// The HKDF salt is `rekeyd v1 export`. The info is the length of `out` as a big-endian `u16`,
    /// then `label`, so keys of different lengths are unrelated.
    pub fn export(&self, label: &[u8], out: &mut [u8]) -> Result<(), ExportTooLong> {
        let too_long = ExportTooLong { bytes: out.len() };
        let length = u16::try_from(out.len()).map_err(|_| too_long)?;
        Hkdf::<Sha256>::new(Some(b"rekeyd v1 export"), self.0.expose())
            .expand_multi_info(&[&length.to_be_bytes(), label], out)
            .map_err(|_| too_long)
    }

    /// A key for the protocol's own use: [`Secret::derive`] applied to the group key.
    pub fn subkey(&self, purpose: &str, context: &[u8]) -> Secret {
        self.0.derive(purpose, context)
    }

    /// Names the key without revealing it: 16 bytes of HKDF with the salt `rekeyd v1 fingerprint`
    /// and no info.
    pub fn fingerprint(&self) -> Fingerprint {
        let mut bytes = [0; 16];
        bytes.copy_from_slice(&self.0.hkdf(b"rekeyd v1 fingerprint", &[]).0[..16]);
        Fingerprint(bytes)
    }
}

/// A public name for a group key, shown as 32 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub [u8; 16]);

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl fmt::Debug for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Fingerprint({self})")
    }
}

/// More key material was asked for than one label can give.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot export {bytes} bytes under one label: the limit is {MAX_EXPORT_BYTES}")]
pub struct ExportTooLong {
    bytes: usize,
}
