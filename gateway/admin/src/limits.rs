//! The limits that the server holds calls to, and that a client keeps within.

use std::time::Duration;

/// The most names in one call.
pub const MAX_NAMES: usize = 1 << 20;
/// The largest body of a call that changes members: room for that many names of the greatest length.
pub const MAX_BULK_BYTES: usize = 288 << 20;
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
