//! Test networks: hosts joined by bridges, with no way out to the machine's own interfaces.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use crate::host::Host;
use crate::namespace::Namespace;

/// Two separate Ethernet segments, 0 and 1, each a bridge in a namespace that no host shares.
///
/// On segment `s`, the `n`th host has the interface `net{s}`, with `10.77.{s}.{n}/24` and
/// `fd77:{s}::{n}/64`. Call `require(Need::Namespaces)` first.
pub struct Network {
    switch: Arc<Namespace>,
    hosts: AtomicU8,
}

impl Network {
    #[expect(clippy::new_without_default, reason = "it changes the machine")]
    pub fn new() -> Network {
        let switch = Namespace::create().expect("a namespace for the bridges");
        switch.set("ipv6/conf/default/disable_ipv6", "1");
        for segment in 0..2 {
            // Without snooping, a host hears an address from the moment it joins.
            switch.execute(&format!(
                "ip link add bridge{segment} up type bridge mcast_snooping 0"
            ));
        }
        Network {
            switch: Arc::new(switch),
            hosts: AtomicU8::new(0),
        }
    }

    /// Makes segment 0 a switch that is its own querier, with IGMPv3 and MLDv2, and that passes a
    /// host only the multicast that it has joined. Call it after adding the hosts.
    pub fn snoop(&self) {
        for line in [
            "ip link set bridge0 type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_mld_version 2",
            "ip address add 10.77.0.254/24 dev bridge0",
        ] {
            self.switch.execute(line);
        }
        // An MLD querier needs a link-local address.
        self.switch.set("ipv6/conf/bridge0/disable_ipv6", "0");
        self.switch
            .execute("ip address add fe80::fe/64 dev bridge0 nodad");
        // In hundredths of a second. The bridge floods until its first query has had time for answers.
        self.switch.execute("ip link set bridge0 type bridge mcast_query_response_interval 50 mcast_startup_query_interval 100");
        self.switch
            .execute("ip link set bridge0 type bridge mcast_querier 1");
        for number in 1..=self.hosts.load(Ordering::Relaxed) {
            self.switch.execute(&format!(
                "ip link set port0-{number} type bridge_slave mcast_flood off"
            ));
        }
    }

    /// What the switches have learnt by snooping, one entry a line.
    pub fn memberships(&self) -> String {
        self.switch.execute("bridge -d mdb show")
    }

    /// Adds a host on segment 0.
    pub fn host(&self) -> Host {
        self.host_on(&[0])
    }

    /// Adds a host with an interface on each of `segments`.
    pub fn host_on(&self, segments: &[u8]) -> Host {
        let number = self.hosts.fetch_add(1, Ordering::Relaxed) + 1;
        assert!(number < 255, "a network holds 254 hosts");
        let host = Host::create(number, segments, Some(self.switch.clone()));
        segments.iter().for_each(|&segment| host.attach(segment));
        host.wait_for_links();
        host
    }

    /// Two hosts on segment 0, joined by a bare veth pair, for timing that leaves a bridge out.
    pub fn pair() -> [Host; 2] {
        let hosts = [1, 2].map(|number| Host::create(number, &[0], None));
        hosts[0].execute(&format!(
            "ip link add net0 type veth peer name net0 netns {}",
            hosts[1].namespace_name()
        ));
        hosts.iter().for_each(|host| host.configure(0));
        hosts.iter().for_each(Host::wait_for_links);
        hosts
    }
}
