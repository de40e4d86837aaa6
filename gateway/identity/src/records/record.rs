//! What is stored about one credential or open invitation, and under which key.
//!
//! All lie in the gateway's own scope. A change to anything here is a new store format.

use std::ops::RangeInclusive;

use aws_lc_rs::hmac;
use rekey_engine::RESTORED_KINDS;
use rekey_store::{Key, StoreError};
use serde::{Deserialize, Serialize};

use crate::pki::{Purpose, Terms, unix_ms};

/// Its value is the random key that names are hashed under, as keys are stored in the clear.
pub const SALT: Key = Key {
    kind: *RESTORED_KINDS.start(),
    major: 0,
    minor: 0,
};
pub const CREDENTIAL: u8 = SALT.kind + 1;
/// A restore drops these: one that was open at the backup may have been used since.
pub const INVITATION: u8 = *RESTORED_KINDS.end() + 1;

/// Stored as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub name: String,
    pub role: Role,
    pub issued_ms: u64,
    pub expires_ms: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub renewable: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renewed_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub groups: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub read_only: bool,
    /// The public key, in hexadecimal, that its invitation was exchanged for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accepted_key: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Member,
    Admin,
    Invitation,
}

/// Turns names into keys.
pub struct Salt(hmac::Key);

impl Record {
    pub fn of(terms: &Terms) -> Self {
        let (role, renewable, scope) = match &terms.purpose {
            Purpose::Member(lifetime) => (Role::Member, lifetime.is_some(), None),
            Purpose::Invitation(_) => (Role::Invitation, false, None),
            Purpose::Admin(scope) => (Role::Admin, false, Some(scope)),
        };
        let groups = scope.and_then(|scope| scope.groups.as_ref());
        Self {
            name: terms.who.name.to_string(),
            role,
            issued_ms: terms.who.issued_ms,
            expires_ms: unix_ms(terms.expires),
            renewable,
            renewed_ms: None,
            groups: groups.map(|groups| groups.iter().map(ToString::to_string).collect()),
            read_only: scope.is_some_and(|scope| scope.read_only),
            accepted_key: None,
        }
    }

    pub fn kind(&self) -> u8 {
        match self.role {
            Role::Invitation => INVITATION,
            Role::Member | Role::Admin => CREDENTIAL,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a record has only strings as keys")
    }

    pub fn decode(value: &[u8]) -> Result<Self, StoreError> {
        serde_json::from_slice(value)
            .map_err(|_| StoreError::Damaged("a credential's record cannot be read".into()))
    }
}

impl Salt {
    pub fn new(value: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, value))
    }

    pub fn key(&self, kind: u8, name: &str, number: u32) -> Key {
        let hash = hmac::sign(&self.0, name.as_bytes());
        Key {
            kind,
            major: u64::from_be_bytes(std::array::from_fn(|at| hash.as_ref()[at])),
            minor: number,
        }
    }

    /// They may also hold the records of another name.
    pub fn keys(&self, kind: u8, name: &str) -> RangeInclusive<Key> {
        let first = self.key(kind, name, 0);
        first..=Key {
            minor: u32::MAX,
            ..first
        }
    }
}

/// The keys of all records of a kind, from `first` on.
pub fn all_from(kind: u8, first: Key) -> RangeInclusive<Key> {
    first.max(Key { kind, ..Key::MIN })..=Key { kind, ..Key::MAX }
}
