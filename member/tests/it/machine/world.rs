//! A gateway, some members and the seeded, lossy network between them, in simulated time.

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_keytree::{Epoch, Geometry, Scheme};
use rekey_member::machine::{Dropped, Event, Machine, Settings, Via};
use rekey_wire::Layout;

use super::model::{Gateway, Sent};

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub struct World {
    pub gateway: Gateway,
    pub members: Vec<Member>,
    pub rng: StdRng,
    pub now: Instant,
    /// The shares of multicast and of unicast datagrams that are lost.
    pub multicast_loss: f64,
    pub unicast_loss: f64,
    /// The one of the members' gateway addresses that answers.
    pub live_gateway: usize,
    pub enrolment_works: bool,
    /// How long a catch-up's reply takes.
    pub round_trip: Duration,
    /// The epoch that heartbeats name.
    pub sent: Epoch,
    pub start: Instant,
    next_heartbeat: Instant,
    replies: Vec<(Instant, usize, Vec<u8>)>,
}

pub struct Member {
    pub slot: u32,
    pub machine: Machine,
    /// All but the first key, which came with the enrolment.
    pub events: Vec<Event>,
    /// When each catch-up was sent, and to which gateway.
    pub requests: Vec<(Instant, usize)>,
}

impl Member {
    pub fn keys(&self, by: Via) -> usize {
        self.events
            .iter()
            .filter(|event| matches!(event, Event::Key { via, .. } if *via == by))
            .count()
    }

    pub fn dropped(&self, reason: Dropped) -> u64 {
        self.machine.counters().dropped(reason)
    }
}

impl World {
    /// Units are small, so that a few thousand members have stripes and a top.
    pub fn new(scheme: Scheme, members: u32, slots: impl IntoIterator<Item = u32>) -> Self {
        let gateway = Gateway::new(
            scheme,
            Geometry::new(9, 4).unwrap(),
            Layout::default(),
            members,
        );
        Self::with(gateway, slots, Settings::default())
    }

    pub fn with(
        gateway: Gateway,
        slots: impl IntoIterator<Item = u32>,
        settings: Settings,
    ) -> Self {
        let (now, mut rng) = (
            Instant::now(),
            StdRng::seed_from_u64(gateway.info.scheme.code().into()),
        );
        let member = |slot| {
            let mut machine = Machine::new(&gateway.welcome(slot), settings, rng.random(), now);
            let first = machine.poll_event();
            assert!(
                matches!(first, Some(Event::Key { via: Via::Enrolment, key, .. }) if Some(&key) == gateway.key.as_ref())
            );
            Member {
                slot,
                machine,
                events: Vec::new(),
                requests: Vec::new(),
            }
        };
        Self {
            members: slots.into_iter().map(member).collect(),
            rng,
            now,
            multicast_loss: 0.0,
            unicast_loss: 0.0,
            live_gateway: 0,
            enrolment_works: true,
            round_trip: ms(2),
            sent: gateway.info.epoch,
            start: now,
            next_heartbeat: now,
            replies: Vec::new(),
            gateway,
        }
    }

    /// Builds an epoch that replaces others than the simulated members.
    pub fn build(&mut self, replaced: usize) -> Sent {
        let spared: Vec<_> = self.members.iter().map(|member| member.slot).collect();
        self.gateway.replace(replaced, &spared, &mut self.rng)
    }

    /// Builds and sends such an epoch, and lets `pause` go by.
    pub fn churn(&mut self, replaced: usize, pause: Duration) {
        let sent = self.build(replaced);
        self.send(&sent);
        self.run(pause);
    }

    pub fn send(&mut self, sent: &Sent) {
        self.multicast(&sent.datagrams);
        self.sent = self.gateway.info.epoch;
    }

    pub fn multicast(&mut self, datagrams: &[Vec<u8>]) {
        for member in &mut self.members {
            for datagram in datagrams
                .iter()
                .filter(|_| !self.rng.random_bool(self.multicast_loss))
            {
                member.machine.receive(datagram, self.now);
            }
        }
        self.serve();
    }

    /// Lets time go by. Machines are woken only when they ask to be.
    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        for _ in 0..1_000_000 {
            let timeouts = self
                .members
                .iter()
                .filter_map(|member| member.machine.next_timeout());
            let next = timeouts
                .chain(self.replies.iter().map(|reply| reply.0))
                .fold(self.next_heartbeat, Instant::min);
            self.now = next.clamp(self.now, end);
            if next > end {
                return;
            }
            if self.next_heartbeat <= self.now {
                self.next_heartbeat += self.gateway.timing.heartbeat;
                self.multicast(&[self.heartbeat()]);
            }
            for (_, member, reply) in self.replies.extract_if(.., |reply| reply.0 <= self.now) {
                self.members[member].machine.receive(&reply, self.now);
            }
            for Member { machine, .. } in &mut self.members {
                if machine.next_timeout().is_some_and(|due| due <= self.now) {
                    machine.tick(self.now);
                }
            }
            self.serve();
        }
        panic!("a machine keeps asking to be woken at once");
    }

    pub fn heartbeat(&self) -> Vec<u8> {
        self.gateway
            .heartbeat(self.sent, (self.now - self.start).as_millis() as u64)
    }

    pub fn in_step(&self) -> usize {
        let current = self
            .gateway
            .key
            .as_ref()
            .map(|key| (self.gateway.info.epoch, key));
        self.members
            .iter()
            .filter(|member| current.is_some() && member.machine.key() == current)
            .count()
    }

    pub fn requests(&self) -> usize {
        self.members
            .iter()
            .map(|member| member.requests.len())
            .sum()
    }

    /// Does what a driver and the gateway would do with the machines' output.
    fn serve(&mut self) {
        for (number, member) in self.members.iter_mut().enumerate() {
            while let Some(transmit) = member.machine.poll_transmit() {
                member.requests.push((self.now, transmit.gateway));
                let both_ways = (1.0 - self.unicast_loss).powi(2);
                if transmit.gateway == self.live_gateway && self.rng.random_bool(both_ways) {
                    self.replies.push((
                        self.now + self.round_trip,
                        number,
                        self.gateway.catch_up(&transmit.datagram),
                    ));
                }
            }
            while let Some(event) = member.machine.poll_event() {
                match event {
                    Event::Reenrol(_) if self.enrolment_works => member
                        .machine
                        .enrolled(&self.gateway.welcome(member.slot), self.now),
                    Event::Reenrol(_) => member.machine.enrolment_failed(),
                    _ => {}
                }
                member.events.push(event);
            }
        }
    }
}
