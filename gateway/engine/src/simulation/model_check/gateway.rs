//! What the real coordinator sends and would answer, second by second, under a list of events.
//!
//! A member changes nothing in a gateway here, so one recording serves every run with those events.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_crypto::{Fingerprint, Secret};
use rekey_keytree::{Epoch, Geometry, Scheme};
use rekey_wire::enrol::{Action, Held, Reply};
use rekey_wire::{GroupId, GroupName, MemberName, Signer, Timing};

use super::disturbance::{GatewayEvent, Timed};
use crate::call::{Call, Event, Output};
use crate::coordinator::Coordinator;
use crate::heartbeats::sign;
use crate::job::{SharedResources, WorkerBuffers};
use crate::metrics::Metrics;
use crate::pending::{Answer, Pending};
use crate::request::Request;
use crate::simulation::disk::Disk;
use crate::state::{Replay, SettingsChange, all_groups, reissue};
use crate::transmission::Transmission;
use crate::{Changes, Identity, IndividualKeys, Later, MemberQuery, Pace, Settings, Status};

pub const TIMING: Timing = Timing {
    activation: Duration::from_millis(500),
    grace: Duration::from_secs(2),
    lifetime: Duration::from_secs(4),
    heartbeat: Duration::from_secs(1),
};
/// For this many seconds the group is empty. Then its members are added, and second 0 begins.
const PRELUDE: u32 = 20;
const GROUP: GroupId = GroupId(7);
const MEMBER: &str = "bob";
const OTHERS: [&str; 4] = ["alice", "carol", "dave", "erin"];

pub struct Recording {
    /// From the start of the prelude.
    multicast: Vec<Vec<Vec<u8>>>,
    /// From second 0. `None` while the gateway is down.
    pub answers: Vec<Option<Answers>>,
    /// In the order in which they were made.
    pub epochs: Vec<Made>,
    /// The first welcome, from before any event.
    pub joined: Reply,
}

pub struct Answers {
    pub resume: Reply,
    pub signer: Arc<Signer>,
}

pub struct Made {
    pub epoch: Epoch,
    pub fingerprint: Option<Fingerprint>,
    pub at: u32,
    pub has_member: bool,
}

impl Recording {
    /// What was sent `ago` seconds before `second`.
    pub fn multicast(&self, second: u32, ago: u32) -> Option<&[Vec<u8>]> {
        Some(&self.multicast[(PRELUDE + second).checked_sub(ago)? as usize])
    }
}

pub struct Recorder {
    scheme: Scheme,
    seconds: u32,
    recordings: Mutex<HashMap<Vec<Timed<GatewayEvent>>, Arc<Recording>>>,
    /// A restore draws its own randomness, so each is done once. Recordings then agree up to the
    /// first event in which they differ. The flag tells a copy's disk from the gateway's.
    restored: Mutex<HashMap<(u32, bool), Disk>>,
}

impl Recorder {
    pub fn new(scheme: Scheme, seconds: u32) -> Self {
        Self {
            scheme,
            seconds,
            recordings: Mutex::default(),
            restored: Mutex::default(),
        }
    }

    pub fn recording(&self, events: Vec<Timed<GatewayEvent>>) -> Arc<Recording> {
        let mut recordings = self.recordings.lock().unwrap();
        let entry = recordings.entry(events);
        entry
            .or_insert_with_key(|events| Arc::new(self.record(events)))
            .clone()
    }

