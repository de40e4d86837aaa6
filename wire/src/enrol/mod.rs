//! Enrolment: one [`Request`] and one [`Reply`] over TLS.
//!
//! A message is a four-byte length and a body. `encode` gives both. To receive one, read
//! [`LENGTH_BYTES`], pass them to [`body_len`], read that many more and `decode` them. Those
//! speak the first protocol; `encode_in` and `decode_in` speak the one that a connection agreed on.

mod extras;
mod notice;

use std::net::SocketAddr;
use std::time::Duration;

use rekey_crypto::{Salt, Secret};
use rekey_keytree::{Epoch, Keyring, Slot, path_len};
use zeroize::Zeroizing;

use crate::codec::{self, Reader};
use crate::{GroupId, GroupName, PublicKey, Standing, VERSION, WireError};
pub use extras::{Protocol, RequestExtras, WelcomeExtras};
pub use notice::Notice;

pub const LENGTH_BYTES: usize = 4;
/// The longest body that either side accepts in the first protocol.
pub const MAX_BODY_BYTES: usize = 4096;

const JOIN: u8 = 1;
const RESUME: u8 = 2;
const LEAVE: u8 = 3;
const WELCOME: u8 = 4;
const LEFT: u8 = 5;
const REFUSED: u8 = 6;

/// What a member asks. Its own name is the one in its certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub group: GroupName,
    pub action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Fetch my keys; in an open group, join first if need be.
    Join,
    /// Fetch my keys again. It joins only an open group whose generation differs from the one held.
    Resume(Held),
    Leave,
}

/// What a member held when it lost the thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Held {
    pub group: GroupId,
    pub generation: u64,
    pub epoch: Epoch,
}

#[derive(Clone, Debug)]
pub enum Reply {
    Welcome(Box<Welcome>),
    Left,
    Refused(Refusal),
}

/// A member's keys, and all it needs to follow the group.
#[derive(Clone, Debug)]
pub struct Welcome {
    pub group: GroupId,
    /// Changes when the group is restored from a backup.
    pub generation: u64,
    pub standing: Standing,
    pub public_key: PublicKey,
    /// Where heads, heartbeats and the head stream are sent.
    pub head_address: SocketAddr,
    /// Where this member's stripe is sent. It may equal `head_address`.
    pub lane_address: SocketAddr,
    /// Where members send sealed datagrams to each other.
    pub data_address: SocketAddr,
    pub timing: Timing,
    /// Random and new at each enrolment, so that no two senders share a nonce.
    pub sender_id: [u8; 16],
    pub extras: WelcomeExtras,
}

/// The gateway's settings that members must follow. They travel in whole milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// How long a sender waits before it uses a new key.
    pub activation: Duration,
    /// How long a receiver keeps a key that has been replaced.
    pub grace: Duration,
    /// The age at which a member drops a key. The gateway rotates well before that.
    pub lifetime: Duration,
    /// The time between heartbeats.
    pub heartbeat: Duration,
}

/// Why the gateway gives no keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Refusal {
    #[error("the gateway has no such group")]
    NoSuchGroup = 1,
    #[error("this name is not a member of the group; an operator must add it")]
    NotAMember = 2,
    #[error("this name was evicted from the group; an operator must add it again")]
    Evicted = 3,
    #[error("this credential has been revoked")]
    Revoked = 4,
    #[error("this is not a member's credential")]
    WrongCredential = 5,
    #[error("the gateway is busy; try again later")]
    Busy = 6,
    #[error("the gateway cannot write to its store; try again later")]
    StoreUnavailable = 7,
    #[error("another gateway serves this group")]
    NotServedHere = 8,
    #[error("the gateway did not understand the request")]
    BadRequest = 9,
    #[error("the gateway does not speak this version of the protocol")]
    BadVersion = 10,
}

/// [`Protocol::body_len`] in the first protocol.
pub fn body_len(length: [u8; LENGTH_BYTES]) -> Result<usize, WireError> {
    Protocol::V1.body_len(length)
}

impl Request {
    pub fn encode(&self) -> Vec<u8> {
        self.encode_in(Protocol::V1, &RequestExtras::default())
    }

    pub fn decode(body: &[u8]) -> Result<Self, WireError> {
        Self::decode_in(Protocol::V1, body).map(|(request, _)| request)
    }

    /// The whole message, length included.
    pub fn encode_in(&self, protocol: Protocol, extras: &RequestExtras) -> Vec<u8> {
        let mut fields = Vec::new();
        if protocol == Protocol::V2 {
            extras.write(&mut fields);
        }
        let kind = match self.action {
            Action::Join => JOIN,
            Action::Resume(_) => RESUME,
            Action::Leave => LEAVE,
        };
        frame(kind, &fields, |out| {
            let name = self.group.as_str().as_bytes();
            out.push(name.len() as u8);
            out.extend_from_slice(name);
            if let Action::Resume(held) = self.action {
                out.extend(
                    [held.group.0, held.generation, held.epoch.0]
                        .into_iter()
                        .flat_map(u64::to_be_bytes),
                );
            }
        })
    }

    /// Reads a body. [`Refusal::from`] turns the error into the reply.
    pub fn decode_in(protocol: Protocol, body: &[u8]) -> Result<(Self, RequestExtras), WireError> {
        let (kind, mut reader) = open_body(body)?;
        let name_bytes = reader.u8()?.into();
        let group = str::from_utf8(reader.bytes(name_bytes)?)
            .ok()
            .and_then(|name| GroupName::new(name).ok())
            .ok_or(WireError::Invalid("group name"))?;
        let action = match kind {
            JOIN => Action::Join,
            RESUME => Action::Resume(Held {
                group: GroupId(reader.u64()?),
                generation: reader.u64()?,
                epoch: Epoch(reader.u64()?),
            }),
            LEAVE => Action::Leave,
            _ => return Err(WireError::Invalid("kind")),
        };
        let extras = RequestExtras::read(protocol.fields(reader)?)?;
        Ok((Self { group, action }, extras))
    }
}

