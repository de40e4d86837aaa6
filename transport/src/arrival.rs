//! When a datagram reached the host, which after a pause is long before it is read.

use std::time::{Instant, SystemTime};

use crate::clock;

/// One moment by [`clock::now`], and by the wall clock that the kernel stamps datagrams with.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub steady: Instant,
    pub wall: SystemTime,
}

impl Moment {
    pub fn now() -> Self {
        Self {
            steady: clock::now(),
            wall: SystemTime::now(),
        }
    }
}

/// Dates a datagram that came after its socket was last `empty`. The wall clock may have been set
/// meanwhile, so the stamp is measured from both ends, and the earlier result stands.
pub(crate) fn arrival(stamp: SystemTime, empty: Moment, now: Moment) -> Instant {
    let longest = now.steady.saturating_duration_since(empty.steady);
    let waited = now.wall.duration_since(stamp).unwrap_or_default();
    let after_empty = stamp.duration_since(empty.wall).unwrap_or_default();
    empty.steady + longest.saturating_sub(waited).min(after_empty)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn datagram_is_never_dated_later_than_it_came_however_the_wall_clock_is_set() {
        let seconds = Duration::from_secs;
        let start = Moment::now();
        let wall = |second: u64, set: i64| {
            start.wall + seconds((second + 3600).saturating_add_signed(set))
        };
        // The socket is empty at second 0, gets a datagram at 2 and is read at 10.
        let dated = |set_before, set_after| {
            let empty = Moment {
                wall: wall(0, 0),
                ..start
            };
            let read = Moment {
                steady: start.steady + seconds(10),
                wall: wall(10, set_before + set_after),
            };
            (arrival(wall(2, set_before), empty, read) - start.steady).as_secs()
        };
        assert_eq!([dated(0, 0), dated(3600, 0), dated(0, -3600)], [2; 3]);
        assert_eq!([dated(-3600, 0), dated(0, 3600)], [0; 2]);
    }
}
