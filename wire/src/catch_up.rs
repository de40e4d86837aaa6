//! Catch-up: a member that has fallen behind fetches its current path in one UDP round trip.
//!
//! The member makes a [`Query`] and sends its datagram. The gateway parses it as a [`Request`] and
//! answers or refuses. No reply is longer than its request, so the gateway amplifies nothing.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use rekey_crypto::{Salt, Secret};
use rekey_keytree::{Epoch, Keyring, MAX_HEIGHT, Scheme, Slot, path_len};
use zeroize::Zeroizing;

use crate::codec::{self, Reader};
use crate::signature::SIGNATURE_BYTES;
use crate::{GroupId, Kind, Prefix, PublicKey, Signer, Standing, WireError};

/// The longest datagram that either side sends or accepts.
pub const MAX_BYTES: usize = 2304;

const NONCE_BYTES: usize = 16;
const MAC_BYTES: usize = 32;
const TAG_BYTES: usize = 16;
const REFUSAL_BYTES: usize = Prefix::BYTES + 4 + NONCE_BYTES + 2 + SIGNATURE_BYTES;
/// Prefix, slot, request nonce, salt, height, key age and cipher nonce.
const REPLY_CLEAR_BYTES: usize = Prefix::BYTES + 4 + NONCE_BYTES + 11 + 1 + 8 + 12;
/// Levels of growth that a query leaves room for.
const SPARE_LEVELS: u8 = 1;

const NOT_RECOGNISED: u8 = 1;
const TOO_SHORT: u8 = 2;

/// The member's side: a request that waits for its reply.
#[derive(Clone, Debug)]
pub struct Query {
    group: GroupId,
    scheme: Scheme,
    slot: Slot,
    individual: Secret,
    nonce: [u8; NONCE_BYTES],
    datagram: Vec<u8>,
}

/// What the gateway said to a [`Query`].
#[derive(Clone, Debug)]
pub enum Answer {
    Current(Standing),
    /// The slot is vacant or has another individual key. Enrolment will say why.
    NotRecognised,
    /// The tree has grown so that the reply would be longer than the request: ask again for `height`.
    TooShort {
        height: u8,
    },
}

/// The gateway's side: a well-formed request whose sender is not yet known.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub group: GroupId,
    pub slot: Slot,
    /// The epoch that the member says it holds.
    pub held: Epoch,
    nonce: [u8; NONCE_BYTES],
    datagram: &'a [u8],
}

impl Query {
    /// `height` is the greatest that the member has heard of; `nonce` must be unpredictable.
    pub fn new(
        group: GroupId,
        held: Epoch,
        keyring: &Keyring,
        height: u8,
        nonce: [u8; NONCE_BYTES],
    ) -> Self {
        let (scheme, slot, individual) = (
            keyring.scheme(),
            keyring.slot(),
            keyring.individual().clone(),
        );
        let height = height.saturating_add(SPARE_LEVELS).min(MAX_HEIGHT);
        let mut datagram = opening(
            Prefix {
                kind: Kind::CatchUpRequest,
                group,
                epoch: held,
            },
            slot,
            &nonce,
        );
        datagram.resize(reply_bytes(scheme, height) - MAC_BYTES, 0);
        let mac = hmac::sign(&mac_key(&individual), &datagram);
        datagram.extend_from_slice(mac.as_ref());
        Self {
            group,
            scheme,
            slot,
            individual,
            nonce,
            datagram,
        }
    }

    pub fn datagram(&self) -> &[u8] {
        &self.datagram
    }

    /// Checks that `reply` answers this query and is signed by the gateway, and reads it.
    pub fn open(&self, reply: &[u8], gateway: &PublicKey) -> Result<Answer, WireError> {
        let mut reader = Reader(reply);
        let prefix = Prefix::read(&mut reader)?;
        if (prefix.group, Slot(reader.u32()?), reader.array()?)
            != (self.group, self.slot, self.nonce)
        {
            return Err(WireError::OtherRequest);
        }
        let read = reply.len() - reader.0.len();
        let signed = gateway.verify(reply)?;
        let mut reader = Reader(signed);
        reader.bytes(read)?;
        match prefix.kind {
            Kind::CatchUpReply => self
                .open_path(prefix.epoch, signed, reader)
                .map(Answer::Current),
            Kind::CatchUpRefusal => {
                let (reason, height) = (reader.u8()?, reader.height()?);
                reader.end()?;
                match reason {
                    NOT_RECOGNISED => Ok(Answer::NotRecognised),
                    TOO_SHORT => Ok(Answer::TooShort { height }),
                    _ => Err(WireError::Invalid("reason")),
                }
            }
            _ => Err(WireError::Invalid("kind")),
        }
    }

