//! Members in network namespaces, across a bridge: both IP versions, loss, and two interfaces.

use std::net::IpAddr;
use std::time::Duration;

use rekey_member::probe::Faults;
use rekey_testbed::{Host, Need, Network, Process, require, wait_until};
use rekey_transport::Receiver;
use rekey_wire::{Kind, Prefix};

use crate::site::{GROUP, Probe, Site, assert_ends};

const QUICK_HEARTBEAT: &str = "keys.heartbeat = '100ms'";

/// A gateway's host and `members` others, unless the machine cannot make them.
pub fn hosts(members: usize) -> Option<(Host, Vec<Host>)> {
    [
        Need::Namespaces,
        Need::Program("nft"),
        Need::Program("ethtool"),
    ]
    .into_iter()
    .all(require)
    .then(|| {
        let network = Network::new();
        (
            network.host(),
            (0..members).map(|_| network.host()).collect(),
        )
    })
}

fn probes(site: &Site, hosts: &[Host]) -> Vec<Probe> {
    let probes = hosts.iter().enumerate();
    let probes: Vec<_> = probes
        .map(|(n, host)| site.probe(Some(host), &format!("member-{n}"), Faults::default()))
        .collect();
    wait_in_step(site, &probes);
    probes
}

fn wait_in_step(site: &Site, probes: &[Probe]) {
    site.wait_in_step(probes.iter().map(|probe| &probe.member));
}

fn members_follow_by_multicast(transport: &str) {
    let Some((gateway, hosts)) = hosts(2) else {
        return;
    };
    for ip in [IpAddr::from(gateway.ipv4()), gateway.ipv6().into()] {
        let site = Site::on_host(
            &gateway,
            ip,
            &format!("multicast.transport = '{transport}'"),
        );
        let mut members = [0, 1].map(|n| site.watch(Some(&hosts[n]), &format!("member-{n}"), &[]));
        // An epoch of many packets, then one that fits in its head.
        for (verb, count) in [("add", 1000), ("evict", 500), ("add", 1)] {
            site.change(verb, (0..1000).step_by(1000 / count));
            let fingerprint = site.fingerprint();
            for member in &mut members {
                let line = member.stdout.line_containing(&fingerprint);
                assert!(line.contains("multicast"), "{ip}: {line}");
            }
        }
    }
}

#[test]
fn members_follow_across_a_bridge_over_ipv4_and_ipv6() {
    members_follow_by_multicast("auto");
}

#[test]
fn members_follow_a_gateway_that_sends_by_xdp() {
    members_follow_by_multicast("xdp");
}

#[test]
fn parity_covers_5_percent_loss_for_at_most_35_percent_more_bytes() {
    const EPOCHS: usize = 60;
    let Some((gateway, hosts)) = hosts(10) else {
        return;
    };
    gateway.set_offload(false);
    let site = Site::on_host(
        &gateway,
        gateway.ipv4(),
        "multicast.port = 7701\nmulticast.sets = 1\nmulticast.lanes = 1",
    );
    let probes = probes(&site, &hosts);
    site.change("add", 0..4000);
    wait_in_step(&site, &probes);
    let catch_ups = || {
        probes
            .iter()
            .map(|probe| probe.member.counters().catch_ups)
            .sum::<u64>()
    };
    let before = catch_ups();

    // Each member has a host to itself, so their losses are independent.
    hosts.iter().for_each(|host| host.drop_udp(0.05));
    let addresses = [0, 1, 2].map(|last| IpAddr::from([239, 192, 0, last]));
    let mut tap = gateway
        .run(|| Receiver::open(Host::INTERFACE, &addresses, 7701, Some(4 << 20)))
        .unwrap();
    let (mut needed_bytes, mut all_bytes) = (0, 0);
    for epoch in 0..EPOCHS {
        site.change(["evict", "add"][epoch % 2], (0..4000).step_by(4));
        wait_in_step(&site, &probes);
        let mut heads = 0;
        let mut count = |datagram: &[u8]| {
            let kind = Prefix::parse(datagram).unwrap().kind;
            heads += usize::from(kind == Kind::Head);
            all_bytes += datagram.len();
            if kind == Kind::Data || kind == Kind::Head && heads == 1 {
                needed_bytes += datagram.len();
            }
        };
        while tap.wait(Duration::from_millis(2)).unwrap() && tap.receive(&mut count).is_ok() {}
    }
    let (caught_up, probe_epochs) = (catch_ups() - before, (EPOCHS * probes.len()) as u64);
    println!(
        "{caught_up} catch-ups in {probe_epochs} probe epochs; {all_bytes} bytes for {needed_bytes}"
    );
    assert!(
        probes
            .iter()
            .any(|probe| probe.member.counters().repaired > 0),
        "nothing was lost"
    );
    assert!(caught_up * 100 <= probe_epochs);
    assert!(all_bytes * 100 <= needed_bytes * 135 && all_bytes > needed_bytes);
}

