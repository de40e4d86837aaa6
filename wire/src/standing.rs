//! One member's keys at one epoch: what an enrolment or a catch-up hands over.

use std::time::Duration;

use rekey_crypto::{GroupKey, Salt};
use rekey_keytree::{Epoch, Keyring};

use crate::GroupId;

/// Everything that a member needs to derive the key of `epoch` and to follow the next one.
#[derive(Clone, Debug)]
pub struct Standing {
    pub epoch: Epoch,
    /// The salt of `epoch`, which goes into the group key.
    pub salt: Salt,
    /// How long ago the key of `epoch` was made.
    pub key_age: Duration,
    pub keyring: Keyring,
}

impl Standing {
    pub fn group_key(&self, group: GroupId) -> GroupKey {
        GroupKey::derive(&self.keyring.root(), group.0, self.epoch.0, &self.salt)
    }
}
