//! One task per member, which runs the state machine on real sockets and the real clock.

mod faults;
mod refresh;
mod sockets;

use std::future::{pending, poll_fn};
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_wire::Refusal;
use rekey_wire::enrol::Held;
use tokio::task::yield_now;
use tokio::time::sleep_until;

use crate::enrolment::Enrolled;
use crate::machine::{self, Machine};
use crate::state::{Shared, State};
use crate::{Error, Event, Key, Options};
pub use faults::Faults;
use refresh::Refresh;
use sockets::{Sockets, Subscription};

/// While multicast is silent its sockets are made anew this often, in case the interface was.
const REJOIN_INTERVAL: Duration = Duration::from_secs(10);
/// Timeouts wait for the sockets to be empty, but a flood may delay them only this long.
const LONGEST_TICK_DELAY: Duration = Duration::from_millis(250);

pub(crate) type Enrolling = Pin<Box<dyn Future<Output = Result<Enrolled, Error>> + Send>>;
pub(crate) type Reenrol = Box<dyn FnMut(Held) -> Enrolling + Send>;

pub(crate) struct Driver {
    machine: Machine,
    shared: Shared,
    sockets: Sockets,
    subscription: Subscription,
    /// Set while multicast is silent, or its sockets could not be opened.
    rejoin_at: Option<Instant>,
    silent: bool,
    refresh: Refresh,
    refreshes: u64,
    gateways: Vec<SocketAddr>,
    /// The machine's number for the gateway that it asked last, and will ask first.
    last_asked: usize,
    reenrol: Reenrol,
    enrolling: Option<Enrolling>,
    faults: Faults,
    loss: StdRng,
}

impl Driver {
    /// Joins the multicast addresses. The first key is published by the first [`Self::flush`].
    pub fn new(
        enrolled: Enrolled,
        reenrol: Reenrol,
        options: &Options,
        faults: Faults,
    ) -> Result<Self, Error> {
        let subscription = subscription(&enrolled);
        let mut sockets = Sockets::new(options);
        sockets.join(&subscription)?;
        let settings = machine::Settings {
            gateways: enrolled.gateways.len(),
            catch_up_delay: options.catch_up_delay,
            try_after_eviction: faults.try_after_eviction,
            ..Default::default()
        };
        let now = Instant::now();
        Ok(Self {
            machine: Machine::new(&enrolled.welcome, settings, rand::random(), now),
            shared: Shared::new(&enrolled.welcome, enrolled.interface, options, now),
            sockets,
            subscription,
            rejoin_at: None,
            silent: false,
            refresh: Refresh::default(),
            refreshes: 0,
            gateways: enrolled.gateways,
            last_asked: 0,
            reenrol,
            enrolling: None,
            faults,
            loss: StdRng::seed_from_u64(faults.seed),
        })
    }

    pub fn shared(&self) -> &Shared {
        &self.shared
    }

    pub async fn run(mut self) {
        let mut timer = pin!(sleep_until(Instant::now().into()));
        while let Some(due) = self.flush() {
            if timer.deadline() != due.into() {
                timer.as_mut().reset(due.into());
            }
            tokio::select! {
                () = poll_fn(|context| self.sockets.poll_readable(context)) => {}
                () = &mut timer => {}
                outcome = outcome_of(&mut self.enrolling) => self.enrolment_ended(outcome),
            }
            let more = self.read();
            let now = Instant::now();
            if !more || now > due + LONGEST_TICK_DELAY {
                self.machine.tick(now);
            }
            if self.rejoin_at.is_some_and(|due| due <= now) {
                self.rejoin(now);
            }
            if more {
                self.flush();
                yield_now().await;
            }
        }
    }

