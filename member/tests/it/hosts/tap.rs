//! A bystander's view of a group's multicast.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use rekey_testbed::Host;
use rekey_transport::{Family, multicast_socket};

/// With these settings the addresses below are those of every group.
pub const ONE_SET: &str = "multicast.port = 7701\nmulticast.sets = 1\nmulticast.lanes = 1";
const HEADS: SocketAddr = address(0, 7701);
pub const DATA: SocketAddr = address(1, 7702);

pub struct Tap(UdpSocket);

impl Tap {
    pub fn open(host: &Host, address: SocketAddr) -> Self {
        let IpAddr::V4(ip) = address.ip() else {
            panic!("{address} is not IPv4")
        };
        let socket = host.run(|| UdpSocket::bind(address)).unwrap();
        socket.join_multicast_v4(&ip, &host.ipv4()).unwrap();
        let short = Duration::from_millis(10);
        socket.set_read_timeout(Some(short)).unwrap();
        Self(socket)
    }

    /// The next datagram and its source, if one comes soon.
    pub fn next(&self) -> Option<(Vec<u8>, IpAddr)> {
        let mut buffer = [0; 2048];
        let (bytes, source) = self.0.recv_from(&mut buffer).ok()?;
        Some((buffer[..bytes].to_vec(), source.ip()))
    }
}

/// Sends what comes to the heads' address again after `delay`, whenever `repeats` says so, and
/// until it gives `None`.
pub fn repeat_late(host: &Host, delay: Duration, repeats: impl Fn() -> Option<bool>) {
    let (tap, mut waiting) = (Tap::open(host, HEADS), VecDeque::new());
    let socket = host.run(|| multicast_socket(Host::INTERFACE, Family::V4, 1));
    let socket = socket.unwrap();
    socket.set_multicast_loop_v4(false).unwrap();
    while let Some(repeats) = repeats() {
        waiting.extend(tap.next().map(|(datagram, _)| (Instant::now(), datagram)));
        while waiting.front().is_some_and(|(at, _)| at.elapsed() > delay)
            && let Some((_, datagram)) = waiting.pop_front()
        {
            if repeats {
                socket.send_to(&datagram, HEADS).unwrap();
            }
        }
    }
}

const fn address(last: u8, port: u16) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 192, 0, last)), port)
}
