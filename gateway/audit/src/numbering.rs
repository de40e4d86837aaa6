//! Numbers and dates the lines of one run of the gateway.

use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::SystemTime;

static ORIGIN: OnceLock<Origin> = OnceLock::new();
static LATEST: Mutex<Latest> = Mutex::new(Latest { seq: 0, ms: None });

pub(crate) struct Origin {
    pub run: String,
    pub gateway: Option<String>,
}

struct Latest {
    seq: u64,
    ms: Option<u64>,
}

/// Where the lines of one action stand in their run.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub origin: &'static Origin,
    pub first_seq: u64,
    pub at_ms: u64,
    /// The time of the line before, which tells whether a gap reaches past a backup.
    pub prev_ms: Option<u64>,
}

/// Comes before any line. `stopped_ms` is when the run before ended.
pub(crate) fn prepare(gateway: Option<&str>, stopped_ms: Option<u64>) {
    latest().ms = stopped_ms;
    ORIGIN.get_or_init(|| Origin::new(gateway));
}

impl Origin {
    fn new(gateway: Option<&str>) -> Self {
        Self {
            run: format!("{:016x}", rand::random::<u64>()),
            gateway: gateway.map(str::to_owned),
        }
    }
}

/// Takes numbers for `lines` lines. They are written with no lock held, so that a long list holds up
/// no other action, and may therefore reach the log out of order. Time never runs back in a run.
pub(crate) fn reserve(lines: u64) -> Position {
    let mut latest = latest();
    let prev_ms = latest.ms;
    let now_ms = unix_ms(SystemTime::now());
    // The run before may have had a clock that was ahead.
    let floor_ms = prev_ms.filter(|_| latest.seq > 0);
    let at_ms = now_ms.max(floor_ms.unwrap_or(0));
    let first_seq = latest.seq + 1;
    (latest.seq, latest.ms) = (latest.seq + lines, Some(at_ms));
    Position {
        origin: ORIGIN.get_or_init(|| Origin::new(None)),
        first_seq,
        at_ms,
        prev_ms,
    }
}

pub(crate) fn unix_ms(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    since.unwrap_or_default().as_millis() as u64
}

fn latest() -> MutexGuard<'static, Latest> {
    LATEST.lock().unwrap_or_else(PoisonError::into_inner)
}
