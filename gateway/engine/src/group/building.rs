//! Building committed rounds in order, and handing out keys while the tree rests between them.

use rekey_keytree::{Slot, Stripe, Tree};
use rekey_wire::{Refusal, Standing, Welcome, enrol};

use super::{Group, Keys, MAX_UNSENT, Phase, Reply, Verdict};
use crate::call::Output;
use crate::clock::Time;
use crate::context::Context;
use crate::job::{Built, Finish, Job, Part, StripeJob};
use crate::{Applied, EngineError};

/// Below about this many nodes, handing stripes out costs more than it saves.
const MIN_SPREAD_LOAD: usize = 2048;

/// How long an epoch waits for welcomes that must reach their members first.
const HEAD_START: Time = Time::from_millis(100);

impl Group {
    pub(super) fn advance_building(&mut self, context: &mut Context) {
        while matches!(self.keys, Keys::Resting(_)) {
            self.finish_opening(context);
            self.answer_catch_ups(context);
            let Some(round) = self.rounds.front().filter(|round| !round.awaits_commit()) else {
                return;
            };
            if round.closed.is_none() && round.capture.is_none() {
                self.end_round(context);
            } else if round.closed.is_none()
                || self.unsent < MAX_UNSENT
                || matches!(self.phase, Phase::Opening(..))
            {
                self.start_building(context);
            } else {
                return;
            }
        }
    }

    pub fn on_stripe(&mut self, part: Part, context: &mut Context) {
        let Keys::Spread { parts, awaited, .. } = &mut self.keys else {
            return;
        };
        let reblinding = part.reblinding;
        parts.push(part);
        if parts.len() == *awaited
            && let Keys::Spread { tree, parts, .. } =
                std::mem::replace(&mut self.keys, Keys::Finishing)
        {
            self.finish(tree, parts, reblinding, context);
        }
    }

    pub fn on_built(&mut self, built: Built, context: &mut Context) {
        let must_reblind = built.transmission.is_some() && self.reblinds_units();
        self.latest = built.latest;
        self.latest.made = self.latest.made.min(context.now);
        let closed = self.rounds.front().and_then(|round| round.closed.as_ref());
        if let Some((mut transmission, closed)) = built.transmission.zip(closed) {
            transmission.totals.changes = closed.joins + closed.leaves;
            transmission.requested = closed.requested;
            let (totals, pace) = (&mut transmission.totals, self.pace(context));
            let is_over = self
                .budget
                .spend(totals.member_bytes, self.latest.made, &pace);
            totals.epochs_over_budget = is_over.into();
            let delay = if closed.head_start {
                HEAD_START
            } else {
                Time::ZERO
            };
            self.delayed.push_back((context.now + delay, transmission));
            self.unsent += 1;
            context
                .resources
                .metrics
                .build
                .observe((context.now - self.build_started).as_secs_f64());
        }
        if must_reblind {
            return self.hand_out(built.tree, true, context);
        }
        self.keys = Keys::Resting(built.tree);
        if let Some(mut piece) = built.piece {
            if matches!(self.phase, Phase::Creating(_)) {
                piece.add_settings(self.settings.stored);
            }
            self.snapshots.write(self.definition.id, piece, context);
        }
        self.end_round(context);
    }

    /// Sends the built epochs whose time has come, in order.
    pub(super) fn advance_delayed(&mut self, context: &mut Context) -> Option<Time> {
        while self.delayed.front()?.0 <= context.now {
            let (_, epoch) = self.delayed.pop_front()?;
            context.outputs.push(Output::Send(epoch));
        }
        self.delayed.front().map(|&(due, _)| due)
    }

    fn start_building(&mut self, context: &mut Context) {
        self.build_started = context.now;
        if let Keys::Resting(tree) = std::mem::replace(&mut self.keys, Keys::Finishing) {
            self.hand_out(tree, false, context);
        }
    }

    /// Whether the oldest round re-blinds whole units of an OFT tree. That hashes every key in them
    /// and adds nothing to the packets, so it is a second pass, made while those are sent.
    fn reblinds_units(&self) -> bool {
        let closed = self.rounds.front().and_then(|round| round.closed.as_ref());
        let half = closed.and_then(|closed| closed.logged.batch.reblind);
        half.is_some_and(|half| half.level() >= self.definition.unit_height)
    }

    /// Gives one pass over the tree to the workers: as stripes, or as one job if it is small.
    fn hand_out(&mut self, mut tree: Tree, reblinding: bool, context: &mut Context) {
        let Some(closed) = self.rounds.front().and_then(|round| round.closed.as_ref()) else {
            return self.finish(tree, Vec::new(), reblinding, context);
        };
        let load = |stripe: &Stripe| match reblinding {
            true => stripe.reblind_load(&closed.logged.batch),
            false => stripe.load(&closed.logged.batch),
        };
        let (total, busy) = tree
            .stripes
            .iter()
            .map(load)
            .fold((0, 0), |(total, busy), load| {
                (total + load, busy + usize::from(load > 0))
            });
        if total < MIN_SPREAD_LOAD || busy < 2 {
            return self.finish(tree, Vec::new(), reblinding, context);
        }
        for stripe in tree.stripes.extract_if(.., |stripe| load(stripe) > 0) {
            let job = StripeJob {
                group: self.definition.id,
                striping: self.striping,
                logged: closed.logged.clone(),
                stripe,
                reblinding,
            };
            context.outputs.push(Output::Job(Job::Stripe(job)));
        }
        self.keys = Keys::Spread {
            tree,
            parts: Vec::with_capacity(busy),
            awaited: busy,
        };
    }

