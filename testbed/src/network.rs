//! Test networks: hosts joined by bridges, with no way out to the machine's own interfaces.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use crate::host::Host;
use crate::namespace::Namespace;
use crate::wait::wait_until;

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

    /// Adds a host on segment 0.
    pub fn host(&self) -> Host {
        self.host_on(&[0])
    }

    /// Adds a host with an interface on each of `segments`.
    pub fn host_on(&self, segments: &[u8]) -> Host {
        let number = self.hosts.fetch_add(1, Ordering::Relaxed) + 1;
        assert!(number < 255, "a network holds 254 hosts");
        let host = Host::create(number, segments, Some(self.switch.clone()));
        for segment in segments {
            let port = format!("port{segment}-{number}");
            self.switch.execute(&format!(
                "ip link add {port} up master bridge{segment} type veth peer name net{segment} netns {}",
                host.namespace_name()
            ));
            host.configure(*segment);
            wait_until("the bridge port to forward", || {
                let state = self.switch.execute(&format!("ip -d link show dev {port}"));
                state.contains("state UP") && state.contains("state forwarding")
            });
        }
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
