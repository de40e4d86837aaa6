//! When a group's heartbeats are due, and which of them bring a keep-alive or a notice.

use std::time::Duration;

use rekey_wire::{GroupId, Heartbeat, Notice};

use super::{Group, Phase};
use crate::Totals;
use crate::clock::Time;
use crate::context::Context;
use crate::heartbeats::{DueHeartbeat, Gap};

/// Routers forget a source after 210 s (RFC 7761), so two in a row may be lost.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
/// A change is announced this many times, at most this far apart, and then with each keep-alive.
const NOTICES: u8 = 3;
const NOTICE_GAP: Duration = Duration::from_secs(1);
/// Timers are rounded up to a multiple of this at most, so that many groups share a wake-up.
const COARSEST_STEP_MS: u64 = 16;

pub(super) struct Schedule {
    due: Time,
    /// Only one is on its way out at a time.
    pub is_sending: bool,
    last_sent: Option<Time>,
    keep_alive_due: Time,
    /// `None` until members may have been told other settings than those in force.
    notices_left: Option<u8>,
}

impl Schedule {
    /// Spread out by ID, so that the groups of one start are not all due at once.
    pub fn new(id: GroupId, heartbeat: Duration, now: Time) -> Self {
        let share = (id.0 % 1024) as f64 / 1024.0;
        Self {
            due: now + heartbeat.min(KEEP_ALIVE).mul_f64(share),
            is_sending: false,
            last_sent: None,
            keep_alive_due: now + KEEP_ALIVE.mul_f64(0.5 + share / 2.0),
            notices_left: None,
        }
    }

    /// The next heartbeats bring a notice.
    pub fn announce(&mut self) {
        self.notices_left = Some(NOTICES);
    }
}

impl Group {
    /// Tells running members the settings in force, now.
    pub fn announce(&mut self, context: &Context) {
        self.heartbeats.announce();
        (self.heartbeats.due, self.heartbeats.last_sent) = (context.now, None);
    }

    pub fn on_heartbeat_sent(&mut self, totals: Totals, context: &Context) -> Option<Gap> {
        self.totals += totals;
        self.heartbeats.is_sending = false;
        let last = self.heartbeats.last_sent.replace(context.now)?;
        Some(Gap {
            actual: context.now.saturating_sub(last),
            wanted: self.pace(context).timing.heartbeat,
        })
    }

    pub(super) fn advance_heartbeat(&mut self, context: &mut Context) -> Option<Time> {
        if self.heartbeats.is_sending || !matches!(self.phase, Phase::Serving) {
            return None;
        }
        let (now, period) = (context.now, self.pace(context).timing.heartbeat);
        let schedule = &mut self.heartbeats;
        let due = schedule.due.min(schedule.keep_alive_due);
        if due > now {
            let step = (period.as_millis() as u64 / 16).clamp(1, COARSEST_STEP_MS);
            let due_ms = due.as_micros().div_ceil(1000) as u64;
            return Some(Time::from_millis(due_ms.next_multiple_of(step)).max(due));
        }
        if context.may_serve().is_err() {
            schedule.last_sent = None;
            return None;
        }
        let keeps_alive = schedule.keep_alive_due <= now;
        if keeps_alive {
            schedule.keep_alive_due = now + KEEP_ALIVE;
        }
        let notifies = (schedule.notices_left).is_some_and(|left| left > 0 || keeps_alive);
        schedule.notices_left = schedule.notices_left.map(|left| left.saturating_sub(1));
        let gap = match schedule.notices_left {
            Some(1..) => period.min(NOTICE_GAP),
            _ => period,
        };
        // From when it was due, so that delays do not add up; but what is missed stays missed.
        schedule.due = (due + gap).max(now + gap / 2);
        schedule.is_sending = true;

        let (group, (epoch, height)) = (self.definition.id, self.sent);
        let notice = notifies.then(|| Notice {
            group,
            epoch: self.latest.epoch,
            data_address: self.data_address(context),
            timing: self.pace(context).timing,
            extras: self.extras(context),
        });
        context.heartbeats.push(DueHeartbeat {
            heartbeat: Heartbeat {
                group,
                epoch,
                height,
                time_ms: now.as_millis() as u64,
            },
            lanes: self.striping.lanes_in_use(height) * u16::from(keeps_alive),
            notice: notice.map(Box::new),
        });
        None
    }
}
