//! The member library's needs on macOS, Windows and the BSDs, from what they all have.

use std::io::{self, ErrorKind, Read as _};
use std::net::IpAddr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use socket2::Socket;

use super::{Interface, Link, Read};
use crate::Family;

/// The list of interfaces does not give it, and the library only receives.
const USUAL_MTU: usize = 1500;

/// Those that have an address.
pub(crate) fn interfaces() -> io::Result<Vec<Interface>> {
    let mut interfaces = Vec::<Interface>::new();
    for entry in if_addrs::get_if_addrs()? {
        match interfaces.iter_mut().find(|known| known.name == entry.name) {
            Some(known) => known.addresses.push(entry.ip()),
            None => interfaces.push(Interface {
                index: entry.index.unwrap_or(0),
                mtu: USUAL_MTU,
                addresses: vec![entry.ip()],
                is_up: entry.is_oper_up(),
                is_loopback: entry.is_loopback(),
                ethernet: entry.mac_addr().map(|address| address.octets()),
                name: entry.name,
            }),
        }
    }
    Ok(interfaces)
}

pub(crate) fn link(name: &str) -> io::Result<Option<Link>> {
    let found = interfaces()?.into_iter().find(|one| one.name == name);
    Ok(found.map(|interface| Link {
        index: interface.index,
        mtu: interface.mtu,
        is_up: interface.is_up,
        has_carrier: interface.is_up,
        ipv4: first_ipv4(&interface),
    }))
}

/// The standard library's clock, from its first reading. It may stand still during a suspension.
pub(crate) fn time_since_boot() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// Here a membership, or the address that a socket is bound to, chooses the interface.
pub(crate) fn tie_to_interface(_: &Socket, _: &Interface) -> io::Result<()> {
    Ok(())
}

/// These systems hand a socket only the multicast that it has joined. Unicast gets in too.
pub(crate) fn hear_joined_multicast_only(_socket: &Socket, _: Family) -> io::Result<()> {
    // BSD lets sockets share the wildcard only with this.
    #[cfg(unix)]
    _socket.set_reuse_port(true)?;
    Ok(())
}

pub(crate) fn join_source(
    socket: &Socket,
    index: u32,
    group: IpAddr,
    source: IpAddr,
) -> io::Result<()> {
    let interface = interfaces()?.into_iter().find(|one| one.index == index);
    match (group, source, interface.as_ref().and_then(first_ipv4)) {
        (IpAddr::V4(group), IpAddr::V4(source), Some(local)) => {
            socket.join_ssm_v4(&source, &group, &local)
        }
        _ => Err(io::Error::new(
            ErrorKind::Unsupported,
            "this system joins by source only over IPv4",
        )),
    }
}

pub(crate) fn receive_coalesced(mut socket: &Socket, buffer: &mut [u8]) -> io::Result<Read> {
    Ok(Read {
        bytes: socket.read(buffer)?,
        packet_bytes: None,
        stamp: None,
    })
}

pub(crate) fn force_receive_buffer(_: &Socket, _: usize) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

pub(crate) fn stamp_arrivals(_: &Socket) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

pub(crate) fn enable_gro(_: &Socket) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

fn first_ipv4(interface: &Interface) -> Option<std::net::Ipv4Addr> {
    interface
        .addresses
        .iter()
        .find_map(|address| match address {
            IpAddr::V4(address) => Some(*address),
            IpAddr::V6(_) => None,
        })
}
