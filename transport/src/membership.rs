//! One multicast address that a socket has joined.

use std::io;
use std::net::IpAddr;

use socket2::{InterfaceIndexOrAddress::Index, Socket};

use crate::sys;

pub(crate) struct Membership {
    pub address: IpAddr,
    /// The interface's.
    pub index: u32,
    /// With none, it is for any source.
    pub sources: Vec<IpAddr>,
}

impl Membership {
    pub fn join(&self, socket: &Socket) -> io::Result<()> {
        if !self.sources.is_empty() {
            let join = |&source| sys::join_source(socket, self.index, self.address, source);
            return self.sources.iter().try_for_each(join);
        }
        match self.address {
            IpAddr::V4(address) => socket.join_multicast_v4_n(&address, &Index(self.index)),
            IpAddr::V6(address) => socket.join_multicast_v6(&address, self.index),
        }
    }

    /// It leaves all sources too.
    pub fn leave(&self, socket: &Socket) -> io::Result<()> {
        match self.address {
            IpAddr::V4(address) => socket.leave_multicast_v4_n(&address, &Index(self.index)),
            IpAddr::V6(address) => socket.leave_multicast_v6(&address, self.index),
        }
    }
}
