//! When a group saves its enrolments, and when it looks for members whose time is up.
//!
//! An epoch takes along all that are unsaved. Between epochs they are saved in the background, so an
//! enrolment in a plain group waits for no write, and works while the store does not.

use rekey_keytree::Epoch;

use super::{Group, Phase};
use crate::Names;
use crate::call::Output;
use crate::clock::Time;
use crate::context::Context;
use crate::job::{Job, Sweep};
use crate::state::Policy;

/// The least time between two notes, and between two sweeps, each of which looks at every member.
const PAUSE: Time = Time::from_secs(1);
/// A note is put together on the coordinator's thread.
const MOST_IN_A_NOTE: usize = 4096;
/// After a gateway takes a group on, members that could not enrol meanwhile get this long at most.
const LONGEST_REPRIEVE: Time = Time::from_secs(30);

pub(super) struct EnrolmentTimes {
    served_since: Time,
    next_note: Time,
    next_sweep: Time,
}

impl EnrolmentTimes {
    pub fn starting(now: Time) -> Self {
        Self {
            served_since: now,
            next_note: now,
            next_sweep: now,
        }
    }
}

impl Group {
    pub(super) fn policy(&self) -> Policy {
        Policy::of(&self.settings.stored)
    }

    /// Whether the store's format has room for enrolments. A group has options only if it does.
    pub(super) fn saves_enrolments(&self, context: &Context) -> bool {
        let stored = self.roster.as_ref();
        context.has_current_format
            || self.policy().is_strict()
            || stored.is_some_and(|roster| roster.listing().enrolments.is_stored())
    }

    /// Hands the log a note, if one is due and the log is at the roster's epoch and idle.
    pub(super) fn advance_notes(&mut self, context: &Context) -> Option<Time> {
        let may_write = self.saves_enrolments(context) && context.may_serve().is_ok();
        let roster = self.roster.as_mut()?;
        let listing = roster.listing();
        if !may_write || !listing.enrolments.has_unsaved() || !self.log.takes_note(listing.epoch) {
            return None;
        }
        match self.phase {
            Phase::Serving if self.enrolment_times.next_note > context.now => {
                return Some(self.enrolment_times.next_note);
            }
            Phase::Serving | Phase::Closing { delete: false, .. } => {}
            _ => return None,
        }
        let note = roster.take_unsaved(MOST_IN_A_NOTE);
        if note.len() < MOST_IN_A_NOTE {
            self.enrolment_times.next_note = context.now + PAUSE;
        }
        self.log.add_note(note);
        None
    }

    /// When a member's time may be up. It needs the roster.
    pub(super) fn sweep_due(&self, context: &Context) -> Option<Time> {
        let earliest = self.roster.as_ref()?.listing().enrolments.earliest();
        let expiry = (earliest.expired)
            .filter(|_| self.policy().evicts_expired)
            .map(|expired| context.now + expired.saturating_sub(context.system_time()));
        let lapse = earliest.key_lapses.zip(self.keys_lapse_from());
        let due = expiry
            .into_iter()
            .chain(lapse.map(|(due, from)| due.max(from)));
        Some(due.min()?.max(self.enrolment_times.next_sweep))
    }

    /// For a round that closes now.
    pub(super) fn take_sweep(&mut self, context: &Context) -> Option<Sweep> {
        self.sweep_due(context).filter(|&due| due <= context.now)?;
        self.enrolment_times.next_sweep = context.now + PAUSE;
        let lapses = (self.keys_lapse_from()).is_some_and(|from| from <= context.now);
        Some(Sweep {
            expired: self.policy().evicts_expired.then(|| context.system_time()),
            key_lapses: lapses.then_some(context.now),
        })
    }

    /// Tells of a sweep whose epoch has been committed.
    pub(super) fn report_sweep(&self, expired: Names, lapsed: u64, context: &mut Context) {
        let metrics = &context.resources.metrics;
        metrics.expired.inc_by(expired.len() as u64);
        metrics.lapsed.inc_by(lapsed);
        if !expired.is_empty() {
            let (group, Epoch(epoch)) = (self.definition.name.clone(), self.latest.epoch);
            let report = Job::ReportExpired {
                group,
                epoch,
                expired,
            };
            context.outputs.push(Output::Job(report));
        }
    }

    fn keys_lapse_from(&self) -> Option<Time> {
        let reprieve = (self.policy().period? / 4).min(LONGEST_REPRIEVE);
        Some(self.enrolment_times.served_since + reprieve)
    }
}
