//! What must hold whatever a network does to a member. `cargo test` runs this too.
//!
//! The input is a script of four-byte steps over the datagrams of a few real epochs.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use rekey_crypto::GroupKey;
use rekey_keytree::{Epoch, Geometry, Scheme, Touch};
use rekey_member::machine::{Event, Machine, Settings};
use rekey_wire::{Layout, Signer, Standing, Welcome, catch_up};

use super::model::Gateway;

const SLOT: u32 = 2;

struct History {
    welcome: Welcome,
    datagrams: Vec<Vec<u8>>,
    /// The member's standing and the gateway's key, from epoch 1 on.
    epochs: Vec<(Standing, GroupKey)>,
    signer: Signer,
}

static HISTORIES: LazyLock<[History; 3]> = LazyLock::new(|| {
    Scheme::SERVED.map(|scheme| {
        let mut gateway = Gateway::new(
            scheme,
            Geometry::new(8, 2).unwrap(),
            Layout::new(576, true, 0.2).unwrap(),
            512,
        );
        let state = |gateway: &Gateway| {
            (
                gateway.standing(SLOT).unwrap(),
                gateway.key.clone().unwrap(),
            )
        };
        let (welcome, mut datagrams, mut epochs) =
            (gateway.welcome(SLOT), Vec::new(), vec![state(&gateway)]);
        for slots in [300..301, 4..270, 3..12] {
            datagrams.extend(
                gateway
                    .apply(slots.map(|slot| (slot, Touch::Replace)))
                    .datagrams,
            );
            datagrams.push(gateway.heartbeat(gateway.info.epoch, 1000 * gateway.info.epoch.0));
            epochs.push(state(&gateway));
        }
        History {
            welcome,
            datagrams,
            epochs,
            signer: gateway.signer,
        }
    })
});

/// The member takes only the gateway's keys, in order, and nothing keeps it from the last one.
pub fn machine(input: &[u8]) {
    let Some((&choice, mut script)) = input.split_first() else {
        return;
    };
    let History {
        welcome,
        datagrams,
        epochs,
        signer,
    } = &HISTORIES[usize::from(choice) % 3];
    let (mut now, mut held) = (Instant::now(), Epoch(0));
    let mut machine = Machine::new(
        welcome,
        Settings {
            hold_bytes: 64 << 10,
            ..Settings::default()
        },
        [choice; 32],
        now,
    );
    let mut check_events = |machine: &mut Machine| {
        while let Some(event) = machine.poll_event() {
            assert!(!matches!(event, Event::Evicted { .. }));
            if let Event::Key { epoch, key, .. } = event {
                assert!(epoch >= held && key == epochs[epoch.0 as usize - 1].1);
                held = epoch;
            }
        }
    };
    while let Some(&[step, a, b, c]) = script.split_off(..4) {
        let (index, at) = (
            usize::from(a) % datagrams.len(),
            usize::from(b) + usize::from(step >> 7) * 256,
        );
        let mut datagram = datagrams[index].clone();
        let standing = &epochs[usize::from(a) % epochs.len()].0;
        match step % 8 {
            0 => datagrams[index..]
                .iter()
                .take(b.into())
                .for_each(|datagram| machine.receive(datagram, now)),
            1 => {
                datagram
                    .iter_mut()
                    .skip(at)
                    .take(1)
                    .for_each(|byte| *byte ^= c);
                machine.receive(&datagram, now);
            }
            2 => {
                datagram.resize(at * usize::from(1 + c % 4), c);
                machine.receive(&datagram, now);
            }
            3 => machine.receive(script.split_off(..at.min(script.len())).unwrap(), now),
            4 => {
                now += Duration::from_millis(u64::from(b) * u64::from(c));
                machine.tick(now);
                assert!(machine.next_timeout() >= Some(now));
            }
            5 => {
                if let Some(transmit) = machine.poll_transmit() {
                    let request = catch_up::Request::parse(&transmit.datagram).unwrap();
                    machine.receive(
                        &if c % 2 == 0 {
                            request.answer(standing, signer)
                        } else {
                            request.refuse(signer)
                        },
                        now,
                    );
                }
            }
            6 => machine.enrolled(
                &Welcome {
                    standing: standing.clone(),
                    ..welcome.clone()
                },
                now,
            ),
            _ => machine.enrolment_failed(),
        }
        check_events(&mut machine);
    }
    datagrams
        .iter()
        .for_each(|datagram| machine.receive(datagram, now));
    check_events(&mut machine);
    assert_eq!(held.0, epochs.len() as u64);
}
