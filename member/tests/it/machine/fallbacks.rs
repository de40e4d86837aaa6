//! A member knows when it lives on a slower way of getting keys, and when it no longer does.

use rekey_member::machine::{Event, Fallbacks, Settings};

use super::recovery::small_gateway;
use super::world::{World, ms};

fn lose_an_epoch(world: &mut World, time: u64) -> Fallbacks {
    world.build(1);
    world.sent = world.gateway.info.epoch;
    world.run(ms(time));
    assert_eq!(world.in_step(), 1);
    world.members[0].machine.fallbacks()
}

#[test]
fn epochs_that_keep_getting_lost_are_told_from_a_passing_loss() {
    let mut world = World::with(small_gateway(), [3], Settings::default());
    let mut lose_one_of_ten = |pause| {
        (0..9).for_each(|_| world.churn(1, ms(pause)));
        lose_an_epoch(&mut world, 2000).epochs_lost
    };
    assert_eq!([(); 3].map(|()| lose_one_of_ten(10_000)), [false; 3]);
    assert_eq!([(); 3].map(|()| lose_one_of_ten(100)), [false, true, true]);
    assert!(!lose_one_of_ten(10_000));
}

#[test]
fn living_on_enrolments_is_known_until_a_catch_up_is_answered() {
    let mut world = World::with(small_gateway(), [3], Settings::default());
    let unanswered = [1.0, 1.0, 0.0].map(|loss| {
        world.unicast_loss = loss;
        lose_an_epoch(&mut world, 20_000).catch_ups_unanswered
    });
    assert_eq!(unanswered, [false, true, false]);
}

#[test]
fn return_of_multicast_is_reported_across_a_new_membership() {
    let mut world = World::with(small_gateway(), [3], Settings::default());
    world.multicast_loss = 1.0;
    world.run(ms(10_000));
    let mut welcome = world.gateway.welcome(3);
    welcome.generation += 1;
    world.members[0].machine.enrolled(&welcome, world.now);
    world.multicast_loss = 0.0;
    world.run(ms(2000));
    assert_eq!(
        world.members[0].events.last(),
        Some(&Event::MulticastRestored)
    );
}
