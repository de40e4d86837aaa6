//! Reading big-endian fields from untrusted bytes, and what can be wrong with them.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// The protocol version of datagrams and enrolment messages.
pub const VERSION: u8 = 1;

/// Why bytes were not accepted as a datagram or message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    #[error("the message is cut short")]
    Truncated,
    #[error("this is not a rekeyd message")]
    Magic,
    #[error("protocol version {0} is not supported (this build speaks version {VERSION})")]
    Version(u8),
    #[error("the message has an invalid {0}")]
    Invalid(&'static str),
    #[error("the message has {bytes} bytes; the limit is {limit}")]
    TooLong { bytes: usize, limit: usize },
    #[error("the gateway's signature does not match")]
    Signature,
    #[error("the reply answers another request")]
    OtherRequest,
    #[error("a packet of the epoch is missing")]
    Missing,
}

/// The part of a message that is still to be read.
#[derive(Clone, Debug)]
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], WireError> {
        self.0.split_off(..count).ok_or(WireError::Truncated)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], WireError> {
        let (field, rest) = self.0.split_first_chunk().ok_or(WireError::Truncated)?;
        self.0 = rest;
        Ok(*field)
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8, WireError> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, WireError> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, WireError> {
        self.array().map(u32::from_be_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Result<u64, WireError> {
        self.array().map(u64::from_be_bytes)
    }

    pub fn millis(&mut self) -> Result<Duration, WireError> {
        self.u64().map(Duration::from_millis)
    }

    pub fn height(&mut self) -> Result<u8, WireError> {
        let height = self.u8()?;
        if height <= rekey_keytree::MAX_HEIGHT {
            Ok(height)
        } else {
            Err(WireError::Invalid("height"))
        }
    }

    pub fn scheme(&mut self) -> Result<rekey_keytree::Scheme, WireError> {
        rekey_keytree::Scheme::from_code(self.u8()?).ok_or(WireError::Invalid("scheme"))
    }

    pub fn ip(&mut self) -> Result<IpAddr, WireError> {
        match self.u8()? {
            4 => self.array::<4>().map(IpAddr::from),
            6 => self.array::<16>().map(IpAddr::from),
            _ => Err(WireError::Invalid("address family")),
        }
    }

    /// All that is left.
    pub fn ips(mut self) -> Result<Vec<IpAddr>, WireError> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| self.ip())).collect()
    }

    pub fn address(&mut self) -> Result<SocketAddr, WireError> {
        Ok(SocketAddr::new(self.ip()?, self.u16()?))
    }

    pub fn end(self) -> Result<(), WireError> {
        if self.0.is_empty() {
            Ok(())
        } else {
            Err(WireError::Invalid("length"))
        }
    }
}

pub(crate) fn millis(duration: Duration) -> [u8; 8] {
    u64::try_from(duration.as_millis())
        .unwrap_or(u64::MAX)
        .to_be_bytes()
}

fn write_ip(ip: IpAddr, out: &mut Vec<u8>) {
    match ip {
        IpAddr::V4(ip) => out.extend([4].into_iter().chain(ip.octets())),
        IpAddr::V6(ip) => out.extend([6].into_iter().chain(ip.octets())),
    }
}

pub(crate) fn ips(ips: &[IpAddr]) -> Vec<u8> {
    let mut out = Vec::new();
    ips.iter().for_each(|&ip| write_ip(ip, &mut out));
    out
}

pub(crate) fn write_address(address: SocketAddr, out: &mut Vec<u8>) {
    write_ip(address.ip(), out);
    out.extend_from_slice(&address.port().to_be_bytes());
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system's random source works");
    bytes
}
