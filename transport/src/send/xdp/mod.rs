//! The AF_XDP transport: whole Ethernet frames, put straight on a queue of the device.
//!
//! Such frames pass no firewall or queueing discipline, and are not looped back. So an ordinary
//! socket with TTL 0 sends a copy to listeners on this host, when there are any. It also carries
//! unicast, which would need routes and neighbours.

mod checksum;
mod frame;
mod listeners;
mod queue;

use std::collections::VecDeque;
use std::net::SocketAddr;

pub(crate) use self::queue::Mode;
use self::{frame::Origin, listeners::Listeners, queue::Queue};
use crate::send::plain::Plain;
use crate::{Burst, Error, Interface, SendSettings, Transport};

pub(crate) struct Xdp {
    queue: Queue,
    origin: Origin,
    listeners: Listeners,
    local: Plain,
}

impl Xdp {
    /// Opens the first of `modes` that works.
    pub(crate) fn open(
        settings: &SendSettings,
        interface: &Interface,
        modes: &[Mode],
    ) -> Result<Xdp, Error> {
        let Some(ethernet) = interface.ethernet else {
            let name = &interface.name;
            return Err(unavailable(format!(
                "{name:?} is not an Ethernet interface"
            )));
        };
        let source = interface.source(settings.family, settings.source)?;
        let queue = Queue::open(interface, settings.mtu, modes)?;
        let host_only = SendSettings {
            ttl: 0,
            source: Some(source),
            ..settings.clone()
        };
        let local = Plain::open(&host_only, interface)?;
        let bound = local.socket.local_addr().ok().and_then(|a| a.as_socket());
        let origin = Origin {
            ethernet,
            address: SocketAddr::new(source, bound.map_or(0, |address| address.port())),
            ttl: settings.ttl,
            traffic_class: settings.traffic_class(),
        };
        Ok(Xdp {
            queue,
            origin,
            listeners: Listeners::open(interface.index, settings.family)?,
            local,
        })
    }

    pub(crate) fn mode(&self) -> Mode {
        self.queue.mode()
    }

    /// Sends the pieces in order. After an error, `pieces` holds those that may not have gone.
    pub(crate) fn send(&mut self, pieces: &mut VecDeque<Burst>) -> Result<(), Error> {
        for piece in pieces.iter().filter(|piece| piece.to.ip().is_multicast()) {
            let mut headers = self.origin.headers(piece.to, piece.packet_bytes);
            for payload in piece.bytes().chunks(piece.packet_bytes) {
                if payload.len() != piece.packet_bytes {
                    headers = self.origin.headers(piece.to, payload.len());
                }
                self.queue
                    .push(headers.frame_bytes(), |frame| headers.write(payload, frame))?;
            }
        }
        self.queue.flush()?;

        let joined = self.listeners.joined()?;
        pieces.retain(|piece| !piece.to.ip().is_multicast() || joined.contains(&piece.to.ip()));
        self.local.send(pieces)
    }
}

fn unavailable(reason: impl Into<String>) -> Error {
    Error::Unavailable {
        transport: Transport::Xdp,
        reason: reason.into(),
    }
}
