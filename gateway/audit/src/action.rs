//! The actions whose lines a restore reads. Their names and fields are stable.

/// `group`, `evict`, `add` and `epoch`.
pub const MEMBER_CHANGE: &str = "member_change";
/// `group` and `name`.
pub const MEMBER_LEAVE: &str = "member_leave";
/// `group` and `name`.
pub const MEMBER_ENROL: &str = "member_enrol";
/// `name` and `until_ms`.
pub const CREDENTIAL_REVOKE: &str = "credential_revoke";
/// `group` and `id`.
pub const GROUP_DELETE: &str = "group_delete";
/// In a cluster, `names` lists the gateways that are running.
pub const BACKUP: &str = "backup";
pub(crate) const START: &str = "start";
pub(crate) const STOP: &str = "stop";
