//! Runs the state machine on real sockets and the real clock. Every time here is by [`clock::now`].

mod catch_ups;
mod faults;
mod multicast;
mod refresh;
mod task;

use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_transport::clock;
use rekey_wire::Refusal;
use rekey_wire::enrol::Held;

use crate::enrolment::Enrolled;
use crate::listener::Listener;
use crate::machine::{self, Machine};
use crate::state::{Shared, State};
use crate::{Error, Event, Key, Options, Via};
use catch_ups::CatchUps;
pub use faults::Faults;
use multicast::subscription;
use refresh::{Refresh, Trouble};
pub(crate) use task::Task;

/// Reads of one socket before other tasks get a turn.
const READS_PER_TURN: usize = 64;
/// Timeouts wait for the sockets to be empty, but a flood may delay them only this long.
const LONGEST_BACKLOG: Duration = Duration::from_millis(250);
/// An application that uses a key this long after the sockets were read reads them first.
const FRESH_FOR: Duration = Duration::from_millis(10);
/// A driver that runs this late has been paused: stopped, suspended or starved.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);

pub(crate) type Enrolling = Pin<Box<dyn Future<Output = Result<Enrolled, Error>> + Send>>;
pub(crate) type Reenrol = Box<dyn FnMut(Held) -> Enrolling + Send>;

pub(crate) struct Driver {
    machine: Machine,
    shared: Shared,
    listener: Listener,
    /// No interface was named, so multicast uses the one that leads to the gateway.
    follows_route: bool,
    /// The earliest time for joining the multicast addresses again.
    rejoin_from: Instant,
    /// From a notice, and not yet joined.
    new_sources: Option<Vec<std::net::IpAddr>>,
    catch_ups: CatchUps,
    refresh: Refresh,
    refreshes: u64,
    credential: CredentialChanges,
    reenrol: Reenrol,
    /// An enrolment that the task has yet to take up. It runs outside the driver's lock.
    new_enrolment: Option<Enrolling>,
    is_enrolling: bool,
    /// When it expects to run next.
    due: Instant,
    /// When it last began to read the sockets.
    read_at: Instant,
    /// When the last pause ended.
    resumed_at: Option<Instant>,
    /// Since when the sockets have not been empty.
    backlog_since: Option<Instant>,
    /// The task's, while it waits.
    waker: Option<Waker>,
    /// An application's thread has read something that the task must follow up.
    woken: bool,
    faults: Faults,
    loss: StdRng,
}

/// Values of [`State::credential_changes`].
#[derive(Default)]
struct CredentialChanges {
    latest: u64,
    /// As of the start of the last enrolment, and of the last that succeeded.
    offered: u64,
    shown: u64,
}

impl Driver {
    /// Joins the multicast addresses. The first key is published by [`Task::spawn`].
    pub fn new(enrolled: Enrolled, reenrol: Reenrol, options: &Options, faults: Faults) -> Self {
        let settings = machine::Settings {
            gateways: enrolled.gateways.len(),
            catch_up_delay: options.catch_up_delay,
            try_after_eviction: faults.try_after_eviction,
            ..Default::default()
        };
        let listener = Listener::open(subscription(&enrolled), options.receive_buffer_bytes);
        let (welcome, now) = (&enrolled.welcome, clock::now());
        Self {
            machine: Machine::new(welcome, settings, rand::random(), enrolled.asked_at),
            shared: Shared::new(welcome, enrolled.interface, options, now),
            listener,
            follows_route: options.interface_for_multicast().is_none(),
            rejoin_from: now,
            new_sources: None,
            catch_ups: CatchUps::new(enrolled.gateways, options.interface.clone()),
            refresh: Refresh::default(),
            refreshes: 0,
            credential: CredentialChanges::default(),
            reenrol,
            new_enrolment: None,
            is_enrolling: false,
            due: now,
            read_at: now,
            resumed_at: None,
            backlog_since: None,
            waker: None,
            woken: false,
            faults,
            loss: StdRng::seed_from_u64(faults.seed),
        }
    }

    pub fn shared(&self) -> &Shared {
        &self.shared
    }

