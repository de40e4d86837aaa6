//! A host on a test network: its addresses, running code in it, and faults on its links.

use std::ffi::OsStr;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::Command;
use std::sync::Arc;

use crate::namespace::Namespace;
use crate::wait::wait_until;

/// A network namespace with loopback and one interface per segment. Removed when dropped.
pub struct Host {
    namespace: Namespace,
    number: u8,
    segments: Vec<u8>,
    /// Keeps the bridges for as long as any host is left.
    switch: Option<Arc<Namespace>>,
    is_snooped: bool,
}

impl Host {
    /// The name of every host's interface on segment 0.
    pub const INTERFACE: &str = "net0";
    /// The name of every host's interface on segment 1.
    pub const SECOND_INTERFACE: &str = "net1";

    /// The address on the host's first segment.
    pub fn ipv4(&self) -> Ipv4Addr {
        self.ipv4_on(self.segments[0])
    }

    /// The address on the host's first segment.
    pub fn ipv6(&self) -> Ipv6Addr {
        self.ipv6_on(self.segments[0])
    }

    pub fn ipv4_on(&self, segment: u8) -> Ipv4Addr {
        Ipv4Addr::new(10, 77, segment, self.number)
    }

    pub fn ipv6_on(&self, segment: u8) -> Ipv6Addr {
        Ipv6Addr::new(0xfd77, segment.into(), 0, 0, 0, 0, 0, self.number.into())
    }

