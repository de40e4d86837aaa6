//! What can go wrong with interfaces and sockets, in words for an operator.

use std::io;
use std::net::{IpAddr, SocketAddr};

use crate::limits::{MAX_MTU, MIN_RATE, STALL_LIMIT};
use crate::{Family, Transport};

/// Each message is one line and includes its cause.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("unknown transport {0:?} (choose auto, uring, xdp or plain)")]
    UnknownTransport(String),
    #[error("interface {name:?} does not exist (found: {})", found.join(", "))]
    NoSuchInterface { name: String, found: Vec<String> },
    #[error("interface {0:?} is down")]
    InterfaceDown(String),
    #[error("interface {0:?} has no carrier")]
    NoCarrier(String),
    #[error("interface {interface:?} has no {family} address")]
    NoAddress { interface: String, family: Family },
    #[error("loopback does not carry IPv6 multicast: use IPv4, or another interface")]
    Ipv6OnLoopback,
    #[error("no interface has the address {0}")]
    NotLocal(IpAddr),
    #[error(
        "source address {address} is not on interface {interface:?} (found: {})",
        list(found)
    )]
    ForeignSource {
        address: IpAddr,
        interface: String,
        found: Vec<IpAddr>,
    },
    #[error("{address} is not an {family} address")]
    WrongFamily { address: IpAddr, family: Family },
    #[error("{0} is not a multicast address")]
    NotMulticast(IpAddr),
    #[error("no multicast address to listen to")]
    NothingToJoin,
    #[error("MTU {mtu} is out of range for {family} ({} to {MAX_MTU})", family.min_mtu())]
    MtuOutOfRange { mtu: usize, family: Family },
    #[error("MTU {mtu} is above that of interface {interface:?} ({limit})")]
    MtuAboveInterface {
        mtu: usize,
        interface: String,
        limit: usize,
    },
    #[error("TTL must be 1 to 255")]
    ZeroTtl,
    #[error("a rate cap of {0} bits per second is too low (at least {MIN_RATE})")]
    RateTooLow(u64),
    #[error("cannot send to {to}: {reason}")]
    BadBurst { to: SocketAddr, reason: String },
    /// This transport cannot work here, though another may.
    #[error("transport {transport} cannot be used: {reason}")]
    Unavailable {
        transport: Transport,
        reason: String,
    },
    #[error("the interface has taken no packet for {STALL_LIMIT:?}")]
    Stalled,
    #[error(
        "core {core} is not available to this process (allowed: {})",
        list(allowed)
    )]
    NoSuchCore { core: usize, allowed: Vec<usize> },
    #[error("cannot {action}: {cause}")]
    Io { action: String, cause: io::Error },
}

/// The longest name that an interface can have.
const MAX_NAME_BYTES: usize = if cfg!(unix) { 15 } else { 256 };

impl Error {
    /// Whether the cause is the state of an interface, which may change at any time.
    pub fn may_pass(&self) -> bool {
        if let Error::NoSuchInterface { name, .. } = self {
            let impossible = |letter: char| letter.is_whitespace() || "/:\0".contains(letter);
            return (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(impossible);
        }
        matches!(
            self,
            Error::InterfaceDown(_)
                | Error::NoCarrier(_)
                | Error::NoAddress { .. }
                | Error::NotLocal(_)
                | Error::ForeignSource { .. }
                | Error::MtuAboveInterface { .. }
        )
    }

    pub(crate) fn io(action: impl Into<String>, cause: impl Into<io::Error>) -> Error {
        Error::Io {
            action: action.into(),
            cause: cause.into(),
        }
    }
}

pub(crate) fn check_family(address: IpAddr, family: Family) -> Result<(), Error> {
    if Family::of(address) == family {
        return Ok(());
    }
    Err(Error::WrongFamily { address, family })
}

impl From<Error> for io::Error {
    fn from(error: Error) -> io::Error {
        let kind = match &error {
            Error::Io { cause, .. } => cause.kind(),
            _ => io::ErrorKind::Other,
        };
        io::Error::new(kind, error)
    }
}

fn list<T: ToString>(items: &[T]) -> String {
    let items: Vec<String> = items.iter().map(T::to_string).collect();
    items.join(", ")
}
