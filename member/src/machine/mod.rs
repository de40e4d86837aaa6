//! A member with no sockets and no clock: datagrams and the time go in; events, datagrams to send
//! and the next timeout come out.
//!
//! A driver passes every datagram, multicast or unicast, to [`Machine::receive`]. When
//! [`Machine::next_timeout`] comes, it first hands over what its sockets hold and then calls
//! [`Machine::tick`]. After any call it drains [`Machine::poll_notice`],
//! [`Machine::poll_event`] and [`Machine::poll_transmit`].
//!
//! All times are on one clock, which must run on while the host is suspended. A datagram's time is
//! that of its arrival, so it may be earlier than a time that was given before.

mod accept;
mod answers;
mod assembly;
mod event;
mod fallbacks;
#[cfg(feature = "flaws")]
mod flaws;
mod hold;
mod inbox;
mod liveness;
mod notices;
mod period;
mod recovery;

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use rekey_crypto::GroupKey;
use rekey_keytree::{Epoch, Keyring, Records};
use rekey_wire::catch_up::Query;
use rekey_wire::enrol::Held;
use rekey_wire::{EpochInfo, GroupId, Notice, PublicKey, Standing, Welcome};

pub use event::{Counters, Dropped, Event, Transmit, Via};
pub use fallbacks::Fallbacks;
use fallbacks::Tally;
#[cfg(feature = "flaws")]
pub use flaws::Flaw;
use inbox::Inbox;
use liveness::Liveness;
use period::Period;
use recovery::{Asked, Question, Recovery, Step};

/// Events that a driver has not taken are dropped, oldest first, beyond this many.
const MAX_EVENTS: usize = 1024;
/// Times from the gateway are cut to this, so that adding them to an `Instant` cannot overflow.
const FOREVER: Duration = Duration::from_secs(100 * 365 * 86_400);

/// What the member chooses for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// How many gateway addresses the driver has. Catch-ups go to each in turn.
    pub gateways: usize,
    /// The first catch-up waits a random time up to this, and each further one up to twice as long.
    pub catch_up_delay: Duration,
    /// The most memory for packets that cannot be verified yet.
    pub hold_bytes: usize,
    /// For testing a gateway: once evicted, go on trying the old keys on every epoch and on
    /// catch-up. Any [`Event::Key`] after [`Event::Evicted`] is then a breach.
    pub try_after_eviction: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            gateways: 1,
            catch_up_delay: Duration::from_millis(200),
            hold_bytes: 8 << 20,
            try_after_eviction: false,
        }
    }
}

/// One membership of one group.
#[derive(Clone)]
pub struct Machine {
    settings: Settings,
    group: GroupId,
    generation: u64,
    gateway_key: PublicKey,
    /// The epoch that `keyring` belongs to or, after eviction, the last one tried.
    epoch: Epoch,
    /// Gone once the machine has stopped.
    keyring: Option<Keyring>,
    /// The key of `epoch`, and when it expires.
    key: Option<(GroupKey, Instant)>,
    /// When that key came, and the bounds of its age then.
    key_came: (Instant, RangeInclusive<Duration>),
    settings_as_of: notices::AsOf,
    notice: Option<Box<Notice>>,
    evicted: bool,
    /// The greatest height heard of, which sizes a catch-up request.
    height: u8,
    inbox: Inbox,
    liveness: Liveness,
    recovery: Recovery,
    query: Option<Asked>,
    /// In a forward-secret group.
    period: Option<Period>,
    /// The epoch held when the latest enrolment began, and the latest one then said to be sent.
    enrolling_from: (Epoch, Epoch),
    tally: Tally,
    /// The size of the gateway's packets, as of the latest head or welcome.
    packet_bytes: Option<usize>,
    transmit: Option<Transmit>,
    events: VecDeque<Event>,
    counters: Counters,
}

