//! One state of the search: the real member machine, and what is on its way to it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use rekey_crypto::Fingerprint;
use rekey_member::machine::{Event, Flaw, Machine, Settings, Via};
use rekey_wire::enrol::Reply;
use rekey_wire::{Kind, Prefix, Timing, catch_up};

use super::bounds::last_use;
use super::disturbance::{Delivery, Disturbance, GatewayEvent, SLOW_REPLY, Timed, span};
use super::gateway::{Made, Recording};

const ROUND_TRIP: Duration = Duration::from_millis(10);
const ENROLMENT_TIMEOUT: Duration = Duration::from_secs(2);
/// This many seconds after the last disturbance, the member must be in step and quiet.
pub const RECOVERY: u32 = 10;
/// A member that has missed a change of settings waits this long for the next notice.
pub const NOTICE_PERIOD: u32 = 60;
/// It must stay so for this many, in which the key is replaced.
pub const OBSERVATION: u32 = 4;

/// What a run can show. The first five must never be seen, and the others must be in some run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Seen {
    EarlierKey,
    KeyNeverMade,
    KeyFromOutside,
    KeyPastItsBound,
    NoRecovery,
    CatchUp,
    Reenrolment,
    Expiry,
    Eviction,
    Recovery,
}

#[derive(Clone)]
pub struct Run {
    /// The next one to pass.
    pub second: u32,
    pub script: Vec<Timed>,
    pub recording: Arc<Recording>,
    pub seen: BTreeSet<Seen>,
    machine: Machine,
    flaw: Option<Flaw>,
    /// By arrival, then by the order of sending.
    flights: BTreeMap<(Duration, usize), Vec<u8>>,
    launched: usize,
    enrolment: Option<Enrolment>,
    /// The place of the latest key among the recording's epochs.
    latest: usize,
    /// As the member was last told.
    timing: Timing,
    has_ended: bool,
    last_request: Duration,
}

#[derive(Clone)]
struct Enrolment {
    asked: Duration,
    ends: Duration,
    reply: Option<Reply>,
}

impl Run {
    pub fn new(recording: Arc<Recording>, flaw: Option<Flaw>) -> Self {
        let Reply::Welcome(welcome) = &recording.joined else {
            panic!("the member was added");
        };
        // With no random waits, a script has one outcome.
        let settings = Settings {
            catch_up_delay: Duration::ZERO,
            ..Settings::default()
        };
        Self {
            second: 0,
            script: Vec::new(),
            machine: Machine::new(welcome, settings, [0; 32], instant(Duration::ZERO)),
            timing: welcome.timing,
            recording,
            seen: BTreeSet::new(),
            flaw,
            flights: BTreeMap::new(),
            launched: 0,
            enrolment: None,
            latest: 0,
            has_ended: false,
            last_request: Duration::ZERO,
        }
    }

    /// The second from which the member must be in step and quiet.
    pub fn recovered_by(&self) -> u32 {
        let ends = self.script.iter().map(|&timed| span(timed).end);
        let has_notice = self.script.iter().any(|timed| {
            matches!(
                timed.1,
                Disturbance::Gateway(GatewayEvent::SetsLifetime(_) | GatewayEvent::ShortensGrace)
            )
        });
        ends.max().unwrap_or(0) + RECOVERY + if has_notice { NOTICE_PERIOD } else { 0 }
    }

    pub fn pass_second(&mut self) {
        let (mut now, end) = (seconds(self.second), seconds(self.second + 1));
        self.launch_multicast(now);
        let is_running =
            !self.is_under(|d| matches!(d, Disturbance::Paused(_) | Disturbance::Suspended(_)));
        if is_running {
            let resumes = self.script.iter().find_map(|&timed| match timed {
                (at, Disturbance::Resumes(delay)) if at == self.second => Some(delay),
                _ => None,
            });
            self.turn(now);
            if let Some(delay) = resumes.filter(|_| self.enrolment.is_none() && !self.has_ended) {
                self.machine.begin_enrolment();
                self.enrol(now, delay);
            }
            while now < end {
                let timeout = self
                    .machine
                    .next_timeout()
                    .map(|due| due - instant(Duration::ZERO));
                let due = [
                    self.flights.keys().next().map(|(due, _)| *due),
                    self.enrolment.as_ref().map(|enrolment| enrolment.ends),
                    timeout,
                ];
                let next = due.into_iter().flatten().fold(end, Duration::min);
                now = next.max(now + Duration::from_millis(1)).min(end);
                self.check_key_until(now);
                if now < end {
                    self.turn(now);
                }
            }
        }
        self.check_recovery();
        self.second += 1;
    }