    fn open_path(
        &self,
        epoch: Epoch,
        signed: &[u8],
        mut reader: Reader<'_>,
    ) -> Result<Standing, WireError> {
        let (salt, height, key_age) = (Salt(reader.array()?), reader.height()?, reader.millis()?);
        let nonce = Nonce::assume_unique_for_key(reader.array()?);
        let mut sealed = Zeroizing::new(reader.0.to_vec());
        let path = path_cipher(&self.individual, &self.nonce)
            .open_in_place(nonce, Aad::from(&signed[..REPLY_CLEAR_BYTES]), &mut sealed)
            .map_err(|_| WireError::Invalid("path"))?;
        let keyring = Keyring::from_path(
            self.scheme,
            self.slot,
            self.individual.clone(),
            height,
            path,
        )
        .ok_or(WireError::Invalid("path"))?;
        Ok(Standing {
            epoch,
            salt,
            key_age,
            keyring,
        })
    }
}

impl<'a> Request<'a> {
    /// Does no cryptography, so it can come before a rate limit.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, WireError> {
        let mut reader = Reader(datagram);
        let prefix = Prefix::read_kind(&mut reader, Kind::CatchUpRequest)?;
        let (slot, nonce) = (Slot(reader.u32()?), reader.array()?);
        match datagram.len() {
            ..REFUSAL_BYTES => Err(WireError::Truncated),
            bytes if bytes > MAX_BYTES => Err(WireError::TooLong {
                bytes,
                limit: MAX_BYTES,
            }),
            _ => Ok(Self {
                group: prefix.group,
                slot,
                held: prefix.epoch,
                nonce,
                datagram,
            }),
        }
    }

    /// Whether the holder of this individual key made the request.
    pub fn is_from(&self, individual: &Secret) -> bool {
        let (covered, mac) = self.datagram.split_at(self.datagram.len() - MAC_BYTES);
        hmac::verify(&mac_key(individual), covered, mac).is_ok()
    }

    /// The reply for an occupied slot, given its occupant's keys. It is a refusal if someone else
    /// made the request, or if the path would not fit in the request's length.
    pub fn answer(&self, standing: &Standing, signer: &Signer) -> Vec<u8> {
        let keyring = &standing.keyring;
        if keyring.slot() != self.slot || !self.is_from(keyring.individual()) {
            return self.refuse(signer);
        }
        if reply_bytes(keyring.scheme(), keyring.height()) > self.datagram.len() {
            return self.refusal(TOO_SHORT, keyring.height(), signer);
        }
        let nonce: [u8; 12] = codec::random();
        let prefix = Prefix {
            kind: Kind::CatchUpReply,
            group: self.group,
            epoch: standing.epoch,
        };
        let mut reply = opening(prefix, self.slot, &self.nonce);
        reply.extend_from_slice(&standing.salt.0);
        reply.push(keyring.height());
        reply.extend_from_slice(&codec::millis(standing.key_age));
        reply.extend_from_slice(&nonce);
        let mut path = keyring.path_bytes();
        let tag = path_cipher(keyring.individual(), &self.nonce)
            .seal_in_place_separate_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(&reply),
                &mut path,
            )
            .expect("a path is far below the cipher's length limit");
        reply.extend_from_slice(&path);
        reply.extend_from_slice(tag.as_ref());
        signer.sign(&mut reply);
        reply
    }

    /// The reply for a vacant slot.
    pub fn refuse(&self, signer: &Signer) -> Vec<u8> {
        self.refusal(NOT_RECOGNISED, 0, signer)
    }

    fn refusal(&self, reason: u8, height: u8, signer: &Signer) -> Vec<u8> {
        let prefix = Prefix {
            kind: Kind::CatchUpRefusal,
            group: self.group,
            epoch: self.held,
        };
        let mut reply = opening(prefix, self.slot, &self.nonce);
        reply.extend_from_slice(&[reason, height]);
        signer.sign(&mut reply);
        reply
    }
}

/// The fields that a request and its reply both start with.
fn opening(prefix: Prefix, slot: Slot, nonce: &[u8; NONCE_BYTES]) -> Vec<u8> {
    [&prefix.to_bytes()[..], &slot.0.to_be_bytes(), nonce].concat()
}

fn reply_bytes(scheme: Scheme, height: u8) -> usize {
    REPLY_CLEAR_BYTES + path_len(scheme, height) + TAG_BYTES + SIGNATURE_BYTES
}

fn mac_key(individual: &Secret) -> hmac::Key {
    hmac::Key::new(
        hmac::HMAC_SHA256,
        individual.derive("catch-up request", &[]).expose(),
    )
}

fn path_cipher(individual: &Secret, request_nonce: &[u8]) -> LessSafeKey {
    let key = individual.derive("catch-up reply", request_nonce);
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.expose()).expect("the key has 32 bytes"))
}
