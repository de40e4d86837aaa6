//! What one gateway asks of another, and the answers, as JSON.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rekey_crypto::Fingerprint;
use rekey_engine::{
    Applied, Changes, EngineError, GroupInfo, GroupSettings, MemberPage, MemberQuery, Membership,
    Names, Outcome, Place, SettingsChange, Totals,
};
use rekey_keytree::{Epoch, Scheme};
use rekey_store::StoreError;
use rekey_wire::{GroupId, GroupName, MemberName};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub enum Call {
    Create {
        id: u64,
        #[serde(with = "spelled")]
        name: GroupName,
        #[serde(with = "spelled")]
        scheme: Scheme,
        open: bool,
        #[serde(default, with = "settings")]
        settings: GroupSettings,
    },
    /// It is for the ownership that began at this revision, so that a copy which was held up in the
    /// network cannot take effect after the group has been elsewhere.
    Group {
        id: u64,
        /// The ID was looked up in etcd, which could lie. The owner has the name from the
        /// encrypted state.
        #[serde(with = "spelled")]
        name: GroupName,
        claimed_at: i64,
        action: Action,
    },
    List,
    Find(#[serde(with = "spelled")] MemberName),
    Load,
    ApplyRevocations,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Action {
    Show,
    Set(#[serde(with = "settings_change")] Box<SettingsChange>),
    Rotate,
    Delete,
    /// All of them. The first release knows no other way to ask.
    Members,
    MemberPage(#[serde(with = "QueryForm")] MemberQuery),
    Change(#[serde(with = "changes")] Changes),
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Done,
    Group(Box<Shown>),
    Groups(Vec<Shown>),
    Members(#[serde(with = "names")] Names),
    MemberPage(#[serde(with = "PageForm")] MemberPage),
    Found(Vec<Found>),
    Applied(#[serde(with = "AppliedForm")] Applied),
    Load(Load),
    /// The IDs of groups.
    Applying(Vec<u64>),
}

#[derive(Serialize, Deserialize)]
pub struct Shown(#[serde(with = "GroupForm")] pub GroupInfo);

#[derive(Serialize, Deserialize)]
pub struct Found(#[serde(with = "MembershipForm")] pub Membership);

/// What one gateway has to do.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Load {
    pub version: String,
    pub members: u64,
    pub queued: usize,
    pub unsent_epochs: usize,
    pub standby_groups: usize,
    pub standby_lag_epochs: u64,
    pub problem: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Fault {
    /// The call is to be made again, wherever the group is by then.
    #[error("{0}")]
    Elsewhere(String),
    #[error("the group exists already")]
    Exists,
    #[error("it serves {0} groups already")]
    TooManyGroups(usize),
    #[error("it is busy")]
    Busy,
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    BadSetting(String),
}

impl Call {
    /// Whether reading or writing it or its answer takes long enough to hold up other tasks.
    pub fn is_bulky(&self) -> bool {
        match self {
            Self::Group {
                action: Action::Change(changes),
                ..
            } => changes.len() > 4096,
            Self::Group {
                action: Action::Members | Action::MemberPage(_),
                ..
            }
            | Self::List
            | Self::Find(_) => true,
            _ => false,
        }
    }
}

impl Fault {
    pub fn moving() -> Self {
        Self::Elsewhere("the group is moving to another gateway".into())
    }

    pub fn about(self, group: &GroupName) -> EngineError {
        match self {
            Self::Exists => EngineError::GroupExists(group.clone()),
            Self::TooManyGroups(most) => EngineError::TooManyGroups(most),
            Self::BadSetting(cause) => EngineError::BadSetting(cause),
            Self::Busy => EngineError::Busy,
            Self::Elsewhere(cause) | Self::Unavailable(cause) => {
                StoreError::Unavailable(cause).into()
            }
            Self::Damaged(cause) => StoreError::Damaged(cause).into(),
        }
    }
}

impl From<EngineError> for Fault {
    fn from(error: EngineError) -> Self {
        match error {
            EngineError::NoSuchGroup(_)
            | EngineError::Store(StoreError::NotOwner)
            | EngineError::Stopped => Self::moving(),
            EngineError::GroupExists(_) => Self::Exists,
            EngineError::TooManyGroups(most) => Self::TooManyGroups(most),
            EngineError::BadSetting(cause) => Self::BadSetting(cause),
            EngineError::Busy => Self::Busy,
            EngineError::Store(StoreError::Unavailable(cause)) => Self::Unavailable(cause),
            EngineError::Store(StoreError::Damaged(cause)) => Self::Damaged(cause),
            // The gateway that was called has checked these.
            EngineError::TooManyNames(_) | EngineError::Scheme(_) => {
                Self::Unavailable(error.to_string())
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "GroupInfo")]
struct GroupForm {
    #[serde(with = "spelled")]
    name: GroupName,
    #[serde(with = "IdForm")]
    id: GroupId,
    #[serde(with = "spelled")]
    scheme: Scheme,
    open: bool,
    #[serde(with = "EpochForm")]
    epoch: Epoch,
    members: u32,
    height: u8,
    #[serde(with = "fingerprint")]
    fingerprint: Option<Fingerprint>,
    key_age: Duration,
    queued: usize,
    #[serde(with = "TotalsForm")]
    sent: Totals,
    #[serde(default, with = "settings")]
    own_settings: GroupSettings,
    #[serde(default, with = "settings")]
    settings: GroupSettings,
    #[serde(default)]
    head_address: Option<SocketAddr>,
    #[serde(default)]
    lane_addresses: Vec<SocketAddr>,
    #[serde(default)]
    sources: Vec<IpAddr>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Totals")]
struct TotalsForm {
    epochs: u64,
    changes: u64,
    wraps: u64,
    packets: u64,
    bytes: u64,
    #[serde(default)]
    member_bytes: u64,
    #[serde(default)]
    epochs_over_budget: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Applied")]
struct AppliedForm {
    #[serde(with = "EpochForm")]
    epoch: Epoch,
    #[serde(with = "outcomes")]
    outcomes: Vec<Outcome>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "MemberQuery")]
struct QueryForm {
    first_slot: u32,
    limit: u32,
    never_enrolled: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "MemberPage")]
struct PageForm {
    #[serde(with = "names")]
    names: Names,
    next_slot: Option<u32>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Membership")]
struct MembershipForm {
    #[serde(with = "spelled")]
    group: GroupName,
    #[serde(with = "IdForm")]
    id: GroupId,
    #[serde(with = "PlaceForm")]
    place: Place,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Place")]
enum PlaceForm {
    Member {
        enrolled: Option<Duration>,
        expires: Option<Duration>,
    },
    NotListed,
    NotJoined,
    Barred,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "GroupId")]
struct IdForm(u64);

#[derive(Serialize, Deserialize)]
#[serde(remote = "Epoch")]
struct EpochForm(u64);

mod spelled {
    use std::fmt::Display;
    use std::str::FromStr;

    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(value: &impl Display, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(value)
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
        from: D,
    ) -> Result<T, D::Error> {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}

/// As they are stored, in hexadecimal.
mod settings {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::GroupSettings;

    pub fn serialize<S: Serializer>(settings: &GroupSettings, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&hex::encode(settings.to_bytes()))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<GroupSettings, D::Error> {
        let bytes = hex::decode(String::deserialize(from)?).map_err(D::Error::custom)?;
        GroupSettings::from_bytes(&bytes).ok_or_else(|| D::Error::custom("a setting is unknown"))
    }
}

mod settings_change {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::SettingsChange;

    pub fn serialize<S: Serializer>(change: &SettingsChange, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&hex::encode(change.to_bytes()))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Box<SettingsChange>, D::Error> {
        let bytes = hex::decode(String::deserialize(from)?).map_err(D::Error::custom)?;
        let change = SettingsChange::from_bytes(&bytes).map(Box::new);
        change.ok_or_else(|| D::Error::custom("a setting is unknown"))
    }
}

mod fingerprint {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::Fingerprint;

    pub fn serialize<S: Serializer>(
        value: &Option<Fingerprint>,
        out: S,
    ) -> Result<S::Ok, S::Error> {
        value.map(|fingerprint| fingerprint.0).serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<Fingerprint>, D::Error> {
        Ok(Option::deserialize(from)?.map(Fingerprint))
    }
}

/// One string of lines, each a sign and a name. No name has a line break.
mod changes {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Changes;

    pub fn serialize<S: Serializer>(changes: &Changes, out: S) -> Result<S::Ok, S::Error> {
        let parts = changes
            .iter()
            .flat_map(|(name, adds)| [if adds { "+" } else { "-" }, name, "\n"]);
        out.serialize_str(&parts.collect::<String>())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Changes, D::Error> {
        let mut changes = Changes::default();
        for line in String::deserialize(from)?.lines() {
            match line.split_at_checked(1) {
                Some(("+", name)) => changes.add(name).map_err(D::Error::custom)?,
                Some(("-", name)) => changes.evict(name).map_err(D::Error::custom)?,
                _ => return Err(D::Error::custom("a change has no sign")),
            }
        }
        Ok(changes)
    }
}

/// One string of lines.
mod names {
    use rekey_wire::MemberName;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Names;

    pub fn serialize<S: Serializer>(names: &Names, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(
            &names
                .iter()
                .flat_map(|name| [name, "\n"])
                .collect::<String>(),
        )
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Names, D::Error> {
        let mut names = Names::default();
        for name in String::deserialize(from)?.lines() {
            MemberName::check(name).map_err(D::Error::custom)?;
            names.push(name);
        }
        Ok(names)
    }
}

/// One string, with a letter for each.
mod outcomes {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Outcome::{self, Added, AlreadyMember, Evicted, GroupFull, NotAMember};

    fn letter(outcome: &Outcome) -> char {
        match outcome {
            Added => 'a',
            AlreadyMember => 'm',
            Evicted => 'e',
            NotAMember => 'n',
            GroupFull => 'f',
        }
    }

    pub fn serialize<S: Serializer>(outcomes: &[Outcome], out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&outcomes.iter().map(letter).collect::<String>())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Outcome>, D::Error> {
        let read = |code| {
            [Added, AlreadyMember, Evicted, NotAMember, GroupFull]
                .into_iter()
                .find(|outcome| letter(outcome) == code)
        };
        let outcomes: Option<_> = String::deserialize(from)?.chars().map(read).collect();
        outcomes.ok_or_else(|| D::Error::custom("an outcome is unknown"))
    }
}