    /// Acts on all that the machine has to say. Gives the time to wake, or `None` to stop.
    pub fn flush(&mut self) -> Option<Instant> {
        if let Some(transmit) = self.machine.poll_transmit() {
            self.last_asked = transmit.gateway;
            if let Some(&gateway) = self
                .gateways
                .get(transmit.gateway % self.gateways.len().max(1))
                && let Err(error) = self.sockets.send(&transmit.datagram, gateway)
            {
                tracing::debug!("cannot send a catch-up to {gateway}: {error}");
            }
        }
        let (shared, now) = (self.shared.clone(), Instant::now());
        let mut state = shared.lock();
        while let Some(event) = self.machine.poll_event() {
            self.act(event, &mut state, now);
        }
        state.counters = *self.machine.counters();
        state.behind = self.machine.is_behind();
        state.chain.prune(now);
        if state.ended.is_some() && !self.faults.try_after_eviction {
            return None;
        }
        let trouble = self.rejoin_at.is_some() || self.machine.key().is_none();
        self.refresh.set_trouble(trouble, now);
        if self.refresh.take_due(now) && self.enrolling.is_none() && state.ended.is_none() {
            self.enrolling = Some((self.reenrol)(self.machine.held()));
            self.refreshes += 1;
        }
        state.counters.reenrolments += self.refreshes;
        let due = self.machine.next_timeout()?;
        Some(
            [state.chain.next_drop(), self.rejoin_at, self.refresh.next()]
                .into_iter()
                .flatten()
                .fold(due, Instant::min),
        )
    }

    fn act(&mut self, event: machine::Event, state: &mut State, now: Instant) {
        match event {
            machine::Event::Key {
                epoch,
                key,
                via,
                age,
                expires_at,
            } => {
                self.refresh.new_key(age, state.timing.lifetime, now);
                let activation_left = state.timing.activation.saturating_sub(age);
                let key = Key::new(key, epoch, via, activation_left, expires_at, now);
                state.add_key(key, age, now);
            }
            machine::Event::Evicted { .. } => state.end(Error::Evicted),
            machine::Event::Reenrol(held) => self.enrolling = Some((self.reenrol)(held)),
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
            machine::Event::MulticastSilent => {
                let Subscription {
                    interface, head, ..
                } = &self.subscription;
                tracing::warn!(
                    "multicast to {head} does not arrive on {interface:?}; keeping up by unicast"
                );
                (self.silent, self.rejoin_at) = (true, Some(now + REJOIN_INTERVAL));
                state.subscribers.publish(&Event::MulticastSilent);
            }
            machine::Event::MulticastRestored => {
                tracing::info!("multicast arrives again");
                (self.silent, self.rejoin_at) = (false, None);
                state.subscribers.publish(&Event::MulticastRestored);
            }
        }
    }

    fn read(&mut self) -> bool {
        let now = Instant::now();
        self.sockets.read(|datagram| {
            if self.faults.loss <= 0.0 || self.loss.random::<f64>() >= self.faults.loss {
                self.machine.receive(datagram, now);
            }
        })
    }

    fn enrolment_ended(&mut self, outcome: Result<Enrolled, Error>) {
        self.enrolling = None;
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
        let (wanted, now) = (subscription(&enrolled), Instant::now());
        if wanted != self.subscription {
            self.subscription = wanted;
            self.rejoin(now);
        }
        self.gateways = enrolled.gateways;
        let place = self.last_asked.checked_rem(self.gateways.len());
        self.gateways.rotate_right(place.unwrap_or(0));
        self.shared
            .lock()
            .enrolled(&enrolled.welcome, enrolled.interface);
        self.machine.enrolled(&enrolled.welcome, now);
    }

    fn rejoin(&mut self, now: Instant) {
        let failure = self.sockets.join(&self.subscription).err();
        self.rejoin_at = (failure.is_some() || self.silent).then(|| now + REJOIN_INTERVAL);
        if let Some(error) = failure {
            tracing::warn!("{error}");
        }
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

fn subscription(enrolled: &Enrolled) -> Subscription {
    Subscription {
        interface: enrolled.interface.clone(),
        head: enrolled.welcome.head_address,
        lane: enrolled.welcome.lane_address,
    }
}

async fn outcome_of(enrolling: &mut Option<Enrolling>) -> Result<Enrolled, Error> {
    match enrolling {
        Some(enrolling) => enrolling.await,
        None => pending().await,
    }
}
