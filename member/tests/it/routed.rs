//! Members on the networks of larger sites: source-specific joins, a snooping switch, a one-way feed.

use std::net::IpAddr;

use rekey_testbed::{Need, Network, Process, require, wait_until};

use crate::site::Site;

/// Makes epochs with streams on the lanes until one reaches the member by multicast.
fn assert_follows_by_multicast(site: &Site, member: &mut Process) {
    wait_until("a key by multicast", || {
        let by_multicast = ["add", "evict"].map(|verb| {
            site.change(verb, 0..1000);
            let line = member.stdout.line_containing(&site.fingerprint());
            line.contains("multicast")
        });
        by_multicast == [true; 2]
    });
}

#[test]
fn members_join_by_source_behind_a_snooping_switch() {
    let needs = [
        Need::Namespaces,
        Need::Program("bridge"),
        Need::Program("tshark"),
    ];
    if !needs.into_iter().all(require) {
        return;
    }
    let network = Network::new();
    let [gateway, host] = [(); 2].map(|()| network.host());
    network.snoop();
    for (ip, first, report, source_field) in [
        (
            IpAddr::from(gateway.ipv4()),
            "232.1.0.0",
            "igmp.record_type",
            "igmp.saddr",
        ),
        (
            gateway.ipv6().into(),
            "ff35::8000:0",
            "icmpv6.mldr.mar.record_type",
            "icmpv6.mldr.mar.source_address",
        ),
    ] {
        let site = Site::on_host(&gateway, ip, &format!("multicast.address = '{first}'"));
        let mut tshark = host.command("tshark");
        // Type 5 allows new sources.
        tshark.args([
            "-l",
            "-inet0",
            "-aduration:120",
            "-Tfields",
            "-e",
            source_field,
        ]);
        tshark.args(["-f", "not udp and not tcp", "-Y", &format!("{report} == 5")]);
        let mut capture = Process::spawn(&mut tshark);
        capture.stderr.line_containing("Capture started");

        let mut member = site.watch(Some(&host), "alice", &[]);
        capture.stdout.line_containing(&ip.to_string());
        capture.terminate();
        assert_follows_by_multicast(&site, &mut member);
        let shown = site.show();
        assert_eq!(shown["sources"][0], ip.to_string());
        for address in [&shown["head_address"], &shown["lane_addresses"][0]] {
            let address: std::net::SocketAddr = address.as_str().unwrap().parse().unwrap();
            let (entry, table) = (
                format!("grp {} src {ip}", address.ip()),
                network.memberships(),
            );
            assert!(table.contains(&entry), "{entry} is not in {table}");
        }
    }
}

#[test]
fn multicast_comes_by_a_one_way_feed_and_unicast_goes_another_way() {
    if !require(Need::Namespaces) || !require(Need::Program("nft")) {
        return;
    }
    let network = Network::new();
    let [gateway, host] = [(); 2].map(|()| network.host_on(&[0, 1]));
    host.execute(
        "nft add table inet feed ; add chain inet feed out { type filter hook output priority 0 ; } ; \
         add rule inet feed out oifname net1 drop",
    );
    let site = Site::on_host(&gateway, gateway.ipv4(), "multicast.interface = 'net1'");
    for (name, flags) in [
        ("routed", &["--multicast-interface=net1"][..]),
        ("named", &["--multicast-interface=net1", "--interface=net0"]),
    ] {
        assert_follows_by_multicast(&site, &mut site.watch(Some(&host), name, flags));
    }
}