impl Machine {
    /// Starts from an enrolment, whose key is the first event. `seed` must be secret and random.
    /// `now` is when the welcome's request was sent.
    pub fn new(welcome: &Welcome, settings: Settings, seed: [u8; 32], now: Instant) -> Self {
        let Standing { epoch, keyring, .. } = &welcome.standing;
        let mut machine = Self {
            settings,
            group: welcome.group,
            generation: welcome.generation,
            gateway_key: welcome.public_key,
            epoch: *epoch,
            keyring: None,
            key: None,
            key_came: (now, Duration::ZERO..=Duration::ZERO),
            settings_as_of: notices::as_of(welcome),
            notice: None,
            evicted: false,
            height: keyring.height(),
            inbox: Inbox::new(keyring.slot(), settings.hold_bytes),
            liveness: Liveness::new(&welcome.timing, now),
            recovery: Recovery::new(&settings, seed),
            query: None,
            period: None,
            enrolling_from: (*epoch, *epoch),
            tally: Tally::default(),
            packet_bytes: answers::packet_bytes(welcome),
            transmit: None,
            events: VecDeque::new(),
            counters: Counters::default(),
        };
        let question = Question {
            at: now,
            sent: *epoch,
        };
        machine.start_period(welcome, now);
        machine.take_standing(welcome.standing.clone(), Via::Enrolment, question, now);
        machine
    }

    /// Takes any datagram from any of the member's sockets, with the time at which it reached the host.
    pub fn receive(&mut self, datagram: &[u8], now: Instant) {
        self.counters.datagrams += 1;
        self.counters.bytes += datagram.len() as u64;
        if let Err(reason) = self.accept(datagram, now) {
            self.counters.count(reason, 1);
        }
    }

    /// Does what is due at `now`. Calling it early does no harm.
    pub fn tick(&mut self, now: Instant) {
        if self.key.take_if(|(_, expiry)| *expiry <= now).is_some() {
            self.emit(Event::Expired { epoch: self.epoch });
        }
        if self.keyring.is_none() {
            return;
        }
        self.tick_period(now);
        if self.liveness.overdue_at() <= now {
            self.recovery.start(now);
        } else if !self.evicted {
            self.stop_recovery();
        }
        match self.recovery.step(now) {
            Some(Step::CatchUp { gateway }) => self.ask(gateway, now),
            Some(Step::Reenrol) if !self.evicted => {
                self.counters.reenrolments += 1;
                let held = self.begin_enrolment();
                self.emit(Event::Reenrol(held));
            }
            _ => {}
        }
    }

    /// When to call [`tick`](Self::tick), or `None` once the machine has stopped. Any call may move it.
    pub fn next_timeout(&self) -> Option<Instant> {
        self.keyring.as_ref()?;
        let next = self
            .recovery
            .next_step()
            .unwrap_or_else(|| self.liveness.overdue_at());
        let next = (self.period.as_ref()).map_or(next, |period| next.min(period.next_timeout()));
        Some(
            self.key
                .as_ref()
                .map_or(next, |(_, expiry)| next.min(*expiry)),
        )
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmit.take()
    }

    /// Changes [`Settings::gateways`].
    pub fn set_gateways(&mut self, gateways: usize) {
        self.recovery.set_gateways(gateways);
    }

    /// The latest key, unless it has expired or the member is evicted.
    pub fn key(&self) -> Option<(Epoch, &GroupKey)> {
        self.key.as_ref().map(|(key, _)| (self.epoch, key))
    }

    pub fn held(&self) -> Held {
        Held {
            group: self.group,
            generation: self.generation,
            epoch: self.epoch,
        }
    }

    /// Whether the gateway is known to have sent all of an epoch that the member has not reached.
    pub fn is_behind(&self) -> bool {
        self.liveness.is_behind()
    }

    /// Whether the member is behind, or has gone too long without word from a gateway.
    pub fn is_overdue(&self, now: Instant) -> bool {
        self.is_behind() || self.liveness.overdue_at() <= now
    }

    /// Whether nothing at all has come for too long.
    pub fn is_quiet(&self, now: Instant) -> bool {
        self.liveness.is_quiet(now)
    }

    pub fn fallbacks(&self) -> Fallbacks {
        self.tally.fallbacks(self.liveness.is_polling())
    }

    /// The size of the gateway's packets, once a head or a welcome has told it.
    pub fn packet_bytes(&self) -> Option<usize> {
        self.packet_bytes
    }

