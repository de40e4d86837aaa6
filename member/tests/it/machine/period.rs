//! A forward-secret group: enrolling again, and the race between the welcome and its epoch.

use std::time::{Duration, Instant};

use rekey_keytree::{Epoch, Geometry, Scheme, Touch};
use rekey_member::machine::{Event, Machine, Settings, Via};
use rekey_wire::{Layout, Welcome};

use super::model::{Gateway, Sent};
use super::world::ms;

const SLOT: u32 = 5;
const PERIOD: Duration = Duration::from_secs(1);

struct Rig {
    gateway: Gateway,
    machine: Machine,
    start: Instant,
    now: Instant,
}

impl Rig {
    fn new(scheme: Scheme) -> Self {
        let gateway = Gateway::new(scheme, Geometry::new(4, 4).unwrap(), Layout::default(), 40);
        let now = Instant::now();
        let mut machine = Machine::new(&welcome(&gateway), Settings::default(), [1; 32], now);
        machine.poll_event();
        Self {
            gateway,
            machine,
            start: now,
            now,
        }
    }

    /// Lets time pass until the machine asks to enrol.
    fn until_it_enrols(&mut self) {
        for _ in 0..100 {
            self.now = self.machine.next_timeout().unwrap();
            self.machine.tick(self.now);
            if matches!(self.machine.poll_event(), Some(Event::Reenrol(_))) {
                return;
            }
        }
        panic!("it never asked to enrol");
    }

    fn replace(&mut self, slot: u32) -> Sent {
        self.gateway.apply([(slot, Touch::Replace)])
    }

    fn hear(&mut self, sent: &Sent) {
        (sent.datagrams.iter()).for_each(|datagram| self.machine.receive(datagram, self.now));
    }

    /// The keys since the last call. No other event may have come.
    fn keys(&mut self) -> Vec<(u64, Via)> {
        let key = |event| match event {
            Event::Key { epoch, via, .. } => (epoch.0, via),
            other => panic!("{other:?}"),
        };
        std::iter::from_fn(|| self.machine.poll_event())
            .map(key)
            .collect()
    }
}

fn welcome(gateway: &Gateway) -> Welcome {
    let mut welcome = gateway.welcome(SLOT);
    welcome.extras.enrol_every = Some(PERIOD);
    welcome
}

#[test]
fn every_key_is_taken_wherever_the_welcome_falls_among_the_epochs() {
    for (scheme, heard_first) in Scheme::SERVED
        .into_iter()
        .flat_map(|scheme| (0..=4).map(move |n| (scheme, n)))
    {
        let mut rig = Rig::new(scheme);
        rig.until_it_enrols();
        assert!((PERIOD * 6 / 10..=PERIOD * 8 / 10).contains(&(rig.now - rig.start)));
        let mut epochs = vec![rig.replace(4), rig.replace(30), rig.replace(SLOT)];
        let welcome = welcome(&rig.gateway);
        epochs.push(rig.replace(4));

        epochs[..heard_first].iter().for_each(|sent| rig.hear(sent));
        rig.machine.enrolled(&welcome, rig.now);
        epochs[heard_first..].iter().for_each(|sent| rig.hear(sent));
        let [multicast, enrolment] = [Via::Multicast, Via::Enrolment];
        let expected = [
            (2, multicast),
            (3, multicast),
            (4, enrolment),
            (5, multicast),
        ];
        assert_eq!(rig.keys(), expected, "{scheme}, after {heard_first}");
    }
}

#[test]
fn a_welcome_does_not_wait_for_ever_for_an_epoch_that_was_lost() {
    let mut rig = Rig::new(Scheme::Lkh);
    rig.until_it_enrols();
    let (_lost, own) = (rig.replace(4), rig.replace(SLOT));
    rig.machine.enrolled(&welcome(&rig.gateway), rig.now);
    rig.hear(&own);
    rig.machine.tick(rig.now + ms(150));
    assert_eq!(rig.keys(), [(3, Via::Enrolment)]);
}

#[test]
fn a_member_whose_welcome_was_lost_enrols_again() {
    let mut rig = Rig::new(Scheme::Oft);
    rig.until_it_enrols();
    rig.machine.enrolment_failed();
    let own = rig.replace(SLOT);
    rig.hear(&own);
    rig.until_it_enrols();
    rig.replace(SLOT);
    rig.machine.enrolled(&welcome(&rig.gateway), rig.now);
    assert_eq!(rig.keys(), [(3, Via::Enrolment)]);
}

#[test]
fn being_shut_out_is_an_eviction_unless_the_time_to_enrol_has_come() {
    for (asleep, is_evicted) in [(PERIOD / 2, true), (PERIOD, false)] {
        let mut rig = Rig::new(Scheme::LkhChain);
        rig.now += asleep;
        let sent = rig.replace(SLOT);
        rig.hear(&sent);
        let evicted = is_evicted.then_some(Event::Evicted { epoch: Epoch(2) });
        assert_eq!(rig.machine.poll_event(), evicted);
    }
}
