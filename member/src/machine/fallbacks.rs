//! Tells a passing loss from a member that lives on a slower way of getting keys.

use std::time::{Duration, Instant};

/// Lost epochs count together until multicast brings a key this many heartbeats after the last.
const LOSS_MEMORY_HEARTBEATS: u32 = 60;
const LOSSES_BEFORE_WARNING: u8 = 3;
/// One enrolment after unanswered catch-ups may be the first thing to pass a blackout.
const ENROLMENTS_BEFORE_WARNING: u8 = 2;

/// The slower ways that a member relies on at present.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fallbacks {
    /// No multicast arrives, so it polls by unicast.
    pub multicast_silent: bool,
    /// Multicast arrives, but epochs keep going missing and catch-ups make them good.
    pub epochs_lost: bool,
    /// Catch-ups get no answer, so it enrols again for each key that it misses.
    pub catch_ups_unanswered: bool,
}

#[derive(Clone, Default)]
pub(super) struct Tally {
    /// How many epochs were lost, and when the last was made good.
    losses: Option<(u8, Instant)>,
    enrolments: u8,
}

impl Tally {
    pub fn epoch_lost(&mut self, now: Instant) {
        let before = self.losses.map_or(0, |(count, _)| count);
        self.losses = Some((before.saturating_add(1), now));
    }

    pub fn key_by_multicast(&mut self, heartbeat: Duration, now: Instant) {
        let memory = heartbeat.saturating_mul(LOSS_MEMORY_HEARTBEATS);
        self.losses
            .take_if(|(_, last)| now.saturating_duration_since(*last) >= memory);
        if self.losses.is_none() {
            self.enrolments = 0;
        }
    }

    pub fn catch_up_answered(&mut self) {
        self.enrolments = 0;
    }

    pub fn enrolled_for_want_of_an_answer(&mut self) {
        self.enrolments = self.enrolments.saturating_add(1);
    }

    pub fn fallbacks(&self, multicast_silent: bool) -> Fallbacks {
        let losses = self.losses.map_or(0, |(count, _)| count);
        Fallbacks {
            multicast_silent,
            epochs_lost: losses >= LOSSES_BEFORE_WARNING,
            catch_ups_unanswered: self.enrolments >= ENROLMENTS_BEFORE_WARNING,
        }
    }
}
