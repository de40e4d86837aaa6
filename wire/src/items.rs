//! What a head or a data packet holds: links to the packets below it, then records.
//!
//! [`Items`] come only from a head whose signature is good or from a packet that a link vouches
//! for, and links come only from `Items`. So whatever they yield, the gateway signed.

use aws_lc_rs::digest::{SHA256, digest};
use rekey_keytree::{Geometry, Marks, NodeId, RecordRef, Slot};

use crate::codec::Reader;
use crate::{Position, StreamId, WireError};

/// The number of links and the number of records.
pub(crate) const COUNT_BYTES: usize = 4;
pub(crate) const LINK_BYTES: usize = 46;
pub(crate) const WRAP_BYTES: usize = 48;
/// Set beside a record's marks when its node follows. Otherwise it is the previous record's parent.
pub(crate) const EXPLICIT_NODE: u8 = 0x80;

/// Vouches for one data packet, and says which members need it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub(crate) first_slot: u32,
    pub(crate) last_slot: u32,
    pub(crate) stream: StreamId,
    pub(crate) sequence: u32,
    pub(crate) hash: [u8; 32],
}

impl Link {
    /// Whether the member in `slot` needs the packet.
    pub fn concerns(&self, slot: Slot, geometry: Geometry) -> bool {
        (self.first_slot..=self.last_slot).contains(&slot.0)
            && (self.stream == StreamId::HEAD || self.stream.0 == geometry.stripe_of(slot))
    }

    pub fn position(&self) -> Position {
        Position::of_data(self.stream, self.sequence)
    }

    /// The packet's number in its stream. The link into a stripe leads to that stream's last packet.
    pub fn sequence(&self) -> u32 {
        self.sequence
    }

    /// The contents of `datagram`, if it is the packet that this link vouches for.
    pub fn open<'a>(&self, datagram: &'a [u8]) -> Option<Items<'a>> {
        if digest(&SHA256, datagram).as_ref() != self.hash {
            return None;
        }
        Items::parse(datagram.get(crate::Packet::HEADER_BYTES..)?).ok()
    }

    pub(crate) fn to_bytes(self) -> [u8; LINK_BYTES] {
        let mut bytes = [0; LINK_BYTES];
        bytes[..4].copy_from_slice(&self.first_slot.to_be_bytes());
        bytes[4..8].copy_from_slice(&self.last_slot.to_be_bytes());
        bytes[8..10].copy_from_slice(&self.stream.0.to_be_bytes());
        bytes[10..14].copy_from_slice(&self.sequence.to_be_bytes());
        bytes[14..].copy_from_slice(&self.hash);
        bytes
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            first_slot: reader.u32()?,
            last_slot: reader.u32()?,
            stream: StreamId(reader.u16()?),
            sequence: reader.u32()?,
            hash: reader.array()?,
        })
    }
}

/// The verified, well-formed contents of a head or a data packet.
#[derive(Clone, Copy, Debug)]
pub struct Items<'a> {
    links: &'a [u8],
    records: &'a [u8],
}

impl<'a> Items<'a> {
    pub fn links(&self) -> impl Iterator<Item = Link> + use<'a> {
        let mut reader = Reader(self.links);
        std::iter::from_fn(move || Link::read(&mut reader).ok())
    }

    pub fn records(&self) -> impl Iterator<Item = RecordRef<'a>> + use<'a> {
        let (mut reader, mut previous) = (Reader(self.records), None);
        std::iter::from_fn(move || read_record(&mut reader, &mut previous).ok())
    }

    /// What follows the last record is padding.
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, WireError> {
        let mut reader = Reader(bytes);
        let (link_count, record_count) = (reader.u16()?, reader.u16()?);
        let links = reader.bytes(usize::from(link_count) * LINK_BYTES)?;
        let (rest, mut previous) = (reader.0, None);
        for _ in 0..record_count {
            read_record(&mut reader, &mut previous)?;
        }
        Ok(Self {
            links,
            records: &rest[..rest.len() - reader.0.len()],
        })
    }
}

fn read_record<'a>(
    reader: &mut Reader<'a>,
    previous: &mut Option<NodeId>,
) -> Result<RecordRef<'a>, WireError> {
    let first = reader.u8()?;
    let marks = Marks::from_bits(first & !EXPLICIT_NODE).ok_or(WireError::Invalid("record"))?;
    *previous = if first & EXPLICIT_NODE == 0 {
        previous.and_then(NodeId::parent)
    } else {
        NodeId::from_u32(reader.u32()?)
    };
    let node = previous.ok_or(WireError::Invalid("node"))?;
    let wraps = reader.bytes(marks.wraps() * WRAP_BYTES)?.as_chunks().0;
    Ok(RecordRef { node, marks, wraps })
}
