//! Sockets tied to one interface. None needs root on Linux 5.7 or later.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::os::fd::AsFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::sockopt;
use socket2::{Domain, Socket, Type};

use crate::{Error, Family, Interface};

/// A blocking socket that multicasts on `interface`. Listeners on this host hear it too.
pub fn multicast_socket(interface: &str, family: Family, ttl: u8) -> Result<UdpSocket, Error> {
    let socket = sending(&Interface::named(interface)?, family, ttl, None)?;
    if family == Family::V4 {
        // A router drops multicast that it may not fragment, and tells nobody.
        sockopt::set_ip_mtu_discover(&socket, sockopt::Ipv4PathMtuDiscovery::DONT)
            .map_err(|cause| Error::io("allow fragments", cause))?;
    }
    Ok(socket.into())
}

/// A blocking UDP socket bound to `local` that sends and receives on `interface` only.
pub fn udp_socket(interface: &str, local: SocketAddr) -> Result<UdpSocket, Error> {
    let interface = Interface::named(interface)?;
    let socket = on_interface(&interface, Family::of(local.ip()), Type::DGRAM)?;
    bind(&socket, local)?;
    Ok(socket.into())
}

/// A non-blocking TCP socket that uses `interface` only, yet to connect or listen.
pub fn tcp_socket(interface: &str, family: Family) -> Result<tokio::net::TcpSocket, Error> {
    let socket = on_interface(
        &Interface::named(interface)?,
        family,
        Type::STREAM.nonblocking(),
    )?;
    Ok(tokio::net::TcpSocket::from_std_stream(TcpStream::from(
        socket,
    )))
}

/// Lets `socket` bind to an address that the host does not have yet, or not at all times.
pub fn allow_absent_address(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    match address {
        SocketAddr::V4(_) => socket.set_freebind_v4(true),
        SocketAddr::V6(_) => socket.set_freebind_v6(true),
    }
}

/// A listener that works whenever the host has its address. Call it inside a Tokio runtime.
pub fn tcp_listener(address: SocketAddr) -> io::Result<tokio::net::TcpListener> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::STREAM.nonblocking(),
        None,
    )?;
    allow_absent_address(&socket, address)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    tokio::net::TcpListener::from_std(socket.into())
}

pub(crate) fn sending(
    interface: &Interface,
    family: Family,
    ttl: u8,
    source: Option<IpAddr>,
) -> Result<Socket, Error> {
    let socket = on_interface(interface, family, Type::DGRAM)?;
    let configure = || -> io::Result<()> {
        match family {
            Family::V4 => {
                let any = Ipv4Addr::UNSPECIFIED;
                sockopt::set_ip_multicast_if_with_ifindex(&socket, &any, &any, interface.index)?;
                socket.set_multicast_ttl_v4(ttl.into())?;
                socket.set_multicast_loop_v4(true)
            }
            Family::V6 => {
                socket.set_multicast_if_v6(interface.index)?;
                socket.set_multicast_hops_v6(ttl.into())?;
                socket.set_multicast_loop_v6(true)
            }
        }
    };
    configure().map_err(|cause| Error::io(format!("multicast on {:?}", interface.name), cause))?;
    let local = source_address(interface, family, source)?;
    bind(&socket, SocketAddr::new(local, 0))?;
    Ok(socket)
}

/// What a sending socket binds to.
pub(crate) fn source_address(
    interface: &Interface,
    family: Family,
    wanted: Option<IpAddr>,
) -> Result<IpAddr, Error> {
    // Left to itself, the kernel would borrow another interface's address for loopback.
    if wanted.is_some() || interface.is_loopback {
        interface.source(family, wanted)
    } else {
        Ok(unspecified(family))
    }
}

/// Without `CAP_NET_ADMIN` the kernel grants up to `net.core.rmem_max`, which is no error.
pub(crate) fn enlarge_receive_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    // The kernel doubles what it is asked for, and reports the doubled size.
    let bytes = bytes.min(1 << 29);
    if bytes > socket.recv_buffer_size()? / 2
        && sockopt::set_socket_recv_buffer_size_force(socket, bytes).is_err()
    {
        socket.set_recv_buffer_size(bytes)?;
    }
    Ok(())
}

pub(crate) fn on_interface(
    interface: &Interface,
    family: Family,
    kind: Type,
) -> Result<Socket, Error> {
    let domain = match family {
        Family::V4 => Domain::IPV4,
        Family::V6 => Domain::IPV6,
    };
    let open = || -> io::Result<Socket> {
        let socket = Socket::new(domain, kind, None)?;
        if family == Family::V6 {
            socket.set_only_v6(true)?;
        }
        socket.bind_device(Some(interface.name.as_bytes()))?;
        Ok(socket)
    };
    open().map_err(|cause| {
        let action = format!("open an {family} socket on {:?}", interface.name);
        Error::io(action, cause)
    })
}

pub(crate) fn bind(socket: &Socket, local: SocketAddr) -> Result<(), Error> {
    socket
        .bind(&local.into())
        .map_err(|cause| Error::io(format!("bind to {local}"), cause))
}

pub(crate) fn unspecified(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::UNSPECIFIED.into(),
        Family::V6 => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// Waits for `events` on one descriptor. Returns those that came: none after a timeout or signal.
pub(crate) fn poll(fd: impl AsFd, events: PollFlags, timeout: Duration) -> io::Result<PollFlags> {
    let mut fds = [PollFd::new(&fd, events)];
    match rustix::event::poll(&mut fds, Timespec::try_from(timeout).ok().as_ref()) {
        Ok(_) | Err(Errno::INTR) => Ok(fds[0].revents()),
        Err(error) => Err(error.into()),
    }
}
