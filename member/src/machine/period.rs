//! Enrolling again at a forward-secret group's period.
//!
//! There each enrolment replaces the individual key, in an epoch that the old keys do not open. That
//! epoch and the welcome race, and the welcome may be lost. So a member that is shut out while it may
//! have caused that itself is not evicted: it goes on enrolling until the gateway says what it is.

use std::time::{Duration, Instant};

use rekey_keytree::Epoch;
use rekey_wire::{Standing, Welcome};

use super::recovery::Question;
use super::{Event, FOREVER, Machine, Via};

/// A welcome waits this long at most for the epochs before its own.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
const SHORTEST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct Period {
    length: Duration,
    /// The next enrolment, or the next try at it.
    due: Instant,
    /// An enrolment has begun since the last welcome, and may have replaced the key.
    is_unsettled: bool,
    /// The last epoch that the keys did not open.
    shut_out_of: Option<Epoch>,
    /// A welcome that has overtaken the multicast, and when it stops waiting.
    early: Option<(Standing, Question, Instant)>,
}

impl Period {
    pub fn enrolment_begun(&mut self) {
        self.is_unsettled = true;
    }

    /// The member's keys do not open `epoch`. True if that may be no eviction: once its time to enrol
    /// has come, the gateway may also have replaced the key unasked.
    pub fn awaits_new_key(&mut self, epoch: Epoch, now: Instant) -> bool {
        self.shut_out_of = Some(epoch);
        self.is_unsettled || self.early.is_some() || self.due <= now
    }

    pub fn next_timeout(&self) -> Instant {
        let early = self.early.as_ref().map(|(.., until)| *until);
        early.map_or(self.due, |until| until.min(self.due))
    }
}

impl Machine {
    /// Whether the member is to enrol again at a period, as of the latest welcome.
    pub fn is_forward_secret(&self) -> bool {
        self.period.is_some()
    }

    /// Each welcome starts the period anew. Its last fifth is left for tries that fail.
    pub(super) fn start_period(&mut self, welcome: &Welcome, asked_at: Instant) {
        let shut_out_of = self.period.as_ref().and_then(|period| period.shut_out_of);
        self.period = welcome.extras.enrol_every.map(|length| {
            let length = length.clamp(SHORTEST_RETRY, FOREVER);
            Period {
                length,
                due: asked_at + length.mul_f64(0.6 + 0.2 * self.recovery.share()),
                is_unsettled: false,
                shut_out_of,
                early: None,
            }
        });
    }

    /// A notice may bring a first period, or a shorter one. Enrolling again binds the member to it.
    pub(super) fn shorten_period(&mut self, announced: Option<Duration>, now: Instant) {
        let Some(length) = announced.map(|length| length.clamp(SHORTEST_RETRY, FOREVER)) else {
            return;
        };
        let due = now + length.mul_f64(0.8 * self.recovery.share());
        let period = self.period.get_or_insert(Period {
            length,
            due,
            is_unsettled: self.recovery.is_enrolling(),
            shut_out_of: None,
            early: None,
        });
        if length < period.length {
            (period.length, period.due) = (length, period.due.min(due));
        }
    }

    pub(super) fn tick_period(&mut self, now: Instant) {
        let is_overdue = self.liveness.overdue_at() <= now;
        self.take_early_welcome(|until| is_overdue || until <= now, now);
        let Some(period) = self.period.as_mut().filter(|period| period.due <= now) else {
            return;
        };
        let retry = (period.length / 16).clamp(SHORTEST_RETRY, LONGEST_RETRY);
        period.due = now + retry.mul_f64(0.5 + 0.5 * self.recovery.share());
        if !self.evicted && !self.recovery.is_enrolling() {
            self.counters.reenrolments += 1;
            let held = self.begin_enrolment();
            self.emit(Event::Reenrol(held));
        }
    }

    /// Takes the new keys of the same slot. Senders will use the keys of the epochs in between too,
    /// which only the old ones open, so those are waited for.
    pub(super) fn take_new_individual_key(&mut self, standing: Standing, question: Question) {
        let is_early = standing.epoch > self.epoch.next()
            && !self.liveness.is_polling()
            && self.liveness.overdue_at() > question.at;
        match &mut self.period {
            Some(period) if is_early && period.shut_out_of != Some(self.epoch.next()) => {
                period.early = Some((standing, question, question.at + LONGEST_WAIT));
            }
            _ => self.take_standing(standing, Via::Enrolment, question, question.at),
        }
    }

    /// Takes a welcome that waits, if its epoch is next or `gives_up` says so of its deadline.
    pub(super) fn take_early_welcome(&mut self, gives_up: impl Fn(Instant) -> bool, now: Instant) {
        let next = self.epoch.next();
        let early = self.period.as_mut().and_then(|period| {
            (period.early)
                .take_if(|(standing, _, until)| standing.epoch <= next || gives_up(*until))
        });
        if let Some((standing, question, _)) = early {
            self.take_standing(standing, Via::Enrolment, question, now);
        }
    }
}
