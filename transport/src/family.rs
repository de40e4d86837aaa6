//! The version of IP, and what depends on it.

use std::fmt;
use std::net::IpAddr;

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
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Family::V4 => "IPv4",
            Family::V6 => "IPv6",
        })
    }
}