    /// Whether to take a turn before the time that the last one gave.
    fn has_work(&mut self, context: &mut Context<'_>) -> bool {
        self.waker = Some(context.waker().clone());
        std::mem::take(&mut self.woken)
            || self.listener.poll_readable(context).is_ready()
            || self.catch_ups.is_readable(context)
    }

    /// Does all that can be done. Gives the time for the next turn, or `None` to stop.
    fn turn(&mut self, enrolment: Option<Result<Enrolled, Error>>) -> Option<Instant> {
        let more = self.read();
        if let Some(outcome) = enrolment {
            self.enrolment_ended(outcome);
        }
        let now = clock::now();
        let backlog_since = *self.backlog_since.get_or_insert(now);
        if !more || now > backlog_since + LONGEST_BACKLOG {
            self.backlog_since = None;
            self.machine.tick(now);
        }
        let transmit = self.machine.poll_transmit();
        if let Some(transmit) = &transmit {
            self.catch_ups.send(transmit);
        }
        // The listener wants a turn twice a second, which is also how a suspension is noticed.
        let tend_at = self.tend_multicast(transmit.is_some(), now);
        self.publish();
        self.follow_sources();

        let shared = self.shared.clone();
        let mut state = shared.lock();
        if state.ended.is_some() && !self.faults.try_after_eviction {
            return None;
        }
        self.refresh.set_trouble(self.trouble(), now);
        self.credential.latest = state.credential_changes;
        let is_shown = self.credential.shown == self.credential.latest;
        self.refresh.set_credential_shown(is_shown, now);
        if self.refresh.take_due(now) && !self.is_enrolling && state.ended.is_none() {
            let held = self.machine.begin_enrolment();
            self.enrol(held);
            self.refreshes += 1;
            state.counters.reenrolments += 1;
        }
        let others = [
            state.chain.next_drop(),
            self.refresh.next(),
            more.then_some(now),
        ];
        let due = self.machine.next_timeout()?.min(tend_at);
        self.due = others
            .into_iter()
            .flatten()
            .fold(due, Instant::min)
            .max(now);
        Some(self.due)
    }

