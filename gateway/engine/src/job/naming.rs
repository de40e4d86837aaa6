//! Closing an epoch: requests go through the roster, and the log record is written.

use std::sync::Arc;
use std::time::Instant;

use rekey_crypto::Secret;
use rekey_keytree::Touch;
use rekey_wire::enrol::Action;
use rekey_wire::{MemberName, Refusal};

use super::enrolling::{Enrolling, Sweep, enrol, sweep};
use crate::clock::Time;
use crate::metrics::{Metrics, Stage};
use crate::request::Request;
use crate::roster::{Draft, Roster};
use crate::round::{Closed, Reply, Round, Verdict};
use crate::state::{
    Cursor, EPOCHS_NOTE, GroupDefinition, Logged, Policy, Revocations, note, replay_cost,
};
use crate::{Identity, Membership, Outcome};

pub(crate) struct Naming {
    pub definition: Arc<GroupDefinition>,
    pub roster: Box<Roster>,
    pub requests: Vec<Request>,
    pub revocations: Arc<Revocations>,
    /// Whether the round may be an epoch. If not, its requests only read.
    pub closes: bool,
    /// Makes an epoch even if no member changes.
    pub rotate: bool,
    pub policy: Policy,
    pub sweep: Option<Sweep>,
    /// Whether an epoch takes the unsaved enrolments along.
    pub saves_enrolments: bool,
    pub seed: Secret,
    pub now: Time,
    /// When the first of the requests came in.
    pub requested: Time,
    /// Takes the next piece of a snapshot along.
    pub cursor: Option<Cursor>,
}

pub(crate) struct Named {
    pub roster: Box<Roster>,
    pub round: Round,
}

impl Naming {
    pub fn run(self, metrics: &Metrics) -> Named {
        let Self {
            definition,
            mut roster,
            mut requests,
            revocations,
            closes,
            mut rotate,
            policy,
            sweep: sweep_until,
            saves_enrolments,
            seed,
            now,
            requested,
            cursor,
        } = self;
        let started = Instant::now();
        // First, so that a question which came before a revocation shows whom that evicts.
        let mut replies = Vec::with_capacity(requests.len());
        for request in requests.extract_if(.., |request| matches!(request, Request::Find(..))) {
            if let Request::Find(name, answer) = request {
                replies.push(Reply::Found(
                    Self::find(&definition, &roster, &name),
                    answer,
                ));
            }
        }
        let mut draft = roster.draft();
        if closes {
            for revocation in revocations.after(draft.roster().listing().revocation) {
                draft.revoke(revocation.number, revocation.name.as_str());
            }
        }
        let (mut enrolling, mut listing) = (Vec::new(), Vec::new());
        for request in requests {
            match request {
                Request::Change(changes, answer) => {
                    replies.push(Reply::Change(draft.apply(&changes), answer))
                }
                Request::Rotate(answer) => {
                    rotate = true;
                    replies.push(Reply::Rotate(answer));
                }
                Request::Members(query, answer) => listing.push((query, answer)),
                Request::Find(..) => {}
                Request::Enrol(applicant, action, answer) => {
                    match admit(
                        &mut draft,
                        &definition,
                        &revocations,
                        &applicant.who,
                        action,
                    ) {
                        Some(verdict) => replies.push(Reply::Enrol(verdict, answer)),
                        None => enrolling.push(Enrolling {
                            applicant,
                            action,
                            answer,
                        }),
                    }
                }
            }
        }

        let needs = enrol(policy, &mut draft, &mut enrolling, &mut replies, now);
        let swept = sweep_until.map(|until| sweep(&mut draft, until));
        let closed = draft
            .close(rotate || needs.commit)
            .map(|(batch, mut undo)| {
                if saves_enrolments {
                    undo.noted = roster.take_unsaved(usize::MAX);
                }
                let note =
                    (!undo.noted.is_empty()).then(|| note(batch.epoch, EPOCHS_NOTE, &undo.noted));
                let count = |touches: fn(Touch) -> bool| {
                    batch
                        .changes
                        .iter()
                        .filter(|change| touches(change.touch))
                        .count() as u64
                };
                let (joins, leaves, cost) = (
                    count(Touch::joins),
                    count(Touch::leaves),
                    replay_cost(&batch) + undo.noted.len() as u64,
                );
                let logged = Logged {
                    batch,
                    seed,
                    made: now,
                };
                let record = Some(logged.write(roster.listing(), &undo.bars));
                metrics.stage(Stage::Wait, now.saturating_sub(requested));
                metrics.stage(Stage::Names, started.elapsed());
                Closed {
                    logged: Arc::new(logged),
                    record,
                    note,
                    undo: Some(undo),
                    joins,
                    leaves,
                    cost,
                    requested,
                    head_start: needs.head_start,
                    swept: swept.unwrap_or_default(),
                }
            });

        // Slots are final only now.
        replies.extend(enrolling.into_iter().map(
            |Enrolling {
                 applicant, answer, ..
             }| {
                let who = applicant.who;
                let verdict = match roster.slot_of(who.name.as_str()) {
                    Some(slot) => Verdict::Welcome(who, slot),
                    None => outsider(&roster, &who),
                };
                Reply::Enrol(verdict, answer)
            },
        ));
        replies.extend(
            listing
                .into_iter()
                .map(|(query, answer)| Reply::Members(roster.page(query), answer)),
        );
        let capture = cursor.map(|cursor| cursor.capture(&roster, definition.unit_height));
        Named {
            roster,
            round: Round {
                closed,
                replies,
                capture,
            },
        }
    }
}

/// Does what a member asks of the roster. `None` if the answer is its keys, should it have a slot.
fn admit(
    draft: &mut Draft<'_>,
    definition: &GroupDefinition,
    revocations: &Revocations,
    who: &Identity,
    action: Action,
) -> Option<Verdict> {
    let name = who.name.as_str();
    if revocations.covers(who) {
        return Some(Verdict::Refused(Refusal::Revoked));
    }
    if action == Action::Leave {
        let left = draft.leave(name) == Outcome::Evicted;
        return Some(if left {
            Verdict::Left
        } else {
            outsider(draft.roster(), who)
        });
    }
    if Naming::may_change(definition, action) && !draft.roster().is_barred(name) {
        draft.join(name);
    }
    None
}

impl Naming {
    pub fn find(definition: &GroupDefinition, roster: &Roster, name: &MemberName) -> Membership {
        Membership {
            group: definition.name.clone(),
            id: definition.id,
            place: roster.place_of(name.as_str()),
        }
    }

    /// Whether this request of a member can change the group.
    pub fn may_change(definition: &GroupDefinition, action: Action) -> bool {
        match action {
            Action::Leave => true,
            Action::Join => definition.open,
            // A restore has forgotten those who joined after the backup.
            Action::Resume(held) => {
                definition.open
                    && held.group == definition.id
                    && held.generation != definition.generation
            }
        }
    }
}

fn outsider(roster: &Roster, who: &Identity) -> Verdict {
    Verdict::Refused(if roster.is_barred(who.name.as_str()) {
        Refusal::Evicted
    } else {
        Refusal::NotAMember
    })
}
