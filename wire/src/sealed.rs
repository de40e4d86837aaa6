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
    #[inline]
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
        let mut datagram = vec![0; payload.len() + OVERHEAD_BYTES];
        self.seal_into(header, payload, &mut datagram);
        Ok(datagram)
    }

    /// As [`Self::seal`], into a buffer that is exactly [`OVERHEAD_BYTES`] longer than the payload.
    #[inline]
    pub fn seal_into(&self, header: Header, payload: &[u8], datagram: &mut [u8]) {
        let (clear, rest) = datagram.split_at_mut(HEADER_BYTES);
        let (body, tag) = rest.split_at_mut(payload.len());
        clear.copy_from_slice(&header.to_bytes());
        let (nonce, clear) = (nonce(header.sequence), Aad::from(&*clear));
        (self.0)
            .seal_out_of_place_scatter(nonce, clear, payload, body, &[], tag)
            .expect("the buffer is of the right length");
    }

    /// The payload, if the datagram was sealed with this key and is unaltered.
    pub fn open(&self, datagram: &[u8]) -> Option<Vec<u8>> {
        let mut payload = vec![0; datagram.len().checked_sub(OVERHEAD_BYTES)?];
        self.open_into(datagram, &mut payload).map(|()| payload)
    }

    /// As [`Self::open`], into a buffer that is exactly [`OVERHEAD_BYTES`] shorter than the datagram.
    #[inline]
    pub fn open_into(&self, datagram: &[u8], payload: &mut [u8]) -> Option<()> {
        let (clear, rest) = datagram.split_first_chunk::<HEADER_BYTES>()?;
        let (body, tag) = rest.split_last_chunk::<TAG_BYTES>()?;
        let nonce = nonce(u64::from_be_bytes(*clear.last_chunk()?));
        (self.0)
            .open_separate_gather(nonce, Aad::from(clear), body, tag, payload)
            .ok()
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