    /// It opens no socket and starts nothing, so any thread may call it.
    fn read_for_application(&mut self) {
        let before = self.machine.counters().datagrams;
        self.read();
        self.publish();
        if self.machine.counters().datagrams != before || self.has_just_resumed() {
            self.woken = true;
            self.waker.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Reads a turn's worth of datagrams or, after a pause, all. True if more may wait.
    fn read(&mut self) -> bool {
        let start = clock::now();
        let was_paused = start > self.due + SHORTEST_PAUSE;
        if was_paused {
            (self.due, self.resumed_at) = (start, Some(start));
            self.shared.lock().resumed(start);
        }
        loop {
            self.read_at = clock::now();
            let mut each = |datagram: &[u8], arrived_at| {
                if self.faults.loss <= 0.0 || self.loss.random::<f64>() >= self.faults.loss {
                    self.machine.receive(datagram, arrived_at);
                }
            };
            let more = self.listener.read(READS_PER_TURN, &mut each)
                | self.catch_ups.read(READS_PER_TURN, &mut each);
            if !more || !was_paused || clock::now() > start + LONGEST_BACKLOG {
                return more;
            }
            // The machine keeps only so many events.
            self.pass_on_events(&mut self.shared.clone().lock(), start);
        }
    }

    fn has_just_resumed(&self) -> bool {
        let until = self
            .resumed_at
            .map(|resumed_at| resumed_at + SHORTEST_PAUSE);
        until.is_some_and(|until| clock::now() < until)
    }

    /// Shows the application all that the machine has to say.
    fn publish(&mut self) {
        let (shared, now) = (self.shared.clone(), clock::now());
        let mut state = shared.lock();
        self.pass_on_events(&mut state, now);
        if state.ended.is_none() {
            self.report_fallbacks(&mut state);
        }
        state.counters = *self.machine.counters();
        state.counters.reenrolments += self.refreshes;
        state.behind = self.machine.is_behind();
        state.packet_bytes = self.machine.packet_bytes();
        // Not from now: looking at the interface waits for a lock of the kernel's, at times for seconds.
        state.fresh_until = self.read_at + FRESH_FOR;
        if !self.machine.is_overdue(now) {
            state.unsure_until = now;
        }
        state.chain.prune(now);
    }

    fn pass_on_events(&mut self, state: &mut State, now: Instant) {
        if let Some(notice) = self.machine.poll_notice() {
            if notice.timing != state.timing {
                tracing::info!("the gateway has new times: {:?}", notice.timing);
            }
            (state.timing, state.data_address) = (notice.timing, notice.data_address);
            self.new_sources = Some(notice.extras.sources);
        }
        while let Some(event) = self.machine.poll_event() {
            self.act(event, state, now);
        }
    }

    fn act(&mut self, event: machine::Event, state: &mut State, now: Instant) {
        match event {
            // It expired while it waited to be read, and the next tick says so.
            machine::Event::Key { expires_at, .. } if expires_at <= now => {}
            machine::Event::Key {
                epoch,
                key,
                via,
                arrived_at,
                age,
                expires_at,
            } => {
                // The machine dates a welcome by its request, which may have waited for an epoch.
                let is_fresh_welcome = via == Via::Enrolment && !self.has_just_resumed();
                let at = if is_fresh_welcome { now } else { arrived_at };
                self.refresh.new_key(age, state.timing.lifetime, at);
                let activation_left = state.timing.activation.saturating_sub(age);
                let key = Key::new(key, epoch, via, activation_left, expires_at, at);
                state.add_key(key, age, at);
            }
            machine::Event::Evicted { .. } => state.end(Error::Evicted),
            machine::Event::Reenrol(held) => {
                self.catch_ups.start_afresh();
                self.enrol(held);
            }
            _ if state.ended.is_some() => {}
            machine::Event::Expired { epoch } => {
                tracing::warn!(
                    "the key of epoch {} has expired and is dropped: no gateway has given a new one",
                    epoch.0
                );
                // The chain's own deadline for it may be a few microseconds later.
                state.chain.drop_all();
                state
                    .subscribers
                    .publish(&Event::Expired { epoch: epoch.0 });
            }
            machine::Event::MulticastSilent => state.subscribers.publish(&Event::MulticastSilent),
            machine::Event::MulticastRestored => {
                state.subscribers.publish(&Event::MulticastRestored)
            }
        }
    }

    fn trouble(&self) -> Option<Trouble> {
        let fallbacks = self.machine.fallbacks();
        let has_key = self.machine.key().is_some();
        if fallbacks.multicast_silent || !has_key || !self.listener.is_listening() {
            return Some(Trouble::Severe);
        }
        fallbacks.epochs_lost.then_some(Trouble::Mild)
    }

    fn enrol(&mut self, held: Held) {
        self.credential.offered = self.credential.latest;
        (self.new_enrolment, self.is_enrolling) = (Some((self.reenrol)(held)), true);
    }

    fn enrolment_ended(&mut self, outcome: Result<Enrolled, Error>) {
        self.is_enrolling = false;
        let error = match outcome {
            Ok(enrolled) => return self.enrolled(enrolled),
            Err(error) => error,
        };
        self.machine.enrolment_failed();
        match error {
            Error::Refused(Refusal::NotAMember) => self.shared.lock().end(Error::Evicted),
            Error::Evicted | Error::CredentialRevoked | Error::Refused(Refusal::NoSuchGroup) => {
                self.shared.lock().end(error)
            }
            // Even with an expired credential the name is a member still, and catch-up may work again.
            _ => tracing::warn!("cannot enrol again: {error}"),
        }
    }

    fn enrolled(&mut self, enrolled: Enrolled) {
        self.credential.shown = self.credential.offered;
        // Keys that have been read belong to the membership as it was.
        self.publish();
        self.new_sources = None;
        self.listener.subscribe(subscription(&enrolled));
        self.machine.set_gateways(enrolled.gateways.len());
        self.catch_ups.set_gateways(enrolled.gateways);
        self.shared
            .lock()
            .enrolled(&enrolled.welcome, enrolled.interface);
        self.machine.enrolled(&enrolled.welcome, enrolled.asked_at);
    }
}

/// However the task ends, the keys go and the streams end.
impl Drop for Driver {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        state.end(Error::Stopped);
        state.subscribers.close();
    }
}
