//! What works on loopback without root: sending, receiving, pacing and checking settings.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rekey_testbed::{PATIENCE, free_port};
use rekey_transport::*;

use crate::traffic::{GROUP_V4, address, assorted, burst, expect, expect_nothing, listen, packets};

fn sender() -> Sender {
    Sender::open(&SendSettings::default()).unwrap()
}

fn group_and_listener() -> (SocketAddr, UdpSocket) {
    let to = address(GROUP_V4, free_port());
    (to, listen("lo", to))
}

#[test]
fn packets_arrive_in_order_and_buffers_come_back() {
    // On one core, loopback keeps the order in which it was given packets.
    pin_to_core(allowed_cores().unwrap()[0]).unwrap();
    for transport in [Transport::Auto, Transport::Plain] {
        let (to, _) = group_and_listener();
        let mut receiver = Receiver::open("lo", &[to.ip()], to.port(), Some(1 << 20)).unwrap();
        let settings = SendSettings {
            transport,
            ..SendSettings::default()
        };
        let mut bursts = assorted(to, settings.max_packet_bytes());
        bursts.extend((1..100).map(|bytes| burst(to, bytes, 1400)));
        let sent = Sender::open(&settings).unwrap().send(&bursts).unwrap();

        let expected = packets(&bursts);
        assert_eq!(sent.packets, expected.len() as u64);
        assert_eq!(sent.bytes, expected.concat().len() as u64);
        assert!(bursts.iter().all(|b| Arc::strong_count(&b.buffer) == 1));
        let (mut heard, mut most_in_one_call) = (Vec::new(), 0);
        while heard.len() < expected.len() {
            assert!(receiver.wait(PATIENCE).unwrap());
            let count = receiver.receive(|packet| heard.push(packet.to_vec()));
            most_in_one_call = most_in_one_call.max(count.unwrap());
        }
        assert!(heard == expected, "{transport}");
        assert_eq!(most_in_one_call, 64, "{transport}");
    }
}