    fn finish(&mut self, tree: Tree, parts: Vec<Part>, reblinding: bool, context: &mut Context) {
        let is_last = reblinding || !self.reblinds_units();
        let round = self.rounds.front_mut();
        let (logged, capture) = round.map_or((None, None), |round| {
            (
                round.closed.as_ref().map(|closed| closed.logged.clone()),
                round.capture.take_if(|_| is_last),
            )
        });
        let finish = Finish {
            definition: self.definition.clone(),
            striping: self.striping,
            tree,
            parts,
            latest: self.latest,
            logged,
            reblinding,
            capture,
        };
        context
            .outputs
            .push(Output::Job(Job::Finish(Box::new(finish))));
    }

    /// The tree is now at the epoch that the roster was at when it saw these requests.
    fn end_round(&mut self, context: &mut Context) {
        let Some(round) = self.rounds.pop_front() else {
            return;
        };
        if let Some((expired, lapsed)) = round.closed.map(|closed| closed.swept) {
            self.report_sweep(expired, lapsed, context);
        }
        for reply in round.replies {
            match reply {
                Reply::Change(outcomes, answer) => answer.give(Ok(Applied {
                    epoch: self.latest.epoch,
                    outcomes,
                })),
                Reply::Rotate(answer) => answer.give(Ok(self.info(context))),
                Reply::Members(page, answer) => answer.give(Ok(page)),
                Reply::Found(found, answer) => answer.give(Ok(found)),
                Reply::Enrol(verdict, answer) => answer.give(self.enrolment(verdict, context)),
            }
        }
    }

    fn enrolment(
        &self,
        verdict: Verdict,
        context: &mut Context,
    ) -> Result<enrol::Reply, EngineError> {
        let slot = match verdict {
            Verdict::Left => return Ok(enrol::Reply::Left),
            Verdict::Refused(refusal) => return Ok(enrol::Reply::Refused(refusal)),
            Verdict::Welcome(who, _) if context.revocations.covers(&who) => {
                return Ok(enrol::Reply::Refused(Refusal::Revoked));
            }
            Verdict::Welcome(_, slot) => slot,
        };
        let Some(standing) = self.standing(slot, context)? else {
            return Ok(enrol::Reply::Refused(Refusal::NotAMember));
        };
        let (group, random) = (self.definition.id, (context.entropy)());
        let addresses = &context.resources.addresses;
        Ok(enrol::Reply::Welcome(Box::new(Welcome {
            group,
            generation: self.definition.generation,
            standing,
            public_key: context.resources.signer.public_key(),
            head_address: addresses.head(group),
            lane_address: addresses.lane(group, self.striping.lane_of(slot)),
            data_address: self.data_address(context),
            timing: self.pace(context).timing,
            sender_id: std::array::from_fn(|at| random.expose()[at]),
            extras: self.extras(context),
        })))
    }

    /// What every member is told beside the times and addresses.
    pub(super) fn extras(&self, context: &Context) -> enrol::WelcomeExtras {
        enrol::WelcomeExtras {
            sources: context.sources.clone(),
            time_ms: Some(context.now.as_millis() as u64),
            packet_bytes: Some(context.resources.layout.packet_bytes() as u64),
            enrol_every: self.policy().period,
        }
    }

    fn answer_catch_ups(&mut self, context: &Context) {
        if !matches!(self.phase, Phase::Opening(..)) {
            for (slot, answer) in std::mem::take(&mut self.catch_ups) {
                answer.give(self.standing(slot, context));
            }
        }
    }

    /// The one way by which keys leave the tree, other than in an epoch's packets.
    fn standing(&self, slot: Slot, context: &Context) -> Result<Option<Standing>, EngineError> {
        context.may_serve()?;
        if self.log.lost {
            return Err(self.log.refusal().into());
        }
        let Keys::Resting(tree) = &self.keys else {
            return Err(EngineError::Busy);
        };
        let (epoch, salt, key_age) = (
            self.latest.epoch,
            self.latest.salt,
            context.now.saturating_sub(self.latest.made),
        );
        Ok(tree.keyring(slot).map(|keyring| Standing {
            epoch,
            salt,
            key_age,
            keyring,
        }))
    }

    fn finish_opening(&mut self, context: &Context) {
        if matches!(self.phase, Phase::Opening(until, _) if until <= self.latest.epoch)
            && let Phase::Opening(_, answer) = std::mem::replace(&mut self.phase, Phase::Serving)
        {
            answer.give(Ok(self.info(context)));
        }
    }
}
