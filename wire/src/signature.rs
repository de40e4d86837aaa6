//! The gateway's Ed25519 signature, which ends a datagram and covers all of it.
//!
//! The signed message is the datagram as it stands. Its magic, version and kind come first, which
//! keeps one kind's signature from passing for another's; the key signs nothing but datagrams.

use std::fmt;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use rekey_crypto::Secret;

use crate::WireError;

pub(crate) const SIGNATURE_BYTES: usize = 64;

/// The gateway's signing key.
pub struct Signer {
    pair: Ed25519KeyPair,
    public: PublicKey,
}

/// The key that members check the gateway's datagrams with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicKey(pub [u8; 32]);

impl Signer {
    pub fn from_seed(seed: &Secret) -> Self {
        let pair =
            Ed25519KeyPair::from_seed_unchecked(seed.expose()).expect("any 32 bytes are a seed");
        let public = pair
            .public_key()
            .as_ref()
            .try_into()
            .expect("a public key has 32 bytes");
        Self {
            pair,
            public: PublicKey(public),
        }
    }

    pub fn public_key(&self) -> PublicKey {
        self.public
    }

    /// Appends the signature of what `datagram` holds.
    pub(crate) fn sign(&self, datagram: &mut Vec<u8>) {
        let signature = self.pair.sign(datagram);
        datagram.extend_from_slice(signature.as_ref());
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Signer")
            .field("public", &self.public)
            .finish_non_exhaustive()
    }
}

impl PublicKey {
    /// Returns the datagram without its signature, if that is good.
    pub(crate) fn verify<'a>(&self, datagram: &'a [u8]) -> Result<&'a [u8], WireError> {
        let (signed, signature) = datagram
            .split_last_chunk::<SIGNATURE_BYTES>()
            .ok_or(WireError::Truncated)?;
        UnparsedPublicKey::new(&ED25519, &self.0)
            .verify(signed, signature)
            .map_err(|_| WireError::Signature)?;
        Ok(signed)
    }
}
