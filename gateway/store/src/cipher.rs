//! Encryption of stored values, for any kind of store and for backups.
//!
//! Each value is encrypted by AES-256-GCM under a key of its own, derived from the master key and
//! 192 random bits. Nothing is counted, so no rollback, copy or second writer can repeat a key:
//! among 2^48 values the chance that two share one is below 2^-96.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rekey_wire::GroupId;
use zeroize::{Zeroize, Zeroizing};

use super::{Key, MasterKey, StoreError};

const SALT_BYTES: usize = 24;
const TAG_BYTES: usize = 16;

/// The salt and the tag. A stored value is its seal followed by its ciphertext.
pub type Seal = [u8; SALT_BYTES + TAG_BYTES];

/// Encrypts and decrypts values in place.
#[derive(Clone)]
pub struct Cipher {
    master: MasterKey,
    earlier: Option<Box<Cipher>>,
}

impl Cipher {
    pub fn new(master: &MasterKey) -> Self {
        Self {
            master: master.clone(),
            earlier: None,
        }
    }

    /// For a store that is being put under a new key, and has values under either.
    #[must_use]
    pub fn also_opening(self, earlier: &MasterKey) -> Self {
        let earlier = Some(Box::new(Self::new(earlier)));
        Self { earlier, ..self }
    }

    /// Encrypts a value, so that it opens only in this scope and under this key.
    pub fn seal_value(
        &self,
        scope: GroupId,
        key: Key,
        mut value: Zeroizing<Vec<u8>>,
    ) -> (Seal, Vec<u8>) {
        let seal = self.seal(&key.to_place(scope), &mut value);
        // Ciphertext needs no wiping, which saves a pass over it.
        value.spare_capacity_mut().zeroize();
        (seal, std::mem::take(&mut *value))
    }

    /// Decrypts a seal followed by a ciphertext. The caller wipes `stored`.
    pub fn open_value<'a>(
        &self,
        scope: GroupId,
        key: Key,
        stored: &'a mut [u8],
    ) -> Result<&'a [u8], StoreError> {
        let place = key.to_place(scope);
        // A failed try destroys the ciphertext, so the earlier key gets a copy.
        let fits = |cipher: &&Self| {
            let mut copy = Zeroizing::new(stored.to_vec());
            cipher.open(&place, &mut copy).is_some()
        };
        let cipher = self.earlier.as_deref().filter(fits).unwrap_or(self);
        cipher.open(&place, stored).ok_or_else(|| {
            let Key { kind, major, minor } = key;
            StoreError::Damaged(format!(
                "value {kind}/{major}/{minor} of scope {:016x} does not decrypt",
                scope.0
            ))
        })
    }

    /// Encrypts `bytes` and binds them to `context`, which is not stored.
    pub fn seal(&self, context: &[u8], bytes: &mut [u8]) -> Seal {
        let mut seal = [0; size_of::<Seal>()];
        let (salt, tag) = seal.split_at_mut(SALT_BYTES);
        aws_lc_rs::rand::fill(salt).expect("the operating system's random generator works");
        let sealed = self
            .key(salt)
            .seal_in_place_separate_tag(nonce(), Aad::from(context), bytes);
        tag.copy_from_slice(
            sealed
                .expect("a value is below GCM's limit of 64 GiB")
                .as_ref(),
        );
        seal
    }

    pub fn open<'a>(&self, context: &[u8], stored: &'a mut [u8]) -> Option<&'a [u8]> {
        let (seal, bytes) = stored.split_at_mut_checked(size_of::<Seal>())?;
        let (salt, tag) = seal.split_at(SALT_BYTES);
        let opened =
            self.key(salt)
                .open_in_place_separate_tag(nonce(), Aad::from(context), tag, bytes);
        opened.ok().map(|plain| &*plain)
    }

    fn key(&self, salt: &[u8]) -> LessSafeKey {
        let secret = self.master.derive("stored value", salt);
        LessSafeKey::new(
            UnboundKey::new(&AES_256_GCM, secret.expose()).expect("a key has 32 bytes"),
        )
    }
}

/// No key is used twice, so one nonce serves.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

/// Appends to a buffer that has held secrets, and leaves no copy behind when it has to grow.
pub fn append(buffer: &mut Zeroizing<Vec<u8>>, bytes: &[u8]) {
    let needed = buffer.len() + bytes.len();
    if needed > buffer.capacity() {
        let mut larger = Zeroizing::new(Vec::with_capacity(needed.max(2 * buffer.capacity())));
        larger.extend_from_slice(buffer);
        *buffer = larger;
    }
    buffer.extend_from_slice(bytes);
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Key = Key {
        kind: 1,
        major: 2,
        minor: 3,
    };

    fn stored(cipher: &Cipher) -> Vec<u8> {
        let (seal, bytes) = cipher.seal_value(GroupId(7), KEY, b"a secret value".to_vec().into());
        [&seal[..], &bytes].concat()
    }

    #[test]
    fn value_opens_only_in_its_place_and_under_its_master_key() {
        let cipher = Cipher::new(&MasterKey::random());
        let open = |cipher: &Cipher, scope, key, mut bytes: Vec<u8>| {
            cipher
                .open_value(GroupId(scope), key, &mut bytes)
                .ok()
                .map(<[u8]>::to_vec)
        };
        let good = stored(&cipher);
        assert_eq!(
            open(&cipher, 7, KEY, good.clone()).unwrap(),
            b"a secret value"
        );
        assert_eq!(open(&cipher, 8, KEY, good.clone()), None);
        for moved in [
            Key { kind: 0, ..KEY },
            Key { major: 0, ..KEY },
            Key { minor: 0, ..KEY },
        ] {
            assert_eq!(open(&cipher, 7, moved, good.clone()), None);
        }
        assert_eq!(
            open(&Cipher::new(&MasterKey::random()), 7, KEY, good.clone()),
            None
        );
        for at in 0..good.len() {
            let mut flipped = good.clone();
            flipped[at] ^= 1;
            assert_eq!(open(&cipher, 7, KEY, flipped), None);
            assert_eq!(open(&cipher, 7, KEY, good[..at].to_vec()), None);
        }
    }

    #[test]
    fn writing_a_place_again_uses_a_new_keystream() {
        let master = MasterKey::random();
        let [first, second] = [(); 2].map(|()| stored(&Cipher::new(&master)));
        assert_ne!(first[size_of::<Seal>()..], second[size_of::<Seal>()..]);
    }
}
