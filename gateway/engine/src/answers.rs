//! What the engine's calls return.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rekey_crypto::Fingerprint;
use rekey_keytree::{Epoch, Scheme, SchemeError};
use rekey_store::StoreError;
use rekey_wire::{GroupId, GroupName, Refusal};

use crate::changes::Outcome;
use crate::roster::Place;
use crate::settings::BadSetting;
use crate::state::GroupSettings;

/// Why a call did nothing. After [`Self::Store`] alone it may still turn out to have taken
/// effect, if the gateway dies before it can write again; repeating a call is always safe.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EngineError {
    /// In a cluster: not on this gateway, at this moment.
    #[error("there is no group \"{0}\"")]
    NoSuchGroup(GroupName),
    #[error("group \"{0}\" exists already")]
    GroupExists(GroupName),
    #[error("a gateway serves at most {0} groups")]
    TooManyGroups(usize),
    #[error("one call takes at most {0} names")]
    TooManyNames(usize),
    #[error(transparent)]
    Scheme(#[from] SchemeError),
    #[error("{0}")]
    BadSetting(String),
    #[error("too many changes are waiting; try again later")]
    Busy,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the gateway is stopping")]
    Stopped,
}

impl From<BadSetting> for EngineError {
    fn from(bad: BadSetting) -> Self {
        Self::BadSetting(bad.to_string())
    }
}

impl From<&EngineError> for Refusal {
    fn from(error: &EngineError) -> Self {
        match error {
            EngineError::NoSuchGroup(_) => Self::NoSuchGroup,
            EngineError::Store(StoreError::NotOwner) => Self::NotServedHere,
            EngineError::Store(_) => Self::StoreUnavailable,
            _ => Self::Busy,
        }
    }
}

/// The result of a call that changes members.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Applied {
    /// The committed epoch that holds the changes, or the current one if nothing changed.
    pub epoch: Epoch,
    /// One for each name, in order.
    pub outcomes: Vec<Outcome>,
}

/// A group as of its latest epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupInfo {
    pub name: GroupName,
    pub id: GroupId,
    pub scheme: Scheme,
    pub open: bool,
    pub epoch: Epoch,
    pub members: u32,
    pub height: u8,
    /// `None` while the group has no members, and so no key.
    pub fingerprint: Option<Fingerprint>,
    pub key_age: Duration,
    /// Changes that wait for an epoch.
    pub queued: usize,
    /// Since this gateway began to serve the group.
    pub sent: Totals,
    pub own_settings: GroupSettings,
    /// Its own settings, and the gateway's for the rest. A gateway of the first release tells the
    /// others of its cluster neither these nor the addresses.
    pub settings: GroupSettings,
    pub head_address: Option<SocketAddr>,
    /// The lanes that its tree has slots on.
    pub lane_addresses: Vec<SocketAddr>,
    /// What members name as they join, if the addresses are source-specific.
    pub sources: Vec<IpAddr>,
}

/// Where a name stands with one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    pub group: GroupName,
    pub id: GroupId,
    pub place: Place,
}

/// Work whose packets have been handed to the kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub epochs: u64,
    /// Joins and leaves.
    pub changes: u64,
    pub wraps: u64,
    /// Parity, repeated heads and heartbeats included.
    pub packets: u64,
    /// UDP payload.
    pub bytes: u64,
    /// What a member on each epoch's busiest lane received of it, with IP and UDP headers.
    pub member_bytes: u64,
    /// Epochs that even the longest wait could not keep within the members' budget.
    pub epochs_over_budget: u64,
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, more: Self) {
        self.epochs += more.epochs;
        self.changes += more.changes;
        self.wraps += more.wraps;
        self.packets += more.packets;
        self.bytes += more.bytes;
        self.member_bytes += more.member_bytes;
        self.epochs_over_budget += more.epochs_over_budget;
    }
}

/// The engine as a whole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub groups: usize,
    pub members: u64,
    pub revocations: usize,
    /// Changes that wait for an epoch.
    pub queued: usize,
    /// Epochs that are closed and not yet wholly sent.
    pub unsent_epochs: usize,
    pub sent: Totals,
    pub shards: usize,
    pub kernel: &'static str,
    pub transport: &'static str,
    /// Why the latest commit failed, until one succeeds.
    pub store_error: Option<String>,
    /// Why the latest send failed, until one succeeds.
    pub send_error: Option<String>,
    /// The longest that any worker or the sender has been at its current piece of work. A watchdog
    /// reads this; the answer itself shows that the coordinator runs.
    pub stalled: Duration,
    /// What the operator should change, although the engine does its job.
    pub warning: Option<String>,
}

/// A piece of work that takes longer than this counts as stuck.
const STALL_LIMIT: Duration = Duration::from_secs(30);

impl Status {
    /// What keeps the engine from doing its job, if anything.
    pub fn problem(&self) -> Option<String> {
        let stalled = (self.stalled >= STALL_LIMIT)
            .then(|| format!("the engine has been stuck for {} s", self.stalled.as_secs()));
        let store = self
            .store_error
            .as_ref()
            .map(|cause| format!("the store is failing: {cause}"));
        let send = self
            .send_error
            .as_ref()
            .map(|cause| format!("sending is failing: {cause}"));
        stalled.or(store).or(send)
    }
}
