//! The sending half of a pipe: cuts stdin into datagrams, seals them and paces them.

use std::net::SocketAddr;
use std::time::Duration;

use rekey_member::{Error, Member, OVERHEAD_BYTES, SealError};
use rekey_transport::{Family, Interface};
use tokio::io::AsyncReadExt;
use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep_until, timeout};

use super::lines::next_piece;
use crate::cli::Pipe;
use crate::failure::Failure;

/// Routers further on may carry no more than Ethernet does, whatever the interface can.
const LARGEST_MTU: usize = 1500;
const SMALLEST_MTU: usize = 576;
const READ_BYTES: usize = 64 << 10;
/// How long the start of a line waits for its end.
const LINGER: Duration = Duration::from_millis(20);
/// How far sending may run ahead of the rate, which spares a sleep for each datagram.
const BURST: Duration = Duration::from_millis(2);

/// Sends all of stdin. Tells whether it held anything.
pub async fn run(member: &Member, arguments: &Pipe) -> Result<bool, Failure> {
    let mut outlet = Outlet::open(member, arguments.ttl)?;
    let (mut stdin, mut input) = (tokio::io::stdin(), Vec::new());
    let (mut sent_any, mut clear_at) = (false, Instant::now());
    loop {
        let patience = if input.is_empty() {
            Duration::MAX
        } else {
            LINGER
        };
        input.reserve(READ_BYTES);
        let read = timeout(patience, stdin.read_buf(&mut input))
            .await
            .ok()
            .transpose();
        let read = read.map_err(|cause| Failure::failed(format!("cannot read stdin: {cause}")))?;
        if (member.interface(), member.data_address()) != outlet.place {
            outlet = Outlet::open(member, arguments.ttl)?;
        }
        let mut rest = &input[..];
        while let Some(piece) =
            next_piece(&mut rest, outlet.payload_bytes, matches!(read, Some(1..)))
        {
            let datagram = seal(member, piece).await?;
            outlet.send(&datagram).await?;
            sent_any = true;
            let now = Instant::now();
            let time =
                Duration::from_nanos(datagram.len() as u64 * 8000 / u64::from(arguments.rate_mbps));
            clear_at = clear_at.max(now) + time;
            if clear_at > now + BURST {
                sleep_until(clear_at - BURST).await;
            }
        }
        input.drain(..input.len() - rest.len());
        if read == Some(0) {
            return Ok(sent_any);
        }
    }
}

/// While the key has expired, input waits.
async fn seal(member: &Member, payload: &[u8]) -> Result<Vec<u8>, Failure> {
    loop {
        match member.seal(payload) {
            Err(SealError::NoKey(Error::KeyExpired)) => {
                member.events().next_key().await?;
                member.ready().await;
            }
            Err(SealError::NoKey(error)) => return Err(error.into()),
            outcome => return outcome.map_err(Failure::failed),
        }
    }
}

struct Outlet {
    socket: UdpSocket,
    place: (String, SocketAddr),
    payload_bytes: usize,
}

impl Outlet {
    fn open(member: &Member, ttl: u8) -> Result<Self, Failure> {
        let (interface, address) = (member.interface(), member.data_address());
        let family = Family::of(address.ip());
        let mtu = Interface::named(&interface).map_err(Failure::failed)?.mtu;
        let socket =
            rekey_transport::multicast_socket(&interface, family, ttl).map_err(Failure::failed)?;
        socket.set_nonblocking(true).map_err(Failure::failed)?;
        Ok(Self {
            socket: UdpSocket::from_std(socket).map_err(Failure::failed)?,
            place: (interface, address),
            payload_bytes: mtu.clamp(SMALLEST_MTU, LARGEST_MTU)
                - family.header_bytes()
                - OVERHEAD_BYTES,
        })
    }

    async fn send(&self, datagram: &[u8]) -> Result<(), Failure> {
        let (interface, address) = &self.place;
        let sent = self.socket.send_to(datagram, address).await;
        sent.map(drop).map_err(|cause| {
            Failure::failed(format!(
                "cannot send to {address} on {interface:?}: {cause}"
            ))
        })
    }
}
