//! Where plain text comes in and goes out: which addresses are allowed, and their sockets.

use std::cell::{Cell, Ref, RefCell};
use std::io;
use std::net::SocketAddr;

use rekey_transport::{Error, Interface, Link};
use tokio::net::UdpSocket;

use crate::cli::Tunnel;
use crate::failure::Failure;
use crate::flow::FlowAddress;

pub const LOOPBACK: &str = "lo";
/// Every tunnel multicasts plain text from this port, and never takes in multicast that comes from
/// it. It is the same in all groups, so that tunnels which hear each other cannot loop.
pub const TUNNEL_PORT: u16 = 7702;
/// Of each kind. Both together stay within the usual limit of 1,024 open files.
const MAX_ADDRESSES: usize = 256;

/// One `--from` or `--to`. Its socket is made anew whenever its interface is.
pub struct Endpoint {
    pub flow: String,
    pub address: SocketAddr,
    pub interface: String,
    socket: RefCell<Option<UdpSocket>>,
    /// The index of the interface that the socket was made for.
    made_for: Cell<Option<u32>>,
    /// Why it has no socket, as last logged.
    trouble: RefCell<Option<String>>,
}

/// Checks the addresses, and gives those of `--from` and of `--to`, still without sockets.
pub fn endpoints(arguments: &Tunnel) -> Result<[Vec<Endpoint>; 2], Failure> {
    let Tunnel { from, to, .. } = arguments;
    let interface = arguments.plain_interface.as_deref();
    if let Some(Err(error)) = interface.map(Interface::named)
        && !error.may_pass()
    {
        return Err(Failure::usage(error));
    }
    for FlowAddress { address, .. } in to {
        if address.ip().is_unspecified() {
            return Err(Failure::usage(format!(
                "--to {address} names no host: use 127.0.0.1 for this one"
            )));
        }
        if from
            .iter()
            .any(|from| takes_unicast(from.address, *address))
        {
            return Err(Failure::usage(format!(
                "--to {address} is also a --from, so datagrams would go back to the group: \
                 use two ports"
            )));
        }
    }
    let list = |flag: &str, places: &[FlowAddress]| {
        if places.len() > MAX_ADDRESSES {
            return Err(Failure::usage(format!(
                "{flag} may be given {MAX_ADDRESSES} times at most"
            )));
        }
        let endpoint = |(position, place): (usize, &FlowAddress)| {
            let endpoint = match places[..position].contains(place) {
                true => Err("is given twice"),
                false => Endpoint::new(place, interface),
            };
            endpoint.map_err(|why| Failure::usage(format!("{flag} {} {why}", place.address)))
        };
        places.iter().enumerate().map(endpoint).collect()
    };
    Ok([list("--from", from)?, list("--to", to)?])
}

fn takes_unicast(bound: SocketAddr, to: SocketAddr) -> bool {
    let is_local = || Interface::owning(to.ip()).is_ok();
    let takes_any = bound.ip().is_unspecified() && bound.is_ipv4() == to.is_ipv4();
    !to.ip().is_multicast()
        && bound.port() == to.port()
        && (bound.ip() == to.ip() || takes_any && is_local())
}

impl Endpoint {
    fn new(place: &FlowAddress, named: Option<&str>) -> Result<Self, &'static str> {
        let ip = place.address.ip();
        let interface = match named {
            _ if ip.is_loopback() => LOOPBACK,
            Some(named) => named,
            None if ip.is_multicast() => LOOPBACK,
            None => {
                return Err("is not on loopback: use 127.0.0.1, \
                            or let plain text onto a network with --plain-interface");
            }
        };
        if interface == LOOPBACK && ip.is_ipv6() && ip.is_multicast() {
            return Err("needs --plain-interface: loopback does not carry IPv6 multicast");
        }
        Ok(Self {
            flow: place.flow.clone(),
            address: place.address,
            interface: interface.to_owned(),
            socket: RefCell::default(),
            made_for: Cell::default(),
            trouble: RefCell::default(),
        })
    }

    pub fn is_multicast(&self) -> bool {
        self.address.ip().is_multicast()
    }

    pub fn socket(&self) -> Option<Ref<'_, UdpSocket>> {
        Ref::filter_map(self.socket.borrow(), Option::as_ref).ok()
    }

    /// Listens at the address, or fails if waiting would not help.
    pub fn start_listening(&self) -> Result<(), Failure> {
        let ip = self.address.ip();
        let has_address = |interface: Interface| interface.addresses.contains(&ip);
        let needs_address = !(ip.is_loopback() || ip.is_multicast() || ip.is_unspecified());
        if needs_address && !Interface::named(&self.interface).is_ok_and(has_address) {
            tracing::warn!("{:?} does not have the address {ip} yet", self.interface);
        }
        match self.listen() {
            Err(error) if !error.may_pass() => Err(Failure::failed(error)),
            _ => Ok(()),
        }
    }

    /// Call it now and then. Tells whether the socket is new.
    pub fn keep_listening(&self) -> bool {
        let outcome = self.listen();
        self.note(&outcome);
        outcome.unwrap_or(false)
    }

    /// Call it now and then.
    pub fn keep_sending(&self) {
        let port = if self.is_multicast() { TUNNEL_PORT } else { 0 };
        let open = || rekey_transport::output_socket(&self.interface, self.address, port);
        self.note(&self.follow_interface(open));
    }

    fn listen(&self) -> Result<bool, Error> {
        let open = || rekey_transport::input_socket(&self.interface, self.address);
        self.follow_interface(open)
    }

    /// Linux ties a socket to the interface's index, not to its name.
    fn follow_interface(
        &self,
        open: impl FnOnce() -> Result<std::net::UdpSocket, Error>,
    ) -> Result<bool, Error> {
        let wanted = Some(Link::named(&self.interface)?.index);
        if self.made_for.get() == wanted {
            return Ok(false);
        }
        self.socket.take();
        self.made_for.take();
        let socket = UdpSocket::from_std(open()?).map_err(|cause: io::Error| Error::Io {
            action: "wait on a socket".to_owned(),
            cause,
        })?;
        self.socket.replace(Some(socket));
        self.made_for.set(wanted);
        Ok(true)
    }

    fn note(&self, outcome: &Result<bool, Error>) {
        let trouble = outcome.as_ref().err().map(Error::to_string);
        match &trouble {
            _ if trouble == *self.trouble.borrow() => {}
            Some(cause) => tracing::warn!("cannot use {}: {cause}; waiting", self.address),
            None => tracing::info!("using {} again", self.address),
        }
        self.trouble.replace(trouble);
    }
}
