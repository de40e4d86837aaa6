//! When and where a member that is behind asks for its keys.
//!
//! A round is several catch-ups, to each gateway in turn, and then one enrolment. Every step waits
//! a random time from a window that doubles, so that members who fell behind together spread out.

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_keytree::Epoch;
use rekey_wire::catch_up::Query;

use super::Settings;

/// The time that an answer is given before the next wait begins.
const ANSWER_TIME: Duration = Duration::from_millis(250);
const MAX_DOUBLINGS: u32 = 5;
const MAX_FIRST_WINDOW: Duration = Duration::from_secs(3600);
const MIN_CATCH_UPS_PER_ROUND: usize = 5;
/// An answer says how old a key was when it was sent, so one that was held back must not count.
const OLDEST_ANSWER: Duration = Duration::from_secs(10);

/// How things stood when a request was made.
#[derive(Clone, Copy)]
pub(super) struct Question {
    pub at: Instant,
    /// The latest epoch that was said to be sent.
    pub sent: Epoch,
}

/// The catch-up request that is out.
#[derive(Clone)]
pub(super) struct Asked {
    pub query: Query,
    /// A gateway has said that it does not recognise it.
    pub refused: bool,
    pub question: Question,
}

impl Asked {
    pub fn new(query: Query, question: Question) -> Self {
        Self {
            query,
            refused: false,
            question,
        }
    }

    /// The time since the first copy is taken off the life of the key that comes.
    pub fn may_repeat(&self, lifetime: Duration, now: Instant) -> bool {
        !self.refused && now < self.question.at + (OLDEST_ANSWER / 2).min(lifetime / 8)
    }

    pub fn may_be_answered(&self, now: Instant) -> bool {
        now < self.question.at + OLDEST_ANSWER
    }
}

pub(super) enum Step {
    CatchUp { gateway: usize },
    Reenrol,
}

#[derive(Clone)]
pub(super) struct Recovery {
    rng: StdRng,
    first_window: Duration,
    gateways: usize,
    /// The one that was asked last. After a success it is asked first.
    gateway: usize,
    next_step: Option<Instant>,
    steps: u32,
    catch_ups_left: usize,
    /// The driver has not yet reported on the last enrolment. Catch-ups go on meanwhile.
    enrolling: bool,
}

impl Recovery {
    pub fn new(settings: &Settings, seed: [u8; 32]) -> Self {
        Self {
            rng: StdRng::from_seed(seed),
            first_window: settings.catch_up_delay.min(MAX_FIRST_WINDOW),
            gateways: settings.gateways.max(1),
            gateway: 0,
            next_step: None,
            steps: 0,
            catch_ups_left: 0,
            enrolling: false,
        }
    }

    pub fn set_gateways(&mut self, gateways: usize) {
        self.gateways = gateways.max(1);
    }

    /// Whether it has asked more than once since it started.
    pub fn has_repeated(&self) -> bool {
        self.next_step.is_some() && self.steps > 1
    }

    /// Does nothing if it has started already.
    pub fn start(&mut self, now: Instant) {
        if self.next_step.is_none() {
            (self.steps, self.catch_ups_left) = (0, self.catch_ups_per_round());
            self.wait_from(now);
        }
    }

    pub fn stop(&mut self) {
        self.next_step = None;
    }

    pub fn next_step(&self) -> Option<Instant> {
        self.next_step
    }

    pub fn step(&mut self, now: Instant) -> Option<Step> {
        self.next_step.filter(|&due| due <= now)?;
        let first = self.steps == 0;
        self.steps = self.steps.saturating_add(1);
        self.wait_from(now + ANSWER_TIME);
        if self.catch_ups_left == 0 {
            self.catch_ups_left = self.catch_ups_per_round();
            return (!std::mem::replace(&mut self.enrolling, true)).then_some(Step::Reenrol);
        }
        self.catch_ups_left -= 1;
        self.gateway = (self.gateway + usize::from(!first)) % self.gateways;
        Some(Step::CatchUp {
            gateway: self.gateway,
        })
    }

    /// A gateway answered and wants the request changed, so there is nothing to back off from.
    pub fn ask_again(&mut self, now: Instant) {
        self.stop();
        self.start(now);
    }

    pub fn skip_to_enrolment(&mut self, now: Instant) {
        self.catch_ups_left = 0;
        self.wait_from(now);
    }

    pub fn enrolment_begun(&mut self) {
        self.enrolling = true;
    }

    pub fn is_enrolling(&self) -> bool {
        self.enrolling
    }

    /// A random number from 0 to 1.
    pub fn share(&mut self) -> f64 {
        self.rng.random()
    }

    pub fn enrolment_ended(&mut self) {
        self.enrolling = false;
    }

    pub fn nonce(&mut self) -> [u8; 16] {
        self.rng.random()
    }

    fn wait_from(&mut self, start: Instant) {
        let window = self.first_window * (1 << self.steps.min(MAX_DOUBLINGS));
        self.next_step = Some(start + window.mul_f64(self.rng.random()));
    }

    fn catch_ups_per_round(&self) -> usize {
        self.gateways.saturating_mul(2).max(MIN_CATCH_UPS_PER_ROUND)
    }
}
