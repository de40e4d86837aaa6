//! One group's pipeline. After any event, [`Group::advance`] starts whatever can start.

mod budget;
mod building;
mod closing;
mod committing;
mod enrolments;
mod heartbeats;
mod settings;
mod snapshots;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use budget::Budget;
use enrolments::EnrolmentTimes;
use rekey_keytree::{Epoch, Slot, Tree};
use rekey_store::{Edit, Key, StoreError, Write};
use rekey_wire::{Standing, Striping};
use settings::OwnSettings;
use snapshots::Snapshots;

use crate::call::{Output, Ticket};
use crate::clock::Time;
use crate::context::Context;
use crate::job::{Job, Part};
use crate::pending::Answer;
use crate::request::Request;
use crate::roster::Roster;
use crate::round::{Reply, Round, Verdict};
use crate::state::{EpochSummary, GroupDefinition, Opened};
use crate::transmission::{Receipt, Transmission};
use crate::{EngineError, GroupInfo, Totals};

/// Epochs that are closed and not yet built, and epochs that are built and not yet sent. Past
/// these, changes wait, and the next epoch grows.
const MAX_UNBUILT: usize = 3;
const MAX_UNSENT: usize = 2;
const MAX_QUEUED_READS: usize = 16_384;
/// How long after a failed write a group tries again of its own accord.
const RETRY: Time = Time::from_secs(1);

pub(crate) struct Group {
    pub definition: Arc<GroupDefinition>,
    settings: OwnSettings,
    striping: Striping,
    phase: Phase,
    /// When the coordinator is to call `advance` with no event.
    pub wake: Option<Time>,

    /// Requests that may change the group, when they came, and their total weight.
    changes: VecDeque<(Request, Time)>,
    queued: usize,
    /// Requests that only read the roster, which wait for no timer.
    questions: Vec<Request>,
    /// Away while a round is being named.
    roster: Option<Box<Roster>>,
    last_closed: Time,
    budget: Budget,

    /// Named rounds, oldest first.
    rounds: VecDeque<Round>,
    log: committing::Log,
    snapshots: Snapshots,
    enrolment_times: EnrolmentTimes,

    keys: Keys,
    build_started: Time,
    latest: EpochSummary,
    /// Catch-ups that wait for the tree to rest.
    catch_ups: Vec<(Slot, Answer<Option<Standing>>)>,

    /// Built epochs that wait for welcomes to get ahead of them, and until when.
    delayed: VecDeque<(Time, Transmission)>,
    unsent: usize,
    /// The last epoch that has been sent whole, and its height.
    sent: (Epoch, u8),
    totals: Totals,
    heartbeats: heartbeats::Schedule,
}

enum Phase {
    /// The first manifest is being committed.
    Creating(Answer<GroupInfo>),
    /// The epochs up to this one were committed earlier, and are being built again.
    Opening(Epoch, Answer<GroupInfo>),
    Serving,
    /// Finishing what it has, and taking nothing new.
    Closing {
        delete: bool,
        answer: Answer<()>,
    },
    Deleting(Answer<()>),
    Gone,
}

enum Keys {
    Resting(Tree),
    /// Stripes are with the workers.
    Spread {
        tree: Tree,
        parts: Vec<Part>,
        awaited: usize,
    },
    /// The whole tree is.
    Finishing,
}

impl Group {
    /// A group whose manifest is still to be written.
    pub fn create(opened: Opened, answer: Answer<GroupInfo>, context: &mut Context) -> Self {
        let mut group = Self::new(opened, Phase::Creating(answer), context);
        group.snapshots.start();
        group
    }

    /// A group that is in the store.
    pub fn adopt(opened: Opened, answer: Answer<GroupInfo>, context: &mut Context) -> Self {
        let phase = Phase::Opening(opened.roster.listing().epoch, answer);
        let mut group = Self::new(opened, phase, context);
        // Its members may have enrolled under another config.
        group.heartbeats.announce();
        group
    }

    fn new(opened: Opened, phase: Phase, context: &mut Context) -> Self {
        let Opened {
            definition,
            settings,
            roster,
            tree,
            geometry,
            latest,
            tail,
            snapshot,
            log_cost,
        } = opened;
        let heartbeat = context.pace.with(&settings).fitted().timing.heartbeat;
        Self {
            heartbeats: heartbeats::Schedule::new(definition.id, heartbeat, context.now),
            log: committing::Log::after(roster.listing()),
            enrolment_times: EnrolmentTimes::starting(context.now),
            definition: Arc::new(definition),
            settings: OwnSettings::new(settings),
            striping: context.resources.striping(geometry),
            phase,
            wake: None,
            changes: VecDeque::new(),
            queued: 0,
            questions: Vec::new(),
            roster: Some(Box::new(roster)),
            last_closed: Time::ZERO,
            budget: Budget::default(),
            rounds: tail
                .into_iter()
                .map(|logged| Round::recovered(logged, context.now))
                .collect(),
            snapshots: Snapshots::after(snapshot, log_cost),
            keys: Keys::Resting(tree),
            build_started: Time::ZERO,
            // A clock that has been set back must not put off the next rotation.
            latest: EpochSummary {
                made: latest.made.min(context.now),
                ..latest
            },
            catch_ups: Vec::new(),
            delayed: VecDeque::new(),
            unsent: 0,
            sent: (latest.epoch, latest.height),
            totals: Totals::default(),
        }
    }

