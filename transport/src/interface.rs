//! Network interfaces, looked up in the calling thread's network namespace.

use std::net::IpAddr;

use crate::error::check_family;
use crate::sys::{self, Interface};
use crate::{Error, Family};

impl Interface {
    /// The interface of that name. The error lists those that exist.
    pub fn named(name: &str) -> Result<Interface, Error> {
        let mut all = all()?;
        match all.iter().position(|interface| interface.name == name) {
            Some(position) => Ok(all.swap_remove(position)),
            None => Err(Error::NoSuchInterface {
                name: name.to_owned(),
                found: all.into_iter().map(|interface| interface.name).collect(),
            }),
        }
    }

    /// The interface that has a local address, such as that of a connected socket.
    pub fn owning(address: IpAddr) -> Result<Interface, Error> {
        let address = address.to_canonical();
        all()?
            .into_iter()
            .find(|interface| interface.has(address))
            .ok_or(Error::NotLocal(address))
    }

    /// `wanted` if the interface has it; without one, its first address, a routable one by choice.
    pub(crate) fn source(&self, family: Family, wanted: Option<IpAddr>) -> Result<IpAddr, Error> {
        let found = self.addresses.iter().copied();
        let found = found.filter(|&address| Family::of(address) == family);
        let Some(first) = found.clone().min_by_key(is_link_local) else {
            return Err(Error::NoAddress {
                interface: self.name.clone(),
                family,
            });
        };
        let address = wanted.unwrap_or(first);
        check_family(address, family)?;
        if self.has(address) {
            return Ok(address);
        }
        Err(Error::ForeignSource {
            address,
            interface: self.name.clone(),
            found: found.collect(),
        })
    }

    fn has(&self, address: IpAddr) -> bool {
        // Loopback answers to all of 127.0.0.0/8 but lists one address.
        self.addresses.contains(&address) || self.is_loopback && address.is_loopback()
    }
}

fn all() -> Result<Vec<Interface>, Error> {
    sys::interfaces().map_err(|cause| Error::io("list the network interfaces", cause))
}

fn is_link_local(address: &IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}
