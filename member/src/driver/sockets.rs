//! A member's UDP sockets: multicast for epochs, and unicast for catch-ups once one is needed.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::task::{Context, Poll};

use rekey_transport::{AsyncReceiver, Receiver};
use rekey_wire::catch_up;
use tokio::net::UdpSocket;

use crate::enrolment::unicast_interface;
use crate::error::network;
use crate::{Error, Options};

/// Reads of one socket before other tasks get a turn.
const READS_PER_TURN: usize = 64;

/// Where a member's epochs arrive.
#[derive(Clone, PartialEq, Eq)]
pub struct Subscription {
    pub interface: String,
    pub head: SocketAddr,
    pub lane: SocketAddr,
}

pub struct Sockets {
    multicast: Vec<AsyncReceiver>,
    /// With the local address that it was bound to.
    unicast: Option<(IpAddr, UdpSocket)>,
    configured_interface: Option<String>,
    buffer_bytes: Option<usize>,
}

impl Sockets {
    pub fn new(options: &Options) -> Self {
        Self {
            multicast: Vec::new(),
            unicast: None,
            configured_interface: options.interface.clone(),
            buffer_bytes: options.receive_buffer_bytes,
        }
    }

    /// Replaces the multicast sockets. The old ones stay if new ones cannot be had.
    pub fn join(&mut self, subscription: &Subscription) -> Result<(), Error> {
        let Subscription {
            interface,
            head,
            lane,
        } = subscription;
        let open = |addresses: &[IpAddr], port| {
            let receiver = Receiver::open(interface, addresses, port, self.buffer_bytes);
            receiver.map_err(network)?.into_async().map_err(network)
        };
        self.multicast = if head.port() == lane.port() {
            vec![open(&[head.ip(), lane.ip()], head.port())?]
        } else {
            vec![
                open(&[head.ip()], head.port())?,
                open(&[lane.ip()], lane.port())?,
            ]
        };
        Ok(())
    }

    /// Sends a catch-up request. After a failure the next one gets a new socket.
    pub fn send(&mut self, datagram: &[u8], gateway: SocketAddr) -> io::Result<()> {
        let local: IpAddr = match (gateway.is_ipv4(), gateway.ip().is_loopback()) {
            (true, true) => Ipv4Addr::LOCALHOST.into(),
            (true, false) => Ipv4Addr::UNSPECIFIED.into(),
            (false, true) => Ipv6Addr::LOCALHOST.into(),
            (false, false) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let socket = match self.unicast.take() {
            Some((bound, socket)) if bound == local => socket,
            _ => {
                let socket = match unicast_interface(self.configured_interface.as_deref(), gateway)
                {
                    Some(name) => rekey_transport::udp_socket(name, (local, 0).into())?,
                    None => std::net::UdpSocket::bind((local, 0))?,
                };
                socket.set_nonblocking(true)?;
                UdpSocket::from_std(socket)?
            }
        };
        // Not connected: a gateway with several addresses may answer from another, and it signs.
        // Not `try_send_to`, which refuses until the runtime has seen a new socket to be writable.
        rustix::net::sendto(&socket, datagram, rustix::net::SendFlags::empty(), &gateway)?;
        self.unicast = Some((local, socket));
        Ok(())
    }

    /// Ready when a socket may have something to [`read`](Self::read).
    pub fn poll_readable(&self, context: &mut Context<'_>) -> Poll<()> {
        let ready = self
            .multicast
            .iter()
            .any(|socket| socket.poll_readable(context).is_ready())
            || self
                .unicast
                .as_ref()
                .is_some_and(|(_, socket)| socket.poll_recv_ready(context).is_ready());
        if ready {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    /// Hands over a turn's worth of datagrams. True if more may wait.
    pub fn read(&mut self, mut each: impl FnMut(&[u8])) -> bool {
        let mut more = false;
        for socket in &mut self.multicast {
            more |= (0..READS_PER_TURN).all(|_| socket.receive(&mut each).is_ok());
        }
        if let Some((_, socket)) = &self.unicast {
            let mut buffer = [0; catch_up::MAX_BYTES];
            more |= (0..READS_PER_TURN).all(|_| {
                let received = socket.try_recv(&mut buffer);
                received.map(|bytes| each(&buffer[..bytes])).is_ok()
            });
        }
        more
    }
}
