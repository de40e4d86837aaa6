//! The engine's decisions, with no thread, socket or clock: calls, events and the time go in, and
//! jobs, writes and transmissions come out.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rekey_crypto::Secret;
use rekey_keytree::{Geometry, Scheme, Tree};
use rekey_store::StoreError;
use rekey_wire::{GroupId, GroupName, MemberName, Notice};

use crate::call::{Call, Event, Output, Ticket};
use crate::clock::Time;
use crate::context::Context;
use crate::gather::Gather;
use crate::group::Group;
use crate::heartbeats::{self, Lateness};
use crate::job::{Done, SharedResources};
use crate::pending::Answer;
use crate::request::Request;
use crate::revoking::Revoking;
use crate::roster::{Listing, Roster};
use crate::state::{EpochSummary, GroupDefinition, GroupSettings, Opened, Revocation};
use crate::transmission::Receipt;
use crate::{Changes, EngineError, GroupInfo, Membership, Pace, Status, Totals};

const MAX_GROUPS: usize = 100_000;

pub(crate) struct Coordinator {
    groups: BTreeMap<GroupId, Group>,
    ids: BTreeMap<GroupName, GroupId>,
    timers: BTreeSet<(Time, GroupId)>,
    /// Groups that are to go, and who waits for that.
    vacating: BTreeMap<GroupId, Answer<()>>,
    revoking: Revoking,
    geometry: Geometry,
    lateness: Lateness,
    /// The parts of the status that groups do not hold.
    status: Status,
    context: Context,
}

impl Coordinator {
    /// `status` gives the fields that never change.
    pub fn new(
        resources: Arc<SharedResources>,
        geometry: Geometry,
        pace: Pace,
        status: Status,
        entropy: Box<dyn FnMut() -> Secret + Send>,
    ) -> Self {
        let context = Context {
            now: Time::ZERO,
            pace,
            sources: Vec::new(),
            heartbeats: Vec::new(),
            resources,
            revocations: Arc::default(),
            entropy,
            queued: 0,
            stopping: false,
            outputs: Vec::new(),
            serve_until: None,
            has_current_format: true,
            clocks: (Time::ZERO, Time::ZERO),
        };
        Self {
            groups: BTreeMap::new(),
            ids: BTreeMap::new(),
            timers: BTreeSet::new(),
            vacating: BTreeMap::new(),
            revoking: Revoking::default(),
            geometry,
            lateness: Lateness::default(),
            status,
            context,
        }
    }

    pub fn take_outputs(&mut self) -> impl Iterator<Item = Output> {
        let Context {
            outputs,
            heartbeats: due,
            ..
        } = &mut self.context;
        while !due.is_empty() {
            let batch = due.split_off(due.len().saturating_sub(heartbeats::BATCH));
            outputs.push(Output::Heartbeats(batch));
        }
        outputs.drain(..)
    }

    pub fn next_wake(&self) -> Option<Time> {
        self.timers.first().map(|&(wake, _)| wake)
    }

    /// Tells it what the system's clock says at `now`.
    pub fn compare_clocks(&mut self, now: Time, system: Time) {
        self.context.clocks = (now, system);
    }

    /// Runs the timers that are due.
    pub fn on_time(&mut self, now: Time) {
        self.context.now = now;
        while let Some(&(_, id)) = self.timers.first().filter(|&&(wake, _)| wake <= now) {
            self.with_group(id, |_, _| {});
        }
    }

    /// Takes no more calls, and lets every group finish what it has.
    pub fn stop(&mut self, now: Time) {
        self.context.now = now;
        self.context.stopping = true;
        self.with_each_group(|_, _| {});
    }

    pub fn has_stopped(&self) -> bool {
        self.context.stopping && self.groups.is_empty() && self.revoking.is_idle()
    }

