//! One multicast address that a socket has joined.

use std::io;
use std::net::IpAddr;

use socket2::{InterfaceIndexOrAddress::Index, Socket};

#[derive(Clone, Copy)]
pub(crate) struct Membership {
    pub address: IpAddr,
    /// The interface's.
    pub index: u32,
}

impl Membership {
    pub fn join(&self, socket: &Socket) -> io::Result<()> {
        match self.address {
            IpAddr::V4(address) => socket.join_multicast_v4_n(&address, &Index(self.index)),
            IpAddr::V6(address) => socket.join_multicast_v6(&address, self.index),
        }
    }

    pub fn leave(&self, socket: &Socket) -> io::Result<()> {
        match self.address {
            IpAddr::V4(address) => socket.leave_multicast_v4_n(&address, &Index(self.index)),
            IpAddr::V6(address) => socket.leave_multicast_v6(&address, self.index),
        }
    }
}
