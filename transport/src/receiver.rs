//! A member's socket: some multicast addresses, on one port of one interface, and nothing else.

use std::io;
use std::net::{IpAddr, SocketAddr};
#[cfg(unix)]
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::task::{Context, Poll};
use std::time::Instant;

use socket2::{SockRef, Socket, Type};
use tokio::io::Interest;

use crate::arrival::{Moment, arrival};
use crate::error::check_family;
use crate::membership::Membership;
use crate::{Error, Family, Interface, socket, sys};

/// Holds the largest datagram, and the most that the kernel coalesces.
const BUFFER_BYTES: usize = 1 << 16;

/// A non-blocking multicast socket. Any number of them, in any processes, may share a port.
///
/// With tokio, use [`Receiver::into_async`].
pub struct Receiver {
    socket: Socket,
    buffer: Box<[u8]>,
    memberships: Vec<Membership>,
    opened: Moment,
}

impl Receiver {
    /// Linux's default limit for one address of one IPv4 socket.
    pub const MAX_SOURCES: usize = 10;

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
        Self::open_for(interface, addresses, &[], port, buffer_bytes)
    }

    /// As [`Self::open`]. If there are `sources`, it joins by source and hears only those.
    pub fn open_for(
        interface: &str,
        addresses: &[IpAddr],
        sources: &[IpAddr],
        port: u16,
        buffer_bytes: Option<usize>,
    ) -> Result<Receiver, Error> {
        let family = Family::of(*addresses.first().ok_or(Error::NothingToJoin)?);
        let (interface, opened) = (Interface::named(interface)?, Moment::now());
        let socket = socket::on_interface(&interface, family, Type::DGRAM)?;
        configure(&socket, family, buffer_bytes)
            .map_err(|cause| Error::io("set up a multicast socket", cause))?;
        socket::bind(&socket, SocketAddr::new(socket::unspecified(family), port))?;
        let mut memberships = Vec::new();
        for (position, &address) in addresses.iter().enumerate() {
            check_family(address, family)?;
            if !address.is_multicast() {
                return Err(Error::NotMulticast(address));
            }
            if !addresses[..position].contains(&address) {
                let membership = Membership {
                    address,
                    index: interface.index,
                    sources: sources.to_vec(),
                };
                membership.join(&socket).map_err(|cause| {
                    Error::io(format!("join {address} on {:?}", interface.name), cause)
                })?;
                memberships.push(membership);
            }
        }
        Ok(Receiver {
            socket,
            buffer: vec![0; BUFFER_BYTES].into(),
            memberships,
            opened,
        })
    }

    /// Reads once, which may yield a whole burst, and hands over each datagram. Returns how many.
    ///
    /// Fails with [`io::ErrorKind::WouldBlock`] when nothing is waiting.
    pub fn receive(&mut self, each: impl FnMut(&[u8])) -> io::Result<usize> {
        let read = sys::receive_coalesced(&self.socket, &mut self.buffer)?;
        Ok(hand_over(&self.buffer, &read, each))
    }

    /// Hands the socket to the current Tokio runtime.
    pub fn into_async(self) -> io::Result<AsyncReceiver> {
        // Without stamps, a datagram counts as having arrived when it is read.
        let _ = sys::stamp_arrivals(&self.socket);
        Ok(AsyncReceiver {
            socket: tokio::net::UdpSocket::from_std(self.socket.into())?,
            buffer: self.buffer,
            memberships: self.memberships,
            empty: self.opened,
        })
    }

    /// Blocks until a datagram is waiting (`true`), or `timeout` passes or a signal comes.
    #[cfg(target_os = "linux")]
    pub fn wait(&self, timeout: std::time::Duration) -> io::Result<bool> {
        socket::poll(&self.socket, rustix::event::PollFlags::IN, timeout)
            .map(|events| !events.is_empty())
    }
}

#[cfg(unix)]
impl AsFd for Receiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

#[cfg(unix)]
impl AsRawFd for Receiver {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// A [`Receiver`] that a Tokio runtime watches.
pub struct AsyncReceiver {
    socket: tokio::net::UdpSocket,
    buffer: Box<[u8]>,
    memberships: Vec<Membership>,
    /// When the socket was last found to hold nothing.
    empty: Moment,
}

impl AsyncReceiver {
    /// The same for a socket that takes unicast.
    pub fn unicast(socket: std::net::UdpSocket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let receiver = Receiver {
            socket: socket.into(),
            buffer: vec![0; BUFFER_BYTES].into(),
            memberships: Vec::new(),
            opened: Moment::now(),
        };
        receiver.into_async()
    }

    /// Sends at once, even if the runtime has yet to see that a new socket is writable.
    pub fn send_to(&self, datagram: &[u8], to: SocketAddr) -> io::Result<usize> {
        SockRef::from(&self.socket).send_to(datagram, &to.into())
    }

    /// Leaves its addresses until [`Self::join`]. What has arrived can still be read.
    pub fn leave(&mut self) {
        for membership in &self.memberships {
            // It fails only if the address has been left already.
            let _ = membership.leave(&SockRef::from(&self.socket));
        }
    }

    /// Joins its addresses after [`Self::leave`].
    pub fn join(&mut self) -> io::Result<()> {
        let socket = SockRef::from(&self.socket);
        let mut memberships = self.memberships.iter();
        memberships.try_for_each(|membership| membership.join(&socket))
    }

    /// Ready when a datagram may be waiting, and until [`AsyncReceiver::receive`] finds none.
    pub fn poll_readable(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_recv_ready(context)
    }

    /// As [`Receiver::receive`], with the time by [`clock::now`](crate::clock::now) at which each
    /// datagram reached the host. It asks the kernel even if the runtime has not yet seen a
    /// datagram, so that a process which was paused reads what came before it looks at its timers.
    pub fn receive(&mut self, mut each: impl FnMut(&[u8], Instant)) -> io::Result<usize> {
        let (mut asked, before) = (false, Moment::now());
        let mut ask = || sys::receive_coalesced(&SockRef::from(&self.socket), &mut self.buffer);
        let outcome = self.socket.try_io(Interest::READABLE, || {
            asked = true;
            ask()
        });
        let read = if asked { outcome } else { ask() }.inspect_err(|error| {
            if error.kind() == io::ErrorKind::WouldBlock {
                self.empty = before;
            }
        })?;
        let date = |stamp| arrival(stamp, self.empty, before);
        let arrived_at = read.stamp.map_or(before.steady, date);
        Ok(hand_over(&self.buffer, &read, |datagram| {
            each(datagram, arrived_at)
        }))
    }
}

fn hand_over(buffer: &[u8], read: &sys::Read, mut each: impl FnMut(&[u8])) -> usize {
    if read.bytes == 0 {
        each(&[]);
        return 1;
    }
    let packet_bytes = read.packet_bytes.unwrap_or(read.bytes).max(1);
    buffer[..read.bytes].chunks(packet_bytes).for_each(each);
    read.bytes.div_ceil(packet_bytes)
}

fn configure(socket: &Socket, family: Family, buffer_bytes: Option<usize>) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(true)?;
    sys::hear_joined_multicast_only(socket, family)?;
    if let Some(bytes) = buffer_bytes {
        socket::enlarge_receive_buffer(socket, bytes)?;
    }
    // A kernel without it hands over the same datagrams one by one.
    let _ = sys::enable_gro(socket);
    Ok(())
}
