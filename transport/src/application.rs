//! Non-blocking sockets on which a tunnel meets applications. Each uses one interface only.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;

use socket2::{Socket, Type};

use crate::membership::Membership;
use crate::{Error, Family, Interface, socket, sys};

/// What is asked for. The kernel grants up to `net.core.rmem_max` and `wmem_max`.
const BUFFER_BYTES: usize = 4 << 20;

/// Takes what is sent to `address`. Other programs may listen too if that is a multicast address.
pub fn input_socket(interface: &str, address: SocketAddr) -> Result<UdpSocket, Error> {
    let (interface, ip) = (Interface::named(interface)?, address.ip());
    let socket = open(&interface, address, ip.is_multicast())?;
    socket::bind(&socket, address)?;
    if ip.is_multicast() {
        let membership = Membership {
            sources: Vec::new(),
            address: ip,
            index: interface.index,
        };
        let failed = |cause| Error::io(format!("join {ip} on {:?}", interface.name), cause);
        membership.join(&socket).map_err(failed)?;
    }
    Ok(socket.into())
}

/// Sends to `to` from `port`, which other sockets may share, or from any port if that is 0.
/// Multicast stays on the link.
pub fn output_socket(interface: &str, to: SocketAddr, port: u16) -> Result<UdpSocket, Error> {
    let interface = Interface::named(interface)?;
    let socket = open(&interface, to, port != 0)?;
    let local = socket::source_address(&interface, Family::of(to.ip()), None)?;
    socket::bind(&socket, SocketAddr::new(local, port))?;
    Ok(socket.into())
}

/// How many datagrams have found no room at a socket, modulo 2^32.
pub fn overflows(socket: impl AsFd) -> io::Result<u32> {
    sys::drops(socket.as_fd())
}

fn open(interface: &Interface, address: SocketAddr, shared: bool) -> Result<Socket, Error> {
    let family = Family::of(address.ip());
    let socket = socket::on_interface(interface, family, Type::DGRAM)?;
    let configure = || {
        socket.set_nonblocking(true)?;
        socket.set_reuse_address(shared)?;
        socket::allow_absent_address(&socket, address)?;
        sys::ignore_unjoined_multicast(&socket, family)?;
        socket::enlarge_receive_buffer(&socket, BUFFER_BYTES)?;
        socket.set_send_buffer_size(BUFFER_BYTES)
    };
    configure().map_err(|cause| Error::io(format!("set up a socket for {address}"), cause))?;
    Ok(socket)
}
