//! The clock that keys and leases age by. It never steps, and unlike [`Instant::now`] on Linux it
//! runs on while the machine is suspended.
//!
//! Its readings are `Instant`s that run ahead of `Instant::now` by the time spent suspended. Compare
//! them only with each other. Timers do not count that time either, so whoever waits for a reading
//! must look again now and then.

use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::sys::time_since_boot;

/// Less than this between the two clocks is the time that it took to read them.
const SHORTEST_SUSPENSION: Duration = Duration::from_millis(1);

/// Both clocks at one moment: the closest of a few readings.
static ORIGIN: LazyLock<(Instant, Duration)> = LazyLock::new(|| {
    let read = |_| {
        let (instant, since_boot) = (Instant::now(), time_since_boot());
        (instant.elapsed(), (instant, since_boot))
    };
    (0..4).map(read).min().expect("there are readings").1
});

pub fn now() -> Instant {
    let (instant, since_boot) = *ORIGIN;
    instant + time_since_boot().saturating_sub(since_boot)
}

/// The same moment by [`Instant::now`]. The result changes only across a suspension.
pub fn to_monotonic(reading: Instant) -> Instant {
    static SUSPENDED: Mutex<Duration> = Mutex::new(Duration::ZERO);
    let ahead = now().saturating_duration_since(Instant::now());
    let mut suspended = SUSPENDED.lock().unwrap_or_else(PoisonError::into_inner);
    if ahead > *suspended + SHORTEST_SUSPENSION {
        *suspended = ahead;
    }
    reading.checked_sub(*suspended).unwrap_or(ORIGIN.0)
}

/// The next of a series of moments, `period` apart, that is the same for every process of the host.
pub fn next_shared_moment(period: Duration) -> Instant {
    let past = time_since_boot().as_nanos() % period.as_nanos();
    now() + period - Duration::from_nanos(past as u64)
}