    fn is_under(&self, kind: impl Fn(Disturbance) -> bool) -> bool {
        let mut script = self.script.iter();
        script.any(|&timed| kind(timed.1) && span(timed).contains(&self.second))
    }

    /// Delays add up, and losses strike what the delays let through.
    fn launch_multicast(&mut self, now: Duration) {
        let (mut ago, mut repeats, mut epochs, mut heartbeats) = (0, false, true, true);
        for &timed in self
            .script
            .iter()
            .filter(|&&timed| span(timed).contains(&self.second))
        {
            match timed.1 {
                Disturbance::Suspended(_) | Disturbance::Multicast(Delivery::Lost, _) => return,
                Disturbance::Multicast(Delivery::EpochsLost, _) => epochs = false,
                Disturbance::Multicast(Delivery::HeartbeatsLost, _) => heartbeats = false,
                Disturbance::Multicast(Delivery::Late(by), _) => ago += by,
                Disturbance::Multicast(Delivery::HalfSpeed, _) => {
                    ago += (self.second - timed.0).div_ceil(2)
                }
                Disturbance::Multicast(Delivery::RepeatedNewestFirst, _) => repeats = true,
                _ => {}
            }
        }
        let recording = self.recording.clone();
        let mut datagrams: Vec<_> = recording
            .multicast(self.second, ago)
            .into_iter()
            .flatten()
            .collect();
        if repeats {
            let all = (ago..).map_while(|ago| recording.multicast(self.second, ago));
            datagrams = all.flat_map(|second| second.iter().rev()).collect();
        }
        for datagram in datagrams {
            let is_heartbeat = Prefix::parse(datagram).unwrap().kind == Kind::Heartbeat;
            if if is_heartbeat { heartbeats } else { epochs } {
                self.launch(now, datagram.clone());
            }
        }
    }

    fn launch(&mut self, arrival: Duration, datagram: Vec<u8>) {
        self.launched += 1;
        self.flights.insert((arrival, self.launched), datagram);
    }

    /// What the driver does each time that it runs, in its order.
    fn turn(&mut self, now: Duration) {
        while let Some(flight) = self
            .flights
            .first_entry()
            .filter(|flight| flight.key().0 <= now)
        {
            let ((arrival, _), datagram) = flight.remove_entry();
            self.machine().receive(&datagram, instant(arrival));
        }
        self.take_events(now);
        if let Some(Enrolment { asked, reply, .. }) =
            self.enrolment.take_if(|enrolment| enrolment.ends <= now)
        {
            match reply {
                Some(Reply::Welcome(welcome)) => {
                    self.timing = welcome.timing;
                    self.machine().enrolled(&welcome, instant(asked));
                }
                Some(_) => self.end(),
                None => self.machine.enrolment_failed(),
            }
        }
        self.machine().tick(instant(now));
        if let Some(transmit) = self.machine.poll_transmit().filter(|_| !self.has_ended) {
            self.catch_up(&transmit.datagram, now);
        }
        self.take_events(now);
    }

    fn machine(&mut self) -> &mut Machine {
        self.flaw
            .into_iter()
            .for_each(|flaw| self.machine.suffer(flaw));
        &mut self.machine
    }

    fn take_events(&mut self, now: Duration) {
        if let Some(notice) = self.machine.poll_notice() {
            self.timing = notice.timing;
        }
        while let Some(event) = self.machine.poll_event() {
            match event {
                _ if self.has_ended => {}
                Event::Key {
                    epoch, key, via, ..
                } => {
                    self.check_new_key(epoch.0, key.fingerprint());
                    match via {
                        Via::CatchUp => self.see(Seen::CatchUp),
                        Via::Enrolment if !now.is_zero() => self.see(Seen::Reenrolment),
                        _ => {}
                    }
                }
                Event::Expired { .. } => self.see(Seen::Expiry),
                Event::Evicted { .. } => self.end(),
                Event::Reenrol(_) => self.enrol(now, 0),
                _ => {}
            }
        }
    }

    fn end(&mut self) {
        self.has_ended = true;
        self.see(match self.was_evicted() {
            true => Seen::Eviction,
            false => Seen::NoRecovery,
        });
    }

    fn was_evicted(&self) -> bool {
        let mut epochs = self.recording.epochs.iter();
        epochs.any(|made| made.at <= self.second && !made.has_member)
    }

