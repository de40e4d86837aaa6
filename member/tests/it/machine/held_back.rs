//! Someone on the path delays, replays or copies the gateway's real datagrams.

use rekey_keytree::Epoch;
use rekey_member::machine::{Event, Settings, Via};

use super::recovery::small_gateway;
use super::world::{World, ms};

/// One member, whose keys live 30 s.
fn world() -> World {
    let mut gateway = small_gateway();
    gateway.timing.lifetime = ms(30_000);
    World::with(gateway, [3], Settings::default())
}

fn cut_off(world: &mut World) {
    (
        world.multicast_loss,
        world.unicast_loss,
        world.enrolment_works,
    ) = (1.0, 1.0, false);
}

fn slip_in(world: &mut World, datagrams: &[Vec<u8>]) {
    for datagram in datagrams {
        world.members[0].machine.receive(datagram, world.now);
    }
}

/// Lets the member fall behind, and returns its catch-up request, unanswered.
fn request(world: &mut World) -> Vec<u8> {
    world.build(1);
    let heartbeat = world.gateway.heartbeat(Epoch(2), 0);
    slip_in(world, &[heartbeat]);
    let machine = &mut world.members[0].machine;
    loop {
        world.now = machine.next_timeout().unwrap();
        machine.tick(world.now);
        if let Some(transmit) = machine.poll_transmit() {
            return transmit.datagram;
        }
    }
}

#[test]
fn a_member_fed_held_back_heartbeats_asks_the_gateway() {
    // With a short lifetime it would ask anyway, and the heartbeats' lag would go untested.
    let mut world = World::with(small_gateway(), [3], Settings::default());
    let heartbeats: Vec<_> = (0..10)
        .map(|second| world.gateway.heartbeat(Epoch(1), second * 1000))
        .collect();
    world.build(1);
    world.multicast_loss = 1.0;
    for heartbeat in heartbeats {
        slip_in(&mut world, &[heartbeat]);
        world.run(ms(2000));
    }
    assert_eq!(world.in_step(), 1);
}

#[test]
fn epochs_released_one_by_one_do_not_each_get_a_lifetime() {
    let mut world = world();
    cut_off(&mut world);
    let held_back: Vec<_> = (0..4).map(|_| world.build(1)).collect();
    let mut had_key = Vec::new();
    for (sent, epoch) in held_back.iter().zip(1..) {
        world.run(ms(15_000));
        let heartbeat = world.gateway.heartbeat(Epoch(epoch), epoch * 1000);
        slip_in(&mut world, &[heartbeat]);
        slip_in(&mut world, &sent.datagrams);
        had_key.push(world.members[0].machine.key().is_some());
    }
    assert_eq!(had_key, [true, true, false, false]);

    world.unicast_loss = 0.0;
    world.run(ms(15_000));
    assert_eq!(world.in_step(), 1);
}

#[test]
fn a_reply_that_was_held_back_gives_no_key() {
    let mut world = world();
    cut_off(&mut world);
    let request = request(&mut world);
    let reply = world.gateway.catch_up(&request);
    world.run(ms(40_000));
    slip_in(&mut world, &[reply]);
    assert_eq!(world.members[0].machine.key(), None);
}

#[test]
fn a_refusal_drawn_by_a_spoilt_copy_does_not_spoil_the_real_reply() {
    let mut world = world();
    cut_off(&mut world);
    let request = request(&mut world);
    let mut spoilt = request.clone();
    *spoilt.last_mut().unwrap() ^= 1;
    let answers = [&spoilt, &spoilt, &request].map(|asked| world.gateway.catch_up(asked));
    slip_in(&mut world, &answers);
    world.run(ms(0));
    assert_eq!(
        (world.in_step(), world.members[0].keys(Via::CatchUp)),
        (1, 1)
    );
}

#[test]
fn a_busy_member_whose_heartbeats_prove_nothing_never_loses_its_key() {
    for churn_epochs in [1200, 4000] {
        let mut world = world();
        (
            world.multicast_loss,
            world.round_trip,
            world.enrolment_works,
        ) = (1.0, ms(50), false);
        for _ in 0..churn_epochs {
            let sent = world.build(1);
            slip_in(&mut world, &sent.datagrams);
            world.run(ms(10));
        }
        // The gateway would rotate at the end of this.
        world.run(ms(22_500));
        let events = &world.members[0].events;
        assert!(
            !events
                .iter()
                .any(|event| matches!(event, Event::Expired { .. }))
        );
        assert_eq!(world.in_step(), 1);
    }
}
