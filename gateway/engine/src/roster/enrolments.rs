//! When each member last enrolled, and on what terms. A name that never has takes no room.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rekey_keytree::Slot;

/// What is on record of a member that has enrolled since its name was added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Enrolment {
    pub(crate) at_ms: u64,
    /// Seconds since 1970, or [`Self::NEVER`].
    pub(crate) expires_s: u32,
    /// How long its individual key lasts; 0 if there is no limit, or the key is gone.
    pub(crate) period_s: u32,
}

impl Enrolment {
    const NEVER: u32 = u32::MAX;

    /// Times are since 1970. It lasts as long as the longer-lived of this credential and `earlier`'s.
    pub(crate) fn new(
        at: Duration,
        expires: Option<Duration>,
        period: Option<Duration>,
        earlier: Option<Self>,
    ) -> Self {
        let seconds = |time: Duration| u32::try_from(time.as_secs()).unwrap_or(Self::NEVER);
        let expires_s = expires.map_or(Self::NEVER, seconds);
        Self {
            at_ms: at.as_millis() as u64,
            expires_s: expires_s.max(earlier.map_or(0, |earlier| earlier.expires_s)),
            period_s: period.map_or(0, seconds),
        }
    }

    /// The latest enrolment, since 1970.
    pub fn at(&self) -> Duration {
        Duration::from_millis(self.at_ms)
    }

    /// The last second in which any of the credentials that it has enrolled with is valid.
    pub fn expires(&self) -> Option<Duration> {
        (self.expires_s != Self::NEVER).then(|| Duration::from_secs(self.expires_s.into()))
    }

    pub(crate) fn deadlines(&self) -> Deadlines {
        let period = (self.period_s != 0).then(|| Duration::from_secs(self.period_s.into()));
        Deadlines {
            expired: self.expires().map(|last| last + Duration::from_secs(1)),
            key_lapses: period.map(|period| self.at() + period),
        }
    }
}

/// When something is to be done about a member.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Deadlines {
    /// By the system's clock, as credentials are dated.
    pub expired: Option<Duration>,
    /// By the engine's.
    pub key_lapses: Option<Duration>,
}

impl Deadlines {
    fn include(&mut self, other: Self) {
        let earlier = |a: Option<Duration>, b| a.into_iter().chain(b).min();
        self.expired = earlier(self.expired, other.expired);
        self.key_lapses = earlier(self.key_lapses, other.key_lapses);
    }
}

#[derive(Default)]
pub(crate) struct Enrolments {
    by_slot: BTreeMap<Slot, Enrolment>,
    /// Slots whose enrolment has yet to be handed to the store.
    unsaved: BTreeSet<Slot>,
    /// No member has an earlier deadline.
    earliest: Deadlines,
    /// Whether any has reached the store, whose format must then have room for them.
    is_stored: bool,
}

impl Enrolments {
    pub fn get(&self, slot: Slot) -> Option<Enrolment> {
        self.by_slot.get(&slot).copied()
    }

    /// In order of slot.
    pub fn iter_from(&self, first: Slot) -> impl Iterator<Item = (Slot, Enrolment)> {
        (self.by_slot.range(first..)).map(|(&slot, &enrolment)| (slot, enrolment))
    }

    pub fn earliest(&self) -> Deadlines {
        self.earliest
    }

    pub fn is_stored(&self) -> bool {
        self.is_stored
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    /// Returns the one that it replaces.
    pub fn set(&mut self, slot: Slot, enrolment: Enrolment) -> Option<Enrolment> {
        self.unsaved.insert(slot);
        self.earliest.include(enrolment.deadlines());
        self.by_slot.insert(slot, enrolment)
    }

    /// Takes one in from the store.
    pub fn load(&mut self, slot: Slot, enrolment: Enrolment) {
        self.is_stored = true;
        self.earliest.include(enrolment.deadlines());
        self.by_slot.insert(slot, enrolment);
    }

    /// The store needs no word of this: it follows from the epoch in which the slot changes hands.
    #[inline]
    pub fn clear(&mut self, slot: Slot) -> Option<Enrolment> {
        if self.by_slot.is_empty() {
            return None;
        }
        self.unsaved.remove(&slot);
        self.by_slot.remove(&slot)
    }

    /// Up to `most` that are to be stored now.
    pub fn take_unsaved(&mut self, most: usize) -> Vec<(Slot, Enrolment)> {
        self.is_stored |= self.has_unsaved();
        let slots = std::iter::from_fn(|| self.unsaved.pop_first()).take(most);
        slots.map(|slot| (slot, self.by_slot[&slot])).collect()
    }

    /// Their write did not happen.
    pub fn mark_unsaved(&mut self, slots: impl Iterator<Item = Slot>) {
        (self.unsaved).extend(slots.filter(|slot| self.by_slot.contains_key(slot)));
    }

    /// Looks at every member, and returns up to `most` that `is_due` picks. The caller must clear or
    /// set those, since [`Self::earliest`] no longer counts them.
    pub fn find_due(&mut self, most: usize, is_due: impl Fn(Deadlines) -> bool) -> Vec<Slot> {
        let (mut due, mut earliest) = (Vec::new(), Deadlines::default());
        for (&slot, enrolment) in &self.by_slot {
            match enrolment.deadlines() {
                deadlines if due.len() < most && is_due(deadlines) => due.push(slot),
                deadlines => earliest.include(deadlines),
            }
        }
        self.earliest = earliest;
        due
    }
}
