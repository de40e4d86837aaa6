//! Heartbeats, keep-alives and notices, on a coordinator with a clock of the test's own.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rekey_crypto::Secret;
use rekey_keytree::Scheme;
use rekey_wire::{GroupId, GroupName, Kind, Notice, Prefix, Signer};

use crate::call::{Call, Event, Output};
use crate::clock::Time;
use crate::coordinator::Coordinator;
use crate::job::{SharedResources, WorkerBuffers};
use crate::metrics::Metrics;
use crate::pending::Answer;
use crate::request::Request;
use crate::{Changes, Settings, SettingsChange, Status, heartbeats};

const START: Time = Time::from_secs(1_000_000);

/// Jobs, writes and sends take no time.
struct Rig {
    coordinator: Coordinator,
    resources: Arc<SharedResources>,
    buffers: WorkerBuffers,
    now: Time,
    sent: Vec<(Time, SocketAddr, Vec<u8>)>,
    transmissions: usize,
}

impl Rig {
    fn with_groups(settings: &Settings, groups: u64) -> Self {
        let signer = Arc::new(Signer::from_seed(&Secret::random()));
        let metrics = Metrics::register(&Default::default()).unwrap();
        let resources = Arc::new(SharedResources::new(settings, signer, metrics).unwrap());
        let (geometry, status) = (settings.geometry().unwrap(), Status::default());
        let entropy = Box::new(Secret::random);
        let mut rig = Self {
            coordinator: Coordinator::new(
                resources.clone(),
                geometry,
                settings.pace,
                status,
                entropy,
            ),
            buffers: WorkerBuffers::new(resources.clone()),
            resources,
            now: START,
            sent: Vec::new(),
            transmissions: 0,
        };
        for id in 1..=groups {
            rig.call(Call::Create {
                name: name(id),
                id: GroupId(id),
                scheme: Scheme::Lkh,
                open: false,
                settings: Box::default(),
                answer: Answer::ignored(),
            });
        }
        rig
    }

    fn call(&mut self, call: Call) {
        self.coordinator.on_call(call, self.now);
        self.settle();
    }

    fn wait(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while let Some(wake) = self.coordinator.next_wake().filter(|&wake| wake <= end) {
            self.now = wake;
            self.coordinator.on_time(wake);
            self.settle();
        }
        self.now = end;
    }

    fn settle(&mut self) {
        while let outputs @ [_, ..] = &mut self
            .coordinator
            .take_outputs()
            .map(Some)
            .collect::<Vec<_>>()[..]
        {
            for output in outputs.iter_mut().filter_map(Option::take) {
                let event = match output {
                    Output::Job(job) => Event::Done(job.run(&mut self.buffers)),
                    Output::Commit(ticket, _) => Event::Committed(ticket, Ok(())),
                    Output::Send(epoch) => Event::Sent(epoch.receipt(None, "none")),
                    Output::Heartbeats(batch) => {
                        let signed = heartbeats::sign(&batch, &self.resources);
                        let bursts = signed.bursts.iter();
                        self.sent.extend(
                            bursts.map(|burst| (self.now, burst.to, burst.buffer.to_vec())),
                        );
                        self.transmissions += 1;
                        Event::Sent(signed.receipt(None, "none"))
                    }
                    Output::SetRate(_) => continue,
                };
                self.coordinator.on_event(event, self.now);
            }
        }
    }

    fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &(Time, SocketAddr, Vec<u8>)> {
        let sent = self.sent.iter();
        sent.filter(move |(.., datagram)| Prefix::parse(datagram).unwrap().kind == kind)
    }
}

fn name(id: u64) -> GroupName {
    GroupName::new(&id.to_string()).unwrap()
}

#[test]
fn idle_groups_keep_their_rate_and_share_wake_ups() {
    let mut rig = Rig::with_groups(&Settings::default(), 1024);
    rig.wait(1);
    (rig.sent, rig.transmissions) = (Vec::new(), 0);
    rig.wait(4);
    assert_eq!(rig.sent.len(), 4 * 1024);
    assert!(rig.transmissions <= 4 * 64, "{}", rig.transmissions);
}

#[test]
fn no_address_in_use_is_idle_for_more_than_a_minute() {
    let mut settings = Settings {
        lane_slots: 2048,
        ..Settings::default()
    };
    settings.pace.timing.heartbeat = Duration::from_secs(600);
    let (mut rig, mut changes) = (Rig::with_groups(&settings, 1), Changes::default());
    (0..5000).for_each(|number| changes.add(&number.to_string()).unwrap());
    rig.call(Call::Group(
        name(1),
        Request::Change(changes, Answer::ignored()),
    ));
    rig.wait(600);
    let count = |to| {
        let times = rig.of_kind(Kind::Heartbeat).filter(|sent| sent.1 == to);
        let times: Vec<_> = [START]
            .into_iter()
            .chain(times.map(|sent| sent.0))
            .collect();
        assert!(
            times
                .windows(2)
                .all(|two| two[1] - two[0] < Duration::from_secs(61))
        );
        times.len() - 1
    };
    let lanes = [0, 1, 2, 3, 4].map(|lane| count(settings.addresses.lane(GroupId(1), lane)));
    assert_eq!(lanes, [10, 10, 10, 10, 0]);
    assert!(count(settings.addresses.head(GroupId(1))) >= 10);
    assert_eq!(rig.of_kind(Kind::Notice).count(), 0);
}

#[test]
fn a_change_is_announced_at_once_twice_more_and_then_each_minute() {
    let mut rig = Rig::with_groups(&Settings::default(), 1);
    let change = SettingsChange {
        heartbeat: Some(Some(Duration::from_secs(300))),
        ..SettingsChange::default()
    };
    rig.call(Call::Set(name(1), change.into(), Answer::ignored()));
    rig.wait(160);
    let key = rig.resources.signer.public_key();
    let seconds = rig.of_kind(Kind::Notice).map(|(at, _, datagram)| {
        let notice = Notice::verify(datagram, &key).unwrap();
        assert_eq!(notice.timing.heartbeat, Duration::from_secs(300));
        (*at - START).as_secs()
    });
    assert_eq!(seconds.collect::<Vec<_>>(), [0, 1, 2, 30, 90, 150]);
}