    pub fn on_call(&mut self, call: Call, now: Time) {
        self.context.now = now;
        if self.context.stopping {
            return;
        }
        match call {
            Call::Create {
                name,
                id,
                scheme,
                open,
                settings,
                answer,
            } => self.create(name, id, scheme, open, *settings, answer),
            Call::Adopt(Ok(opened), answer) => self.insert(*opened, answer, Group::adopt),
            Call::Adopt(Err(error), answer) => answer.give(Err(error.into())),
            Call::Close {
                name,
                delete,
                answer,
            } => match self.served(name) {
                Ok(id) => self.with_group(id, |group, _| group.close(delete, answer)),
                Err(error) => answer.give(Err(error)),
            },
            Call::Vacate { id, lost, answer } if self.groups.contains_key(&id) => {
                self.vacating.insert(id, answer);
                self.with_group(id, |group, _| {
                    if lost {
                        group.disown();
                    }
                });
            }
            Call::Vacate { answer, .. } => answer.give(Ok(())),
            Call::Set(name, change, answer) => match self.served(name) {
                Ok(id) => self.with_group(id, |group, _| group.change_settings(*change, answer)),
                Err(error) => answer.give(Err(error)),
            },
            Call::Show(name, answer) => answer.give(
                self.served(name)
                    .map(|id| self.groups[&id].info(&self.context)),
            ),
            Call::List(answer) => {
                let served = self
                    .ids
                    .values()
                    .map(|id| &self.groups[id])
                    .filter(|group| group.is_served());
                answer.give(Ok(served.map(|group| group.info(&self.context)).collect()));
            }
            Call::Find(name, answer) => self.find(&name, answer),
            Call::Status(answer) => answer.give(Ok(self.status())),
            Call::Group(name, request) => match self.served(name) {
                Ok(id) => self.with_group(id, |group, context| group.enqueue(request, context)),
                Err(error) => request.fail(error),
            },
            Call::Standing(id, slot, answer) => {
                match self.groups.get(&id).is_some_and(Group::is_served) {
                    true => self.with_group(id, |group, _| group.catch_up(slot, answer)),
                    false => answer.give(Err(StoreError::NotOwner.into())),
                }
            }
            Call::Revoke {
                name,
                until_ms,
                answer,
            } => self
                .revoking
                .push(name, until_ms, answer, &mut self.context),
            Call::Revocations(answer) => answer.give(Ok(self.context.revocations.clone())),
            Call::IsRevoked(who, answer) => answer.give(Ok(self.context.revocations.covers(&who))),
            Call::Learn(revocations, answer) => self.apply_revocations(revocations, answer),
            Call::ServeUntil(until, answer) => {
                let had_ended = self.context.may_serve().is_err();
                self.context.serve_until = Some(until);
                if had_ended {
                    self.with_each_group(|_, _| {});
                }
                answer.give(Ok(()));
            }
            Call::SetSources(sources, answer) => {
                let needed = self.context.resources.addresses.needs_sources();
                let sources = Some(sources)
                    .filter(|all| needed && all.len() <= Notice::MAX_SOURCES)
                    .unwrap_or_default();
                if sources != self.context.sources {
                    self.context.sources = sources;
                    self.with_each_group(|group, context| group.announce(context));
                }
                answer.give(Ok(()));
            }
            Call::SetCurrentFormat(has_it, answer) => {
                self.context.has_current_format = has_it;
                self.with_each_group(|_, _| {});
                answer.give(Ok(()));
            }
            Call::SetPace(pace, rate, answer) => {
                let before = std::mem::replace(&mut self.context.pace, pace);
                self.context.outputs.push(Output::SetRate(rate));
                self.with_each_group(|group, context| group.on_pace_changed(before, context));
                answer.give(Ok(()));
            }
        }
    }

    pub fn on_event(&mut self, event: Event, now: Time) {
        self.context.now = now;
        match event {
            Event::Done(Done::Named(id, named)) => {
                self.with_group(id, |group, _| group.on_named(*named))
            }
            Event::Done(Done::Stripe(id, part)) => {
                self.with_group(id, |group, context| group.on_stripe(*part, context))
            }
            Event::Done(Done::Built(id, built)) => {
                self.with_group(id, |group, context| group.on_built(*built, context))
            }
            Event::Done(Done::Other) => {}
            Event::Committed(ticket, result) => self.on_committed(ticket, result),
            Event::Sent(receipt) => self.on_sent(receipt),
            Event::Link(trouble) => self.status.send_error = trouble,
        }
    }

