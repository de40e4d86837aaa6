//! The way to the gateways by UDP. Its socket is opened when a catch-up first needs it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::task::Context;
use std::time::Instant;

use rekey_transport::{AsyncReceiver, Interface};

use crate::gateways::unicast_interface;
use crate::machine::Transmit;

pub struct CatchUps {
    gateways: Vec<SocketAddr>,
    /// The machine's number for the gateway that it asked last, and will ask first.
    last_asked: usize,
    /// With the local address that it was bound to.
    socket: Option<(IpAddr, AsyncReceiver)>,
    interface: Option<String>,
}

impl CatchUps {
    pub fn new(gateways: Vec<SocketAddr>, interface: Option<String>) -> Self {
        Self {
            gateways,
            last_asked: 0,
            socket: None,
            interface,
        }
    }

    /// The first of them is asked next.
    pub fn set_gateways(&mut self, mut gateways: Vec<SocketAddr>) {
        let place = self.last_asked.checked_rem(gateways.len());
        gateways.rotate_right(place.unwrap_or(0));
        self.gateways = gateways;
    }

    /// After a failure the next request gets a new socket.
    pub fn send(&mut self, transmit: &Transmit) {
        self.last_asked = transmit.gateway;
        if let Some(gateway) = self.gateway()
            && let Err(error) = self.send_to(&transmit.datagram, gateway)
        {
            tracing::debug!("cannot send a catch-up to {gateway}: {error}");
        }
    }

    /// The next request comes from a new port, in case a firewall or NAT has given up on this one.
    pub fn start_afresh(&mut self) {
        self.socket = None;
    }

    /// The interface that the routing table now picks for the gateway that was asked last.
    pub fn routed_interface(&self) -> Option<String> {
        let gateway = self.gateway()?;
        let socket = UdpSocket::bind((local_address(gateway), 0)).ok()?;
        socket.connect(gateway).ok()?;
        Some(Interface::owning(socket.local_addr().ok()?.ip()).ok()?.name)
    }

    pub fn is_readable(&self, context: &mut Context<'_>) -> bool {
        let socket = self.socket.as_ref();
        socket.is_some_and(|(_, socket)| socket.poll_readable(context).is_ready())
    }

    /// As [`Listener::read`](crate::listener::Listener::read).
    pub fn read(&mut self, reads: usize, mut each: impl FnMut(&[u8], Instant)) -> bool {
        let socket = self.socket.as_mut();
        socket.is_some_and(|(_, socket)| (0..reads).all(|_| socket.receive(&mut each).is_ok()))
    }

    fn gateway(&self) -> Option<SocketAddr> {
        Some(self.gateways[self.last_asked.checked_rem(self.gateways.len())?])
    }

    fn send_to(&mut self, datagram: &[u8], gateway: SocketAddr) -> io::Result<()> {
        let local = local_address(gateway);
        let socket = match self.socket.take() {
            Some((bound, socket)) if bound == local => socket,
            _ => AsyncReceiver::unicast(
                match unicast_interface(self.interface.as_deref(), gateway) {
                    Some(name) => rekey_transport::udp_socket(name, (local, 0).into())?,
                    None => UdpSocket::bind((local, 0))?,
                },
            )?,
        };
        // Not connected: a gateway with several addresses may answer from another, and it signs.
        socket.send_to(datagram, gateway)?;
        self.socket = Some((local, socket));
        Ok(())
    }
}

fn local_address(gateway: SocketAddr) -> IpAddr {
    match (gateway.is_ipv4(), gateway.ip().is_loopback()) {
        (true, true) => Ipv4Addr::LOCALHOST.into(),
        (true, false) => Ipv4Addr::UNSPECIFIED.into(),
        (false, true) => Ipv6Addr::LOCALHOST.into(),
        (false, false) => Ipv6Addr::UNSPECIFIED.into(),
    }
}
