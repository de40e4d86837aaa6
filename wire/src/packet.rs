//! Data and parity packets as they arrive: a header that says where they belong, and a body that
//! means nothing until a [`Link`](crate::Link) vouches for it.

use crate::codec::Reader;
use crate::{BLOCK_PACKETS, Kind, Layout, Prefix, WireError};

/// One run of numbered packets in an epoch: a stripe's, or the head stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u16);

impl StreamId {
    /// The stream that every member receives.
    pub const HEAD: Self = Self(u16::MAX);
}

/// A packet's place in its block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Place {
    Data(u8),
    Parity(u8),
}

/// Where in an epoch a packet belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub stream: StreamId,
    pub block: u32,
    pub place: Place,
}

impl Position {
    /// The position of the data packet with this sequence number.
    #[inline]
    pub fn of_data(stream: StreamId, sequence: u32) -> Self {
        Self {
            stream,
            block: sequence / BLOCK_PACKETS,
            place: Place::Data((sequence % BLOCK_PACKETS) as u8),
        }
    }

    /// The header of the packet here. Only the group and epoch of `prefix` are used.
    #[inline]
    pub(crate) fn header(self, prefix: Prefix) -> [u8; Packet::HEADER_BYTES] {
        let (kind, number) = match self.place {
            Place::Data(index) => (
                Kind::Data,
                self.block
                    .wrapping_mul(BLOCK_PACKETS)
                    .wrapping_add(index.into()),
            ),
            Place::Parity(index) => (Kind::Parity, self.block << 8 | u32::from(index)),
        };
        let mut header = [0; Packet::HEADER_BYTES];
        header[..Prefix::BYTES].copy_from_slice(&Prefix { kind, ..prefix }.to_bytes());
        header[Prefix::BYTES..][..2].copy_from_slice(&self.stream.0.to_be_bytes());
        header[Prefix::BYTES + 2..].copy_from_slice(&number.to_be_bytes());
        header
    }
}

/// A data or parity packet that is well formed and not yet verified.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub prefix: Prefix,
    pub position: Position,
    datagram: &'a [u8],
}

impl<'a> Packet<'a> {
    pub const HEADER_BYTES: usize = crate::layout::HEADER_BYTES;

    #[inline]
    pub fn parse(datagram: &'a [u8]) -> Result<Self, WireError> {
        let mut reader = Reader(datagram);
        let (prefix, stream, number) = (
            Prefix::read(&mut reader)?,
            StreamId(reader.u16()?),
            reader.u32()?,
        );
        let position = match prefix.kind {
            Kind::Data => Position::of_data(stream, number),
            Kind::Parity => Position {
                stream,
                block: number >> 8,
                place: Place::Parity(number as u8),
            },
            _ => return Err(WireError::Invalid("kind")),
        };
        if !Layout::is_body_size(reader.0.len()) {
            return Err(WireError::Truncated);
        }
        Ok(Self {
            prefix,
            position,
            datagram,
        })
    }

    pub fn datagram(&self) -> &'a [u8] {
        self.datagram
    }

    pub(crate) fn body(&self) -> &'a [u8] {
        &self.datagram[Self::HEADER_BYTES..]
    }
}
