//! A member's socket: some multicast addresses, on one port of one interface, and nothing else.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::event::PollFlags;
use rustix::net::sockopt;
use socket2::{InterfaceIndexOrAddress, SockFilter, SockRef, Socket, Type};
use tokio::io::Interest;

use crate::error::check_family;
use crate::{Error, Family, Interface, socket, sys};

/// Holds the largest datagram, and the most that the kernel coalesces.
const BUFFER_BYTES: usize = 1 << 16;

/// A non-blocking multicast socket. Any number of them, in any processes, may share a port.
///
/// With tokio, use [`Receiver::into_async`].
pub struct Receiver {
    socket: Socket,
    buffer: Box<[u8]>,
}

impl Receiver {
    /// Joins `addresses`, all of one family. Linux allows 20 by default for IPv4.
    ///
    /// `buffer_bytes` asks for a larger socket buffer. Without `CAP_NET_ADMIN` the kernel grants
    /// up to `net.core.rmem_max`, and less than was asked for is no error.
    pub fn open(
        interface: &str,
        addresses: &[IpAddr],
        port: u16,
        buffer_bytes: Option<usize>,
    ) -> Result<Receiver, Error> {
        let family = Family::of(*addresses.first().ok_or(Error::NothingToJoin)?);
        let interface = Interface::named(interface)?;
        let socket = socket::on_interface(&interface, family, Type::DGRAM.nonblocking())?;
        configure(&socket, family, buffer_bytes)
            .map_err(|cause| Error::io("set up a multicast socket", cause))?;
        socket::bind(&socket, SocketAddr::new(socket::unspecified(family), port))?;
        for (position, &address) in addresses.iter().enumerate() {
            check_family(address, family)?;
            if !addresses[..position].contains(&address) {
                join(&socket, &interface, address)?;
            }
        }
        Ok(Receiver {
            socket,
            buffer: vec![0; BUFFER_BYTES].into(),
        })
    }

    /// Reads once, which may yield a whole burst, and hands over each datagram. Returns how many.
    ///
    /// Fails with [`io::ErrorKind::WouldBlock`] when nothing is waiting.
    pub fn receive(&mut self, each: impl FnMut(&[u8])) -> io::Result<usize> {
        receive(&self.socket, &mut self.buffer, each)
    }

    /// Hands the socket to the current Tokio runtime.
    pub fn into_async(self) -> io::Result<AsyncReceiver> {
        Ok(AsyncReceiver {
            socket: tokio::net::UdpSocket::from_std(self.socket.into())?,
            buffer: self.buffer,
        })
    }

    /// Blocks until a datagram is waiting (`true`), or `timeout` passes or a signal comes.
    pub fn wait(&self, timeout: Duration) -> io::Result<bool> {
        socket::poll(&self.socket, PollFlags::IN, timeout).map(|events| !events.is_empty())
    }
}

impl AsFd for Receiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for Receiver {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// A [`Receiver`] that a Tokio runtime watches.
pub struct AsyncReceiver {
    socket: tokio::net::UdpSocket,
    buffer: Box<[u8]>,
}

impl AsyncReceiver {
    /// Ready when a datagram may be waiting, and until [`AsyncReceiver::receive`] finds none.
    pub fn poll_readable(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_recv_ready(context)
    }

    /// As [`Receiver::receive`]. It asks the kernel even if the runtime has not yet seen a datagram,
    /// so that a process which was paused reads what came before it looks at its timers.
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) -> io::Result<usize> {
        let mut asked = false;
        let mut read = || receive(&SockRef::from(&self.socket), &mut self.buffer, &mut each);
        let outcome = self.socket.try_io(Interest::READABLE, || {
            asked = true;
            read()
        });
        if asked { outcome } else { read() }
    }
}

fn receive(socket: &Socket, buffer: &mut [u8], mut each: impl FnMut(&[u8])) -> io::Result<usize> {
    let (read, packet_bytes) = sys::receive_coalesced(socket, buffer)?;
    if read == 0 {
        each(&[]);
        return Ok(1);
    }
    let packet_bytes = packet_bytes.unwrap_or(read).max(1);
    buffer[..read].chunks(packet_bytes).for_each(each);
    Ok(read.div_ceil(packet_bytes))
}

fn configure(socket: &Socket, family: Family, buffer_bytes: Option<usize>) -> io::Result<()> {
    socket.set_reuse_address(true)?;
    match family {
        Family::V4 => socket.set_multicast_all_v4(false)?,
        Family::V6 => socket.set_multicast_all_v6(false)?,
    }
    socket.attach_filter(&multicast_only(family))?;
    // The kernel doubles what it is asked for, and reports the doubled size.
    if let Some(bytes) = buffer_bytes
        && bytes > socket.recv_buffer_size()? / 2
    {
        let bytes = bytes.min(1 << 29);
        if sockopt::set_socket_recv_buffer_size_force(socket, bytes).is_err() {
            socket.set_recv_buffer_size(bytes)?;
        }
    }
    // A kernel without it hands over the same datagrams one by one.
    let _ = sys::enable_gro(socket);
    Ok(())
}

/// A socket for several addresses must bind to the wildcard, which would let unicast in. This
/// classic BPF program looks at the first byte of the destination address.
fn multicast_only(family: Family) -> [SockFilter; 5] {
    use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, SKF_NET_OFF};
    let (offset, mask, prefix) = match family {
        Family::V4 => (16, 0xf0, 0xe0),
        Family::V6 => (24, 0xff, 0xff),
    };
    let step =
        |code: u32, skip_if_false, operand| SockFilter::new(code as u16, 0, skip_if_false, operand);
    [
        step(BPF_LD | BPF_B | BPF_ABS, 0, (SKF_NET_OFF + offset) as u32),
        step(BPF_ALU | BPF_AND, 0, mask),
        step(BPF_JMP | BPF_JEQ, 1, prefix),
        step(BPF_RET, 0, u32::MAX),
        step(BPF_RET, 0, 0),
    ]
}

fn join(socket: &Socket, interface: &Interface, address: IpAddr) -> Result<(), Error> {
    if !address.is_multicast() {
        return Err(Error::NotMulticast(address));
    }
    let index = interface.index;
    match address {
        IpAddr::V4(v4) => socket.join_multicast_v4_n(&v4, &InterfaceIndexOrAddress::Index(index)),
        IpAddr::V6(v6) => socket.join_multicast_v6(&v6, index),
    }
    .map_err(|cause| Error::io(format!("join {address} on {:?}", interface.name), cause))
}
