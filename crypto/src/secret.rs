//! A 256-bit secret that cleans up after itself and never shows in logs.

use std::fmt;

use hkdf::Hkdf;
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::Zeroize;

/// The bare bytes of a key, for bulk work. Whoever holds them wipes them.
pub type KeyBytes = [u8; 32];

/// The AES-256 schedule of a key that is used many times.
pub(crate) type RoundKeys = [u128; 15];

/// A key that is zeroed on drop, compared in constant time and redacted in `Debug`.
///
/// Its bytes stay at one place on the heap, so moving it through a queue or a growing list leaves
/// no copy behind.
#[derive(Clone)]
pub struct Secret(pub(crate) Box<KeyBytes>);

impl Secret {
    /// Draws a secret from the operating system.
    ///
    /// # Panics
    /// If the operating system has no random generator.
    pub fn random() -> Self {
        let mut secret = Self::from_bytes([0; 32]);
        fill_random(&mut *secret.0);
        secret
    }

    /// Takes charge of `bytes`. The caller wipes any copy that it keeps.
    pub fn from_bytes(bytes: KeyBytes) -> Self {
        Self(Box::new(bytes))
    }

    /// The bytes of the secret.
    pub fn expose(&self) -> &KeyBytes {
        &self.0
    }

    /// Derives an independent secret by HKDF-SHA-256.
    ///
    /// The salt is `rekeyd v1 derive`. The info is the length of `purpose` as a big-endian `u64`,
    /// then `purpose`, then `context`.
    pub fn derive(&self, purpose: &str, context: &[u8]) -> Secret {
        let length = (purpose.len() as u64).to_be_bytes();
        self.hkdf(b"rekeyd v1 derive", &[&length, purpose.as_bytes(), context])
    }

    pub(crate) fn hkdf(&self, salt: &[u8], info: &[&[u8]]) -> Secret {
        let mut derived = Self::from_bytes([0; 32]);
        Hkdf::<Sha256>::new(Some(salt), self.expose())
            .expand_multi_info(info, &mut *derived.0)
            .expect("one block is within HKDF's limit");
        derived
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.expose().ct_eq(other.expose()).into()
    }
}

impl Eq for Secret {}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

pub(crate) fn fill_random(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("the operating system's random generator works");
}
