//! The library against a real gateway on loopback.

use std::collections::HashSet;
use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use rekey_member::blocking::Member;
use rekey_member::probe::Faults;
use rekey_member::{Error, Event, OpenError, Options, Refusal};
use rekey_testbed::{PATIENCE, wait_until};
use rekey_transport::{Family, Receiver, multicast_socket};

use crate::site::{GROUP, Site};

fn connect(site: &Site, name: &str) -> Member {
    Member::connect(&site.credential(name), GROUP, &Options::default()).unwrap()
}

#[test]
fn stream_of_1000_messages_a_second_loses_none_through_100_rekeys() {
    let site =
        Site::on_loopback("engine.interval = '1ms'\nkeys.activation = '1s'\nkeys.grace = '10s'");
    site.control(&["member", "add", GROUP, "alice", "bob"]);
    let (alice, bob, newcomer) = (
        connect(&site, "alice"),
        connect(&site, "bob"),
        OnceLock::new(),
    );
    let address = alice.data_address();
    let socket = multicast_socket(&alice.interface(), Family::V4, 1).unwrap();
    let mut receiver =
        Receiver::open(&bob.interface(), &[address.ip()], address.port(), None).unwrap();

    let (mut epochs, mut newcomers_epochs) = (HashSet::new(), HashSet::new());
    let done = OnceLock::new();
    let start = Instant::now();
    thread::scope(|scope| {
        scope.spawn(|| {
            while done.get().is_none() && start.elapsed() < PATIENCE {
                let next = Instant::now() + Duration::from_millis(10);
                site.rotate();
                thread::sleep(next.saturating_duration_since(Instant::now()));
            }
        });
        scope.spawn(|| newcomer.set(connect(&site, "carol")));
        for number in 0_u64.. {
            if newcomers_epochs.len() > 100 {
                break;
            }
            assert!(start.elapsed() < PATIENCE, "only {} epochs", epochs.len());
            thread::sleep(Duration::from_millis(number).saturating_sub(start.elapsed()));
            let carol = newcomer.get();
            socket
                .send_to(&alice.seal(&number.to_be_bytes()).unwrap(), address)
                .unwrap();
            assert!(receiver.wait(PATIENCE).unwrap());
            let read = receiver.receive(|datagram| {
                let opened = bob.open(datagram).unwrap();
                assert_eq!(opened.payload, number.to_be_bytes());
                epochs.insert(opened.epoch);
                if let Some(carol) = carol {
                    newcomers_epochs.insert(carol.open(datagram).unwrap().epoch);
                    alice.open(&carol.seal(b"").unwrap()).unwrap();
                }
            });
            assert_eq!(read.unwrap(), 1);
        }
        done.set(()).unwrap();
    });
}

#[test]
fn clones_share_a_counter_and_enrolments_have_ids_of_their_own() {
    let site = Site::on_loopback("keys.activation = '0s'");
    let (alice, again) = (connect(&site, "alice"), connect(&site, "alice"));
    let datagrams: Vec<_> = thread::scope(|scope| {
        let seal = |clone: Member| {
            move || {
                (0..200)
                    .map(|_| clone.seal(b"same").unwrap())
                    .collect::<Vec<_>>()
            }
        };
        let threads = [&alice, &alice, &again].map(|member| scope.spawn(seal(member.clone())));
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    });
    let opened: Vec<_> = datagrams
        .iter()
        .map(|datagram| again.open(datagram).unwrap())
        .collect();
    let nonces: HashSet<_> = opened
        .iter()
        .map(|opened| (opened.sender, opened.sequence))
        .collect();
    assert_eq!(nonces.len(), 600);
    assert_eq!(opened.iter().filter(|opened| opened.is_own).count(), 200);
    assert_eq!(again.clone().open(&datagrams[0]), Err(OpenError::Replayed));
}

#[test]
fn stream_gives_every_key_and_ends_when_the_member_leaves() {
    let site = Site::on_loopback("keys.activation = '0s'");
    let (bob, alice) = (connect(&site, "bob"), connect(&site, "alice"));
    let mut events = alice.events();
    let first = events.next_key().unwrap().epoch();
    (0..3).for_each(|_| site.rotate());
    assert_eq!(
        [(); 3].map(|()| events.next_key().unwrap().epoch() - first),
        [1, 2, 3]
    );
    assert!(events.next_within(Duration::from_millis(10)).is_none());

    let datagram = bob.seal(b"too late").unwrap();
    alice.clone().leave().unwrap();
    assert!(matches!(
        events.collect::<Vec<_>>()[..],
        [Event::Ended(Error::Left)]
    ));
    assert_eq!(alice.seal(b""), Err(Error::Left.into()));
    assert_eq!(alice.open(&datagram), Err(OpenError::NoKey));
    assert_eq!(site.control(&["member", "list", GROUP]), "bob\n");

    let events = bob.events();
    drop(bob);
    assert!(matches!(events.last(), Some(Event::Ended(Error::Stopped))));
}

#[test]
fn evicted_probe_keeps_trying_and_gets_no_key() {
    let site = Site::on_loopback("keys.activation = '0s'");
    let alice = connect(&site, "alice");
    let mut eve = site.probe(
        None,
        "eve",
        Faults {
            try_after_eviction: true,
            ..Faults::default()
        },
    );
    site.control(&["member", "evict", GROUP, "eve"]);
    (0..3).for_each(|_| site.rotate());
    wait_until("Eve to try every epoch, and a catch-up", || {
        let counters = eve.member.counters();
        counters.tried_after_eviction >= 4 && counters.catch_up_requests > 0
    });
    site.wait_in_step([&*alice]);
    let events: Vec<_> = std::iter::from_fn(|| eve.events.try_next()).collect();
    assert!(
        matches!(events[..], [Event::Key(_), Event::Ended(Error::Evicted)]),
        "{events:?}"
    );
}

#[test]
fn member_that_hears_no_udp_keeps_up_over_tls_until_it_is_shut_out() {
    let site = Site::on_loopback("keys.heartbeat = '50ms'");
    let mut options = Options::default();
    options.catch_up_delay = Duration::from_millis(1);
    let runtime = crate::site::runtime();
    let [alice, bob] = ["alice", "bob"].map(|name| {
        let (credential, deaf) = (
            site.credential(name),
            Faults {
                loss: 1.0,
                ..Faults::default()
            },
        );
        runtime
            .block_on(rekey_member::probe::connect(
                &credential,
                GROUP,
                &options,
                deaf,
            ))
            .unwrap()
            .0
    });
    site.control(&["member", "evict", GROUP, "bob"]);
    site.wait_in_step([&alice]);
    assert_eq!(alice.key().unwrap().via(), rekey_member::Via::Enrolment);
    wait_until("Bob to learn of his eviction", || {
        bob.key().err() == Some(Error::Evicted)
    });
    site.control(&["group", "delete", GROUP]);
    wait_until("Alice to learn that the group is gone", || {
        alice.key().err() == Some(Error::Refused(Refusal::NoSuchGroup))
    });
}
