//! What is where in etcd. A change to anything here is a new [`LAYOUT`].
//!
//! Under the prefix:
//!
//! | Key | Value |
//! |---|---|
//! | `control/identity` | [`Identity`] |
//! | `control/multicast` | the settings that decide what members are sent |
//! | `control/loading` | [`Hold`], while an import, a restore or a rotation runs |
//! | `control/revocations` | the number of the last revocation |
//! | `control/known/GATEWAY` | the addresses that credentials give for it |
//! | `control/drained/GATEWAY` | nothing |
//! | `control/live/GATEWAY` | [`Presence`], under its lease |
//! | `control/groups/NAME` | the group's ID |
//! | `control/owners/ID` | [`Hold`], under the owner's lease |
//! | `rows/ID/KEY` | an encrypted value, or where its chunks are |
//! | `chunks/ID/KEY/BLOB/N` | a part of an encrypted value |
//! | `staged/ID/KEY/BLOB/` | nothing; no row points to these chunks yet |
//!
//! Every gateway watches `control/`, whose values are JSON and hold no secret.

use rekey_store::{Key, Place, StoreError};
use rekey_wire::{GroupId, GroupName};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::etcd::messages::{KeyValue, Span, under};

pub const LAYOUT: u32 = 1;

/// Written by the first gateway or by an import. `store_format` may rise, and a rotation changes a key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Identity {
    pub layout: u32,
    pub store_format: u32,
    /// Random.
    pub cluster: String,
    pub master_key_check: String,
    pub public_key: String,
    /// The cluster whose gateways may come to this one, which was restored in its place.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaces: Option<String>,
}

impl Identity {
    const BETWEEN: &str = " to ";

    /// What stands for the master key's check while a rotation runs.
    pub fn between_master_keys(old_check: &str, new_check: &str) -> String {
        [old_check, Self::BETWEEN, new_check].concat()
    }

    /// The checks of the old and the new key, if a rotation has begun and not ended.
    pub fn master_keys_in_rotation(&self) -> Option<(&str, &str)> {
        self.master_key_check.split_once(Self::BETWEEN)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Presence {
    /// Where other gateways reach it.
    pub address: String,
    pub phase: Phase,
    /// The latest stored format that it reads. The first release does not say.
    #[serde(default)]
    pub reads_format: u32,
}

/// What stays known of a gateway while it is down.
#[derive(Serialize, Deserialize)]
pub struct Known {
    #[serde(flatten)]
    pub addresses: rekey_serve::Addresses,
    /// Of its multicast, if members join by source. The first release does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<std::net::IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// It is drained, or is still reading the groups that it will be given.
    Joining,
    Serving,
    Leaving,
}

/// The value of a key that its holder writes again with every transaction.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Hold {
    pub holder: String,
    /// Random; it tells which transaction came last.
    pub write: u64,
    /// The last one committed, or 0 if the holder has committed none.
    pub epoch: u64,
}

/// A key under `control/`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    Identity,
    Multicast,
    Loading,
    Revocations,
    Known(String),
    Drained(String),
    Live(String),
    Group(GroupName),
    Owner(GroupId),
}

#[derive(Clone, Copy)]
pub enum Area {
    Rows,
    Chunks,
    Staged,
}

#[derive(Clone, Debug)]
pub struct Layout {
    /// It ends with a slash.
    pub prefix: String,
}

impl Layout {
    pub fn key(&self, control: Control) -> Vec<u8> {
        let rest = match control {
            Control::Identity => "identity".to_owned(),
            Control::Multicast => "multicast".to_owned(),
            Control::Loading => "loading".to_owned(),
            Control::Revocations => "revocations".to_owned(),
            Control::Known(name) => format!("known/{name}"),
            Control::Drained(name) => format!("drained/{name}"),
            Control::Live(name) => format!("live/{name}"),
            Control::Group(name) => format!("groups/{name}"),
            Control::Owner(id) => format!("owners/{:016x}", id.0),
        };
        format!("{}control/{rest}", self.prefix).into()
    }

