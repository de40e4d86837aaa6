//! A group's settings, as JSON.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};

macro_rules! settings {
    ($($(#[$doc:meta])* $name:ident: $type:ty,)*) => {
        /// A group's settings. What is `None` is not set.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
        #[non_exhaustive]
        pub struct GroupSettings {
            $(
                $(#[$doc])*
                #[serde(skip_serializing_if = "Option::is_none")]
                pub $name: Option<$type>,
            )*
        }

        /// A change of [`GroupSettings`]. What is `None` stays as it is, and `Some(None)`, which
        /// JSON spells `null`, goes back to the gateway's config.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields, default)]
        #[non_exhaustive]
        pub struct SettingsChange {
            $(
                #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "present")]
                pub $name: Option<Option<$type>>,
            )*
        }
    };
}

settings! {
    /// How long senders wait before they use a new key.
    activation_ms: u64,
    /// How long receivers keep a replaced key.
    grace_ms: u64,
    /// The age at which members drop a key.
    lifetime_ms: u64,
    heartbeat_ms: u64,
    /// What one member should receive at most. 0 is no budget.
    member_bits_per_second: u64,
    /// The most that an epoch is put off to stay within that budget.
    longest_wait_ms: u64,
    /// Where members send their own data.
    data_address: SocketAddr,
    /// Each enrolment brings a new individual key, which lasts this long. 0 is off.
    forward_secrecy_ms: u64,
    /// Whether a name is evicted when its credential expires.
    evict_expired: bool,
}

impl SettingsChange {
    /// Whether it changes nothing.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}
