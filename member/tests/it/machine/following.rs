//! Following epochs by multicast alone: through growth, reordering, slow pacing and light loss.

use rand::Rng;
use rand::seq::SliceRandom;
use rekey_keytree::{Geometry, Scheme, Slot, Touch};
use rekey_member::machine::{Dropped, Settings, Via};
use rekey_wire::{Layout, Packet, StreamId};

use super::model::Gateway;
use super::world::{World, ms};

#[test]
fn members_follow_a_group_that_grows_and_shrinks() {
    for scheme in Scheme::SERVED {
        let mut world = World::new(scheme, 2, 0..2);
        for (slots, share) in [
            (3, 1.0),
            (40, 0.5),
            (6000, 0.7),
            (6000, 0.01),
            (700, 0.3),
            (2, 0.0),
            (2, 0.0),
        ] {
            let changes: Vec<_> = (2..6000)
                .filter_map(|slot| {
                    let occupied = world.gateway.shape.is_occupied(Slot(slot));
                    let flips = if slot < slots {
                        world.rng.random_bool(share)
                    } else {
                        occupied
                    };
                    flips.then_some((slot, if occupied { Touch::Leave } else { Touch::Join }))
                })
                .collect();
            let sent = world.gateway.apply(changes);
            world.send(&sent);
            assert_eq!(world.in_step(), 2, "{scheme}, {slots} slots");
        }
        world.run(ms(60_000));
        assert_eq!(
            (world.members[0].keys(Via::Multicast), world.requests()),
            (7, 0)
        );
    }
}

#[test]
fn epochs_that_arrive_shuffled_together_and_twice_are_applied_in_order() {
    for scheme in Scheme::SERVED {
        let mut world = World::new(scheme, 4096, (0..4096).step_by(700));
        let mut datagrams: Vec<_> = [600, 1, 40, 600]
            .into_iter()
            .flat_map(|count| world.build(count).datagrams)
            .collect();
        datagrams.extend(datagrams.clone());
        datagrams.shuffle(&mut world.rng);
        world.multicast(&datagrams);
        assert_eq!(world.in_step(), world.members.len(), "{scheme}");
        assert!(
            world
                .members
                .iter()
                .all(|member| member.keys(Via::Multicast) == 4)
        );
    }
}

#[test]
fn five_percent_loss_seldom_needs_a_catch_up() {
    let epochs = std::env::var("REKEY_LOSS_EPOCHS").map_or(20, |epochs| epochs.parse().unwrap());
    // Members, unit height and members replaced in an epoch: from a lone head to 16 streams.
    let cases = [
        (64, 15, 1),
        (1 << 14, 15, 1),
        (1 << 14, 15, 12),
        (1 << 14, 15, 500),
        (1 << 15, 10, 1500),
    ];
    // A catch-up also passes the epochs that come while it waits, so this counts more than failures.
    let (mut by_multicast, mut total) = (0, 0);
    for scheme in Scheme::SERVED {
        for (members, unit_height, replaced) in cases {
            let gateway = Gateway::new(
                scheme,
                Geometry::new(unit_height, 16).unwrap(),
                Layout::default(),
                members,
            );
            let mut world = World::with(
                gateway,
                (0..members).step_by(members as usize / 31),
                Settings::default(),
            );
            (world.multicast_loss, world.unicast_loss) = (0.05, 0.05);
            (0..epochs).for_each(|_| world.churn(replaced, ms(100)));
            world.run(ms(3000));
            let followed: usize = world
                .members
                .iter()
                .map(|member| member.keys(Via::Multicast))
                .sum();
            let all = world.members.len() * epochs;
            let case = format!(
                "{scheme}, {replaced} of {members}: {followed} of {all}, {} requests",
                world.requests()
            );
            println!("{case}");
            assert!(world.requests() * 100 <= all, "{case}");
            (by_multicast, total) = (by_multicast + followed, total + all);
            assert_eq!(world.in_step(), world.members.len(), "{case}");
        }
    }
    assert!(
        by_multicast * 100 >= total * 99,
        "{by_multicast} of {total}"
    );
}

#[test]
fn parity_adds_at_most_35_percent_from_a_thousand_changes() {
    // A replacement is two changes. The last rows straddle the size at which stripes get streams.
    let cases = [
        (1 << 10, 15, 500),
        (1 << 12, 15, 500),
        (1 << 16, 15, 500),
        (1 << 16, 12, 500),
        (1 << 16, 12, 750),
        (1 << 16, 12, 1000),
        (1 << 16, 12, 1700),
    ];
    for scheme in Scheme::SERVED {
        for (members, unit_height, replaced) in cases {
            let [bare, protected] = [0.0, Layout::DEFAULT_PARITY_SHARE].map(|share| {
                let (geometry, layout) = (
                    Geometry::new(unit_height, 16).unwrap(),
                    Layout::new(1500, false, share).unwrap(),
                );
                World::with(
                    Gateway::new(scheme, geometry, layout, members),
                    [],
                    Settings::default(),
                )
                .build(replaced)
                .bytes()
            });
            let case = format!(
                "{scheme}, {replaced} of {members}: {:.3}",
                protected as f64 / bare as f64
            );
            println!("{case}");
            assert!(protected > bare && protected * 100 <= bare * 135, "{case}");
        }
    }
}

#[test]
fn a_slow_epoch_is_no_stall_even_while_only_other_lanes_are_sent() {
    let gateway = Gateway::new(Scheme::Lkh, Geometry::default(), Layout::default(), 1 << 18);
    let mut world = World::with(
        gateway,
        [(1 << 18) - 2],
        Settings {
            hold_bytes: 256 << 10,
            ..Settings::default()
        },
    );
    let sent = world
        .gateway
        .apply((1..1 << 18).step_by(2).map(|slot| (slot, Touch::Replace)));
    assert!(sent.bytes() > 30_000_000);
    let on_own_lanes = |datagram: &&Vec<u8>| {
        !Packet::parse(datagram)
            .is_ok_and(|packet| ![StreamId::HEAD, StreamId(7)].contains(&packet.position.stream))
    };
    // About 1 Mbit/s, so the epoch takes four minutes.
    for block in sent.datagrams.chunks(42) {
        world.multicast(
            &block
                .iter()
                .filter(on_own_lanes)
                .cloned()
                .collect::<Vec<_>>(),
        );
        world.run(ms(480));
    }
    assert_eq!((world.in_step(), world.requests()), (1, 0));
    assert_eq!(world.members[0].dropped(Dropped::Overflow), 0);
}
