//! How a gateway sends, and checking that against the machine before anything is opened.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use crate::{Error, Interface};

pub(crate) const MAX_MTU: usize = 65_535;
pub(crate) const MIN_RATE: u64 = 10_000;

/// Everything that a [`Sender`](crate::Sender) needs to know. The default stays on loopback.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SendSettings {
    pub transport: Transport,
    pub interface: String,
    pub family: Family,
    /// TTL or hop limit, from 1 (this link only).
    pub ttl: u8,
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

/// The way packets reach the kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    /// The best of the others that works here, falling back if it stops working.
    #[default]
    Auto,
    /// io_uring with `UDP_SEGMENT`.
    Uring,
    /// AF_XDP.
    Xdp,
    /// `sendmsg`, with `UDP_SEGMENT` for as long as that works.
    Plain,
}

impl Transport {
    /// The name in flags and in the config.
    pub fn name(self) -> &'static str {
        match self {
            Transport::Auto => "auto",
            Transport::Uring => "uring",
            Transport::Xdp => "xdp",
            Transport::Plain => "plain",
        }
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

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// IPv4 or IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub fn of(address: IpAddr) -> Family {
        match address {
            IpAddr::V4(_) => Family::V4,
            IpAddr::V6(_) => Family::V6,
        }
    }

    /// The IP and UDP headers of one packet.
    pub fn header_bytes(self) -> usize {
        match self {
            Family::V4 => 28,
            Family::V6 => 48,
        }
    }

    pub(crate) fn min_mtu(self) -> usize {
        match self {
            Family::V4 => 576,
            Family::V6 => 1280,
        }
    }

    pub(crate) fn check(self, address: IpAddr) -> Result<(), Error> {
        if Family::of(address) == self {
            return Ok(());
        }
        Err(Error::WrongFamily {
            address,
            family: self,
        })
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Family::V4 => "IPv4",
            Family::V6 => "IPv6",
        })
    }
}
