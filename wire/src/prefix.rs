//! The 20 bytes that every datagram starts with.

use rekey_keytree::Epoch;

use crate::codec::{Reader, VERSION};
use crate::{GroupId, WireError};

const MAGIC: [u8; 2] = *b"RK";

/// What a datagram is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Head = 1,
    Data = 2,
    Parity = 3,
    Heartbeat = 4,
    CatchUpRequest = 5,
    CatchUpReply = 6,
    CatchUpRefusal = 7,
    /// An application's datagram, encrypted under the group key.
    Sealed = 8,
    Notice = 9,
}

/// What a datagram claims to be. Nothing in it is authentic until the whole datagram is verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub kind: Kind,
    pub group: GroupId,
    pub epoch: Epoch,
}

impl Prefix {
    pub const BYTES: usize = 20;

    #[inline]
    pub fn parse(datagram: &[u8]) -> Result<Self, WireError> {
        Self::read(&mut Reader(datagram))
    }

    #[inline(always)]
    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        if reader.array()? != MAGIC {
            return Err(WireError::Magic);
        }
        match reader.u8()? {
            VERSION => {}
            other => return Err(WireError::Version(other)),
        }
        let kind = match reader.u8()? {
            1 => Kind::Head,
            2 => Kind::Data,
            3 => Kind::Parity,
            4 => Kind::Heartbeat,
            5 => Kind::CatchUpRequest,
            6 => Kind::CatchUpReply,
            7 => Kind::CatchUpRefusal,
            8 => Kind::Sealed,
            9 => Kind::Notice,
            _ => return Err(WireError::Invalid("kind")),
        };
        Ok(Self {
            kind,
            group: GroupId(reader.u64()?),
            epoch: Epoch(reader.u64()?),
        })
    }

    /// Reads a prefix that must be of one kind.
    #[inline(always)]
    pub(crate) fn read_kind(reader: &mut Reader<'_>, kind: Kind) -> Result<Self, WireError> {
        let prefix = Self::read(reader)?;
        if prefix.kind == kind {
            Ok(prefix)
        } else {
            Err(WireError::Invalid("kind"))
        }
    }

    pub(crate) fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..4].copy_from_slice(&[MAGIC[0], MAGIC[1], VERSION, self.kind as u8]);
        bytes[4..12].copy_from_slice(&self.group.0.to_be_bytes());
        bytes[12..].copy_from_slice(&self.epoch.0.to_be_bytes());
        bytes
    }
}
