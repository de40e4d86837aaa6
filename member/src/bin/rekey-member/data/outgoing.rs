//! The socket from which a member sends sealed datagrams.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rekey_member::{Member, OVERHEAD_BYTES};
use rekey_transport::{Family, Link, clock};
use tokio::net::UdpSocket;

/// Routers further on may carry no more than Ethernet does, whatever the interface can.
const LARGEST_MTU: usize = 1500;
const SMALLEST_MTU: usize = 576;
/// A gateway's packets fall short of its MTU by less than this.
const PACKET_STEP_BYTES: usize = 64;

pub struct Outgoing {
    member: Member,
    ttl: u8,
    open: Option<Open>,
    check_at: Instant,
    /// Why it cannot send, as last logged.
    trouble: Option<String>,
    payload_bytes: usize,
}

struct Open {
    socket: UdpSocket,
    interface: String,
    index: u32,
    to: SocketAddr,
}

impl Outgoing {
    /// How often the interface is looked at, and a failed socket made anew.
    pub const CHECK_INTERVAL: Duration = Duration::from_millis(100);

    pub fn new(member: &Member, ttl: u8) -> Self {
        Self {
            member: member.clone(),
            ttl,
            open: None,
            check_at: clock::now(),
            trouble: None,
            payload_bytes: SMALLEST_MTU - Family::V6.header_bytes() - OVERHEAD_BYTES,
        }
    }

    /// The largest payload that fits both the interface and the gateway's `multicast.mtu`.
    pub fn payload_bytes(&mut self) -> usize {
        self.check();
        self.payload_bytes
    }

    /// The socket and the group's address, unless nothing can be sent at present. Pass the outcome
    /// of each send to [`Self::note`].
    pub fn socket(&mut self) -> Option<(&UdpSocket, SocketAddr)> {
        self.check();
        self.open.as_ref().map(|open| (&open.socket, open.to))
    }

    /// Logs a change between failure and success. Tells whether it was a success.
    pub fn note<T>(&mut self, sent: &io::Result<T>) -> bool {
        match sent {
            Ok(_) if self.trouble.take().is_some() => tracing::info!("sending to the group again"),
            Ok(_) => {}
            Err(cause) => {
                self.open = None;
                let cause = cause.to_string();
                if self.trouble.as_ref() != Some(&cause) {
                    tracing::warn!("cannot send to the group: {cause}; waiting");
                    self.trouble = Some(cause);
                }
            }
        }
        sent.is_ok()
    }

    fn check(&mut self) {
        if self.check_at <= clock::now() {
            if let failure @ Err(_) = self.follow() {
                self.note(&failure);
            }
            // From the end, so that a slow look is not repeated between sealing and sending.
            self.check_at = clock::now() + Self::CHECK_INTERVAL;
        }
    }

    fn follow(&mut self) -> io::Result<()> {
        let network = self.member.network();
        let (interface, to) = (network.interface, network.data_address);
        let family = Family::of(to.ip());
        let link = Link::for_sending(&interface, family)?;

        let own_bytes = link.mtu.clamp(SMALLEST_MTU, LARGEST_MTU) - family.header_bytes();
        let smaller = |bytes: &usize| bytes + PACKET_STEP_BYTES <= own_bytes;
        self.payload_bytes =
            network.packet_bytes.filter(smaller).unwrap_or(own_bytes) - OVERHEAD_BYTES;

        let fits =
            |open: &Open| (&open.interface, open.index, open.to) == (&interface, link.index, to);
        if !self.open.as_ref().is_some_and(fits) {
            let socket = rekey_transport::multicast_socket(&interface, family, self.ttl)?;
            socket.set_nonblocking(true)?;
            self.open = Some(Open {
                socket: UdpSocket::from_std(socket)?,
                interface,
                index: link.index,
                to,
            });
        }
        Ok(())
    }
}
