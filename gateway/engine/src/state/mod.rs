//! What the store's values mean, and how a group is read back from them.
//!
//! A group is a manifest, the pieces of one snapshot, and a log of the epochs since that snapshot
//! began. Each piece is as of its own epoch, so taking a snapshot never holds rekeying up.
//! Numbers are little-endian. A change to anything here is a new store format.

mod bytes;
mod enrolments;
mod later;
mod log;
mod manifest;
mod piece;
mod policy;
mod reissue;
mod replay;
mod replica;
mod revocation;
mod settings;

use std::ops::RangeInclusive;

pub(crate) use enrolments::{EPOCHS_NOTE, note};
pub use later::{Amended, Later};
pub(crate) use log::{Logged, replay_cost};
pub(crate) use manifest::{EpochSummary, GroupDefinition};
pub(crate) use piece::{Capture, Cursor, Piece};
pub(crate) use policy::Policy;
pub use reissue::{IndividualKeys, reissue, restore};
use rekey_keytree::Epoch;
use rekey_store::Key;
pub use replay::Replay;
pub use replica::Replica;
pub(crate) use replica::{Opened, all_groups};
pub use revocation::{Revocation, Revocations};
pub use settings::{GroupSettings, SettingsChange};

pub(crate) const MANIFEST: Key = Key {
    kind: 1,
    major: 0,
    minor: 0,
};
/// Next to the manifest, so that one scan reads both.
const SETTINGS: Key = Key {
    minor: 1,
    ..MANIFEST
};
const PIECE: u8 = 2;
const LOG: u8 = 3;
const REVOCATION: u8 = 4;
/// Kinds of the gateway's own scope that mean nothing to the engine, and that a restore keeps. It
/// drops those above them.
pub const RESTORED_KINDS: RangeInclusive<u8> = 16..=31;

pub(crate) fn log_key(epoch: Epoch) -> Key {
    Key {
        kind: LOG,
        major: epoch.0,
        minor: 0,
    }
}

/// The epoch whose record has this key, if it is the key of a record.
pub fn logged_epoch(key: Key) -> Option<Epoch> {
    Some(Epoch(key.major)).filter(|&epoch| key == log_key(epoch))
}

/// The records of the epochs after `epoch`.
pub(crate) fn log_after(epoch: Epoch) -> RangeInclusive<Key> {
    keys(LOG, epoch.next().0..=u64::MAX)
}

fn keys(kind: u8, majors: RangeInclusive<u64>) -> RangeInclusive<Key> {
    Key {
        kind,
        major: *majors.start(),
        minor: 0,
    }..=Key {
        kind,
        major: *majors.end(),
        minor: u32::MAX,
    }
}
