//! The admin API, as `docs/api.md` describes it: its messages and a [`Client`].

pub use rekey_admin::{
    Changed, Client, ClientError, ClusterStatus, CredentialKind, CredentialRecord, CredentialState,
    EtcdMember, Gateway, Group, GroupSettings, Issued, MAX_NAMES, Outcome, Role, Sent,
    SettingsChange, Status,
};