    fn record(&self, events: &[Timed<GatewayEvent>]) -> Recording {
        let (mut signing_seed, mut others) = (1, OTHERS.into_iter());
        let mut first = Gateway::start(Disk::default(), signing_seed, time(0));
        first.ask(|answer| Call::Create {
            name: group_name(),
            id: GROUP,
            scheme: self.scheme,
            open: false,
            settings: Box::default(),
            answer,
        });
        let mut multicast = Vec::new();
        for second in 1..=PRELUDE {
            multicast.push(std::mem::take(&mut first.sent));
            first.pass_time(time(second));
        }
        first.change(Changes::add, OTHERS.into_iter().chain([MEMBER]));
        let (backup, joined) = (first.disk.clone(), first.enrol(Action::Join));
        let mut recording = Recording {
            multicast,
            answers: Vec::new(),
            epochs: Vec::new(),
            joined,
        };

        let (mut gateway, mut down_until, mut copy) = (first, None, None);
        for second in 0..self.seconds {
            let now = time(PRELUDE + second);
            if down_until.take_if(|until| *until <= second).is_some() {
                gateway = Gateway::start(gateway.disk, signing_seed, now);
            }
            if down_until.is_none() {
                gateway.pass_time(now);
                gateway.note_epoch(second, &mut recording.epochs);
            }
            let mut sent = std::mem::take(&mut gateway.sent);
            for &(_, event) in events.iter().filter(|(at, _)| *at == second) {
                let restored = |is_copy| self.restore(&backup, second, is_copy);
                match event {
                    GatewayEvent::HasACopy(length) => {
                        let running = Gateway::start(restored(true), signing_seed, now);
                        copy = Some((running, second + length));
                    }
                    // Nobody takes the operator's call.
                    _ if down_until.is_some() => continue,
                    GatewayEvent::EvictsAnother => gateway.change(Changes::evict, others.next()),
                    GatewayEvent::EvictsTheMember => gateway.change(Changes::evict, [MEMBER]),
                    GatewayEvent::Rotates => drop(gateway.request(Request::Rotate)),
                    GatewayEvent::SetsLifetime(seconds) => gateway.set(SettingsChange {
                        lifetime: Some(Some(Duration::from_secs(seconds.into()))),
                        ..SettingsChange::default()
                    }),
                    GatewayEvent::ShortensGrace => gateway.set(SettingsChange {
                        grace: Some(Some(TIMING.grace * 3 / 4)),
                        ..SettingsChange::default()
                    }),
                    GatewayEvent::Restarts(length @ 1..) => down_until = Some(second + length),
                    GatewayEvent::IsRestored => {
                        gateway = Gateway::start(restored(false), signing_seed, now)
                    }
                    GatewayEvent::Restarts(0) | GatewayEvent::ChangesSigningKey => {
                        signing_seed += u8::from(event == GatewayEvent::ChangesSigningKey);
                        gateway = Gateway::start(gateway.disk, signing_seed, now);
                    }
                }
                gateway.note_epoch(second, &mut recording.epochs);
                sent.append(&mut gateway.sent);
            }
            if let Some((copy, until)) = copy.as_mut().filter(|(_, until)| second < *until) {
                copy.pass_time(now);
                if second + 1 == *until {
                    copy.request(Request::Rotate);
                }
                sent.append(&mut copy.sent);
            }
            recording.multicast.push(sent);
            recording
                .answers
                .push(down_until.is_none().then(|| gateway.answers()));
        }
        recording
    }

    fn restore(&self, backup: &Disk, second: u32, is_copy: bool) -> Disk {
        let mut restored = self.restored.lock().unwrap();
        let disk = restored.entry((second, is_copy)).or_insert_with(|| {
            // Two restores never fall in one microsecond.
            let now = time(PRELUDE + second) - Duration::from_millis(is_copy.into());
            let mut disk = Disk::default();
            reissue(
                backup,
                &mut disk,
                now,
                IndividualKeys::Kept,
                &mut Later::default(),
            )
            .unwrap();
            disk
        });
        disk.clone()
    }
}

/// A coordinator whose jobs, writes and sends all succeed at once.
struct Gateway {
    coordinator: Coordinator,
    buffers: WorkerBuffers,
    resources: Arc<SharedResources>,
    disk: Disk,
    now: Duration,
    sent: Vec<Vec<u8>>,
}

impl Gateway {
    fn start(disk: Disk, signing_seed: u8, now: Duration) -> Self {
        let signer = Arc::new(Signer::from_seed(&Secret::from_bytes([signing_seed; 32])));
        let metrics = Metrics::register(&Default::default()).unwrap();
        let resources = SharedResources::new(&Settings::default(), signer, metrics);
        let resources = Arc::new(resources.unwrap());
        let mut random = StdRng::seed_from_u64(now.as_secs());
        let pace = Pace {
            interval: Duration::ZERO,
            timing: TIMING,
            ..Pace::default()
        };
        let mut gateway = Self {
            coordinator: Coordinator::new(
                resources.clone(),
                Geometry::default(),
                pace,
                Status::default(),
                Box::new(move || Secret::from_bytes(random.random())),
            ),
            buffers: WorkerBuffers::new(resources.clone()),
            resources,
            disk: disk.clone(),
            now,
            sent: Vec::new(),
        };
        let how = Replay {
            stripes: Geometry::default().stripes(),
            ..Replay::OFFLINE
        };
        for replica in all_groups(&disk, how).unwrap() {
            let group = replica.and_then(|replica| replica.open());
            gateway.ask(|answer| Call::Adopt(group.map(Box::new), answer));
        }
        gateway
    }

