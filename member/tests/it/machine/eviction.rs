//! Eviction, and the mode in which an evicted member goes on trying.

use rekey_crypto::GroupKey;
use rekey_keytree::{Epoch, Geometry, Records, Scheme, Touch};
use rekey_member::machine::{Event, Settings, Via};
use rekey_wire::Layout;

use super::model::Gateway;
use super::world::{World, ms};

fn trying_world(scheme: Scheme) -> World {
    let gateway = Gateway::new(scheme, Geometry::new(4, 4).unwrap(), Layout::default(), 300);
    World::with(
        gateway,
        [21],
        Settings {
            try_after_eviction: true,
            ..Settings::default()
        },
    )
}

#[test]
fn an_evicted_member_says_so_drops_its_key_and_stops() {
    for scheme in Scheme::SERVED {
        // Members, and those who go: one, a pair, the upper half, all, or the only one.
        for (members, gone) in [
            (1500, 700..701),
            (1500, 700..702),
            (1500, 1024..1500),
            (1500, 0..1500),
            (1, 0..1),
        ] {
            for touch in [Touch::Leave, Touch::Replace] {
                let mut world = World::new(scheme, members, [gone.start]);
                let sent = world.gateway.apply(gone.clone().map(|slot| (slot, touch)));
                world.send(&sent);
                world.churn(0, ms(10_000));
                let member = &world.members[0];
                assert_eq!(
                    member.events,
                    [Event::Evicted { epoch: Epoch(2) }],
                    "{scheme}, {touch:?} {gone:?}"
                );
                assert_eq!(
                    (
                        member.machine.key(),
                        member.machine.next_timeout(),
                        world.requests()
                    ),
                    (None, None, 0)
                );
            }
        }
    }
}

#[test]
fn evicted_member_cannot_open_later_epochs_or_catch_up() {
    for scheme in Scheme::SERVED {
        for touch in [Touch::Leave, Touch::Replace] {
            let mut world = trying_world(scheme);
            let sent = world.gateway.apply([(21, touch)]);
            world.send(&sent);
            world.build(1);
            (0..20).for_each(|epoch| world.churn(epoch, ms(500)));
            let member = &world.members[0];
            assert_eq!(member.events, [Event::Evicted { epoch: Epoch(2) }]);
            assert_eq!(member.machine.counters().tried_after_eviction, 21);
            assert!((1..15).contains(&world.requests()), "{}", world.requests());
        }
    }
}

#[test]
fn trying_finds_a_root_that_the_gateway_failed_to_change() {
    let mut world = trying_world(Scheme::Lkh);
    let old_root = world.gateway.standing(21).unwrap().keyring.root();
    let mut records = world.gateway.apply([(21, Touch::Leave)]).records;
    *records.last_mut().unwrap() = Records::default();
    let info = &mut world.gateway.info;
    info.fingerprint =
        Some(GroupKey::derive(&old_root, info.group.0, info.epoch.0, &info.salt).fingerprint());
    let datagrams = world.gateway.pack(&records);
    world.multicast(&datagrams);
    assert!(matches!(
        world.members[0].events[..],
        [
            Event::Evicted { .. },
            Event::Key {
                via: Via::Multicast,
                ..
            }
        ]
    ));
}
