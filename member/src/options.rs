//! What a member chooses for itself. Everything else comes from the gateway.

use std::time::Duration;

use crate::machine;

/// Start from `Options::default()` and change the fields that you need.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The interface for multicast, and for unicast to gateways that are not on loopback. By
    /// default unicast follows the routing table, and multicast uses the interface that it picks.
    pub interface: Option<String>,
    /// The interface for multicast alone, such as a one-way feed. `interface` is then only for unicast.
    pub multicast_interface: Option<String>,
    /// How long connecting and leaving go on trying gateways that are down or busy. 15 s by default.
    pub timeout: Duration,
    /// Whether connecting ends with [`Member::ready`](crate::Member::ready). True by default.
    pub wait_until_ready: bool,
    /// The longest random wait before a first catch-up. 200 ms by default.
    pub catch_up_delay: Duration,
    /// The socket buffer to ask for, 4 MiB by default. The kernel grants up to `net.core.rmem_max`.
    pub receive_buffer_bytes: Option<usize>,
    /// The most senders whose datagrams are opened under one key, 65,536 by default. All the keys
    /// that are held may have four times as many between them. Each takes about 1 KiB.
    pub max_senders: usize,
}

impl Options {
    pub(crate) fn interface_for_multicast(&self) -> Option<&String> {
        self.multicast_interface
            .as_ref()
            .or(self.interface.as_ref())
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            interface: None,
            multicast_interface: None,
            timeout: Duration::from_secs(15),
            wait_until_ready: true,
            catch_up_delay: machine::Settings::default().catch_up_delay,
            receive_buffer_bytes: Some(4 << 20),
            max_senders: 1 << 16,
        }
    }
}