    pub fn parse(&self, key: &[u8]) -> Option<Control> {
        let rest = str::from_utf8(key)
            .ok()?
            .strip_prefix(&self.prefix)?
            .strip_prefix("control/")?;
        Some(match rest.split_once('/').unwrap_or((rest, "")) {
            ("identity", _) => Control::Identity,
            ("multicast", _) => Control::Multicast,
            ("loading", _) => Control::Loading,
            ("revocations", _) => Control::Revocations,
            ("known", name) => Control::Known(name.to_owned()),
            ("drained", name) => Control::Drained(name.to_owned()),
            ("live", name) => Control::Live(name.to_owned()),
            ("groups", name) => Control::Group(GroupName::new(name).ok()?),
            ("owners", id) => Control::Owner(GroupId(u64::from_str_radix(id, 16).ok()?)),
            _ => return None,
        })
    }

    pub fn control(&self) -> Span {
        self.folder("control/")
    }

    pub fn live(&self) -> Span {
        self.folder("control/live/")
    }

    pub fn known(&self) -> Span {
        self.folder("control/known/")
    }

    pub fn groups(&self) -> Span {
        self.folder("control/groups/")
    }

    pub fn area(&self, area: Area) -> Span {
        self.folder(match area {
            Area::Rows => "rows/",
            Area::Chunks => "chunks/",
            Area::Staged => "staged/",
        })
    }

    /// All that an area holds for some keys of a scope.
    pub fn span(&self, area: Area, scope: GroupId, first: Key, last: Key) -> Span {
        self.place(area, scope, first)..[&self.place(area, scope, last)[..], b"0"].concat()
    }

    pub fn row(&self, scope: GroupId, key: Key) -> Vec<u8> {
        self.place(Area::Rows, scope, key)
    }

    pub fn parse_row(&self, row: &[u8]) -> Option<(GroupId, Key)> {
        let digits = row
            .strip_prefix(&self.area(Area::Rows).start[..])?
            .iter()
            .filter(|&&byte| byte != b'/');
        let mut place = Place::default();
        hex::decode_to_slice(digits.copied().collect::<Vec<_>>(), &mut place).ok()?;
        Some(Key::from_place(&place))
    }

    /// What the keys of one value's chunks begin with.
    pub fn blob(&self, scope: GroupId, key: Key, blob: u64) -> Vec<u8> {
        [
            self.place(Area::Chunks, scope, key),
            format!("/{blob:016x}/").into(),
        ]
        .concat()
    }

    /// The key or prefix in the area `to` that matches one in the area `from`.
    pub fn moved(&self, key: &[u8], from: Area, to: Area) -> Vec<u8> {
        [
            &self.area(to).start[..],
            &key[self.area(from).start.len()..],
        ]
        .concat()
    }

    fn place(&self, area: Area, scope: GroupId, key: Key) -> Vec<u8> {
        let place = key.to_place(scope);
        let (scope, key) = (hex::encode(&place[..8]), hex::encode(&place[8..]));
        [self.area(area).start, format!("{scope}/{key}").into()].concat()
    }

    fn folder(&self, name: &str) -> Span {
        under(format!("{}{name}", self.prefix).into())
    }
}

pub fn chunk(blob: &[u8], number: u32) -> Vec<u8> {
    [blob, format!("{number:08x}").as_bytes()].concat()
}

pub fn encode(record: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(record).expect("our records have only strings as keys")
}

pub fn decode<T: DeserializeOwned>(entry: &KeyValue) -> Result<T, StoreError> {
    serde_json::from_slice(&entry.value).map_err(|_| unreadable(&entry.key))
}

pub fn unreadable(key: &[u8]) -> StoreError {
    StoreError::Damaged(format!(
        "etcd's key \"{}\" cannot be read",
        key.escape_ascii()
    ))
}