    /// Whether callers can see the group.
    pub fn is_served(&self) -> bool {
        matches!(self.phase, Phase::Opening(..) | Phase::Serving)
    }

    pub fn is_gone(&self) -> bool {
        matches!(self.phase, Phase::Gone)
    }

    pub fn info(&self, context: &Context) -> GroupInfo {
        let GroupDefinition {
            id, scheme, open, ..
        } = *self.definition;
        let EpochSummary {
            epoch,
            members,
            height,
            fingerprint,
            made,
            ..
        } = self.latest;
        let (name, key_age) = (
            self.definition.name.clone(),
            context.now.saturating_sub(made),
        );
        GroupInfo {
            name,
            id,
            scheme,
            open,
            epoch,
            members,
            height,
            fingerprint,
            key_age,
            queued: self.queued,
            sent: self.totals,
            own_settings: self.settings.stored,
            settings: self.settings_in_force(context),
            head_address: Some(context.resources.addresses.head(id)),
            lane_addresses: self.lane_addresses(context).collect(),
            sources: context.sources.clone(),
        }
    }

    fn lane_addresses(&self, context: &Context) -> impl Iterator<Item = SocketAddr> + use<> {
        let (id, addresses) = (self.definition.id, context.resources.addresses);
        (0..self.striping.lanes_in_use(self.latest.height))
            .map(move |lane| addresses.lane(id, lane))
    }

    pub fn members(&self) -> u32 {
        self.latest.members
    }

    pub fn unsent_epochs(&self) -> usize {
        self.unbuilt() + self.unsent
    }

    pub fn catch_up(&mut self, slot: Slot, answer: Answer<Option<Standing>>) {
        if self.catch_ups.len() >= MAX_QUEUED_READS {
            return answer.give(Err(EngineError::Busy));
        }
        self.catch_ups.push((slot, answer));
    }

    /// Only a group that is served can be closed.
    pub fn close(&mut self, delete: bool, answer: Answer<()>) {
        if let Some(error) = self.store_error().filter(|_| delete) {
            return answer.give(Err(error.clone().into()));
        }
        match std::mem::replace(&mut self.phase, Phase::Gone) {
            Phase::Serving | Phase::Opening(..) => self.phase = Phase::Closing { delete, answer },
            phase => self.phase = phase,
        }
    }

    pub fn on_sent(&mut self, receipt: &Receipt) {
        self.totals += receipt.totals;
        if let Some(sent) = receipt.epoch {
            (self.sent, self.unsent) = (sent, self.unsent - 1);
        }
    }

    pub fn on_deleted(&mut self, result: Result<(), StoreError>, context: &mut Context) {
        let Phase::Deleting(answer) = std::mem::replace(&mut self.phase, Phase::Gone) else {
            return;
        };
        if result
            .as_ref()
            .is_err_and(|error| *error != StoreError::NotOwner)
        {
            // It may have been deleted all the same, so no epoch may go on top. The group is
            // not served while this is tried again.
            self.phase = Phase::Closing {
                delete: true,
                answer: Answer::ignored(),
            };
            self.log.retry_at = context.now + RETRY;
        }
        answer.give(result.map_err(Into::into));
    }

    /// Starts all that can start, and returns when to be called again if nothing happens.
    pub fn advance(&mut self, context: &mut Context) -> Option<Time> {
        self.advance_settings(context);
        self.advance_building(context);
        let piece = self.snapshots.retry(context.now);
        let delayed = self.advance_delayed(context);
        let note = self.advance_notes(context);
        let closing = self.advance_closing(context);
        let log = self.advance_log(context);
        let heartbeat = self.advance_heartbeat(context);
        let end = self.advance_end(context);
        [delayed, note, closing, log, piece, heartbeat, end]
            .into_iter()
            .flatten()
            .min()
    }

    fn unbuilt(&self) -> usize {
        self.rounds
            .iter()
            .filter(|round| round.closed.is_some())
            .count()
    }

    /// A closing group ends once nothing of it is under way.
    fn advance_end(&mut self, context: &mut Context) -> Option<Time> {
        let Phase::Closing { delete, .. } = self.phase else {
            return None;
        };
        let quiet = self.roster.is_some()
            && self.changes.is_empty()
            && self.questions.is_empty()
            && self.rounds.is_empty();
        let idle = self.unsent == 0
            && !self.heartbeats.is_sending
            && self.settings.is_idle()
            && !self.log.is_writing()
            && !self.snapshots.is_writing();
        if !quiet || !idle {
            return None;
        }
        let deletes = delete && !self.log.lost;
        if deletes && self.log.retry_at > context.now && !context.stopping {
            return Some(self.log.retry_at);
        }
        self.snapshots.abandon();
        let Phase::Closing { answer, .. } = std::mem::replace(&mut self.phase, Phase::Gone) else {
            return None;
        };
        if deletes && self.log.retry_at <= context.now {
            let write = Write {
                scope: self.definition.id,
                edits: vec![Edit::Delete(Key::MIN..=Key::MAX)],
            };
            context
                .outputs
                .push(Output::Commit(Ticket::Deletion(self.definition.id), write));
            self.phase = Phase::Deleting(answer);
        } else if delete {
            answer.give(Err(self.log.refusal().into()));
        } else {
            answer.give(Ok(()));
        }
        None
    }

    /// The job that frees a group that is gone.
    pub fn discard(self) -> Job {
        Job::Discard(Box::new(self))
    }
}
