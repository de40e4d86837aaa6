//! The limits that the server holds calls to, and that a client keeps within.

use std::time::Duration;

/// The most names in one call.
pub const MAX_NAMES: usize = 1 << 20;
/// The largest body of a call that changes members: room for that many names of the greatest length.
pub const MAX_BULK_BYTES: usize = 288 << 20;
/// The most names in one call that issues credentials or invitations.
pub const MAX_BATCH_NAMES: usize = 1000;
/// The largest body of such a call: room for that many long names, with every letter escaped.
pub const MAX_BATCH_BYTES: usize = 2 << 20;
/// The most groups that an admin can be limited to. They must fit a certificate that TLS carries.
pub const MAX_ADMIN_GROUPS: usize = 256;
/// How long an invitation can be accepted, unless the call says otherwise.
pub const DEFAULT_INVITATION_TIME: Duration = Duration::from_secs(86_400);
/// The largest body of any other call.
pub const MAX_SMALL_BYTES: usize = 64 << 10;
/// The server keeps an idle connection for at least this long.
pub const IDLE: Duration = Duration::from_secs(30);
/// The life of a new authority, and so the longest that a credential can have.
pub const MAX_LIFETIME: Duration = Duration::from_secs(30 * 365 * 86_400);

pub fn check_lifetime(lifetime: Duration) -> Result<Duration, String> {
    let sensible = (Duration::from_secs(1)..=MAX_LIFETIME).contains(&lifetime);
    sensible
        .then_some(lifetime)
        .ok_or_else(|| "a credential's lifetime must be from 1 s to 10950 days".to_owned())
}

pub fn check_invitation_time(time: Duration) -> Result<Duration, String> {
    let sensible = (1..=30 * 86_400).contains(&time.as_secs());
    sensible
        .then_some(time)
        .ok_or_else(|| "an invitation must be valid for from 1 s to 30 days".to_owned())
}
