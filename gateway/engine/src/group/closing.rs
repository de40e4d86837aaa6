//! When an epoch closes, and which requests go into it.

use rekey_wire::MemberName;

use super::{Group, MAX_QUEUED_READS, MAX_UNBUILT, MAX_UNSENT, Phase};
use crate::call::Output;
use crate::clock::Time;
use crate::context::Context;
use crate::job::{Job, Named, Naming};
use crate::request::Request;
use crate::state::Policy;
use crate::{Changes, EngineError, Membership};

/// Changes that may wait in one group, and in all groups together.
const MAX_QUEUED: usize = 4 * Changes::MAX;
const MAX_QUEUED_IN_ALL: usize = 16 * Changes::MAX;
const MAX_ROUNDS: usize = 8;

impl Group {
    pub fn enqueue(&mut self, request: Request, context: &mut Context) {
        let reads = match &request {
            Request::Members(..) | Request::Find(..) => true,
            Request::Enrol(_, action, _) => {
                !Naming::may_change(&self.definition, *action) && !self.policy().is_strict()
            }
            Request::Change(..) | Request::Rotate(_) => false,
        };
        let weight = request.weight();
        if weight > Changes::MAX {
            request.fail(EngineError::TooManyNames(Changes::MAX));
        } else if reads && self.questions.len() < MAX_QUEUED_READS {
            self.questions.push(request);
        } else if !reads
            && self.queued + weight <= MAX_QUEUED
            && context.queued + weight <= MAX_QUEUED_IN_ALL
        {
            self.queued += weight;
            context.queued += weight;
            self.changes.push_back((request, context.now));
        } else {
            request.fail(EngineError::Busy);
        }
    }

    /// With no round under way the roster is all durable, so the answer needs no worker.
    pub fn find_now(&self, name: &MemberName, context: &Context) -> Option<Membership> {
        let is_settled = self.rounds.is_empty() && !self.log.lost && context.may_serve().is_ok();
        let roster = self.roster.as_ref().filter(|_| is_settled)?;
        Some(Naming::find(&self.definition, roster, name))
    }

    pub fn on_named(&mut self, Named { roster, round }: Named) {
        self.roster = Some(roster);
        if let Some(closed) = &round.closed {
            self.last_closed = closed.logged.made;
        }
        self.rounds.push_back(round);
        self.unwind_if_failed();
    }

    /// Starts naming a round if one is called for, or says when one will be.
    pub(super) fn advance_closing(&mut self, context: &mut Context) -> Option<Time> {
        if let Err(error) = if self.log.lost {
            Err(self.log.refusal())
        } else {
            context.may_serve()
        } {
            let changes = self.take_changes(usize::MAX, context);
            changes
                .into_iter()
                .chain(self.questions.drain(..))
                .for_each(|request| request.fail(error.clone().into()));
            if !matches!(self.phase, Phase::Creating(_)) {
                return None;
            }
        }
        self.roster.as_ref()?;
        let rotation = self.rotation_due(context);
        let due = self.next_epoch_due(rotation, context);
        let closes = due.is_some_and(|due| due <= context.now);
        let snapshots = !matches!(
            self.phase,
            Phase::Closing { .. } | Phase::Deleting(_) | Phase::Gone
        );
        let idle_piece = snapshots && self.snapshots.wants_piece() && self.rounds.is_empty();
        let asked = !self.questions.is_empty() && self.rounds.len() < MAX_ROUNDS;
        if !(closes || asked || idle_piece) {
            return due;
        }

        let requested = self
            .changes
            .front()
            .map_or(context.now, |&(_, arrived)| arrived);
        let mut requests = if closes {
            self.take_changes(context.pace.batch, context)
        } else {
            Vec::new()
        };
        // A failed write may have left a record that a crash would bring back. Even a call that
        // changes nothing must then wait for a write of its own, which removes that record.
        let must_write = self.log.has_failed() && requests.iter().any(Request::settles_names);
        requests.append(&mut self.questions);
        let sweep = closes.then(|| self.take_sweep(context)).flatten();
        let naming = Naming {
            policy: if closes {
                self.policy()
            } else {
                Policy::default()
            },
            sweep,
            saves_enrolments: self.saves_enrolments(context),
            definition: self.definition.clone(),
            roster: self.roster.take()?,
            requests,
            revocations: context.revocations.clone(),
            closes,
            rotate: must_write || closes && rotation.is_some_and(|due| due <= context.now),
            seed: (context.entropy)(),
            now: context.now,
            requested,
            cursor: snapshots.then(|| self.snapshots.take_cursor()).flatten(),
        };
        context
            .outputs
            .push(Output::Job(Job::Naming(Box::new(naming))));
        None
    }

    /// A full batch closes at once if the pipeline has room. Anything less waits for the interval,
    /// for the budget, and for a nearly empty pipeline: behind a backlog it would get out no sooner.
    fn next_epoch_due(&self, rotation: Option<Time>, context: &Context) -> Option<Time> {
        let draining = matches!(self.phase, Phase::Closing { .. }) && !self.changes.is_empty();
        if self.queued >= context.pace.batch || draining {
            return (self.unbuilt() < MAX_UNBUILT && self.rounds.len() < 2 * MAX_ROUNDS)
                .then_some(context.now);
        }
        if self.unbuilt() > 1
            || self.unsent >= MAX_UNSENT
            || self.rounds.len() >= 2 * MAX_ROUNDS
            || !self.is_served()
        {
            return None;
        }
        let revoked =
            self.roster.as_ref()?.listing().revocation < context.revocations.last_number();
        let own_accord = revoked
            .then_some(context.now)
            .or(rotation.into_iter().chain(self.sweep_due(context)).min())
            .map(|due| due.max(self.log.retry_at));
        let due = if self.changes.is_empty() {
            own_accord?
        } else {
            context.now
        };
        let (is_built, pace) = (self.unbuilt() == 0, self.pace(context));
        Some(due.max(self.budget.allows_at(self.last_closed, is_built, &pace)))
    }

    /// A key is replaced at three quarters of its lifetime, which leaves time to catch up.
    fn rotation_due(&self, context: &Context) -> Option<Time> {
        if self.log.has_many_notes() && self.unbuilt() == 0 {
            return Some(context.now);
        }
        (self.latest.members > 0 && self.unbuilt() == 0)
            .then(|| self.latest.made + self.pace(context).timing.lifetime * 3 / 4)
    }

    /// Whole requests up to `weight`, and at least one.
    fn take_changes(&mut self, weight: usize, context: &mut Context) -> Vec<Request> {
        let (mut taken, mut total) = (Vec::new(), 0);
        while let Some((next, _)) = self.changes.front()
            && (total == 0 || total + next.weight() <= weight)
            && let Some((request, _)) = self.changes.pop_front()
        {
            total += request.weight();
            taken.push(request);
        }
        self.queued -= total;
        context.queued -= total;
        taken
    }
}
