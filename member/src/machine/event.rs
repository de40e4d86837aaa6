//! What the machine tells its driver.

use std::time::{Duration, Instant};

use rekey_crypto::GroupKey;
use rekey_keytree::Epoch;
use rekey_wire::enrol::Held;

/// Something that the driver must act on or pass on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The member holds a new key, which was `age` old when it came, or may keep its key longer.
    Key {
        epoch: Epoch,
        key: GroupKey,
        via: Via,
        arrived_at: Instant,
        age: Duration,
        expires_at: Instant,
    },
    /// The key of `epoch` has reached its lifetime and is dropped. The machine goes on asking.
    Expired { epoch: Epoch },
    /// The gateway signed an epoch that holds no key for this member. The machine has stopped.
    Evicted { epoch: Epoch },
    /// Catch-up does not help. Send `Resume` over TLS, then call `enrolled` or `enrolment_failed`.
    Reenrol(Held),
    /// The gateway answers by unicast, but its multicast does not arrive. Said once per outage.
    MulticastSilent,
    /// Multicast arrives again after [`Event::MulticastSilent`].
    MulticastRestored,
}

/// How a key came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Via {
    Multicast,
    CatchUp,
    Enrolment,
}

/// A catch-up request to send by unicast UDP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// Which of the member's gateways to send it to, below [`Settings::gateways`](super::Settings).
    pub gateway: usize,
    pub datagram: Vec<u8>,
}

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Dropped {
    /// It is not a datagram for members in this version of the protocol.
    Malformed,
    Truncated,
    OtherGroup,
    /// It belongs to an epoch, a time or a request that the member has passed.
    Replayed,
    /// Its signature is not the gateway's.
    Forged,
    /// Its hash is not the one that the gateway signed.
    Altered,
    /// It had to wait for verification, and newer datagrams took its room.
    Overflow,
    /// It is a spare copy, or meant for other members. Most of a large epoch is.
    Unneeded,
}

impl Dropped {
    pub const ALL: [Self; 8] = [
        Self::Malformed,
        Self::Truncated,
        Self::OtherGroup,
        Self::Replayed,
        Self::Forged,
        Self::Altered,
        Self::Overflow,
        Self::Unneeded,
    ];

    /// A label for logs and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Truncated => "truncated",
            Self::OtherGroup => "other_group",
            Self::Replayed => "replayed",
            Self::Forged => "forged",
            Self::Altered => "altered",
            Self::Overflow => "overflow",
            Self::Unneeded => "unneeded",
        }
    }
}

/// Totals since the machine was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    pub datagrams: u64,
    /// Their UDP payload.
    pub bytes: u64,
    /// One head of each epoch, and the packets on the member's path.
    pub needed: u64,
    /// Epochs whose key came by multicast.
    pub epochs: u64,
    /// Blocks that were repaired from parity.
    pub repaired: u64,
    pub catch_up_requests: u64,
    /// Catch-ups that brought a later key.
    pub catch_ups: u64,
    /// Times that the driver was asked to enrol again.
    pub reenrolments: u64,
    /// Whole epochs that an evicted member tried its old keys on.
    pub tried_after_eviction: u64,
    dropped: [u64; Dropped::ALL.len()],
}

impl Counters {
    pub fn dropped(&self, reason: Dropped) -> u64 {
        self.dropped[reason as usize]
    }

    pub(super) fn count(&mut self, reason: Dropped, datagrams: usize) {
        self.dropped[reason as usize] += datagrams as u64;
    }
}
