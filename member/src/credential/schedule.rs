//! When to renew: at a random time between half and two thirds of a credential's lifetime, and
//! after a failure often enough to get in well before its end.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::key::later;

const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
const FIRST_WINDOW: Duration = Duration::from_secs(1);
const LONGEST_WINDOW: Duration = Duration::from_secs(3600);

/// The wall clock can be set, and the monotonic one stops in a suspension, so either makes it due.
#[derive(Clone, Copy)]
pub struct Now {
    /// Since 1970.
    pub wall: Duration,
    pub monotonic: Instant,
}

#[derive(Default)]
pub struct Schedule {
    due: Option<Now>,
    /// How far the wall clock is ahead of the gateway's, in seconds, as of the last renewal.
    skew: f64,
    /// By this host's wall clock.
    expires: Duration,
    window: Duration,
}

impl Now {
    pub fn read() -> Self {
        Self {
            wall: since_1970(SystemTime::now()),
            monotonic: Instant::now(),
        }
    }

    fn after(self, wait: Duration) -> Self {
        Self {
            wall: self.wall.saturating_add(wait),
            monotonic: later(self.monotonic, wait),
        }
    }
}

impl Schedule {
    /// `valid_for` is the gateway's word on a credential that it has just given.
    pub fn plan(
        &mut self,
        expires: SystemTime,
        lifetime: Duration,
        valid_for: Option<Duration>,
        now: Now,
    ) {
        let expires = since_1970(expires).as_secs_f64();
        if let Some(valid_for) = valid_for {
            self.skew = now.wall.saturating_add(valid_for).as_secs_f64() - expires;
        }
        self.expires = Duration::try_from_secs_f64(expires + self.skew).unwrap_or_default();
        let left = self.expires.saturating_sub(now.wall);
        // More than a lifetime is left only by a clock that is behind, by an unknown amount.
        let wait = match left > lifetime * 2 {
            true => Duration::ZERO,
            false => left
                .min(lifetime)
                .saturating_sub(lifetime.mul_f64(rand::random_range(1.0 / 3.0..0.5))),
        };
        let pause = valid_for.map_or(Duration::ZERO, |_| SHORTEST_PAUSE);
        (self.due, self.window) = (Some(now.after(wait.max(pause))), FIRST_WINDOW);
    }

    pub fn retry(&mut self, now: Now) {
        let window = match self.expires.checked_sub(now.wall) {
            Some(left) => self.window.min(left / 8),
            None => self.window,
        };
        self.due = Some(now.after(SHORTEST_PAUSE + window.mul_f64(rand::random())));
        self.window = (self.window * 2).min(LONGEST_WINDOW);
    }

    pub fn cancel(&mut self) {
        self.due = None;
    }

    /// Zero once it is due.
    pub fn wait(&self, now: Now) -> Option<Duration> {
        let due = self.due?;
        let monotonic = due.monotonic.saturating_duration_since(now.monotonic);
        Some(due.wall.saturating_sub(now.wall).min(monotonic))
    }
}

fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);
    const LIFETIME: Duration = Duration::from_secs(90 * 86_400);

    fn on_day(day: u32) -> Now {
        Now {
            wall: DAY * day,
            monotonic: Instant::now(),
        }
    }

    /// For a credential of day 1,000.
    fn planned(now: Now, valid_for: Option<Duration>) -> Schedule {
        let mut schedule = Schedule::default();
        schedule.plan(UNIX_EPOCH + DAY * 1000 + LIFETIME, LIFETIME, valid_for, now);
        schedule
    }

    #[test]
    fn renewals_spread_between_half_and_two_thirds_of_the_lifetime_whatever_the_clock_says() {
        for (day, valid_for) in [(1000, None), (0, Some(LIFETIME)), (5000, Some(LIFETIME))] {
            let now = on_day(day);
            let waits = (0..1000).map(|_| planned(now, valid_for).wait(now).unwrap());
            let days: std::collections::BTreeSet<_> =
                waits.map(|wait| wait.as_secs() / DAY.as_secs()).collect();
            assert!(days.iter().copied().eq(45..60), "{days:?}");
        }
    }

    #[test]
    fn overdue_credential_and_a_clock_far_behind_renew_at_once() {
        for now in [on_day(1061), on_day(0)] {
            assert_eq!(planned(now, None).wait(now), Some(Duration::ZERO));
        }
    }

    #[test]
    fn either_clock_makes_it_due() {
        let now = on_day(1000);
        let (schedule, then) = (planned(now, None), now.after(DAY * 61));
        let (wall, monotonic) = (then.wall, then.monotonic);
        for one_moved in [Now { wall, ..now }, Now { monotonic, ..now }] {
            assert_eq!(schedule.wait(one_moved), Some(Duration::ZERO));
        }
    }

    #[test]
    fn retries_slow_down_and_then_close_in_on_the_expiry() {
        let mut now = on_day(1089);
        let (mut schedule, mut attempts) = (planned(now, None), Vec::new());
        while now.wall < DAY * 1090 {
            attempts.push(DAY * 1090 - now.wall);
            schedule.retry(now);
            now = now.after(schedule.wait(now).unwrap());
        }
        assert!(attempts.len() < 400, "{}", attempts.len());
        assert!(attempts[attempts.len() - 1] < Duration::from_secs(1));
    }
}