    fn on_committed(&mut self, ticket: Ticket, result: Result<(), StoreError>) {
        match ticket {
            Ticket::Epochs(id) => self.with_group(id, |group, context| {
                group.on_epochs_committed(result, context)
            }),
            Ticket::Piece(id) => self.with_group(id, |group, context| {
                group.on_piece_committed(result, context)
            }),
            Ticket::Settings(id) => self.with_group(id, |group, context| {
                group.on_settings_committed(result, context)
            }),
            Ticket::Deletion(id) => {
                self.with_group(id, |group, context| group.on_deleted(result, context))
            }
            Ticket::Revocation => {
                match (self.revoking.take_written(), result) {
                    (Some((revocation, answer)), Ok(())) => {
                        self.apply_revocations(vec![revocation], answer)
                    }
                    (Some((_, answer)), Err(error)) => answer.give(Err(error.into())),
                    (None, _) => {}
                }
                self.revoking.write_next(&mut self.context);
            }
        }
    }

    fn on_sent(&mut self, receipt: Receipt) {
        let metrics = &self.context.resources.metrics;
        metrics.sent(receipt.totals);
        if receipt.epoch.is_some() && receipt.error.is_none() {
            metrics.request_to_wire.observe(
                self.context
                    .now
                    .saturating_sub(receipt.requested)
                    .as_secs_f64(),
            );
        }
        self.with_group(receipt.group, |group, _| group.on_sent(&receipt));
        for &(id, totals) in &receipt.heartbeats {
            self.on_heartbeat_sent(id, totals);
        }
        self.status.sent += receipt.totals;
        (self.status.send_error, self.status.transport) = (receipt.error, receipt.transport);
    }

    fn on_heartbeat_sent(&mut self, id: GroupId, totals: Totals) {
        let mut gap = None;
        self.with_group(id, |group, context| {
            gap = group.on_heartbeat_sent(totals, context)
        });
        let metrics = &self.context.resources.metrics;
        metrics.heartbeats.inc_by((totals.packets > 0).into());
        if let Some(gap) = gap {
            metrics.late_heartbeats.inc_by(gap.is_late().into());
            self.lateness.record(gap, self.context.now);
        }
    }

    fn create(
        &mut self,
        name: GroupName,
        id: GroupId,
        scheme: Scheme,
        open: bool,
        settings: GroupSettings,
        answer: Answer<GroupInfo>,
    ) {
        let allowed = scheme
            .served()
            .map_err(EngineError::from)
            .and(self.context.pace.check_group(&settings).map_err(Into::into))
            .and(self.context.may_serve().map_err(Into::into));
        if let Err(error) = allowed {
            return answer.give(Err(error));
        }
        let random = (self.context.entropy)();
        let generation = u64::from_le_bytes(std::array::from_fn(|at| random.expose()[at]));
        let listing = Listing {
            revocation: self.context.revocations.last_number(),
            ..Listing::default()
        };
        let opened = Opened {
            definition: GroupDefinition {
                id,
                name,
                scheme,
                open,
                generation,
                unit_height: self.geometry.unit_height(),
            },
            settings,
            roster: Roster::new(scheme, open, listing),
            tree: Tree::new(scheme, self.geometry),
            geometry: self.geometry,
            latest: EpochSummary::empty(self.context.now),
            tail: Default::default(),
            snapshot: 0,
            log_cost: 0,
        };
        self.insert(opened, answer, Group::create);
    }

