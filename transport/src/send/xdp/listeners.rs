//! Which multicast addresses have been joined on this host, according to `/proc`.
//!
//! Linux keeps a packet with TTL 0 on the host only if somebody here has joined its address, and
//! otherwise puts it on the wire. So the local copy must not be sent blindly.

use std::fs::File;
use std::io::{Read, Seek};
use std::net::{IpAddr, Ipv6Addr};

use super::unavailable;
use crate::{Error, Family};

pub(super) struct Listeners {
    table: File,
    interface_index: u32,
    family: Family,
    text: Vec<u8>,
    joined: Vec<IpAddr>,
}

impl Listeners {
    pub(super) fn open(interface_index: u32, family: Family) -> Result<Listeners, Error> {
        let path = match family {
            Family::V4 => "/proc/thread-self/net/igmp",
            Family::V6 => "/proc/thread-self/net/igmp6",
        };
        let table = File::open(path)
            .map_err(|cause| unavailable(format!("cannot read {path}: {cause}")))?;
        Ok(Listeners {
            table,
            interface_index,
            family,
            text: Vec::new(),
            joined: Vec::new(),
        })
    }

    /// The addresses joined on the interface now.
    pub(super) fn joined(&mut self) -> Result<&[IpAddr], Error> {
        self.text.clear();
        self.table
            .rewind()
            .and_then(|()| self.table.read_to_end(&mut self.text))
            .map_err(|cause| Error::io("list the multicast listeners on this host", cause))?;
        self.joined.clear();
        let mut on_interface = false;
        for line in String::from_utf8_lossy(&self.text).lines() {
            let mut fields = line.split_whitespace();
            // An IPv6 row is "index name address". IPv4 has "index name", then indented addresses.
            if !line.starts_with('\t') {
                on_interface = fields.next().map(str::parse) == Some(Ok(self.interface_index));
                if self.family == Family::V4 {
                    continue;
                }
                fields.next();
            }
            let hex = fields.next().filter(|_| on_interface);
            let number = hex.and_then(|hex| u128::from_str_radix(hex, 16).ok());
            self.joined.extend(number.map(|number| match self.family {
                Family::V4 => IpAddr::from((number as u32).to_ne_bytes()),
                Family::V6 => Ipv6Addr::from_bits(number).into(),
            }));
        }
        Ok(&self.joined)
    }
}
