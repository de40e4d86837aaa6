//! Falling behind and getting back in step: catch-up, enrolment, unicast only, and expiry.

use rekey_keytree::{Epoch, Geometry, Scheme, Touch};
use rekey_member::machine::{Event, Settings, Via};
use rekey_wire::Layout;

use super::model::Gateway;
use super::world::{World, ms};

pub fn small_gateway() -> Gateway {
    Gateway::new(Scheme::Lkh, Geometry::default(), Layout::default(), 16)
}

/// The members miss one epoch altogether.
fn miss_an_epoch(world: &mut World) {
    world.build(1);
    world.sent = world.gateway.info.epoch;
}

#[test]
fn every_member_recovers_from_heavy_loss_and_from_a_blackout() {
    for scheme in Scheme::SERVED {
        for (loss, pause) in [(0.3, ms(100)), (1.0, ms(3000))] {
            let mut world = World::new(scheme, 4096, (0..4096).step_by(300));
            (
                world.multicast_loss,
                world.unicast_loss,
                world.enrolment_works,
            ) = (loss, loss, false);
            (0..30).for_each(|_| world.churn(300, pause));
            (world.multicast_loss, world.unicast_loss) = (0.0, 0.0);
            world.run(ms(if loss < 1.0 { 7000 } else { 1500 }));
            assert_eq!(
                world.in_step(),
                world.members.len(),
                "{scheme}, loss {loss}"
            );
            assert!(
                world
                    .members
                    .iter()
                    .all(|member| member.keys(Via::CatchUp) > 0)
            );
        }
    }
}

#[test]
fn one_catch_up_is_enough_although_epochs_overtake_its_reply() {
    let mut world = World::new(Scheme::Oft, 2048, [77]);
    world.round_trip = ms(150);
    miss_an_epoch(&mut world);
    (0..100).for_each(|_| world.churn(10, ms(10)));
    assert_eq!(
        (
            world.in_step(),
            world.requests(),
            world.members[0].keys(Via::CatchUp)
        ),
        (1, 1, 1)
    );
}

#[test]
fn a_heartbeat_reveals_a_missed_epoch_and_members_spread_their_requests() {
    let mut world = World::new(Scheme::Lkh, 256, 0..200);
    miss_an_epoch(&mut world);
    world.run(ms(400));
    assert_eq!((world.in_step(), world.requests()), (200, 200));
    let mut per_50_ms = [0; 8];
    world.members.iter().for_each(|member| {
        per_50_ms[(member.requests[0].0 - world.start).as_millis() as usize / 50] += 1
    });
    assert!(
        per_50_ms.iter().all(|&requests| requests < 75),
        "{per_50_ms:?}"
    );
}

#[test]
fn a_member_catches_up_with_a_tree_that_grew_unheard() {
    let mut world = World::with(small_gateway(), [3], Settings::default());
    world.multicast_loss = 1.0;
    world
        .gateway
        .apply((16..1000).map(|slot| (slot, Touch::Join)));
    world.run(ms(4000));
    assert_eq!(
        (
            world.in_step(),
            world.requests(),
            world.members[0].keys(Via::CatchUp)
        ),
        (1, 2, 1)
    );
}

#[test]
fn gateways_are_tried_in_turn_and_the_one_that_answered_is_tried_first() {
    let mut world = World::with(
        small_gateway(),
        [3],
        Settings {
            gateways: 3,
            ..Settings::default()
        },
    );
    world.live_gateway = 2;
    for _ in 0..2 {
        miss_an_epoch(&mut world);
        world.run(ms(5000));
    }
    assert!(
        world.members[0]
            .requests
            .iter()
            .map(|request| request.1)
            .eq([0, 1, 2, 2])
    );
    assert_eq!(world.in_step(), 1);
}

#[test]
fn without_catch_up_a_member_enrols_again_and_backs_off_while_that_fails() {
    let mut world = World::with(small_gateway(), [3], Settings::default());
    (world.unicast_loss, world.enrolment_works) = (1.0, false);
    let held = world.members[0].machine.held();
    miss_an_epoch(&mut world);
    world.run(ms(600_000));
    let member = &world.members[0];
    assert!(
        member
            .events
            .iter()
            .all(|event| *event == Event::Reenrol(held))
    );
    assert!((20..40).contains(&member.events.len()) && (100..200).contains(&member.requests.len()));

    world.enrolment_works = true;
    world.run(ms(45_000));
    world.churn(1, ms(0));
    assert_eq!(
        (
            world.in_step(),
            world.members[0].keys(Via::Enrolment),
            world.members[0].keys(Via::Multicast)
        ),
        (1, 1, 1)
    );
}

#[test]
fn a_member_that_was_added_anew_while_away_enrols_and_follows_its_new_keys() {
    let mut world = World::with(small_gateway(), [3], Settings::default());
    world.gateway.apply([(3, Touch::Leave)]);
    world.gateway.apply([(16, Touch::Join)]);
    world.members[0].slot = 16;
    world.churn(1, ms(1000));
    world.churn(1, ms(0));
    assert_eq!(
        (
            world.in_step(),
            world.requests(),
            world.members[0].keys(Via::Enrolment)
        ),
        (1, 1, 1)
    );
}

#[test]
fn epochs_that_jump_far_ahead_are_reached_by_catch_up() {
    let mut world = World::with(small_gateway(), [3], Settings::default());
    world.gateway.info.epoch = Epoch(1 << 40);
    world.churn(1, ms(0));
    assert!(world.members[0].machine.is_behind());
    world.run(ms(400));
    assert!(!world.members[0].machine.is_behind());
    assert_eq!(
        (world.in_step(), world.members[0].keys(Via::CatchUp)),
        (1, 1)
    );
}

#[test]
fn without_multicast_a_member_keeps_up_by_unicast_and_warns_once() {
    let mut world = World::with(small_gateway(), [3], Settings::default());
    world.multicast_loss = 1.0;
    world.run(ms(8000));
    for _ in 0..20 {
        world.churn(1, ms(1300));
        assert_eq!(world.in_step(), 1);
    }
    world.multicast_loss = 0.0;
    world.run(ms(2000));
    let requests = world.requests();
    world.run(ms(60_000));
    let notices = world.members[0]
        .events
        .iter()
        .filter(|event| !matches!(event, Event::Key { .. }));
    assert!(notices.eq(&[Event::MulticastSilent, Event::MulticastRestored]));
    assert_eq!(world.requests(), requests);
}

#[test]
fn a_key_is_dropped_at_its_lifetime_and_a_later_one_is_taken() {
    let mut gateway = small_gateway();
    (gateway.timing.lifetime, gateway.key_age) = (ms(30_000), ms(10_000));
    let mut world = World::with(gateway, [3], Settings::default());
    (
        world.multicast_loss,
        world.unicast_loss,
        world.enrolment_works,
    ) = (1.0, 1.0, false);
    world.run(ms(19_999));
    assert_eq!(world.in_step(), 1);
    world.run(ms(1));
    assert_eq!(world.members[0].machine.key(), None);
    assert_eq!(
        world.members[0].events.last(),
        Some(&Event::Expired { epoch: Epoch(1) })
    );

    world.multicast_loss = 0.0;
    world.churn(0, ms(0));
    assert_eq!(world.in_step(), 1);
}