    /// Runs `work` on a new thread inside the host, and waits for it.
    ///
    /// Sockets that it opens and threads that it starts stay in the host afterwards.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.namespace.run(work)
    }

    /// A command that will run `program` inside the host.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.namespace.command(program)
    }

    /// Runs a command line, split at spaces, inside the host. Returns its stdout; panics if it fails.
    pub fn execute(&self, line: &str) -> String {
        self.namespace.execute(line)
    }

    /// Drops at random a share (0 to 1) of the UDP datagrams that arrive. Needs `nft`.
    ///
    /// A segmented send crosses veth as one packet and would be dropped whole, so turn the
    /// sender's offload off for losses that are independent.
    pub fn drop_udp(&self, share: f64) {
        let chance = match (share * 10_000.0).round() as u32 {
            10_000.. => String::new(),
            parts => format!("numgen random mod 10000 < {parts}"),
        };
        self.drop_arriving(&format!("iifname != lo meta l4proto udp {chance}"));
    }

    /// Drops all multicast UDP that arrives, as a network without multicast routing does. Needs `nft`.
    pub fn drop_multicast(&self) {
        self.drop_arriving("meta l4proto udp ip daddr 224.0.0.0/4");
        self.drop_arriving("meta l4proto udp ip6 daddr ff00::/8");
    }

    /// Drops all IPv4 between two hosts, both ways, until both are healed. Needs `nft`.
    pub fn cut_from(&self, other: &Host) {
        self.drop_arriving(&format!("ip saddr {}", other.ipv4()));
        other.drop_arriving(&format!("ip saddr {}", self.ipv4()));
    }

    /// Cuts the host off from the others, both ways. Its links stay up.
    pub fn partition(&self) {
        // At the bridge, so that the host's sends succeed and vanish, as over a cut further on.
        for segment in &self.segments {
            self.switch().execute(&format!(
                "ip link set port{segment}-{} nomaster",
                self.number
            ));
        }
    }

    /// Ends all loss and partitions at this host. Needs `nft`.
    pub fn heal(&self) {
        self.execute("nft add table inet faults ; delete table inet faults");
        for segment in &self.segments {
            let port = self.port(*segment);
            self.switch()
                .execute(&format!("ip link set {port} master bridge{segment}"));
        }
        // Neighbours that failed to resolve during a partition would be given up on for a while.
        self.execute("ip neighbour flush all");
    }

    /// Turns segmentation and checksum offload on or off for what the host sends. Needs `ethtool`.
    pub fn set_offload(&self, on: bool) {
        let state = if on { "on" } else { "off" };
        for segment in &self.segments {
            self.execute(&format!(
                "ethtool -K net{segment} tx {state} tx-udp-segmentation {state}"
            ));
        }
    }

    /// Changes the far end of the host's first cable: `down` takes its carrier away, and
    /// `mtu 1400` drops what is larger.
    pub fn set_port(&self, setting: &str) {
        let port = self.port(self.segments[0]);
        self.switch()
            .execute(&format!("ip link set {port} {setting}"));
    }

    /// Makes the bridge of segment 0 pass this new host only the multicast addresses that it
    /// reports. The bridge asks for reports only when a link comes up. Needs `bridge`.
    #[must_use]
    pub fn snooped(mut self) -> Self {
        // The times are in hundredths of a second.
        self.switch().execute(
            "ip link set bridge0 type bridge mcast_snooping 1 mcast_igmp_version 3 \
             mcast_query_response_interval 10 mcast_query_interval 8640000 \
             mcast_membership_interval 8640000 mcast_startup_query_count 1 mcast_querier 1",
        );
        self.set_port("type bridge_slave mcast_flood off");
        self.is_snooped = true;
        self
    }

    /// Deletes the host's first interface.
    pub fn remove_interface(&self) {
        self.execute(&format!("ip link delete net{}", self.segments[0]));
    }

    /// Makes it again, with the same name and addresses and another index.
    pub fn restore_interface(&self) {
        self.attach(self.segments[0]);
    }

    /// Makes a [snooping](Self::snooped) switch forget the host's IPv4 multicast
    /// addresses. Gives their number.
    pub fn forget_memberships(&self) -> usize {
        let entry = format!("dev bridge0 port {} grp 239.", self.port(0));
        let table = self.switch().execute("bridge mdb show");
        let entries = table.lines().filter(|line| line.starts_with(&entry));
        let forget = |line: &&str| {
            let mut bridge = self.switch().command("bridge");
            bridge.args(["mdb", "del"]).args(line.split(' ').take(6));
            // The host may have left the address meanwhile.
            bridge.output().expect("start bridge").status.success()
        };
        entries.filter(forget).count()
    }

    fn port(&self, segment: u8) -> String {
        format!("port{segment}-{}", self.number)
    }

    /// Makes the host's interface on a segment, and waits until the bridge forwards to it.
    pub(crate) fn attach(&self, segment: u8) {
        let (switch, port, number) = (self.switch(), self.port(segment), self.number);
        switch.execute(&format!(
            "ip link add {port} up master bridge{segment} type veth peer name net{segment} \
             address 02:77:00:00:{segment:02x}:{number:02x} netns {}",
            self.namespace_name()
        ));
        if self.is_snooped {
            self.set_port("type bridge_slave mcast_flood off");
        }
        self.configure(segment);
        wait_until("the bridge port to forward", || {
            let state = switch.execute(&format!("ip -d link show dev {port}"));
            state.contains("state UP") && state.contains("state forwarding")
        });
    }

    fn switch(&self) -> &Namespace {
        self.switch.as_ref().expect("a host on a bridge")
    }

    /// Drops the arriving packets that an `nft` expression matches.
    pub fn drop_arriving(&self, matching: &str) {
        self.execute(&format!(
            "nft add table inet faults ; \
             add chain inet faults input {{ type filter hook input priority 0 ; }} ; \
             add rule inet faults input {matching} drop"
        ));
    }

    pub(crate) fn create(number: u8, segments: &[u8], switch: Option<Arc<Namespace>>) -> Host {
        let namespace = Namespace::create().expect("a namespace for the host");
        namespace.set("ipv6/conf/default/accept_dad", "0");
        namespace.execute("ip link set lo up");
        Host {
            namespace,
            number,
            segments: segments.to_vec(),
            switch,
            is_snooped: false,
        }
    }

    pub(crate) fn namespace_name(&self) -> &str {
        &self.namespace.name
    }

    pub(crate) fn configure(&self, segment: u8) {
        let (ipv4, ipv6) = (self.ipv4_on(segment), self.ipv6_on(segment));
        self.execute(&format!("ip address add {ipv4}/24 dev net{segment}"));
        self.execute(&format!("ip address add {ipv6}/64 dev net{segment} nodad"));
        self.execute(&format!("ip link set net{segment} up"));
    }

    /// The kernel adds the link-local address and the IPv6 multicast route once it sees a carrier.
    pub(crate) fn wait_for_links(&self) {
        for segment in &self.segments {
            wait_until("the host's link to come up", || {
                let state = self.execute(&format!("ip address show dev net{segment}"));
                state.contains("state UP")
                    && state.contains("fe80:")
                    && !state.contains("tentative")
            });
        }
    }
}
