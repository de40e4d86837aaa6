//! A wrap, which is one key encrypted under another by AES-256-GCM, and how a member opens one.

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};

use crate::secret::{Secret, fill_random};

/// 32 bytes of ciphertext, then the 16-byte tag. There is no associated data.
pub type Wrap = [u8; 48];

/// The random part of every nonce in one epoch. A nonce is the salt, then the wrap's purpose byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Salt(pub [u8; 11]);

impl Salt {
    /// Draws a salt from the operating system.
    ///
    /// # Panics
    /// If the operating system has no random generator.
    pub fn random() -> Self {
        let mut salt = Self([0; 11]);
        fill_random(&mut salt.0);
        salt
    }

    pub(crate) fn nonce(&self, purpose: u8) -> [u8; 12] {
        let mut nonce = [purpose; 12];
        nonce[..11].copy_from_slice(&self.0);
        nonce
    }
}

/// Opens a wrap. Gives `None` unless it was made with this key, salt and purpose, and is unaltered.
pub fn unwrap(key: &Secret, salt: &Salt, purpose: u8, wrap: &Wrap) -> Option<Secret> {
    let mut payload = Secret::from_bytes(*wrap.first_chunk()?);
    let tag: &[u8; 16] = wrap.last_chunk()?;
    let nonce = salt.nonce(purpose).into();
    Aes256Gcm::new(key.expose().into())
        .decrypt_inout_detached(&nonce, &[], (&mut payload.0[..]).into(), tag.into())
        .ok()?;
    Some(payload)
}
