//! What goes on the wire.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use rekey_crypto::GroupKey;
use rekey_keytree::{Keyring, Scheme};
use rekey_wire::enrol::{Action, Reply};
use rekey_wire::{Packet, StreamId};

use super::{GROUP, Heard, Rig, name, numbers};

/// The fingerprint that a member gets from an epoch, if it gets one.
fn follow(keyring: &mut Keyring, heard: &Heard) -> Option<rekey_crypto::Fingerprint> {
    *keyring = keyring
        .advance(&heard.info.salt, heard.info.height, heard.records.iter())
        .ok()?;
    Some(
        GroupKey::derive(
            &keyring.root(),
            GROUP.0,
            heard.info.epoch.0,
            &heard.info.salt,
        )
        .fingerprint(),
    )
}

#[test]
fn under_random_churn_members_hold_the_key_and_shards_change_no_byte() {
    for (seed, scheme) in (0..).zip(Scheme::SERVED) {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut rigs = [1, 2, 8].map(|shards| {
            Rig::start(scheme, false, |settings| {
                (settings.shards, settings.unit_height, settings.send.mtu) = (shards, 8, 576);
            })
        });
        let mut members: BTreeMap<u32, Keyring> = BTreeMap::new();
        let (mut next, mut on_lanes) = (0, false);
        // As shares of the members that leave, and numbers that join: from none to 700 and back.
        let steps = [
            (0.0, 1),
            (0.0, 1),
            (0.0, 700),
            (0.3, 150),
            (0.002, 0),
            (0.6, 30),
            (0.1, 9),
            (1.0, 0),
            (0.0, 3),
        ];
        for (share, joins) in steps {
            let leavers = members
                .keys()
                .copied()
                .choose_multiple(&mut rng, (share * members.len() as f64).ceil() as usize);
            let joiners = numbers(next..next + joins);
            next += joins;
            let epoch_seed = rng.random();
            let [heard, two, eight] = rigs.each_mut().map(|rig| {
                let mut heard = rig.epoch(epoch_seed, &leavers, &joiners);
                heard.datagrams.sort();
                heard
            });
            assert!(
                heard.datagrams == two.datagrams && heard.datagrams == eight.datagrams,
                "{scheme}, seed {seed}"
            );
            let mut packets = heard
                .datagrams
                .iter()
                .filter_map(|datagram| Packet::parse(datagram).ok());
            on_lanes |= packets.any(|packet| packet.position.stream != StreamId::HEAD);

            let shown = rigs[2].engine.show(name()).wait().unwrap();
            assert_eq!(
                (shown.epoch, shown.fingerprint),
                (heard.applied.epoch, heard.info.fingerprint)
            );
            for leaver in leavers {
                let got = follow(&mut members.remove(&leaver).unwrap(), &heard);
                assert!(got.is_none() || got != shown.fingerprint);
            }
            for keyring in members.values_mut() {
                assert_eq!(
                    follow(keyring, &heard),
                    shown.fingerprint,
                    "{scheme}, seed {seed}"
                );
            }
            let enrolments: Vec<_> = joiners
                .iter()
                .map(|&joiner| (joiner, rigs[2].enrol(joiner, Action::Join)))
                .collect();
            for (joiner, reply) in enrolments {
                let Reply::Welcome(welcome) = reply.wait().unwrap() else {
                    panic!("{joiner} was refused")
                };
                assert_eq!(
                    Some(welcome.standing.group_key(GROUP).fingerprint()),
                    shown.fingerprint
                );
                members.insert(joiner, welcome.standing.keyring);
            }
            assert_eq!(shown.members as usize, members.len());
        }
        assert!(on_lanes, "no epoch of {scheme} was large enough for a lane");
    }
}

#[test]
fn a_leave_sends_2h_less_2_wraps_and_a_join_2h() {
    // The last is taller than a unit.
    for height in [2, 3, 10, 16] {
        let mut rig = Rig::start(Scheme::Lkh, false, |settings| {
            settings.send.rate_bits_per_second = None
        });
        rig.submit(&[], &numbers(0..1 << height)).wait().unwrap();
        rig.settle();
        assert_eq!(
            rig.epoch([2; 32], &[1], &[]).records.wraps.len(),
            2 * height - 2
        );
        assert_eq!(
            rig.epoch([3; 32], &[], &[1]).records.wraps.len(),
            2 * height
        );
    }
}

#[test]
fn a_batch_sends_what_the_formula_says() {
    let (height, replaced, epochs) = (14, 164, 8);
    let members = 1u32 << height;
    // The chance that a node with `below` members under it keeps them all.
    let untouched = |below: u32| {
        (0..replaced)
            .map(|i| f64::from((members - below).saturating_sub(i)) / f64::from(members - i))
            .product::<f64>()
    };
    let expected: f64 = (0..height)
        .map(|level| 2.0 * f64::from(1 << level) * (1.0 - untouched(members >> level)))
        .sum();

    let mut rig = Rig::start(Scheme::Lkh, false, |settings| settings.unit_height = 12);
    rig.submit(&[], &numbers(0..members)).wait().unwrap();
    let before = rig.settle();
    let mut rng = StdRng::seed_from_u64(4);
    let mut wraps = 0;
    for _ in 0..epochs {
        let chosen = (0..members).choose_multiple(&mut rng, replaced as usize);
        wraps += rig
            .epoch(rng.random(), &chosen, &chosen)
            .records
            .wraps
            .len();
    }
    let ratio = wraps as f64 / f64::from(epochs) / expected;
    assert!((0.98..=1.02).contains(&ratio), "{ratio}");
    assert_eq!(
        rig.settle() - before,
        wraps as u64,
        "the engine counts what it sends"
    );
}

impl Rig {
    /// Waits until all is sent, empties the socket, and returns the wraps sent so far.
    fn settle(&mut self) -> u64 {
        let sent = rekey_testbed::wait_for("the sender", || {
            Some(self.engine.status().wait().unwrap()).filter(|status| status.unsent_epochs == 0)
        });
        while self.socket.receive(|_| {}).is_ok() {}
        sent.sent.wraps
    }
}
