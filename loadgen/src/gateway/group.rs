//! What a run needs to know of a group, from an embedded gateway or from one elsewhere.

use rekey_engine::{GroupInfo, Totals};

use super::Sent;

pub struct Group {
    pub name: String,
    pub epoch: u64,
    pub members: u32,
    pub fingerprint: Option<String>,
    pub sent: Sent,
}

impl From<GroupInfo> for Group {
    fn from(group: GroupInfo) -> Self {
        Self {
            name: group.name.to_string(),
            epoch: group.epoch.0,
            members: group.members,
            fingerprint: group.fingerprint.map(|fingerprint| fingerprint.to_string()),
            sent: group.sent.into(),
        }
    }
}

impl From<rekey_admin::Group> for Group {
    fn from(group: rekey_admin::Group) -> Self {
        let rekey_admin::Sent {
            changes,
            epochs,
            wraps,
            packets,
            bytes,
            ..
        } = group.sent;
        Self {
            name: group.name,
            epoch: group.epoch,
            members: group.members,
            fingerprint: group.fingerprint,
            sent: Totals {
                epochs,
                changes,
                wraps,
                packets,
                bytes,
                ..Totals::default()
            }
            .into(),
        }
    }
}

impl From<Totals> for Sent {
    fn from(totals: Totals) -> Self {
        Self {
            changes: totals.changes,
            epochs: totals.epochs,
            wraps: totals.wraps,
            packets: totals.packets,
            wire_bytes: totals.bytes,
        }
    }
}
