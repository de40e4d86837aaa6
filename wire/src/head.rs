//! The two signed multicast datagrams: an epoch's head, and the heartbeat.

use rekey_crypto::{Fingerprint, Salt};
use rekey_keytree::{Epoch, Geometry, Scheme};

use crate::codec::Reader;
use crate::signature::SIGNATURE_BYTES;
use crate::{GroupId, Items, Kind, Layout, Prefix, PublicKey, Signer, WireError};

/// A head without its items.
pub(crate) const HEAD_OVERHEAD_BYTES: usize = Prefix::BYTES + 43 + SIGNATURE_BYTES;

/// What a head says about its epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EpochInfo {
    pub group: GroupId,
    pub epoch: Epoch,
    pub scheme: Scheme,
    /// The tree's height after the epoch.
    pub height: u8,
    pub geometry: Geometry,
    pub members: u32,
    pub salt: Salt,
    /// Of the epoch's group key. An empty group has none.
    pub fingerprint: Option<Fingerprint>,
}

/// A head whose signature is good.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Head<'a> {
    pub info: EpochInfo,
    pub layout: Layout,
    /// The number of data packets in the head stream.
    pub stream_packets: u32,
    pub items: Items<'a>,
}

impl<'a> Head<'a> {
    pub fn verify(datagram: &'a [u8], gateway: &PublicKey) -> Result<Self, WireError> {
        // Reading first turns junk away cheaply, and tells a cut datagram from a forged one.
        let unsigned = datagram.len().saturating_sub(SIGNATURE_BYTES);
        let head = Self::read(Reader(&datagram[..unsigned]))?;
        gateway.verify(datagram)?;
        Ok(head)
    }

    fn read(mut reader: Reader<'a>) -> Result<Self, WireError> {
        let Prefix { group, epoch, .. } = Prefix::read_kind(&mut reader, Kind::Head)?;
        let (scheme, height) = (reader.scheme()?, reader.height()?);
        let geometry = Geometry::new(reader.u8()?, reader.u8()?.into())
            .ok_or(WireError::Invalid("geometry"))?;
        let (members, layout, stream_packets) =
            (reader.u32()?, Layout::read(&mut reader)?, reader.u32()?);
        let (salt, fingerprint) = (Salt(reader.array()?), reader.array()?);
        let fingerprint = (fingerprint != [0; 16]).then_some(Fingerprint(fingerprint));
        let info = EpochInfo {
            group,
            epoch,
            scheme,
            height,
            geometry,
            members,
            salt,
            fingerprint,
        };
        Ok(Self {
            info,
            layout,
            stream_packets,
            items: Items::parse(reader.0)?,
        })
    }
}

/// Writes the fields that come before a head's items.
pub(crate) fn write_head_fields(
    info: &EpochInfo,
    layout: Layout,
    stream_packets: u32,
    out: &mut Vec<u8>,
) {
    let EpochInfo {
        group,
        epoch,
        scheme,
        height,
        geometry,
        members,
        salt,
        fingerprint,
    } = *info;
    out.extend_from_slice(
        &Prefix {
            kind: Kind::Head,
            group,
            epoch,
        }
        .to_bytes(),
    );
    out.extend_from_slice(&[
        scheme.code(),
        height,
        geometry.unit_height(),
        geometry.stripes() as u8,
    ]);
    out.extend_from_slice(&members.to_be_bytes());
    layout.write(out);
    out.extend_from_slice(&stream_packets.to_be_bytes());
    out.extend_from_slice(&salt.0);
    out.extend_from_slice(&fingerprint.map_or([0; 16], |fingerprint| fingerprint.0));
}

/// Tells members that the gateway is there, and what they should hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heartbeat {
    pub group: GroupId,
    /// The latest epoch whose packets have all been sent.
    pub epoch: Epoch,
    pub height: u8,
    /// Milliseconds since 1970 by the gateway's clock. Members use only the differences.
    pub time_ms: u64,
}

impl Heartbeat {
    const BYTES: usize = Prefix::BYTES + 9 + SIGNATURE_BYTES;

    pub fn sign(&self, signer: &Signer) -> Vec<u8> {
        let mut datagram = Vec::with_capacity(Self::BYTES);
        datagram.extend_from_slice(
            &Prefix {
                kind: Kind::Heartbeat,
                group: self.group,
                epoch: self.epoch,
            }
            .to_bytes(),
        );
        datagram.push(self.height);
        datagram.extend_from_slice(&self.time_ms.to_be_bytes());
        signer.sign(&mut datagram);
        datagram
    }

    pub fn verify(datagram: &[u8], gateway: &PublicKey) -> Result<Self, WireError> {
        let mut reader = Reader(datagram);
        let Prefix { group, epoch, .. } = Prefix::read_kind(&mut reader, Kind::Heartbeat)?;
        let heartbeat = Self {
            group,
            epoch,
            height: reader.height()?,
            time_ms: reader.u64()?,
        };
        reader.bytes(SIGNATURE_BYTES)?;
        reader.end()?;
        gateway.verify(datagram)?;
        Ok(heartbeat)
    }
}