    fn see(&mut self, what: Seen) {
        self.seen.insert(what);
    }

    /// When a reply to a request of `now` arrives, unless it is lost.
    fn reply_time(&self, now: Duration) -> Option<Duration> {
        let is_slow = self.is_under(|d| matches!(d, Disturbance::RepliesSlow(_)));
        let is_lost = self.is_under(|d| matches!(d, Disturbance::UnicastLost(_)));
        (!is_lost).then(|| now + ROUND_TRIP + seconds(if is_slow { SLOW_REPLY } else { 0 }))
    }

    /// The answer to a `Resume`, with the key as old as it is at `now`.
    fn resume_at(&self, now: Duration) -> Option<Reply> {
        let mut reply = self.recording.answers[self.second as usize]
            .as_ref()?
            .resume
            .clone();
        if let Reply::Welcome(welcome) = &mut reply {
            welcome.standing.key_age += now - seconds(self.second);
        }
        Some(reply)
    }

    fn catch_up(&mut self, request: &[u8], now: Duration) {
        self.last_request = now;
        let is_lost = self.is_under(|d| matches!(d, Disturbance::CatchUpsLost(_)));
        let arrival = self.reply_time(now).filter(|_| !is_lost);
        let (Some(arrival), Some(answers)) =
            (arrival, &self.recording.answers[self.second as usize])
        else {
            return;
        };
        let request = catch_up::Request::parse(request).unwrap();
        let reply = match self.resume_at(now) {
            Some(Reply::Welcome(welcome)) => request.answer(&welcome.standing, &answers.signer),
            _ => request.refuse(&answers.signer),
        };
        self.launch(arrival, reply);
    }

    fn enrol(&mut self, now: Duration, delay: u32) {
        self.last_request = now;
        let answered = self.reply_time(now).zip(self.resume_at(now));
        let (ends, reply) = match answered {
            Some((arrival, reply)) => (arrival + seconds(delay), Some(reply)),
            None => (now + ENROLMENT_TIMEOUT, None),
        };
        self.enrolment = Some(Enrolment {
            asked: now,
            ends,
            reply,
        });
    }

    fn check_new_key(&mut self, epoch: u64, fingerprint: Fingerprint) {
        let mut epochs = self.recording.epochs.iter();
        let Some(place) =
            epochs.position(|made| (made.epoch.0, made.fingerprint) == (epoch, Some(fingerprint)))
        else {
            return self.see(Seen::KeyNeverMade);
        };
        if !self.recording.epochs[place].has_member {
            self.see(Seen::KeyFromOutside);
        }
        if place < std::mem::replace(&mut self.latest, place) {
            self.see(Seen::EarlierKey);
        }
    }

    fn check_key_until(&mut self, until: Duration) {
        if self.has_ended || self.machine.key().is_none() {
            return;
        }
        let made = |place| {
            self.recording
                .epochs
                .get(place)
                .map(|made: &Made| seconds(made.at))
        };
        let replaced = made(self.latest + 1).unwrap_or(Duration::MAX);
        if until > last_use(&self.script, made(self.latest).unwrap(), replaced) {
            self.see(Seen::KeyPastItsBound);
        }
    }

    fn check_recovery(&mut self) {
        if self.second < self.recovered_by() || self.has_ended {
            return;
        }
        let mut epochs = self.recording.epochs.iter();
        let newest = epochs.rfind(|made| made.at <= self.second).unwrap();
        let in_step = self.machine.key().map(|(epoch, _)| epoch) == Some(newest.epoch);
        let has_settings = matches!(
            self.resume_at(seconds(self.second)),
            Some(Reply::Welcome(welcome)) if welcome.timing == self.timing
        );
        let is_quiet =
            self.last_request < seconds(self.second) && !self.machine.fallbacks().multicast_silent;
        self.see(match in_step && has_settings && is_quiet {
            true => Seen::Recovery,
            false => Seen::NoRecovery,
        });
    }
}

/// The time and the script decide everything else.
impl Hash for Run {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.second, &self.script).hash(state);
    }
}

impl PartialEq for Run {
    fn eq(&self, other: &Self) -> bool {
        (self.second, &self.script) == (other.second, &other.script)
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (second, disturbance) in &self.script {
            writeln!(f, "  second {second}: {disturbance:?}")?;
        }
        write!(f, "  by second {}: {:?}", self.second, self.seen)
    }
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

fn instant(since_second_0: Duration) -> Instant {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    *ORIGIN + since_second_0
}
