//! The JSON bodies of the admin API. Requests refuse unknown fields; answers may gain some.

use std::net::{IpAddr, SocketAddr};

use rekey_wire::Credential;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{GroupSettings, SettingsChange};

/// The gateway as a whole.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Status {
    pub version: String,
    pub uptime_seconds: u64,
    /// What keeps the gateway from doing its job, if anything.
    pub problem: Option<String>,
    /// What the operator should change, although the gateway does its job.
    pub warning: Option<String>,
    pub groups: usize,
    pub members: u64,
    pub revocations: usize,
    /// Changes that wait for an epoch.
    pub queued: usize,
    pub unsent_epochs: usize,
    pub sent: Sent,
    pub shards: usize,
    pub kernel: String,
    pub transport: String,
    /// The interface that multicast leaves by.
    pub interface: String,
    /// Where members' credentials say the gateway is.
    pub enrolment: Vec<String>,
    pub can_issue: bool,
    /// When the gateway's own certificate runs out, in RFC 3339 form.
    pub certificate_expires: String,
}

/// Work whose packets have been handed to the kernel since the gateway started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Sent {
    pub epochs: u64,
    pub changes: u64,
    pub wraps: u64,
    pub packets: u64,
    /// UDP payload.
    pub bytes: u64,
    /// What a member on each epoch's busiest lane received of it, with IP and UDP headers.
    #[serde(default)]
    pub member_bytes: u64,
    /// Epochs that even the longest wait could not keep within the members' budget.
    #[serde(default)]
    pub epochs_over_budget: u64,
}

/// A group as of its latest epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Group {
    pub name: String,
    /// What datagrams call the group, as 16 hexadecimal digits.
    pub id: String,
    pub scheme: String,
    pub open: bool,
    pub epoch: u64,
    pub members: u32,
    pub height: u8,
    /// Of the group key, and safe to show. A group without members has no key.
    pub fingerprint: Option<String>,
    pub key_age_ms: u64,
    pub queued: usize,
    pub sent: Sent,
    /// Those in force: its own, and the gateway's for the rest.
    #[serde(default)]
    pub settings: GroupSettings,
    #[serde(default)]
    pub own_settings: GroupSettings,
    /// The multicast address that all of its members listen to.
    #[serde(default)]
    pub head_address: Option<SocketAddr>,
    /// Each member listens to one of these too.
    #[serde(default)]
    pub lane_addresses: Vec<SocketAddr>,
    /// The gateways' addresses, if members join by source.
    #[serde(default)]
    pub sources: Vec<IpAddr>,
}

/// What a call did to each name, in the order given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Changed {
    /// The committed epoch that holds the changes, or the current one if nothing changed.
    pub epoch: u64,
    pub evict: Vec<Outcome>,
    pub add: Vec<Outcome>,
    /// The added names that were revoked, and are not known to have a newer credential.
    #[serde(default)]
    pub revoked: Vec<String>,
}

/// What happened to one name.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    Added,
    AlreadyMember,
    Evicted,
    /// An open group keeps the name out from now on all the same.
    NotAMember,
    GroupFull,
}

/// A new credential.
#[derive(Debug)]
#[non_exhaustive]
pub struct Issued {
    pub credential: Credential,
    /// In RFC 3339 form.
    pub expires: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CreateGroup {
    pub name: String,
    pub scheme: Option<String>,
    #[serde(default)]
    pub open: bool,
    #[serde(default, skip_serializing_if = "SettingsChange::is_empty")]
    pub settings: SettingsChange,
    /// A group that exists, and is as asked, is then no error.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub if_not_exists: bool,
}

/// Evictions come first, so a name in both lists ends up a member with a new individual key.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Change<E: Default, A: Default> {
    pub evict: E,
    pub add: A,
}

/// With no name, the gateway that is called.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WhichGateway {
    pub gateway: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Revoke {
    pub name: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Groups {
    pub groups: Vec<Group>,
    /// The `after` of the next page, if there is one.
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Members<T> {
    pub members: T,
    /// The `after` of the next page, if there is one.
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Done {}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    pub code: String,
    pub error: String,
}

/// What a credential is good for. Neither role includes the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    #[default]
    Member,
    Admin,
}

impl Role {
    /// As JSON spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Member => "member",
            Self::Admin => "admin",
        }
    }
}

/// A cluster as one of its gateways sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The gateway that answered.
    pub gateway: String,
    /// What keeps the cluster from serving every group, if anything.
    pub problem: Option<String>,
    pub groups: usize,
    pub unowned_groups: usize,
    pub gateways: Vec<Gateway>,
    pub etcd: Vec<EtcdMember>,
}

/// One gateway of a cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Gateway {
    pub name: String,
    /// `serving`, `joining`, `drained` or `down`.
    pub state: String,
    /// Where members reach it.
    pub enrolment: Vec<String>,
    /// Those that it owns.
    pub groups: usize,
    /// `None` if it did not answer, and then the counts below are 0.
    pub version: Option<String>,
    pub members: u64,
    pub standby_groups: usize,
    pub standby_lag_epochs: u64,
    pub problem: Option<String>,
}

/// One of the endpoints of etcd, as of its last check.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct EtcdMember {
    pub endpoint: String,
    /// `leader`, `follower`, `leaderless` or `down`.
    pub state: String,
    pub version: Option<String>,
    pub size_bytes: u64,
    pub problem: Option<String>,
}
