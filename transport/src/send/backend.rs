//! The open transport, and the order in which `auto` tries and gives up on them.

use std::collections::VecDeque;

use super::plain::Plain;
use super::uring::Uring;
use super::xdp::{Mode, Xdp};
use crate::{Burst, Error, Interface, SendSettings, Transport, sys};

pub(crate) enum Backend {
    Xdp(Box<Xdp>),
    Uring(Box<Uring>),
    Plain(Plain),
}

impl Backend {
    pub(crate) fn open(settings: &SendSettings, interface: &Interface) -> Result<Backend, Error> {
        match settings.transport {
            Transport::Auto => Backend::fastest(settings, interface),
            Transport::Xdp => {
                let modes = [Mode::ZeroCopy, Mode::Copy];
                Ok(Backend::Xdp(Xdp::open(settings, interface, &modes)?.into()))
            }
            Transport::Uring => Ok(Backend::Uring(Uring::open(settings, interface)?.into())),
            Transport::Plain => Plain::open(settings, interface).map(Backend::Plain),
        }
    }

    /// Sends the pieces. Under `auto`, what one transport cannot send goes to the next.
    pub(crate) fn send(
        &mut self,
        settings: &SendSettings,
        pieces: &mut VecDeque<Burst>,
    ) -> Result<(), Error> {
        let outcome = match self {
            Backend::Xdp(xdp) => xdp.send(pieces),
            Backend::Uring(uring) => uring.send(pieces),
            Backend::Plain(plain) => return plain.send(pieces),
        };
        match outcome {
            Err(why @ Error::Unavailable { .. }) if settings.transport == Transport::Auto => {
                let interface = Interface::named(&settings.interface)?;
                *self = match self {
                    Backend::Xdp(_) => Backend::through_stack(settings, &interface)?,
                    _ => Backend::Plain(Plain::open(settings, &interface)?),
                };
                tracing::warn!("{why}; falling back to {}", self.name());
                self.send(settings, pieces)
            }
            outcome => outcome,
        }
    }

    pub(crate) fn transport(&self) -> Transport {
        match self {
            Backend::Xdp(_) => Transport::Xdp,
            Backend::Uring(_) => Transport::Uring,
            Backend::Plain(_) => Transport::Plain,
        }
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Backend::Xdp(xdp) if xdp.mode() == Mode::ZeroCopy => "xdp (zero-copy)",
            Backend::Xdp(_) => "xdp (copy)",
            _ => self.transport().name(),
        }
    }

    /// A card that segments UDP takes dozens of packets per trip through the stack, which AF_XDP
    /// cannot beat; and in copy mode AF_XDP builds a socket buffer per packet, as segmenting in
    /// software does. That leaves zero-copy on a card that does not segment.
    fn fastest(settings: &SendSettings, interface: &Interface) -> Result<Backend, Error> {
        if interface.ethernet.is_some() && sys::segments_udp(&interface.name).is_ok_and(|on| !on) {
            match Xdp::open(settings, interface, &[Mode::ZeroCopy]) {
                Ok(xdp) => return Ok(Backend::Xdp(xdp.into())),
                Err(why) => tracing::debug!("{why}"),
            }
        }
        Backend::through_stack(settings, interface)
    }

    fn through_stack(settings: &SendSettings, interface: &Interface) -> Result<Backend, Error> {
        match Uring::open(settings, interface) {
            Err(why @ Error::Unavailable { .. }) => {
                tracing::warn!("{why}; falling back to plain");
                Plain::open(settings, interface).map(Backend::Plain)
            }
            outcome => Ok(Backend::Uring(outcome?.into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use rekey_testbed::{Host, Need, Network, PATIENCE, require};

    use super::*;
    use crate::Receiver;

    /// `auto` never starts with AF_XDP on veth, so this puts it there by hand.
    #[test]
    fn auto_passes_packets_down_from_xdp_to_plain() {
        if !require(Need::Namespaces) {
            return;
        }
        let hosts @ [gateway, member] = &Network::pair();
        let burst = Burst {
            packet_bytes: 1400,
            ..Burst::single("239.77.0.1:7700".parse().unwrap(), vec![7; 5 * 1400])
        };
        let open = || Receiver::open(Host::INTERFACE, &[burst.to.ip()], burst.to.port(), None);
        let mut receiver = member.run(open).unwrap();
        let settings = SendSettings {
            interface: Host::INTERFACE.to_owned(),
            ..SendSettings::default()
        };
        gateway.run(|| {
            let xdp = Xdp::open(&settings, &settings.check().unwrap(), &[Mode::Copy]);
            let mut backend = Backend::Xdp(xdp.unwrap().into());
            for host in hosts {
                host.execute("ip link set net0 mtu 1300");
            }
            backend.send(&settings, &mut [burst].into()).unwrap();
            assert_eq!(backend.name(), "plain");
        });
        for _ in 0..5 {
            assert!(receiver.wait(PATIENCE).unwrap());
            receiver
                .receive(|packet| assert_eq!(packet, [7; 1400]))
                .unwrap();
        }
    }
}
