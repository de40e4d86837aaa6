//! What the gateway said long ago, and what a copy of it says, must not be taken for the present.

use rekey_keytree::{Epoch, Touch};
use rekey_member::machine::{Event, Settings, Via};

use super::recovery::small_gateway;
use super::world::{World, ms};

/// One member, whose keys live 4 s, and who hears only what a test slips in.
fn cut_off_world() -> World {
    let mut gateway = small_gateway();
    gateway.timing.lifetime = ms(4000);
    let mut world = World::with(gateway, [3], Settings::default());
    (world.multicast_loss, world.unicast_loss) = (1.0, 1.0);
    world.enrolment_works = false;
    world
}

fn slip_in(world: &mut World, datagrams: &[Vec<u8>]) {
    for datagram in datagrams {
        world.members[0].machine.receive(datagram, world.now);
    }
}

#[test]
fn heartbeats_from_before_the_join_are_no_measure_of_delay() {
    let mut world = cut_off_world();
    // Another member is evicted just after epoch 2, and all multicast is 24 s late.
    let last_shared = world.build(1);
    for second in 0..24 {
        let heartbeat = world.gateway.heartbeat(Epoch(0), (2 + second) * 1000);
        slip_in(&mut world, &[heartbeat]);
        world.run(ms(1000));
    }
    slip_in(&mut world, &last_shared.datagrams);
    assert_eq!(world.members[0].machine.held().epoch, Epoch(2));
    assert_eq!(world.members[0].machine.key(), None);
}

#[test]
fn time_that_a_reply_spent_on_the_way_counts_against_its_key() {
    let mut gateway = small_gateway();
    gateway.timing.lifetime = ms(40_000);
    let mut world = World::with(gateway, [3], Settings::default());
    (world.multicast_loss, world.enrolment_works) = (1.0, false);
    world.round_trip = ms(4500);
    world.build(1);
    while world.requests() == 0 {
        world.run(ms(10));
    }
    world.unicast_loss = 1.0;
    world.run(ms(39_000));
    assert_eq!(world.in_step(), 1);
    world.run(ms(1000));
    assert_eq!(world.members[0].machine.key(), None);
}

#[test]
fn slow_welcome_from_a_restored_gateway_does_not_undo_an_eviction() {
    let mut world = World::with(small_gateway(), [3], Settings::default());
    world.gateway.info.epoch = Epoch(1 << 40);
    world.churn(1, ms(400));
    assert_eq!(world.members[0].keys(Via::CatchUp), 1);

    let mut welcome = world.gateway.welcome(3);
    welcome.generation += 1;
    let eviction = world.gateway.apply([(5, Touch::Leave)]);
    world.send(&eviction);
    world.run(ms(3000));
    world.members[0].machine.enrolled(&welcome, world.now);
    assert_eq!(world.in_step(), 1);
}

#[test]
fn member_goes_back_with_a_group_that_was_restored_to_a_lower_epoch() {
    let mut world = World::with(small_gateway(), [3], Settings::default());
    let mut restored = world.gateway.welcome(3);
    restored.generation += 1;
    (0..3).for_each(|_| world.churn(1, ms(0)));
    (world.multicast_loss, world.unicast_loss) = (1.0, 1.0);
    world.enrolment_works = false;
    world.run(ms(30_000));
    let member = &mut world.members[0];
    assert!(matches!(member.events.last(), Some(Event::Reenrol(_))));
    member.machine.enrolled(&restored, world.now);
    assert_eq!(member.machine.held().epoch, restored.standing.epoch);
}

#[test]
fn copy_of_the_gateway_costs_a_few_catch_ups_and_nothing_once_it_is_gone() {
    let mut world = World::with(small_gateway(), [3], Settings::default());
    let mut copy = small_gateway();
    copy.info.epoch = Epoch(1 << 40);
    // More epochs than a member gathers, from a host whose clock is ahead.
    for step in 0..300 {
        let sent = copy.replace(1, &[3], &mut world.rng);
        world.multicast(&sent.datagrams);
        world.multicast(&[copy.heartbeat(copy.info.epoch, 3_600_000 + step * 7)]);
        world.run(ms(7));
    }
    world.run(ms(1000));
    let requests = world.requests();
    assert!((1..=2).contains(&requests), "{requests}");
    (0..20).for_each(|_| world.churn(1, ms(1000)));
    assert_eq!(world.members[0].keys(Via::Multicast), 20);
    assert_eq!(world.requests(), requests);

    // The real gateway may still be restored to such an epoch.
    world.gateway.info.epoch = Epoch(1 << 41);
    world.churn(1, ms(4000));
    world.churn(1, ms(0));
    assert_eq!(world.members[0].keys(Via::Multicast), 21);
}