    pub fn is_evicted(&self) -> bool {
        self.evicted
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The key's age lies in `ages`, as far as the gateway has told.
    fn take_key(
        &mut self,
        epoch: Epoch,
        keyring: Keyring,
        key: GroupKey,
        via: Via,
        ages: RangeInclusive<Duration>,
        now: Instant,
    ) {
        self.height = keyring.height();
        self.keyring = Some(keyring);
        let is_news = epoch != self.epoch || via == Via::Enrolment;
        self.pass(epoch, now);
        let left = self.liveness.life_left(*ages.end(), now);
        self.key = (!left.is_zero()).then(|| (key.clone(), now + left));
        self.key_came = (now, ages.clone());
        if self.key.is_some() {
            self.emit(Event::Key {
                epoch,
                key,
                via,
                arrived_at: now,
                age: *ages.start(),
                expires_at: now + left,
            });
        } else if is_news {
            self.emit(Event::Expired { epoch });
        }
    }

    fn pass(&mut self, epoch: Epoch, now: Instant) {
        self.epoch = epoch;
        self.inbox.forget_through(epoch, &mut self.counters);
        self.liveness.advanced(epoch, now);
    }

    /// Applies every epoch that is whole and next in line.
    fn follow(&mut self, now: Instant) {
        while let Some(keyring) = &self.keyring {
            let next = if self.evicted {
                self.inbox.first_whole()
            } else {
                Some(self.epoch.next())
            };
            let Some((info, records)) = next.and_then(|epoch| self.inbox.take_whole(epoch)) else {
                return self.take_early_welcome(|_| false, now);
            };
            let mut opened = open(keyring, &info, &records, 0);
            let period = self
                .period
                .as_mut()
                .filter(|_| opened.is_none() && !self.evicted);
            if period.is_some_and(|period| period.awaits_new_key(info.epoch, now)) {
                return self.take_early_welcome(|_| true, now);
            }
            if opened.is_none() && !self.evicted {
                (self.evicted, self.key) = (true, None);
                self.events.push_back(Event::Evicted { epoch: info.epoch });
            }
            if self.evicted && self.settings.try_after_eviction {
                // A gateway that left some upper key unchanged is caught by skipping the records below it.
                self.counters.tried_after_eviction += 1;
                opened = opened.or_else(|| {
                    (1..=info.height + 1).find_map(|level| open(keyring, &info, &records, level))
                });
                self.recovery.start(now);
            }
            match opened {
                Some((keyring, key)) => {
                    self.counters.epochs += 1;
                    self.tally
                        .key_by_multicast(self.liveness.heartbeat_interval(), now);
                    self.take_key(
                        info.epoch,
                        keyring,
                        key,
                        Via::Multicast,
                        Duration::ZERO..=Duration::ZERO,
                        now,
                    );
                    if self.liveness.overdue_at() > now {
                        self.stop_recovery();
                    }
                }
                None if self.settings.try_after_eviction => self.pass(info.epoch, now),
                None => {
                    (self.keyring, self.transmit) = (None, None);
                    self.inbox
                        .forget_through(Epoch(u64::MAX), &mut self.counters);
                    self.stop_recovery();
                }
            }
        }
    }

    fn ask(&mut self, gateway: usize, now: Instant) {
        let Some(keyring) = &self.keyring else { return };
        // A request is repeated as it stands, so a reply that is slow to come still counts.
        let lifetime = self.liveness.lifetime();
        self.query.take_if(|asked| !asked.may_repeat(lifetime, now));
        let asked = self.query.get_or_insert_with(|| {
            let nonce = self.recovery.nonce();
            Asked::new(
                Query::new(self.group, self.epoch, keyring, self.height, nonce),
                Question {
                    at: now,
                    sent: self.liveness.sent(),
                },
            )
        });
        self.transmit = Some(Transmit {
            gateway,
            datagram: asked.query.datagram().to_vec(),
        });
        self.counters.catch_up_requests += 1;
    }

    fn stop_recovery(&mut self) {
        self.recovery.stop();
        self.query = None;
    }

    fn emit(&mut self, event: Event) {
        if self.events.len() >= MAX_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(event);
    }
}

/// Follows the records from `lowest_level` up, and confirms the key against the signed fingerprint.
fn open(
    keyring: &Keyring,
    info: &EpochInfo,
    records: &Records,
    lowest_level: u8,
) -> Option<(Keyring, GroupKey)> {
    let records = records
        .iter()
        .filter(|record| record.node.level() >= lowest_level);
    let next = keyring.advance(&info.salt, info.height, records).ok()?;
    let key = GroupKey::derive(&next.root(), info.group.0, info.epoch.0, &info.salt);
    (Some(key.fingerprint()) == info.fingerprint).then_some((next, key))
}
