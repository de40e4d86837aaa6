//! The admin API, as `docs/api.md` describes it: its messages and a [`Client`].

pub use rekey_admin::{
    Changed, Client, ClientError, ClusterStatus, CredentialKind, CredentialRecord, CredentialState,
    EtcdMember, Gateway, Group, GroupSettings, Issued, MAX_NAMES, Member, MemberState, Membership,
    Outcome, Revoked, Role, Sent, SettingsChange, Status,
};
