//! When to enrol again although catch-up works.
//!
//! Only a welcome carries the gateway's addresses and times. If multicast is silent, or a key is
//! not replaced in time, the cause may be that the operator has changed them.
//! A new credential is shown too, since a group may evict a name whose credentials have run out.

use std::time::{Duration, Instant};

use crate::key::later;

const LONGEST_WINDOW: Duration = Duration::from_secs(1800);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    /// There is no key, or no multicast.
    Severe,
    /// Some epochs are lost, as they are for many members at once on a poor network.
    Mild,
}

#[derive(Default)]
pub struct Refresh {
    before_expiry: Option<Instant>,
    trouble: Option<Trouble>,
    /// While there is trouble: the next attempt, and the window that it was drawn from.
    retry: Option<(Instant, Duration)>,
    /// The same, while no gateway has been shown the credential in use.
    unshown: Option<(Instant, Duration)>,
}

impl Refresh {
    /// The gateway replaces a key at three quarters of its life, so this time rarely comes.
    pub fn new_key(&mut self, age: Duration, lifetime: Duration, now: Instant) {
        let overdue_age = lifetime.mul_f64(rand::random_range(0.8..0.95));
        self.before_expiry = Some(later(now, overdue_age.saturating_sub(age)));
    }

    pub fn set_trouble(&mut self, trouble: Option<Trouble>, now: Instant) {
        if std::mem::replace(&mut self.trouble, trouble) != trouble {
            self.retry = trouble.map(|trouble| match trouble {
                Trouble::Severe => draw(Duration::from_secs(4), now),
                Trouble::Mild => draw(Duration::from_secs(120), now),
            });
        }
    }

    pub fn set_credential_shown(&mut self, is_shown: bool, now: Instant) {
        let first = (now, Duration::from_secs(1));
        self.unshown = (!is_shown).then(|| self.unshown.unwrap_or(first));
    }

    pub fn next(&self) -> Option<Instant> {
        let retries = [self.retry, self.unshown].into_iter().flatten();
        retries.map(|(due, _)| due).chain(self.before_expiry).min()
    }

    /// Whether to enrol now.
    pub fn take_due(&mut self, now: Instant) -> bool {
        let mut is_due = self.before_expiry.take_if(|due| *due <= now).is_some();
        for retry in [&mut self.retry, &mut self.unshown] {
            if let Some((_, window)) = retry.take_if(|(due, _)| *due <= now) {
                (*retry, is_due) = (Some(draw((window * 2).min(LONGEST_WINDOW), now)), true);
            }
        }
        is_due
    }
}

fn draw(window: Duration, now: Instant) -> (Instant, Duration) {
    (now + window.mul_f64(rand::random()), window)
}
