//! The engine's time: since 1970, as key ages must outlast a restart, yet never stepping.
//! It runs on while the machine is suspended.

use std::time::{Duration, Instant, SystemTime};

use rekey_transport::clock;

/// A moment, as the time since 1970.
pub(crate) type Time = Duration;

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    started: Instant,
    started_at: Time,
}

impl Clock {
    pub fn start() -> Self {
        Self {
            started: clock::now(),
            started_at: wall_time(),
        }
    }

    pub fn now(&self) -> Time {
        self.at(clock::now())
    }

    /// `instant` is by [`clock::now`].
    pub fn at(&self, instant: Instant) -> Time {
        self.started_at + instant.saturating_duration_since(self.started)
    }
}

/// What the system's clock says now, which is what credentials are dated by.
pub(crate) fn wall_time() -> Time {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