#[test]
fn members_are_back_in_step_after_30_percent_loss_and_after_a_blackout() {
    let Some((gateway, hosts)) = hosts(3) else {
        return;
    };
    gateway.set_offload(false);
    let site = Site::on_host(&gateway, gateway.ipv4(), QUICK_HEARTBEAT);
    let mut probes = probes(&site, &hosts);
    hosts.iter().for_each(|host| host.drop_udp(0.3));
    for epoch in 0..20 {
        site.change(
            ["add", "evict"][epoch % 2],
            (0..1000).step_by(1 + epoch.min(1)),
        );
    }
    wait_in_step(&site, &probes);
    assert!(
        probes
            .iter()
            .any(|probe| probe.member.counters().catch_ups > 0),
        "parity alone was enough"
    );

    hosts.iter().for_each(Host::partition);
    (0..50).for_each(|_| site.rotate());
    // The tree grows meanwhile, and one member is evicted unawares.
    site.change("add", 1000..5000);
    site.control(&["member", "evict", GROUP, "member-2"]);
    let evicted = probes.pop().unwrap();
    let fingerprint = site.fingerprint();
    assert!(
        probes
            .iter()
            .all(|probe| probe.member.key().unwrap().fingerprint().to_string() != fingerprint)
    );
    hosts.iter().for_each(Host::heal);
    wait_in_step(&site, &probes);
    wait_until("the evicted member to learn of it", || {
        evicted.member.key().is_err_and(|error| error.is_eviction())
    });
}

#[test]
fn member_that_gets_no_multicast_keeps_up_by_unicast_and_warns() {
    let Some((gateway, hosts)) = hosts(1) else {
        return;
    };
    let site = Site::on_host(&gateway, gateway.ipv6(), QUICK_HEARTBEAT);
    hosts[0].drop_multicast();
    let mut member = site.watch(Some(&hosts[0]), "alice", &[]);
    member
        .stderr
        .line_containing("does not arrive on \"net0\"; keeping up by unicast");
    // Without multicast it also enrols again now and then, which may be the first to bring a key.
    let keys = (0..6).map(|_| {
        site.rotate();
        member.stdout.line_containing(&site.fingerprint())
    });
    let (caught_up, others): (Vec<_>, Vec<_>) = keys.partition(|key| key.contains("catch_up"));
    assert!(caught_up.len() >= 3, "{others:?}");
    assert!(
        others.iter().all(|key| key.contains("enrolment")),
        "{others:?}"
    );
    hosts[0].heal();
    member.stderr.line_containing("multicast arrives again");
    site.rotate();
    assert!(
        member
            .stdout
            .line_containing(&site.fingerprint())
            .contains("multicast")
    );
}

#[test]
fn gateway_and_member_with_two_interfaces_use_the_configured_one() {
    if !require(Need::Namespaces) || !require(Need::Program("nft")) {
        return;
    }
    let network = Network::new();
    let [gateway, host] = [(); 2].map(|()| network.host_on(&[0, 1]));
    let site = Site::on_host(
        &gateway,
        gateway.ipv4_on(1),
        &format!("multicast.interface = 'net1'\n{QUICK_HEARTBEAT}"),
    );
    let follows = |member: &mut Process, via| {
        site.rotate();
        let line = member.stdout.line_containing(&site.fingerprint());
        assert!(line.contains(via), "{line}");
    };
    follows(&mut site.watch(Some(&host), "by-default", &[]), "multicast");

    // Now every route prefers the other interface, on which the gateway's host takes nothing.
    host.execute(&format!("ip route add {}/32 dev net0", site.address.ip()));
    for side in [&gateway, &host] {
        side.execute("ip route add 224.0.0.0/4 dev net0");
    }
    gateway.execute("nft add table inet wall ; add chain inet wall input { type filter hook input priority 0 ; } ; add rule inet wall input iifname net0 drop");
    assert_ends(
        site.agent(Some(&host), "watch", "misled")
            .args(["--timeout", "0"]),
        1,
        "cannot reach",
    );
    let mut member = site.watch(Some(&host), "configured", &["--interface", "net1"]);
    follows(&mut member, "multicast");
    host.drop_multicast();
    follows(&mut member, "catch_up");
}