    fn insert(
        &mut self,
        opened: Opened,
        answer: Answer<GroupInfo>,
        make: fn(Opened, Answer<GroupInfo>, &mut Context) -> Group,
    ) {
        let GroupDefinition { id, name, .. } = opened.definition.clone();
        let namesake = self
            .ids
            .get(&name)
            .or(Some(&id))
            .and_then(|id| self.groups.get(id));
        match namesake {
            Some(group) if group.is_served() => {
                return answer.give(Err(EngineError::GroupExists(name)));
            }
            // It is being created or deleted.
            Some(_) => return answer.give(Err(EngineError::Busy)),
            None if self.groups.len() >= MAX_GROUPS => {
                return answer.give(Err(EngineError::TooManyGroups(MAX_GROUPS)));
            }
            None => {}
        }
        self.groups
            .insert(id, make(opened, answer, &mut self.context));
        self.ids.insert(name, id);
        self.with_group(id, |_, _| {});
    }

    /// An empty list of changes is answered only once the group has applied all revocations.
    fn apply_revocations(&mut self, revocations: Vec<Revocation>, answer: Answer<()>) {
        let known = Arc::make_mut(&mut self.context.revocations);
        revocations
            .into_iter()
            .for_each(|revocation| known.add(revocation));
        if self.context.stopping {
            // Groups that are closing take no more requests. They apply it at the next start.
            return answer.give(Err(EngineError::Stopped));
        }
        let gather = Gather::new(answer, ());
        self.with_each_group(|group, context| {
            if group.is_served() {
                group.enqueue(
                    Request::Change(Changes::default(), gather.one_more(|(), _| {})),
                    context,
                );
            }
        });
    }

    fn find(&mut self, name: &MemberName, answer: Answer<Vec<Membership>>) {
        let (mut found, mut busy) = (Vec::new(), Vec::new());
        for (&id, group) in self.groups.iter().filter(|(_, group)| group.is_served()) {
            match group.find_now(name, &self.context) {
                Some(membership) => found.push(membership),
                None => busy.push(id),
            }
        }
        let gather = Gather::new(answer, found);
        for id in busy {
            let request = Request::Find(name.clone(), gather.one_more(Vec::push));
            self.with_group(id, |group, context| group.enqueue(request, context));
        }
    }

    fn served(&self, name: GroupName) -> Result<GroupId, EngineError> {
        let id = self.ids.get(&name).filter(|id| self.groups[id].is_served());
        id.copied().ok_or(EngineError::NoSuchGroup(name))
    }

    fn status(&self) -> Status {
        let served = || self.groups.values().filter(|group| group.is_served());
        let store_error = self
            .groups
            .values()
            .find_map(Group::store_error)
            .cloned()
            .or(self.context.may_serve().err());
        Status {
            groups: served().count(),
            members: served().map(|group| u64::from(group.members())).sum(),
            revocations: self.context.revocations.count(),
            queued: self.context.queued,
            unsent_epochs: self.groups.values().map(Group::unsent_epochs).sum(),
            store_error: store_error.map(|error| error.to_string()),
            warning: self.lateness.warning(self.context.now),
            ..self.status.clone()
        }
    }

    fn with_each_group(&mut self, mut act: impl FnMut(&mut Group, &mut Context)) {
        for id in self.groups.keys().copied().collect::<Vec<_>>() {
            self.with_group(id, &mut act);
        }
    }

    /// Acts on a group, lets it advance, and sets its timer or removes it.
    fn with_group(&mut self, id: GroupId, act: impl FnOnce(&mut Group, &mut Context)) {
        let Some(group) = self.groups.get_mut(&id) else {
            return;
        };
        act(group, &mut self.context);
        if self.context.stopping || self.vacating.contains_key(&id) {
            group.close(false, Answer::ignored());
        }
        let wake = group
            .advance(&mut self.context)
            .filter(|_| !group.is_gone());
        let before = std::mem::replace(&mut group.wake, wake);
        if before != wake {
            before.inspect(|&before| _ = self.timers.remove(&(before, id)));
            self.timers.extend(wake.map(|wake| (wake, id)));
        }
        if group.is_gone()
            && let Some(group) = self.groups.remove(&id)
        {
            self.ids.remove(&group.definition.name);
            if let Some(answer) = self.vacating.remove(&id) {
                answer.give(Ok(()));
            }
            self.context.outputs.push(Output::Job(group.discard()));
        }
    }
}
