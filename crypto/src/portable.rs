//! The bulk operations on any processor, one input at a time, by `aes`, `aes-gcm` and `sha2`.

use aes::Aes256;
use aes::cipher::BlockCipherEncrypt;
use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use bytemuck::{cast_slice, cast_slice_mut, from_bytes};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::secret::RoundKeys;
use crate::{KeyBytes, Salt, Wrap};

/// The blocks that `split` encrypts. GCM never encrypts them in a wrap: its counters are small.
pub(crate) const SPLIT_BLOCKS: [[u8; 16]; 4] = {
    let mut blocks = [[0xff; 16]; 4];
    (blocks[0][15], blocks[1][15], blocks[2][15], blocks[3][15]) = (0, 1, 2, 3);
    blocks
};

#[derive(Clone, Copy)]
pub(crate) struct Portable;

impl Portable {
    pub(crate) fn name(self) -> &'static str {
        "portable"
    }

    pub(crate) fn wrap(
        self,
        salt: &Salt,
        keys: &[KeyBytes],
        payloads: &[KeyBytes],
        purposes: &[u8],
        out: &mut [Wrap],
    ) {
        for (((key, payload), &purpose), wrap) in keys.iter().zip(payloads).zip(purposes).zip(out) {
            let (text, tag) = wrap.split_at_mut(payload.len());
            text.copy_from_slice(payload);
            let computed = Aes256Gcm::new(key.into())
                .encrypt_inout_detached(&salt.nonce(purpose).into(), &[], text.into())
                .expect("a key is within GCM's length limit");
            tag.copy_from_slice(&computed);
        }
    }

    pub(crate) fn split(self, secrets: &[KeyBytes], keys: &mut [KeyBytes], next: &mut [KeyBytes]) {
        for ((secret, key), next) in secrets.iter().zip(keys).zip(next) {
            let mut blocks = Zeroizing::new(SPLIT_BLOCKS);
            encrypt_in_place(&Aes256::new(secret.into()), blocks.as_flattened_mut());
            key.copy_from_slice(blocks[..2].as_flattened());
            next.copy_from_slice(blocks[2..].as_flattened());
        }
    }

    /// Fills in only the first two round keys, which are the key itself: `aes` makes the rest.
    pub(crate) fn expand(self, key: &KeyBytes, round_keys: &mut RoundKeys) {
        cast_slice_mut(&mut round_keys[..2]).copy_from_slice(key);
    }

    pub(crate) fn prf(self, round_keys: &RoundKeys, labels: &[u64], out: &mut [KeyBytes]) {
        for (&label, key) in labels.iter().zip(&mut *out) {
            key[..16].copy_from_slice(&u128::from(label).to_le_bytes());
            key[16..].copy_from_slice(&(u128::from(label) | 1 << 64).to_le_bytes());
        }
        let seed: &KeyBytes = from_bytes(cast_slice(&round_keys[..2]));
        encrypt_in_place(&Aes256::new(seed.into()), out.as_flattened_mut());
    }

    /// SHA-256 of `domain`, then the `KEYS` keys of each input.
    pub(crate) fn hash_keys<const KEYS: usize>(
        self,
        domain: u8,
        inputs: &[[KeyBytes; KEYS]],
        out: &mut [KeyBytes],
    ) {
        for (input, digest) in inputs.iter().zip(out) {
            Sha256::new_with_prefix([domain])
                .chain_update(input.as_flattened())
                .finalize_into(digest.into());
        }
    }

    pub(crate) fn hash_packets(self, packets: &[&[u8]], out: &mut [[u8; 32]]) {
        for (packet, digest) in packets.iter().zip(out) {
            *digest = Sha256::digest(packet).into();
        }
    }
}

fn encrypt_in_place(cipher: &Aes256, blocks: &mut [u8]) {
    cipher.encrypt_blocks(aes::Block::slice_as_chunks_mut(blocks).0);
}
