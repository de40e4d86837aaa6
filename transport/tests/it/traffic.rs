//! Numbered test packets, and ordinary UDP sockets that share no code with the crate to hear them.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;

use rekey_testbed::{Host, Need, PATIENCE, require};
use rekey_transport::{Burst, Family, Interface, SendSettings, Sender, Transport};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

pub const GROUP_V4: &str = "239.205.0.1";
const GROUP_V6: &str = "ff15::77:8001:2";

pub const NAMED: [Transport; 3] = [Transport::Plain, Transport::Uring, Transport::Xdp];

pub fn address(ip: &str, port: u16) -> SocketAddr {
    SocketAddr::new(ip.parse().unwrap(), port)
}

/// A burst of `bytes` in all, at an odd place in its buffer, in which no two packets are alike.
pub fn burst(to: SocketAddr, bytes: usize, packet_bytes: usize) -> Burst {
    let mut state = ((bytes << 12) ^ packet_bytes) as u32;
    let noise = (0..bytes + 8).map(|_| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (state >> 24) as u8
    });
    Burst {
        to,
        buffer: Arc::new(noise.collect()),
        range: 3..3 + bytes,
        packet_bytes,
    }
}

/// Bursts that are too long for one send by bytes and by packets, end short, or hold one packet or
/// none. Together they fit a socket buffer of the default size.
pub fn assorted(to: SocketAddr, max_packet_bytes: usize) -> Vec<Burst> {
    vec![
        burst(to, 47 * max_packet_bytes + 77, max_packet_bytes),
        burst(to, 1, 1400),
        burst(to, 0, 1400),
        burst(to, 70 * 33, 33),
        burst(to, 201, usize::MAX),
    ]
}

pub fn packets(bursts: &[Burst]) -> Vec<Vec<u8>> {
    let each = bursts.iter();
    each.flat_map(|burst| burst.buffer[burst.range.clone()].chunks(burst.packet_bytes))
        .map(<[u8]>::to_vec)
        .collect()
}

/// Joins `group` in the calling thread's namespace.
pub fn listen(interface: &str, group: SocketAddr) -> UdpSocket {
    let index = Interface::named(interface).unwrap().index;
    let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    if rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 32 << 20).is_err() {
        socket.set_recv_buffer_size(32 << 20).unwrap();
    }
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.bind(&group.into()).unwrap();
    match group.ip() {
        IpAddr::V4(ip) => socket.join_multicast_v4_n(&ip, &InterfaceIndexOrAddress::Index(index)),
        IpAddr::V6(ip) => socket.join_multicast_v6(&ip, index),
    }
    .unwrap();
    socket.into()
}

/// Reads as many datagrams as `bursts` hold, asserts that they are those, and that no more wait.
/// Returns where they came from.
#[track_caller]
pub fn expect(listener: &UdpSocket, bursts: &[Burst]) -> IpAddr {
    // Loopback and veth queue packets per core, so a sender that changes core can overtake itself.
    compare(listener, bursts, <[_]>::sort)
}

/// The same, for a sender that is pinned to one core.
#[track_caller]
pub fn expect_in_order(listener: &UdpSocket, bursts: &[Burst]) -> IpAddr {
    compare(listener, bursts, |_| ())
}

#[track_caller]
fn compare(listener: &UdpSocket, bursts: &[Burst], arrange: fn(&mut [Vec<u8>])) -> IpAddr {
    let mut expected = packets(bursts);
    let mut buffer = [0; 10_000];
    let mut source = None;
    let mut heard = Vec::new();
    for number in 0..expected.len() {
        let (read, from) = listener.recv_from(&mut buffer).unwrap_or_else(|error| {
            panic!("packet {number} of {}: {error}", expected.len());
        });
        heard.push(buffer[..read].to_vec());
        source = Some(from.ip());
    }
    arrange(&mut heard);
    arrange(&mut expected);
    assert!(heard == expected, "the packets differ from those sent");
    expect_nothing(listener);
    source.expect("at least one packet")
}

#[track_caller]
pub fn expect_nothing(listener: &UdpSocket) {
    listener.set_nonblocking(true).unwrap();
    assert!(listener.recv(&mut [0]).is_err(), "an extra packet came");
    listener.set_nonblocking(false).unwrap();
}

/// Whether this machine can make hosts, and has `programs` to set them up with.
pub fn can_run(programs: &[&'static str]) -> bool {
    require(Need::Namespaces) && programs.iter().all(|name| require(Need::Program(name)))
}

/// Settings for sending to `to` from a test host's first interface.
pub fn on_host(transport: Transport, to: SocketAddr) -> SendSettings {
    SendSettings {
        transport,
        interface: Host::INTERFACE.to_owned(),
        family: Family::of(to.ip()),
        ..SendSettings::default()
    }
}

/// One multicast address of each family. Test hosts have their ports to themselves.
pub fn groups() -> [SocketAddr; 2] {
    [GROUP_V4, GROUP_V6].map(|ip| address(ip, 7700))
}

pub fn send_from(host: &Host, settings: &SendSettings, bursts: &[Burst]) {
    host.run(|| {
        let mut sender = Sender::open(settings).unwrap();
        sender.send(bursts).unwrap();
        assert_eq!(sender.transport(), settings.transport);
    });
}
