//! What an operator asks of a roster.

use std::time::Duration;

use rekey_keytree::Slot;

use super::Roster;
use crate::Names;

/// Which of a group's members to list. Slots never move, so pages miss nobody who stays a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberQuery {
    pub first_slot: u32,
    pub limit: u32,
    /// Keeps to those with no enrolment on record.
    pub never_enrolled: bool,
}

/// Names in order of slot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemberPage {
    pub names: Names,
    /// The first slot of the next page, if there is one.
    pub next_slot: Option<u32>,
}

/// Where a name stands with a group. Times are since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Member {
        enrolled: Option<Duration>,
        /// Of the longest-lived credential that it has enrolled with.
        expires: Option<Duration>,
    },
    /// The group is closed.
    NotListed,
    /// The group is open to it.
    NotJoined,
    /// The group is open to others.
    Barred,
}

impl MemberQuery {
    pub const ALL: Self = Self {
        first_slot: 0,
        limit: u32::MAX,
        never_enrolled: false,
    };
}

impl Roster {
    pub fn place_of(&self, name: &str) -> Place {
        match self.slot_of(name) {
            Some(slot) => {
                let enrolment = self.listing.enrolments.get(slot);
                Place::Member {
                    enrolled: enrolment.map(|enrolment| enrolment.at()),
                    expires: enrolment.and_then(|enrolment| enrolment.expires()),
                }
            }
            None if !self.open => Place::NotListed,
            None if self.is_barred(name) => Place::Barred,
            None => Place::NotJoined,
        }
    }

    pub fn page(&self, query: MemberQuery) -> MemberPage {
        let (first, listing) = (Slot(query.first_slot), &self.listing);
        let has_enrolled = |slot| listing.enrolments.get(slot).is_some();
        let mut wanted = (listing.names.iter_from(first))
            .filter(|&(slot, _)| !(query.never_enrolled && has_enrolled(slot)));
        let mut names = Names::default();
        for (_, name) in wanted.by_ref().take(query.limit as usize) {
            names.push(&String::from_utf8_lossy(name));
        }
        MemberPage {
            names,
            next_slot: wanted.next().map(|(slot, _)| slot.0),
        }
    }
}