impl Reply {
    pub fn encode(&self) -> Zeroizing<Vec<u8>> {
        self.encode_in(Protocol::V1)
    }

    pub fn decode(body: &[u8]) -> Result<Self, WireError> {
        Self::decode_in(Protocol::V1, body)
    }

    /// The whole message, length included.
    pub fn encode_in(&self, protocol: Protocol) -> Zeroizing<Vec<u8>> {
        Zeroizing::new(match self {
            Self::Welcome(welcome) => {
                let mut fields = Vec::new();
                if protocol == Protocol::V2 {
                    welcome.extras.write(&mut fields);
                }
                frame(WELCOME, &fields, |out| welcome.write(out))
            }
            Self::Left => frame(LEFT, &[], |_| {}),
            Self::Refused(refusal) => frame(REFUSED, &[], |out| out.push(*refusal as u8)),
        })
    }

    /// Reads a body.
    pub fn decode_in(protocol: Protocol, body: &[u8]) -> Result<Self, WireError> {
        let (kind, mut reader) = open_body(body)?;
        let mut reply = match kind {
            WELCOME => Self::Welcome(Box::new(Welcome::read(&mut reader)?)),
            LEFT => Self::Left,
            REFUSED => Self::Refused(Refusal::from_code(reader.u8()?)?),
            _ => return Err(WireError::Invalid("kind")),
        };
        let fields = protocol.fields(reader)?;
        match &mut reply {
            Self::Welcome(welcome) => welcome.extras = WelcomeExtras::read(fields)?,
            _ => crate::tagged::read(fields, |_, _| Ok(()))?,
        }
        Ok(reply)
    }
}

impl Welcome {
    fn write(&self, out: &mut Vec<u8>) {
        let Standing {
            epoch,
            salt,
            key_age,
            keyring,
        } = &self.standing;
        out.extend(
            [self.group.0, self.generation, epoch.0]
                .into_iter()
                .flat_map(u64::to_be_bytes),
        );
        out.extend_from_slice(&self.public_key.0);
        out.extend_from_slice(&self.sender_id);
        for address in [self.head_address, self.lane_address, self.data_address] {
            codec::write_address(address, out);
        }
        self.timing.write(out);
        out.extend(codec::millis(*key_age));
        out.extend_from_slice(&salt.0);
        out.extend_from_slice(&[keyring.scheme().code(), keyring.height()]);
        out.extend_from_slice(&keyring.slot().0.to_be_bytes());
        out.extend_from_slice(keyring.individual().expose());
        out.extend_from_slice(&keyring.path_bytes());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let (group, generation, epoch) =
            (GroupId(reader.u64()?), reader.u64()?, Epoch(reader.u64()?));
        let (public_key, sender_id) = (PublicKey(reader.array()?), reader.array()?);
        let (head_address, lane_address, data_address) =
            (reader.address()?, reader.address()?, reader.address()?);
        let timing = Timing::read(reader)?;
        let (key_age, salt) = (reader.millis()?, Salt(reader.array()?));
        let (scheme, height, slot) = (reader.scheme()?, reader.height()?, Slot(reader.u32()?));
        let individual = Secret::from_bytes(reader.array()?);
        let path = reader.bytes(path_len(scheme, height))?;
        let keyring = Keyring::from_path(scheme, slot, individual, height, path)
            .ok_or(WireError::Invalid("path"))?;
        let standing = Standing {
            epoch,
            salt,
            key_age,
            keyring,
        };
        Ok(Self {
            group,
            generation,
            standing,
            public_key,
            head_address,
            lane_address,
            data_address,
            timing,
            sender_id,
            extras: WelcomeExtras::default(),
        })
    }
}

impl Refusal {
    /// Whether asking again later, or asking another gateway, may succeed.
    pub fn is_temporary(self) -> bool {
        matches!(
            self,
            Self::Busy | Self::StoreUnavailable | Self::NotServedHere
        )
    }

    fn from_code(code: u8) -> Result<Self, WireError> {
        use Refusal::*;
        [
            NoSuchGroup,
            NotAMember,
            Evicted,
            Revoked,
            WrongCredential,
            Busy,
            StoreUnavailable,
            NotServedHere,
            BadRequest,
            BadVersion,
        ]
        .into_iter()
        .find(|&refusal| refusal as u8 == code)
        .ok_or(WireError::Invalid("reason"))
    }
}

impl From<WireError> for Refusal {
    fn from(error: WireError) -> Self {
        if matches!(error, WireError::Version(_)) {
            Self::BadVersion
        } else {
            Self::BadRequest
        }
    }
}

pub(crate) fn frame(kind: u8, tagged: &[u8], write_fields: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    // Never grown, so no copy of a key is left in freed memory.
    let mut out = Vec::with_capacity(LENGTH_BYTES + MAX_BODY_BYTES + tagged.len());
    out.extend_from_slice(&[0, 0, 0, 0, VERSION, kind]);
    write_fields(&mut out);
    out.extend_from_slice(tagged);
    let length = (out.len() - LENGTH_BYTES) as u32;
    out[..LENGTH_BYTES].copy_from_slice(&length.to_be_bytes());
    out
}

pub(crate) fn open_body(body: &[u8]) -> Result<(u8, Reader<'_>), WireError> {
    let mut reader = Reader(body);
    match reader.u8()? {
        VERSION => Ok((reader.u8()?, reader)),
        other => Err(WireError::Version(other)),
    }
}
