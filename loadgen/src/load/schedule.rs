//! When work is due. The load is open-loop: nothing here depends on how the gateway keeps up.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use rekey_engine::Changes;

use crate::cli::{Pattern, Rate};
use crate::latency::Dues;
use crate::plan::{CALL_NAMES, Plan};

/// An even stream of changes or enrolments.
pub struct Stream {
    rate: Rate,
    start: Instant,
    duration: Duration,
    taken: u64,
}

impl Stream {
    pub fn new(rate: Rate, start: Instant, duration: Duration) -> Self {
        Self {
            rate,
            start,
            duration,
            taken: 0,
        }
    }

    pub fn end(&self) -> Instant {
        self.start + self.duration
    }

    /// How many are due and not yet taken. At the highest rate there is no end of them.
    pub fn waiting(&self, now: Instant) -> u64 {
        match self.rate {
            Rate::PerSecond(rate) => {
                let elapsed = (now - self.start).min(self.duration);
                ((elapsed.as_secs_f64() * rate as f64) as u64).saturating_sub(self.taken)
            }
            Rate::Max if now < self.end() => u64::MAX,
            Rate::Max => 0,
        }
    }

    /// How many the gateway has had no room for. At the highest rate nothing has a time to miss.
    pub fn backlog(&self, now: Instant) -> u64 {
        if self.rate == Rate::Max {
            0
        } else {
            self.waiting(now)
        }
    }

    /// When `count` will be waiting, or the end if that is sooner.
    pub fn time_for(&self, count: u64) -> Instant {
        self.due(self.taken + count)
            .unwrap_or(self.start)
            .min(self.end())
    }

    pub fn take(&mut self, count: u64, now: Instant) -> Dues {
        let [first, last] = [1, count].map(|nth| self.due(self.taken + nth).unwrap_or(now));
        self.taken += count;
        Dues { first, last, count }
    }

    fn due(&self, nth: u64) -> Option<Instant> {
        match self.rate {
            Rate::PerSecond(rate) => {
                Some(self.start + Duration::from_secs_f64(nth as f64 / rate as f64))
            }
            Rate::Max => None,
        }
    }
}

/// One call that grows or shrinks a group, on top of the stream.
#[derive(Clone, Copy)]
pub struct Wave {
    pub at: Instant,
    pub group: usize,
    pub joins: bool,
    pub count: u32,
}

/// The pattern's waves, in order of time.
pub fn waves(plan: &Plan, start: Instant) -> VecDeque<Wave> {
    let mut waves = VecDeque::new();
    let mut spread = |from: f64, span: f64, steps: u32, joins: bool, divisor: u32| {
        for step in 0..steps {
            let at = start
                + plan
                    .duration
                    .mul_f64(from + span * f64::from(step) / f64::from(steps));
            for group in 0..plan.flags.groups as usize {
                let count = (plan.group_size(group) / divisor + step) / steps;
                waves.extend((count > 0).then_some(Wave {
                    at,
                    group,
                    joins,
                    count,
                }));
            }
        }
    };
    let size = plan.group_size(0);
    match plan.flags.pattern {
        Pattern::FlashCrowd => {
            let steps = (size / 64).clamp(1, 50).max(size.div_ceil(CALL_NAMES));
            spread(0.2, 0.1, steps, true, 1);
            spread(0.7, 0.1, steps, false, 1);
        }
        Pattern::MassEviction => {
            spread(0.5, 0.0, (size / 2).div_ceil(Changes::MAX as u32), false, 2)
        }
        Pattern::Steady | Pattern::HeavyTail | Pattern::Enrol => {}
    }
    waves
}
