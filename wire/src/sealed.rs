//! An application's datagram, encrypted under the group key.
//!
//! It is the [`Prefix`], the sender's ID and its sequence number, which are all associated data,
//! then AES-256-GCM ciphertext and tag. Each sender has a key of its own, so senders need not agree
//! on nonces. Every member can derive every sender's key: the ID proves nothing within the group.

use std::fmt;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rekey_crypto::GroupKey;
use rekey_keytree::Epoch;

use crate::codec::Reader;
use crate::{GroupId, Kind, Prefix, WireError};

const HEADER_BYTES: usize = Prefix::BYTES + 16 + 8;
const TAG_BYTES: usize = 16;

/// How much longer a sealed datagram is than its payload.
pub const OVERHEAD_BYTES: usize = HEADER_BYTES + TAG_BYTES;
/// The longest payload: sealed, it fills the largest UDP datagram of IPv4.
pub const MAX_PAYLOAD_BYTES: usize = 65_507 - OVERHEAD_BYTES;

/// A random name for one enrolment of one sender, shown as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SenderId(pub [u8; 16]);

/// What a sealed datagram says of itself in clear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub group: GroupId,
    pub epoch: Epoch,
    pub sender: SenderId,
    pub sequence: u64,
}

/// The key of one sender in one epoch.
pub struct SenderKey(LessSafeKey);

impl Header {
    /// Reads the header of a datagram whose length is within the limits.
    pub fn parse(datagram: &[u8]) -> Result<Self, WireError> {
        let mut reader = Reader(datagram);
        let Prefix { group, epoch, .. } = Prefix::read_kind(&mut reader, Kind::Sealed)?;
        let (sender, sequence) = (SenderId(reader.array()?), reader.u64()?);
        reader.bytes(TAG_BYTES)?;
        if reader.0.len() > MAX_PAYLOAD_BYTES {
            return Err(WireError::TooLong {
                bytes: datagram.len(),
                limit: MAX_PAYLOAD_BYTES + OVERHEAD_BYTES,
            });
        }
        Ok(Self {
            group,
            epoch,
            sender,
            sequence,
        })
    }

    fn to_bytes(self) -> [u8; HEADER_BYTES] {
        let prefix = Prefix {
            kind: Kind::Sealed,
            group: self.group,
            epoch: self.epoch,
        };
        let mut bytes = [0; HEADER_BYTES];
        bytes[..Prefix::BYTES].copy_from_slice(&prefix.to_bytes());
        bytes[Prefix::BYTES..][..16].copy_from_slice(&self.sender.0);
        bytes[HEADER_BYTES - 8..].copy_from_slice(&self.sequence.to_be_bytes());
        bytes
    }
}

impl SenderKey {
    pub fn derive(group_key: &GroupKey, sender: SenderId) -> Self {
        let secret = group_key.subkey("sealed", &sender.0);
        let key = UnboundKey::new(&AES_256_GCM, secret.expose()).expect("the key has 32 bytes");
        Self(LessSafeKey::new(key))
    }

    /// Makes a datagram. The caller never uses one sequence number twice with one key.
    pub fn seal(&self, header: Header, payload: &[u8]) -> Result<Vec<u8>, WireError> {
        if payload.len() > MAX_PAYLOAD_BYTES {
            return Err(WireError::TooLong {
                bytes: payload.len(),
                limit: MAX_PAYLOAD_BYTES,
            });
        }
        let mut datagram = [&header.to_bytes(), payload, &[0; TAG_BYTES]].concat();
        let (clear, rest) = datagram.split_at_mut(HEADER_BYTES);
        let (body, tag_room) = rest.split_at_mut(payload.len());
        let tag = (self.0)
            .seal_in_place_separate_tag(nonce(header.sequence), Aad::from(&*clear), body)
            .expect("the payload is within GCM's limit");
        tag_room.copy_from_slice(tag.as_ref());
        Ok(datagram)
    }

    /// The payload, if the datagram was sealed with this key and is unaltered.
    pub fn open(&self, datagram: &[u8]) -> Option<Vec<u8>> {
        let (clear, body) = datagram.split_first_chunk::<HEADER_BYTES>()?;
        let nonce = nonce(u64::from_be_bytes(*clear.last_chunk()?));
        let mut payload = body.to_vec();
        let opened = self.0.open_in_place(nonce, Aad::from(clear), &mut payload);
        let bytes = opened.ok()?.len();
        payload.truncate(bytes);
        Some(payload)
    }
}

impl fmt::Display for SenderId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

fn nonce(sequence: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&sequence.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}