    fn pass_time(&mut self, now: Duration) {
        self.now = now;
        self.coordinator.on_time(now);
        self.settle();
    }

    fn settle(&mut self) {
        loop {
            let outputs: Vec<_> = self.coordinator.take_outputs().collect();
            if outputs.is_empty() {
                return;
            }
            for output in outputs {
                let event = match output {
                    Output::Job(job) => Event::Done(job.run(&mut self.buffers)),
                    Output::Commit(ticket, write) => {
                        self.disk.apply(write);
                        Event::Committed(ticket, Ok(()))
                    }
                    Output::Send(transmission) => self.send(transmission),
                    Output::Heartbeats(batch) => self.send(sign(&batch, &self.resources)),
                    Output::SetRate(_) => continue,
                };
                self.coordinator.on_event(event, self.now);
            }
        }
    }

    fn send(&mut self, transmission: Transmission) -> Event {
        for burst in &transmission.bursts {
            let packets = burst.buffer[burst.range.clone()].chunks(burst.packet_bytes);
            self.sent.extend(packets.map(<[u8]>::to_vec));
        }
        // The copies of a head are lost or held back together.
        self.sent.dedup();
        Event::Sent(transmission.receipt(None, "recorded"))
    }

    fn ask<T: Send + 'static>(&mut self, call: impl FnOnce(Answer<T>) -> Call) -> T {
        let (mut pending, answer) = Pending::new();
        self.coordinator.on_call(call(answer), self.now);
        self.settle();
        pending.try_take().expect("an answer at once").unwrap()
    }

    fn request<T: Send + 'static>(&mut self, request: impl FnOnce(Answer<T>) -> Request) -> T {
        self.ask(|answer| Call::Group(group_name(), request(answer)))
    }

    fn set(&mut self, change: SettingsChange) {
        self.ask(|answer| Call::Set(group_name(), Box::new(change), answer));
    }

    fn change<E: std::fmt::Debug>(
        &mut self,
        verb: fn(&mut Changes, &str) -> Result<(), E>,
        names: impl IntoIterator<Item = &'static str>,
    ) {
        let mut changes = Changes::default();
        for name in names {
            verb(&mut changes, name).unwrap();
        }
        self.request(|answer| Request::Change(changes, answer));
    }

    fn enrol(&mut self, action: Action) -> Reply {
        let who = Identity {
            name: MemberName::new(MEMBER).unwrap(),
            issued_ms: 0,
        };
        self.request(|answer| Request::Enrol(who.into(), action, answer))
    }

    fn answers(&mut self) -> Answers {
        let held = Held {
            group: GROUP,
            generation: 0,
            epoch: Epoch(0),
        };
        Answers {
            resume: self.enrol(Action::Resume(held)),
            signer: self.resources.signer.clone(),
        }
    }

    fn note_epoch(&mut self, at: u32, epochs: &mut Vec<Made>) {
        let info = self.ask(|answer| Call::Show(group_name(), answer));
        if epochs.last().is_none_or(|last| last.epoch != info.epoch) {
            let has_member = self
                .request(|answer| Request::Members(MemberQuery::ALL, answer))
                .names
                .iter()
                .any(|name| name == MEMBER);
            epochs.push(Made {
                epoch: info.epoch,
                fingerprint: info.fingerprint,
                at,
                has_member,
            });
        }
    }
}

fn group_name() -> GroupName {
    GroupName::new("prices").unwrap()
}

/// The wall clock, this many seconds after the prelude began.
fn time(second: u32) -> Duration {
    Duration::from_secs(1_800_000_000 + u64::from(second))
}
