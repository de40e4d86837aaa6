//! The settings that one group has in place of the gateway's. Since format 2.
//!
//! They are one value beside the manifest, of [tagged](rekey_wire::tagged) fields. A group that has
//! none has no such value.

use std::net::SocketAddr;
use std::time::Duration;

use rekey_store::{Edit, Write};
use rekey_wire::{GroupId, WireError, tagged};

use super::SETTINGS;

/// Each row is a setting's tag in the store, its name and its type. Tags rise, and are never reused.
macro_rules! settings {
    ($($(#[$doc:meta])* $tag:literal $name:ident: $type:ty,)*) => {
        /// What is `None` follows the gateway's config.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct GroupSettings {
            $($(#[$doc])* pub $name: Option<$type>,)*
        }

        /// What is `None` stays as it is, and `Some(None)` goes back to the gateway's config.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct SettingsChange {
            $(pub $name: Option<Option<$type>>,)*
        }

        impl GroupSettings {
            #[must_use]
            pub fn changed(self, change: SettingsChange) -> Self {
                Self { $($name: change.$name.unwrap_or(self.$name),)* }
            }

            fn as_change(self) -> SettingsChange {
                SettingsChange { $($name: self.$name.map(Some),)* }
            }
        }

        impl SettingsChange {
            /// An empty field stands for `Some(None)`.
            pub fn to_bytes(self) -> Vec<u8> {
                let mut out = Vec::new();
                $(if let Some(value) = self.$name {
                    tagged::put(&mut out, $tag, &value.map(Value::write).unwrap_or_default());
                })*
                out
            }

            /// A setting that is not known is an error, since ignoring it could weaken the group.
            pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
                let mut change = Self::default();
                let read = tagged::read(bytes, |tag, value| {
                    match tag {
                        $($tag => change.$name = Some(read_optional(value)?),)*
                        _ => return Err(WireError::Invalid("setting")),
                    }
                    Ok(())
                });
                read.ok().map(|()| change)
            }
        }
    };
}

settings! {
    1 activation: Duration,
    2 grace: Duration,
    3 lifetime: Duration,
    4 heartbeat: Duration,
    /// 0 is no budget.
    5 member_bits_per_second: u64,
    6 longest_wait: Duration,
    7 data_address: SocketAddr,
    /// How long an individual key lasts. With it, each enrolment also brings a new one. 0 is off.
    20 forward_secrecy: Duration,
    21 evict_expired: bool,
}

impl GroupSettings {
    pub fn to_bytes(self) -> Vec<u8> {
        self.as_change().to_bytes()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        SettingsChange::from_bytes(bytes).map(|change| Self::default().changed(change))
    }

    /// Makes these the stored ones.
    pub(crate) fn edit(self) -> Edit {
        if self == Self::default() {
            Edit::Delete(SETTINGS..=SETTINGS)
        } else {
            Edit::Put(SETTINGS, self.to_bytes().into())
        }
    }

    pub(crate) fn write(self, scope: GroupId) -> Write {
        let edits = vec![self.edit()];
        Write { scope, edits }
    }
}

/// A type that a setting can have. Its bytes are never empty.
trait Value: Sized {
    fn write(self) -> Vec<u8>;
    fn read(bytes: &[u8]) -> Option<Self>;
}

fn read_optional<T: Value>(bytes: &[u8]) -> Result<Option<T>, WireError> {
    let value = (!bytes.is_empty()).then(|| T::read(bytes).ok_or(WireError::Invalid("setting")));
    value.transpose()
}

impl Value for u64 {
    fn write(self) -> Vec<u8> {
        self.to_le_bytes().into()
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self::from_le_bytes)
    }
}

impl Value for bool {
    fn write(self) -> Vec<u8> {
        vec![self.into()]
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        matches!(bytes, [0 | 1]).then(|| bytes == [1])
    }
}

impl Value for Duration {
    fn write(self) -> Vec<u8> {
        u64::try_from(self.as_millis()).unwrap_or(u64::MAX).write()
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        u64::read(bytes).map(Self::from_millis)
    }
}

impl Value for SocketAddr {
    fn write(self) -> Vec<u8> {
        self.to_string().into()
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        str::from_utf8(bytes).ok()?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_sets_clears_and_leaves_alone_and_survives_its_bytes() {
        let before = GroupSettings {
            grace: Some(Duration::from_secs(3)),
            lifetime: Some(Duration::from_secs(60)),
            ..GroupSettings::default()
        };
        let change = SettingsChange {
            lifetime: Some(None),
            member_bits_per_second: Some(Some(0)),
            data_address: Some("[ff15::1]:9".parse().ok()),
            ..SettingsChange::default()
        };
        assert_eq!(SettingsChange::from_bytes(&change.to_bytes()), Some(change));
        let after = before.changed(change);
        assert_eq!(
            (after.grace, after.lifetime, after.member_bits_per_second),
            (before.grace, None, Some(0))
        );
        assert_eq!(GroupSettings::from_bytes(&after.to_bytes()), Some(after));

        let mut unknown = after.to_bytes();
        tagged::put(&mut unknown, 255, &[1]);
        assert_eq!(GroupSettings::from_bytes(&unknown), None);
    }
}
