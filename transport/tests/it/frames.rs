//! The headers that the AF_XDP transport writes, as the receiving host's firewall sees them.
//! (Its IP stack checks lengths and checksums in every other test.)

use rekey_testbed::{Host, Network};
use rekey_transport::{Burst, Interface, SendSettings, Transport};

use crate::traffic::*;

#[test]
fn every_transport_sets_link_addresses_ttl_and_dscp() {
    if !can_run(&["nft"]) {
        return;
    }
    let [gateway, member] = Network::pair();
    let ethernet = gateway.run(|| Interface::named(Host::INTERFACE).unwrap().ethernet.unwrap());
    let from = ethernet.map(|byte| format!("{byte:02x}")).join(":");
    member.execute(&format!(
        "nft add table inet t ; \
         add chain inet t c {{ type filter hook input priority 0 ; policy drop ; }} ; \
         add rule inet t c ether saddr {from} ether daddr 01:00:5e:4d:00:01 ip ttl 7 ip dscp 46 accept ; \
         add rule inet t c ether saddr {from} ether daddr 33:33:80:01:00:02 ip6 hoplimit 7 ip6 dscp 46 accept"
    ));
    for to in groups() {
        let listener = member.run(|| listen(Host::INTERFACE, to));
        for transport in NAMED {
            let marked = |ttl, dscp| SendSettings {
                ttl,
                dscp,
                ..on_host(transport, to)
            };
            send_from(&gateway, &marked(8, 46), &[burst(to, 99, 99)]);
            send_from(&gateway, &marked(7, 0), &[burst(to, 99, 99)]);
            let bursts = [burst(to, 250, 100)];
            send_from(&gateway, &marked(7, 46), &bursts);
            expect(&listener, &bursts);
        }
    }
}

#[test]
fn checksum_that_comes_out_as_zero_is_accepted_over_ipv6() {
    if !can_run(&[]) {
        return;
    }
    let [gateway, member] = Network::pair();
    let [_, to] = groups();
    let listener = member.run(|| listen(Host::INTERFACE, to));
    // One of all two-byte payloads is bound to give it.
    let payloads: Vec<u8> = (0..=u16::MAX).flat_map(u16::to_be_bytes).collect();
    gateway.run(|| {
        let mut sender = rekey_transport::Sender::open(&on_host(Transport::Xdp, to)).unwrap();
        for part in payloads.chunks(1024) {
            let bursts = [Burst {
                packet_bytes: 2,
                ..Burst::single(to, part.to_vec())
            }];
            sender.send(&bursts).unwrap();
            expect(&listener, &bursts);
        }
    });
}
