//! Sockets tied to one interface. None needs root on Linux 5.7 or later.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};

use socket2::{Domain, Socket, Type};
#[cfg(target_os = "linux")]
use {
    rustix::event::{PollFd, PollFlags, Timespec},
    rustix::io::Errno,
    rustix::net::sockopt,
    std::os::fd::AsFd,
    std::time::Duration,
};

use crate::{Error, Family, Interface, sys};

/// A blocking socket that multicasts on `interface`. Listeners on this host hear it too.
#[cfg(target_os = "linux")]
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
pub fn udp_socket(interface: &str, mut local: SocketAddr) -> Result<UdpSocket, Error> {
    let (interface, family) = (Interface::named(interface)?, Family::of(local.ip()));
    let socket = on_interface(&interface, family, Type::DGRAM)?;
    if !cfg!(target_os = "linux") && local.ip().is_unspecified() {
        local.set_ip(interface.source(family, None)?);
    }
    bind(&socket, local)?;
    Ok(socket.into())
}

/// A non-blocking TCP socket that uses `interface` only, yet to connect or listen.
pub fn tcp_socket(interface: &str, family: Family) -> Result<tokio::net::TcpSocket, Error> {
    let interface = Interface::named(interface)?;
    let socket = on_interface(&interface, family, Type::STREAM)?;
    if !cfg!(target_os = "linux") {
        bind(&socket, SocketAddr::new(interface.source(family, None)?, 0))?;
    }
    let failed = |cause| Error::io("set up a TCP socket", cause);
    socket.set_nonblocking(true).map_err(failed)?;
    Ok(tokio::net::TcpSocket::from_std_stream(TcpStream::from(
        socket,
    )))
}

/// Lets `socket` bind to an address that the host does not have yet, or not at all times.
#[cfg(target_os = "linux")]
pub fn allow_absent_address(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    match address {
        SocketAddr::V4(_) => socket.set_freebind_v4(true),
        SocketAddr::V6(_) => socket.set_freebind_v6(true),
    }
}

/// A listener that works whenever the host has its address. Call it inside a Tokio runtime.
#[cfg(target_os = "linux")]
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

#[cfg(target_os = "linux")]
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
                socket.set_multicast_ttl_v4(ttl.into())?;
                socket.set_multicast_loop_v4(true)
            }
            Family::V6 => {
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
#[cfg(target_os = "linux")]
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
    if bytes > socket.recv_buffer_size()? / 2 && sys::force_receive_buffer(socket, bytes).is_err() {
        // Linux cuts a request down to its limit, and other systems refuse it.
        let _ = socket.set_recv_buffer_size(bytes);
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
        sys::tie_to_interface(&socket, interface)?;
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
#[cfg(target_os = "linux")]
pub(crate) fn poll(fd: impl AsFd, events: PollFlags, timeout: Duration) -> io::Result<PollFlags> {
    let mut fds = [PollFd::new(&fd, events)];
    match rustix::event::poll(&mut fds, Timespec::try_from(timeout).ok().as_ref()) {
        Ok(_) | Err(Errno::INTR) => Ok(fds[0].revents()),
        Err(error) => Err(error.into()),
    }
}
