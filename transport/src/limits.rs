//! The limits on sending, which errors quote.

use std::time::Duration;

pub(crate) const MAX_MTU: usize = 65_535;
/// In bits per second.
pub(crate) const MIN_RATE: u64 = 10_000;
/// How long a send may go without progress before it fails.
pub(crate) const STALL_LIMIT: Duration = Duration::from_secs(2);
