//! The second enrolment protocol: the first one's messages, followed by [tagged](crate::tagged)
//! fields. Every field is optional, and a reader skips those that it does not know.

use std::net::IpAddr;
use std::time::Duration;

use crate::codec::{self, Reader};
use crate::{ENROL_ALPN, WireError, tagged};

/// What the two sides of a connection agreed on, by ALPN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// Extras are left out.
    V1,
    V2,
}

/// What a request carries beside its action.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RequestExtras {
    /// The member will heed [`WelcomeExtras::enrol_every`], so its individual key may lapse.
    pub enrols_by_period: bool,
}

/// What a welcome carries beside its keys. All is absent from a gateway of the first protocol.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WelcomeExtras {
    /// The addresses that the group's multicast may come from, if the gateway knows them all.
    pub sources: Vec<IpAddr>,
    /// Milliseconds since 1970 by the gateway's clock, which tells older notices from newer ones.
    pub time_ms: Option<u64>,
    /// The length of the gateway's packets, and so of a datagram that reaches every member.
    pub packet_bytes: Option<u64>,
    /// The group is forward-secret: each enrolment brings a new individual key, which lasts this long.
    pub enrol_every: Option<Duration>,
}

const SOURCES: u8 = 1;
const TIME: u8 = 2;
const PACKET_BYTES: u8 = 8;
const PERIOD: u8 = 20;

impl Protocol {
    /// Most preferred first.
    const ALL: [Self; 2] = [Self::V2, Self::V1];

    /// What either side offers.
    pub fn alpn_names() -> Vec<Vec<u8>> {
        Self::ALL.map(|protocol| protocol.alpn().to_vec()).into()
    }

    pub fn from_alpn(name: Option<&[u8]>) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|protocol| Some(protocol.alpn()) == name)
    }

    pub fn alpn(self) -> &'static [u8] {
        match self {
            Self::V1 => ENROL_ALPN,
            Self::V2 => b"rekeyd-enrol/2",
        }
    }

    /// The length of the body that follows, if it is within this protocol's limit.
    pub fn body_len(self, length: [u8; super::LENGTH_BYTES]) -> Result<usize, WireError> {
        let limit = match self {
            Self::V1 => super::MAX_BODY_BYTES,
            Self::V2 => 1 << 16,
        };
        match u32::from_be_bytes(length) as usize {
            bytes if bytes > limit => Err(WireError::TooLong { bytes, limit }),
            bytes => Ok(bytes),
        }
    }

    /// Takes the end of a message, which the first protocol does not allow.
    pub(super) fn fields(self, reader: Reader<'_>) -> Result<&[u8], WireError> {
        match self {
            Self::V1 => reader.end().map(|()| &[][..]),
            Self::V2 => Ok(reader.0),
        }
    }
}

impl RequestExtras {
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        if self.enrols_by_period {
            tagged::put(out, PERIOD, &[]);
        }
    }

    pub(super) fn read(fields: &[u8]) -> Result<Self, WireError> {
        let mut extras = Self::default();
        tagged::read(fields, |tag, _| {
            extras.enrols_by_period |= tag == PERIOD;
            Ok(())
        })?;
        Ok(extras)
    }
}

impl WelcomeExtras {
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        if !self.sources.is_empty() {
            tagged::put(out, SOURCES, &codec::ips(&self.sources));
        }
        if let Some(time_ms) = self.time_ms {
            tagged::put(out, TIME, &time_ms.to_be_bytes());
        }
        if let Some(bytes) = self.packet_bytes {
            tagged::put(out, PACKET_BYTES, &bytes.to_be_bytes());
        }
        if let Some(period) = self.enrol_every {
            tagged::put(out, PERIOD, &codec::millis(period));
        }
    }

    pub(super) fn read(fields: &[u8]) -> Result<Self, WireError> {
        let mut extras = Self::default();
        tagged::read(fields, |tag, value| {
            match tag {
                SOURCES => extras.sources = Reader(value).ips()?,
                TIME => extras.time_ms = Some(tagged::number(value)?),
                PACKET_BYTES => extras.packet_bytes = Some(tagged::number(value)?),
                PERIOD => extras.enrol_every = Some(Duration::from_millis(tagged::number(value)?)),
                _ => {}
            }
            Ok(())
        })?;
        Ok(extras)
    }
}