#[test]
fn receiver_hears_only_the_addresses_it_joined() {
    let port = free_port();
    let [head, lane, other] =
        ["239.77.1.1", "239.77.1.2", "239.77.1.3"].map(|ip| address(ip, port));
    let joined = [head.ip(), lane.ip(), head.ip()];
    let mut receiver = Receiver::open("lo", &joined, port, None).unwrap();
    let neighbour = Receiver::open("lo", &[other.ip()], port, None).unwrap();
    drop(Receiver::open("lo", &joined, port, None).unwrap());

    let socket = multicast_socket("lo", Family::V4, 1).unwrap();
    socket.send_to(b"other", other).unwrap();
    assert!(neighbour.wait(PATIENCE).unwrap());
    drop(neighbour);
    socket.send_to(b"unicast", ("127.0.0.1", port)).unwrap();
    for (text, to) in [(&b"head"[..], head), (b"", lane)] {
        socket.send_to(text, to).unwrap();
        assert!(receiver.wait(PATIENCE).unwrap());
        assert_eq!(
            receiver.receive(|heard| assert_eq!(heard, text)).unwrap(),
            1
        );
    }
    let empty = receiver.receive(|_| panic!("nothing was sent"));
    assert_eq!(empty.unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn receiver_refuses_what_it_cannot_join() {
    let refusal = |addresses: &[&str]| {
        let addresses: Vec<IpAddr> = addresses.iter().map(|ip| ip.parse().unwrap()).collect();
        let outcome = Receiver::open("lo", &addresses, free_port(), None);
        outcome.err().unwrap().to_string()
    };
    assert_eq!(refusal(&[]), "no multicast address to listen to");
    assert_eq!(
        refusal(&["127.0.0.1"]),
        "127.0.0.1 is not a multicast address"
    );
    assert_eq!(
        refusal(&[GROUP_V4, "ff15::1"]),
        "ff15::1 is not an IPv4 address"
    );
}

#[test]
fn rate_cap_holds_packets_back_and_can_be_changed() {
    let (to, listener) = group_and_listener();
    let bursts = [burst(to, 51 * 972, 972)];
    let mut sender = sender();
    for (rate, least_ms) in [(8_000_000, 48), (2_000_000, 198)] {
        sender.set_rate(Some(rate)).unwrap();
        let start = Instant::now();
        sender.send(&bursts).unwrap();
        assert!(start.elapsed() >= Duration::from_millis(least_ms));
        assert_eq!(expect(&listener, &bursts).to_string(), "127.0.0.1");
    }
    assert!(matches!(
        sender.set_rate(Some(0)),
        Err(Error::RateTooLow(0))
    ));
}

#[test]
fn malformed_burst_fails_the_call_before_anything_is_sent() {
    let (to, listener) = group_and_listener();
    let good = burst(to, 100, 10);
    let beyond = Burst {
        range: 0..1000,
        ..good.clone()
    };
    let mut sender = sender();
    for (bad, cause) in [
        (beyond, "outside a buffer of 108"),
        (burst(to, 100, 0), "the packet size is 0"),
        (
            burst(to, 3000, 1473),
            "does not fit MTU 1500 (at most 1472)",
        ),
        (burst(address(GROUP_V4, 0), 1, 1), "the port is 0"),
        (burst(address("ff15::1", 1), 1, 1), "not an IPv4 address"),
    ] {
        let message = sender.send(&[good.clone(), bad]).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
    expect_nothing(&listener);
}

#[test]
fn closed_unicast_port_does_not_fail_later_packets() {
    let (to, listener) = group_and_listener();
    let closed = burst(address("127.0.0.1", free_port()), 10, 10);
    let wanted = [burst(to, 500, 100)];
    let mut sender = sender();
    for _ in 0..3 {
        sender.send(&[closed.clone(), wanted[0].clone()]).unwrap();
        expect(&listener, &wanted);
    }
}

#[test]
fn impossible_settings_name_their_cause() {
    type Change = fn(&mut SendSettings);
    let cases: [(Change, &str); 8] = [
        (
            |s| s.interface = "eth9\n".into(),
            r#"interface "eth9\n" does not exist (found: lo"#,
        ),
        (|s| s.ttl = 0, "TTL must be 1 to 255"),
        (
            |s| s.mtu = 100,
            "MTU 100 is out of range for IPv4 (576 to 65535)",
        ),
        (|s| s.mtu = usize::MAX, "is out of range"),
        (
            |s| s.rate_bits_per_second = Some(0),
            "too low (at least 10000)",
        ),
        (
            |s| s.source = "192.0.2.1".parse().ok(),
            r#"is not on interface "lo" (found: 127.0.0.1"#,
        ),
        (
            |s| s.source = "::1".parse().ok(),
            "::1 is not an IPv4 address",
        ),
        (
            |s| s.family = Family::V6,
            "loopback does not carry IPv6 multicast",
        ),
    ];
    for (change, cause) in cases {
        let mut settings = SendSettings::default();
        change(&mut settings);
        let message = settings.check().unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
        assert_eq!(Sender::open(&settings).err().unwrap().to_string(), message);
    }
    assert_eq!("xdp".parse::<Transport>().unwrap(), Transport::Xdp);
    assert!("dpdk".parse::<Transport>().is_err());
}

#[test]
fn local_address_leads_to_its_interface() {
    for ip in ["127.0.0.1", "127.0.0.9", "::ffff:127.0.0.1"] {
        assert_eq!(Interface::owning(ip.parse().unwrap()).unwrap().name, "lo");
    }
    let foreign = Interface::owning("233.252.0.1".parse().unwrap());
    assert!(matches!(foreign, Err(Error::NotLocal(_))));
}

#[test]
fn thread_is_pinned_to_an_allowed_core_only() {
    let core = *allowed_cores().unwrap().last().unwrap();
    assert!(matches!(
        pin_to_core(usize::MAX),
        Err(Error::NoSuchCore { .. })
    ));
    pin_to_core(core).unwrap();
    assert_eq!(allowed_cores().unwrap(), [core]);
}
