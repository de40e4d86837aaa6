//! The JSON bodies of the admin API. Requests refuse unknown fields; answers may gain some.

use std::time::{Duration, SystemTime};

use rekey_wire::Credential;
use serde::{Deserialize, Serialize};

use crate::engine::{self, GroupInfo, Totals};
use crate::monitor::trouble;
use crate::pki::{Pki, Role};

/// The gateway as a whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub version: String,
    pub uptime_seconds: u64,
    /// What keeps the gateway from doing its job, if anything.
    pub problem: Option<String>,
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sent {
    pub epochs: u64,
    pub changes: u64,
    pub wraps: u64,
    pub packets: u64,
    /// UDP payload.
    pub bytes: u64,
}

/// A group as of its latest epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
}

/// What a call did to each name, in the order given.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Changed {
    /// The committed epoch that holds the changes, or the current one if nothing changed.
    pub epoch: u64,
    pub evict: Vec<Outcome>,
    pub add: Vec<Outcome>,
}

/// What happened to one name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CreateGroup {
    pub name: String,
    pub scheme: Option<String>,
    #[serde(default)]
    pub open: bool,
}

/// Evictions come first, so a name in both lists ends up a member with a new individual key.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Change<E: Default, A: Default> {
    pub evict: E,
    pub add: A,
}

/// With no name, the gateway that is called.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WhichGateway {
    pub gateway: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Issue {
    pub name: String,
    #[serde(default)]
    pub role: Role,
    pub lifetime_seconds: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Revoke {
    pub name: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct IssuedText {
    pub expires: String,
    pub credential: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Groups {
    pub groups: Vec<Group>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Members<T> {
    pub members: T,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Done {}

#[derive(Serialize, Deserialize)]
pub(super) struct Problem {
    pub code: String,
    pub error: String,
}

impl Status {
    pub(crate) fn new(
        engine: &engine::Status,
        pki: &Pki,
        interface: &str,
        uptime: Duration,
    ) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: uptime.as_secs(),
            problem: trouble(engine),
            groups: engine.groups,
            members: engine.members,
            revocations: engine.revocations,
            queued: engine.queued,
            unsent_epochs: engine.unsent_epochs,
            sent: engine.sent.into(),
            shards: engine.shards,
            kernel: engine.kernel.to_owned(),
            transport: engine.transport.to_owned(),
            interface: interface.to_owned(),
            enrolment: pki.addresses.members.clone(),
            can_issue: pki.can_issue(),
            certificate_expires: date(pki.expires),
        }
    }
}

impl From<Totals> for Sent {
    fn from(
        Totals {
            epochs,
            changes,
            wraps,
            packets,
            bytes,
        }: Totals,
    ) -> Self {
        Self {
            epochs,
            changes,
            wraps,
            packets,
            bytes,
        }
    }
}

impl From<GroupInfo> for Group {
    fn from(info: GroupInfo) -> Self {
        Self {
            name: info.name.to_string(),
            id: info.id.to_string(),
            scheme: info.scheme.to_string(),
            open: info.open,
            epoch: info.epoch.0,
            members: info.members,
            height: info.height,
            fingerprint: info.fingerprint.map(|fingerprint| fingerprint.to_string()),
            key_age_ms: info.key_age.as_millis() as u64,
            queued: info.queued,
            sent: info.sent.into(),
        }
    }
}

impl From<engine::Outcome> for Outcome {
    fn from(outcome: engine::Outcome) -> Self {
        match outcome {
            engine::Outcome::Added => Self::Added,
            engine::Outcome::AlreadyMember => Self::AlreadyMember,
            engine::Outcome::Evicted => Self::Evicted,
            engine::Outcome::NotAMember => Self::NotAMember,
            engine::Outcome::GroupFull => Self::GroupFull,
        }
    }
}

pub(super) fn date(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}
