//! The admin API of rekeyd: its messages, its limits and a [`Client`].
//!
//! It connects to a gateway, and reads one setting of that gateway's config. It knows nothing of
//! the server. Only what `rekeyd::admin` re-exports is stable.

#![forbid(unsafe_code)]

mod client;
mod connection;
pub mod credentials;
mod error;
mod limits;
mod members;
pub mod messages;
pub mod openapi;
mod settings;
pub mod socket;

pub use client::Client;
pub use credentials::{CredentialKind, CredentialRecord, CredentialState};
pub use error::ClientError;
pub use limits::{
    DEFAULT_INVITATION_TIME, IDLE, MAX_ADMIN_GROUPS, MAX_BATCH_BYTES, MAX_BATCH_NAMES,
    MAX_BULK_BYTES, MAX_LIFETIME, MAX_NAMES, MAX_SMALL_BYTES, check_invitation_time,
    check_lifetime,
};
pub use members::{Member, MemberState, Membership, Revoked};
pub use messages::{
    Changed, ClusterStatus, EtcdMember, Gateway, Group, Issued, Outcome, Role, Sent, Status,
};
pub use settings::{GroupSettings, SettingsChange};
