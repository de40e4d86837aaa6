//! Hosts, segments and faults.

use std::net::{IpAddr, UdpSocket};
use std::path::Path;
use std::time::Duration;

use rekey_testbed::{Host, Need, Network, require};

/// How many of `count` datagrams get from one host to an address of another.
fn delivered(from: &Host, to: &Host, address: impl Into<IpAddr>, count: usize) -> usize {
    let address = address.into();
    let listener = to.run(|| UdpSocket::bind((address, 0)).unwrap());
    let silence = Duration::from_millis(500);
    listener.set_read_timeout(Some(silence)).unwrap();
    let socket = from.run(|| UdpSocket::bind("[::]:0").unwrap());
    for _ in 0..count {
        let _ = socket.send_to(b"x", listener.local_addr().unwrap());
    }
    (0..count)
        .take_while(|_| listener.recv(&mut [0]).is_ok())
        .count()
}

#[test]
fn hosts_reach_their_own_segments_only() {
    if !require(Need::Namespaces) {
        return;
    }
    let network = Network::new();
    let (both, first, second) = (
        network.host_on(&[0, 1]),
        network.host(),
        network.host_on(&[1]),
    );
    for other in [&first, &second] {
        assert_eq!(delivered(&both, other, other.ipv4(), 5), 5);
        assert_eq!(delivered(&both, other, other.ipv6(), 5), 5);
    }
    assert_eq!(delivered(&first, &second, second.ipv4(), 5), 0);
}

#[test]
fn loss_and_partitions_hold_until_healed() {
    if !require(Need::Namespaces) || !require(Need::Program("nft")) {
        return;
    }
    let network = Network::new();
    let (a, b) = (network.host(), network.host());
    b.drop_multicast();
    assert_eq!(delivered(&a, &b, b.ipv4(), 5), 5);
    b.drop_udp(0.5);
    let arrived = delivered(&a, &b, b.ipv4(), 200);
    assert!((55..=145).contains(&arrived), "{arrived} of 200");
    b.heal();
    b.partition();
    assert_eq!(delivered(&a, &b, b.ipv4(), 5), 0);
    assert_eq!(delivered(&b, &a, a.ipv6(), 5), 0);
    b.heal();
    assert_eq!(delivered(&a, &b, b.ipv4(), 50), 50);
}

#[test]
fn offload_is_switched_and_the_namespace_goes_with_its_host() {
    if !require(Need::Namespaces) || !require(Need::Program("ethtool")) {
        return;
    }
    let [host, _peer] = Network::pair();
    for (on, shown) in [(false, "off"), (true, "on")] {
        host.set_offload(on);
        let features = host.execute("ethtool -k net0");
        assert!(features.contains(&format!("tx-udp-segmentation: {shown}")));
    }
    let command = host.command("true");
    let entry = Path::new("/var/run/netns").join(command.get_args().nth(2).unwrap());
    assert!(entry.exists());
    drop(host);
    assert!(!entry.exists());
}
