//! What a round does for members that enrol, and about those whose time is up.

use std::collections::BTreeSet;
use std::time::Duration;

use rekey_audit::{Line, action};
use rekey_wire::enrol::{self, Action};
use rekey_wire::{GroupName, Refusal};

use crate::clock::Time;
use crate::pending::Answer;
use crate::roster::{Deadlines, Draft, Enrolment};
use crate::round::{Reply, Verdict};
use crate::state::Policy;
use crate::{Applicant, Names};

/// The most members that one epoch deals with of the gateway's own accord.
const MOST_DUE: usize = 65_536;

/// So that a group which evicts on expiry does that first.
const LAPSE_AFTER_EXPIRY: Duration = Duration::from_secs(3);

/// The deadlines up to which a round acts. What is `None` is left alone.
pub(crate) type Sweep = Deadlines;

/// A request for keys that has not been refused outright.
pub(super) struct Enrolling {
    pub applicant: Applicant,
    pub action: Action,
    pub answer: Answer<enrol::Reply>,
}

/// What the enrolments of a round ask of its epoch.
#[derive(Default)]
pub(super) struct Needs {
    /// An enrolment must be durable before it is answered, so there must be an epoch.
    pub commit: bool,
    /// A running member does not know that enrolling replaces its key. Should the epoch reach it
    /// before its welcome, it would take itself for evicted.
    pub head_start: bool,
}

/// Puts each applicant that is a member on record, with a new individual key if the group is
/// forward-secret. Such a key goes to one applicant, so a second of that name is moved to `replies`.
pub(super) fn enrol(
    policy: Policy,
    draft: &mut Draft<'_>,
    enrolling: &mut Vec<Enrolling>,
    replies: &mut Vec<Reply>,
    now: Time,
) -> Needs {
    if policy.period.is_some() {
        let mut seen = BTreeSet::new();
        let repeats = enrolling.extract_if(.., |one| !seen.insert(one.applicant.who.name.clone()));
        let busy = |one: Enrolling| Reply::Enrol(Verdict::Refused(Refusal::Busy), one.answer);
        replies.extend(repeats.map(busy));
    }
    let mut needs = Needs::default();
    for one in enrolling {
        let applicant = &one.applicant;
        let Some(slot) = draft.roster().slot_of(applicant.who.name.as_str()) else {
            continue;
        };
        let earlier = draft.roster().listing().enrolments.get(slot);
        let period = (policy.period).and_then(|period| key_lifetime(period, applicant, now));
        let enrolment = Enrolment::new(now, applicant.expires, period, earlier);
        if policy.period.is_some() {
            draft.replace_individual_key(slot);
            needs.head_start |= matches!(one.action, Action::Resume(_))
                && (!applicant.enrols_by_period
                    || earlier.is_none_or(|earlier| earlier.period_s == 0));
        }
        needs.commit |= policy.evicts_expired
            && earlier.is_none_or(|earlier| earlier.expires_s != enrolment.expires_s);
        draft.record(slot, enrolment);
    }
    needs
}

/// Anyone can decline the period, as the first release's members must. Their key then ends with
/// the credential that fetched it.
fn key_lifetime(period: Duration, applicant: &Applicant, now: Time) -> Option<Duration> {
    if applicant.enrols_by_period {
        return Some(period);
    }
    Some(applicant.expires?.saturating_sub(now) + LAPSE_AFTER_EXPIRY)
}

/// Evicts the members whose credentials have all expired, and replaces the individual keys whose
/// period is over. Returns the names of the former, and the number of the latter.
pub(super) fn sweep(draft: &mut Draft<'_>, until: Sweep) -> (Names, u64) {
    let passed = |deadline: Option<Duration>, until: Option<Duration>| {
        deadline.is_some() && deadline <= until
    };
    let has_expired = |deadlines: Deadlines| passed(deadlines.expired, until.expired);
    let due = draft.find_due(MOST_DUE, |deadlines| {
        has_expired(deadlines) || passed(deadlines.key_lapses, until.key_lapses)
    });
    let (mut expired, mut lapsed) = (Names::default(), 0);
    for slot in due {
        let listing = draft.roster().listing();
        let Some((name, enrolment)) = listing.names.get(slot).zip(listing.enrolments.get(slot))
        else {
            continue;
        };
        if has_expired(enrolment.deadlines()) {
            // It is not barred: with a new credential it may join an open group again.
            let name = String::from_utf8_lossy(name).into_owned();
            draft.leave(&name);
            expired.push(&name);
        } else {
            draft.replace_individual_key(slot);
            let period_s = 0;
            draft.record(
                slot,
                Enrolment {
                    period_s,
                    ..enrolment
                },
            );
            lapsed += 1;
        }
    }
    (expired, lapsed)
}

/// A line for each name, as of a leave: a restore that replays them must not bar anyone.
pub(super) fn report_expired(group: &GroupName, epoch: u64, names: &Names) {
    for name in names.iter() {
        let line = Line {
            who: "gateway",
            action: action::MEMBER_LEAVE,
            group: Some(group.as_str()),
            name: Some(name),
            detail: Some("its credential has expired"),
            epoch: Some(epoch),
            result: "ok",
            ..Line::default()
        };
        line.write();
    }
}
