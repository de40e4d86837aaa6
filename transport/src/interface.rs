//! Network interfaces, looked up in the calling thread's network namespace.

use std::net::IpAddr;

use crate::error::check_family;
use crate::sys::{self, Interface, Link};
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

impl Link {
    /// The state of the interface of that name. It is cheap enough to ask several times a second.
    pub fn named(name: &str) -> Result<Link, Error> {
        let look =
            || sys::link(name).map_err(|cause| Error::io(format!("look at {name:?}"), cause));
        if let Some(link) = look()? {
            return Ok(link);
        }
        // This says why, unless the interface has just appeared.
        Interface::named(name)?;
        look()?.ok_or_else(|| Error::InterfaceDown(name.to_owned()))
    }

    /// The same, unless what is sent on it would get nowhere. Linux reports success for packets
    /// that it sends with no carrier, or with no IPv4 address.
    pub fn for_sending(name: &str, family: Family) -> Result<Link, Error> {
        let (link, interface) = (Link::named(name)?, || name.to_owned());
        if !link.is_up {
            Err(Error::InterfaceDown(interface()))
        } else if !link.has_carrier {
            Err(Error::NoCarrier(interface()))
        } else if family == Family::V4 && link.ipv4.is_none() {
            // Only the full list has the addresses with a label, such as `eth0:1`.
            Interface::named(name)?.source(family, None).map(|_| link)
        } else {
            Ok(link)
        }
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
