//! The engine: from calls that change members to packets on the wire.
//!
//! An epoch is named (its changes get slots), committed, built, and sent, in that order, and each
//! of these overlaps with the others for neighbouring epochs. The coordinator decides what happens
//! when, and does no I/O. The heavy parts are jobs, which carry the state they work on to a worker
//! and back, so nothing is shared and nothing is locked.
//!
//! It touches the store that it is given and its multicast sockets. It knows nothing of config
//! files, TLS, HTTP or etcd. This crate is a part of rekeyd, and is not stable.

#![forbid(unsafe_code)]

mod addresses;
mod answers;
mod call;
mod changes;
mod clock;
mod context;
mod coordinator;
mod gather;
mod group;
mod handle;
mod heartbeats;
mod identity;
mod job;
mod metrics;
mod pending;
mod request;
mod revoking;
mod roster;
mod round;
mod settings;
#[cfg(test)]
mod simulation;
mod state;
#[cfg(test)]
mod tests;
mod threads;
mod transmission;

pub use addresses::{Addresses, is_source_specific, why_unusable};
pub use answers::{Applied, EngineError, GroupInfo, Membership, Status, Totals};
pub use changes::{Changes, Names, Outcome};
pub use handle::Engine;
pub use identity::{Applicant, Identity};
pub use pending::Pending;
pub use roster::{MemberPage, MemberQuery, Place};
pub use settings::{BadSetting, Pace, Settings};
pub use state::{
    Amended, GroupSettings, IndividualKeys, Later, RESTORED_KINDS, Replay, Replica, Revocation,
    Revocations, SettingsChange, logged_epoch, reissue, restore,
};
pub use threads::{Running, StartError, start};
