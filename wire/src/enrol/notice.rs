//! The signed multicast datagram that brings running members what a new welcome would tell them.

use std::net::SocketAddr;

use rekey_keytree::Epoch;

use super::{Timing, WelcomeExtras};
use crate::codec::{self, Reader};
use crate::signature::SIGNATURE_BYTES;
use crate::{GroupId, Kind, Prefix, PublicKey, Signer, WireError};

/// A group's settings as of an epoch and a time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub group: GroupId,
    /// The one that a welcome would have had.
    pub epoch: Epoch,
    pub data_address: SocketAddr,
    pub timing: Timing,
    pub extras: WelcomeExtras,
}

impl Notice {
    /// With this many, a notice still fits the smallest MTU of either IP version.
    pub const MAX_SOURCES: usize = 64;

    pub fn sign(&self, signer: &Signer) -> Vec<u8> {
        let prefix = Prefix {
            kind: Kind::Notice,
            group: self.group,
            epoch: self.epoch,
        };
        let mut datagram = prefix.to_bytes().to_vec();
        codec::write_address(self.data_address, &mut datagram);
        self.timing.write(&mut datagram);
        self.extras.write(&mut datagram);
        signer.sign(&mut datagram);
        datagram
    }

    pub fn verify(datagram: &[u8], gateway: &PublicKey) -> Result<Self, WireError> {
        let mut reader = Reader(&datagram[..datagram.len().saturating_sub(SIGNATURE_BYTES)]);
        let Prefix { group, epoch, .. } = Prefix::read_kind(&mut reader, Kind::Notice)?;
        let notice = Self {
            group,
            epoch,
            data_address: reader.address()?,
            timing: Timing::read(&mut reader)?,
            extras: WelcomeExtras::read(reader.0)?,
        };
        gateway.verify(datagram)?;
        Ok(notice)
    }
}

impl Timing {
    pub(super) fn write(self, out: &mut Vec<u8>) {
        let times = [self.activation, self.grace, self.lifetime, self.heartbeat];
        out.extend(times.into_iter().flat_map(codec::millis));
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            activation: reader.millis()?,
            grace: reader.millis()?,
            lifetime: reader.millis()?,
            heartbeat: reader.millis()?,
        })
    }
}
