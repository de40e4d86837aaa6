//! Takes the keys that come by unicast, in a catch-up's reply or a welcome.
//!
//! An answer may have been long on its way. It counts as no newer than its request, and never takes
//! the member back to an epoch that it has passed since it asked.

use std::time::Instant;

use rekey_wire::enrol::Held;
use rekey_wire::{Layout, Standing, Welcome};

use super::inbox::Inbox;
use super::recovery::Question;
use super::{Event, Machine, Via};

impl Machine {
    /// Notes that a `Resume` is about to be sent, and gives what it should say. [`Event::Reenrol`]
    /// has done so already.
    pub fn begin_enrolment(&mut self) -> Held {
        self.enrolling_from = (self.epoch, self.liveness.sent());
        self.recovery.enrolment_begun();
        if let Some(period) = &mut self.period {
            period.enrolment_begun();
        }
        self.held()
    }

    /// Takes the gateway's welcome, whose addresses may be new. `asked_at` is when its request was sent.
    pub fn enrolled(&mut self, welcome: &Welcome, asked_at: Instant) {
        let unanswered = self.query.as_ref().is_some_and(|asked| !asked.refused);
        if unanswered && self.recovery.has_repeated() {
            self.tally.enrolled_for_want_of_an_answer();
        }
        self.recovery.enrolment_ended();
        self.liveness.set_timing(&welcome.timing);
        self.packet_bytes = packet_bytes(welcome).or(self.packet_bytes);
        (self.settings_as_of, self.notice) = (super::notices::as_of(welcome), None);
        self.start_period(welcome, asked_at);

        let (standing, (held_then, sent)) = (&welcome.standing, self.enrolling_from);
        let mut question = Question { at: asked_at, sent };
        let same_gateway = (self.group, self.generation, self.gateway_key)
            == (welcome.group, welcome.generation, welcome.public_key);
        let held = (self.keyring.as_ref()).filter(|_| same_gateway && !self.evicted);
        let same_membership =
            held.is_some_and(|held| held.individual() == standing.keyring.individual());
        let same_slot = held.is_some_and(|held| held.slot() == standing.keyring.slot());
        if self.is_forward_secret() && same_slot && standing.epoch > self.epoch {
            self.enrolling_from = (standing.epoch, standing.epoch);
            return self.take_new_individual_key(standing.clone(), question);
        }
        // A catch-up does not name the generation, so one that differs may be the member's own. Only
        // an epoch from before the request shows that the group itself has gone back.
        let overtaken = welcome.group == self.group
            && standing.epoch < self.epoch
            && (same_membership || standing.epoch >= held_then);
        if overtaken {
            return self.answer_overtaken(standing, question, asked_at);
        }
        if !same_membership {
            (self.group, self.generation, self.gateway_key) =
                (welcome.group, welcome.generation, welcome.public_key);
            (self.key, self.evicted) = (None, false);
            self.inbox = Inbox::new(standing.keyring.slot(), self.settings.hold_bytes);
            self.liveness.start_over(asked_at);
            question.sent = standing.epoch;
        }
        self.enrolling_from = (standing.epoch, standing.epoch);
        self.take_standing(standing.clone(), Via::Enrolment, question, asked_at);
    }

    /// Answers [`Event::Reenrol`] when no gateway gave keys. The machine asks again after a back-off.
    pub fn enrolment_failed(&mut self) {
        self.recovery.enrolment_ended();
    }

    /// Takes keys that came by unicast, then any later epochs that arrived meanwhile.
    pub(super) fn take_standing(
        &mut self,
        standing: Standing,
        via: Via,
        question: Question,
        now: Instant,
    ) {
        let was_polling = self.liveness.is_polling();
        let is_own_epoch = via == Via::Enrolment && self.is_forward_secret();
        if standing.epoch > self.epoch
            && self.is_behind()
            && !self.liveness.is_quiet(now)
            && !is_own_epoch
        {
            self.tally.epoch_lost(now);
        }
        self.note_answer(&standing, question, now);
        let on_the_way = now.saturating_duration_since(question.at);
        let greatest_age = standing.key_age.saturating_add(on_the_way);
        let expiry = now + self.liveness.life_left(greatest_age, now);
        // The key that is held may have had its life cut, or the lifetime may have been raised.
        let least_gain = self.liveness.lifetime() / 8;
        let expires_early = |(_, held): &(_, Instant)| *held + least_gain < expiry;
        if standing.epoch != self.epoch || self.key.as_ref().is_none_or(expires_early) {
            let key = standing.group_key(self.group);
            let ages = standing.key_age..=greatest_age;
            self.take_key(standing.epoch, standing.keyring, key, via, ages, now);
        }
        if self.liveness.is_polling() && !was_polling {
            self.emit(Event::MulticastSilent);
        }
        self.stop_recovery();
        self.follow(now);
    }

    /// The member has later keys than an answer brought. It still shows how late they may be.
    pub(super) fn answer_overtaken(
        &mut self,
        standing: &Standing,
        question: Question,
        now: Instant,
    ) {
        self.note_answer(standing, question, now);
        self.stop_recovery();
    }

    fn note_answer(&mut self, standing: &Standing, question: Question, now: Instant) {
        if question.sent > standing.epoch.max(self.epoch) {
            // The gateway knows nothing of an epoch that was signed before it was asked. So a copy
            // of it did that, such as one restored from a backup.
            self.liveness.disown(question.sent, self.epoch);
            self.inbox.forget_from(question.sent, &mut self.counters);
        }
        self.liveness.answered(standing, question.at, now);
    }
}

/// A size that no layout has is ignored.
pub(super) fn packet_bytes(welcome: &Welcome) -> Option<usize> {
    let bytes = usize::try_from(welcome.extras.packet_bytes?).ok();
    bytes.filter(|bytes| (Layout::MIN_MTU / 2..=Layout::MAX_MTU).contains(bytes))
}
