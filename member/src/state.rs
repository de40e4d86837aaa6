//! What the driver's task and the application's handles share, under one lock. Times are by
//! [`rekey_transport::clock::now`].

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rekey_wire::sealed::SenderId;
use rekey_wire::{Timing, Welcome};

use crate::events::Subscribers;
use crate::key::later;
use crate::machine::Fallbacks;
use crate::sealing::KeyChain;
use crate::{Counters, Error, Event, Events, Key, Options, Via};

/// Other members count the activation delay from a key's arrival, a little after it was made.
const DELIVERY_TIME: Duration = Duration::from_millis(50);
/// After a pause: how long an application has to open what came during it.
const BACKLOG_TIME: Duration = Duration::from_secs(1);
/// What a member allows itself for a catch-up.
pub(crate) const CATCH_UP_TIME: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Shared(Arc<Mutex<State>>);

pub(crate) struct State {
    pub chain: KeyChain,
    pub timing: Timing,
    pub interface: String,
    pub data_address: SocketAddr,
    pub counters: Counters,
    /// Why the membership is over, if it is.
    pub ended: Option<Error>,
    /// The member has asked to leave, so an epoch without it is no eviction.
    pub leaving: bool,
    /// A later epoch is known to have been sent.
    pub behind: bool,
    /// From when the group's senders use only keys that this member has had.
    pub ready_at: Instant,
    /// From then on, an epoch may be waiting in the sockets.
    pub fresh_until: Instant,
    /// Until then, the member is finding out what it missed during a pause.
    pub unsure_until: Instant,
    pub fallbacks: Fallbacks,
    /// How often the member has joined its multicast addresses again.
    pub rejoins: u64,
    /// The size of the gateway's packets, once one has been seen.
    pub packet_bytes: Option<usize>,
    /// How often the credential has been renewed or replaced.
    pub credential_changes: u64,
    pub subscribers: Subscribers,
}

impl Shared {
    pub fn new(welcome: &Welcome, interface: String, options: &Options, now: Instant) -> Self {
        Self(Arc::new(Mutex::new(State {
            chain: KeyChain::new(welcome.group, sender_id(welcome), options.max_senders),
            timing: welcome.timing,
            interface,
            data_address: welcome.data_address,
            counters: Counters::default(),
            ended: None,
            leaving: false,
            behind: false,
            ready_at: now,
            fresh_until: now,
            unsure_until: now,
            fallbacks: Fallbacks::default(),
            rejoins: 0,
            packet_bytes: None,
            credential_changes: 0,
            subscribers: Subscribers::default(),
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("no panic while the lock is held")
    }
}

impl State {
    pub fn enrolled(&mut self, welcome: &Welcome, interface: String) {
        self.chain.enrolled(welcome.group, sender_id(welcome));
        (self.timing, self.data_address) = (welcome.timing, welcome.data_address);
        self.interface = interface;
    }

    pub fn add_key(&mut self, key: Key, age: Duration, now: Instant) {
        if key.via() != Via::Multicast {
            let wait = self.timing.activation.saturating_add(DELIVERY_TIME);
            self.ready_at = later(now, wait.saturating_sub(age));
        }
        if self.ended.is_none() {
            let grace = self.timing.grace.max(self.timing.activation);
            self.chain
                .add(key.clone(), later(now, grace.saturating_sub(age)));
        }
        self.subscribers.publish(&Event::Key(key));
    }

    /// The process runs again after it was stopped, suspended or starved.
    pub fn resumed(&mut self, now: Instant) {
        self.chain.spare_until(now + BACKLOG_TIME);
        self.unsure_until = now + CATCH_UP_TIME;
    }

    /// Ends the membership. The first cause stands.
    pub fn end(&mut self, cause: Error) {
        if self.ended.is_none() {
            let cause = if self.leaving && cause == Error::Evicted {
                Error::Left
            } else {
                cause
            };
            self.chain.clear();
            self.subscribers.publish(&Event::Ended(cause.clone()));
            self.ended = Some(cause);
        }
    }

    pub fn key(&mut self, now: Instant) -> Result<Key, Error> {
        self.check_running()?;
        self.chain.newest(now).cloned().ok_or(Error::KeyExpired)
    }

    pub fn check_running(&self) -> Result<(), Error> {
        self.ended.clone().map_or(Ok(()), Err)
    }

    pub fn subscribe(&mut self, now: Instant) -> Events {
        let first = match self.key(now) {
            Ok(key) => Some(Event::Key(key)),
            Err(_) => self.ended.clone().map(Event::Ended),
        };
        self.subscribers.subscribe(first)
    }
}

/// Mixes in randomness of our own, so that even one welcome used twice gives two IDs.
fn sender_id(welcome: &Welcome) -> SenderId {
    let mixed = u128::from_be_bytes(welcome.sender_id) ^ rand::random::<u128>();
    SenderId(mixed.to_be_bytes())
}
