//! What differs between operating systems. Other systems get only what the member library needs.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(not(target_os = "linux"))]
mod portable;

use std::net::IpAddr;
use std::time::SystemTime;

#[cfg(target_os = "linux")]
pub(crate) use linux::*;
#[cfg(not(target_os = "linux"))]
pub(crate) use portable::*;

/// An interface as it was when it was looked up.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub mtu: usize,
    pub addresses: Vec<IpAddr>,
    pub is_up: bool,
    pub is_loopback: bool,
    /// Its hardware address, if it is an Ethernet interface.
    pub ethernet: Option<[u8; 6]>,
}

/// What a socket on an interface depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    /// An interface that is made again under its name has another.
    pub index: u32,
    pub mtu: usize,
    pub is_up: bool,
    pub has_carrier: bool,
    /// The first, if it has any.
    pub ipv4: Option<std::net::Ipv4Addr>,
}

/// What one call has received.
pub(crate) struct Read {
    pub bytes: usize,
    /// The size of each, if they are several datagrams.
    pub packet_bytes: Option<usize>,
    /// When the first arrived, after `stamp_arrivals`.
    pub stamp: Option<SystemTime>,
}
