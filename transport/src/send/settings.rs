//! How a gateway sends, and checking that against the machine before anything is opened.

use std::net::IpAddr;
use std::str::FromStr;

use crate::limits::{MAX_MTU, MIN_RATE};
use crate::{Error, Family, Interface, Transport};

/// Everything that a [`Sender`](crate::Sender) needs to know. The default stays on loopback.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SendSettings {
    pub transport: Transport,
    pub interface: String,
    pub family: Family,
    /// TTL or hop limit, from 1 (this link only).
    pub ttl: u8,
    /// The Differentiated Services code point, of which the low six bits count.
    pub dscp: u8,
    /// One of the interface's addresses; chosen from them if absent.
    pub source: Option<IpAddr>,
    /// The largest IP packet, headers included.
    pub mtu: usize,
    /// Cap on bits per second, IP and UDP headers included; at least 10,000.
    pub rate_bits_per_second: Option<u64>,
}

impl Default for SendSettings {
    fn default() -> SendSettings {
        SendSettings {
            transport: Transport::Auto,
            interface: "lo".to_owned(),
            family: Family::V4,
            ttl: 1,
            dscp: 0,
            source: None,
            mtu: 1500,
            rate_bits_per_second: None,
        }
    }
}

impl SendSettings {
    /// Checks the settings against this machine, sending nothing, and returns their interface.
    pub fn check(&self) -> Result<Interface, Error> {
        let &SendSettings { family, mtu, .. } = self;
        if self.ttl == 0 {
            return Err(Error::ZeroTtl);
        }
        if !(family.min_mtu()..=MAX_MTU).contains(&mtu) {
            return Err(Error::MtuOutOfRange { mtu, family });
        }
        check_rate(self.rate_bits_per_second)?;
        let interface = Interface::named(&self.interface)?;
        if !interface.is_up {
            return Err(Error::InterfaceDown(interface.name));
        }
        if mtu > interface.mtu {
            return Err(Error::MtuAboveInterface {
                mtu,
                interface: interface.name,
                limit: interface.mtu,
            });
        }
        if family == Family::V6 && interface.is_loopback {
            return Err(Error::Ipv6OnLoopback);
        }
        interface.source(family, self.source)?;
        Ok(interface)
    }

    /// The address that packets come from if [`Self::source`] names it, or may be made to.
    pub fn source_on(&self, interface: &Interface) -> Result<IpAddr, Error> {
        interface.source(self.family, self.source)
    }

    /// The second byte of an IPv4 header, and IPv6's traffic class.
    pub(crate) fn traffic_class(&self) -> u8 {
        self.dscp << 2
    }

    /// The largest datagram that fits the MTU.
    pub fn max_packet_bytes(&self) -> usize {
        self.mtu.saturating_sub(self.family.header_bytes())
    }
}

pub(crate) fn check_rate(bits_per_second: Option<u64>) -> Result<(), Error> {
    match bits_per_second {
        Some(rate) if rate < MIN_RATE => Err(Error::RateTooLow(rate)),
        _ => Ok(()),
    }
}

impl FromStr for Transport {
    type Err = Error;

    fn from_str(name: &str) -> Result<Transport, Error> {
        [Self::Auto, Self::Uring, Self::Xdp, Self::Plain]
            .into_iter()
            .find(|transport| transport.name() == name)
            .ok_or_else(|| Error::UnknownTransport(name.to_owned()))
    }
}
