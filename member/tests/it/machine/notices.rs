//! Notices: new times are taken up, and forged or older ones are not.

use std::time::Duration;

use rekey_crypto::Secret;
use rekey_keytree::Scheme;
use rekey_member::machine::{Dropped, Event};
use rekey_wire::{Notice, Signer};

use super::world::{World, ms};

fn notice(world: &World, time_ms: u64, lifetime: Duration) -> Notice {
    let mut welcome = world.gateway.welcome(0);
    (welcome.timing.lifetime, welcome.extras.time_ms) = (lifetime, Some(time_ms));
    Notice {
        group: welcome.group,
        epoch: welcome.standing.epoch,
        data_address: welcome.data_address,
        timing: welcome.timing,
        extras: welcome.extras,
    }
}

fn announce(world: &mut World, time_ms: u64, lifetime: Duration) {
    let datagram = notice(world, time_ms, lifetime).sign(&world.gateway.signer);
    world.multicast(&[datagram]);
}

fn has_key(world: &World) -> bool {
    world.members[0].machine.key().is_some()
}

#[test]
fn a_shorter_lifetime_leaves_time_for_the_next_key_and_then_holds() {
    let mut world = World::new(Scheme::Lkh, 8, [0]);
    world.run(ms(20_000));
    announce(&mut world, 1, ms(5000));
    (
        world.multicast_loss,
        world.unicast_loss,
        world.enrolment_works,
    ) = (1.0, 1.0, false);
    world.run(ms(4900));
    assert!(has_key(&world));
    world.run(ms(200));
    assert!(!has_key(&world));
}

#[test]
fn a_longer_lifetime_extends_the_key_that_is_held() {
    let mut world = World::new(Scheme::Lkh, 8, [0]);
    let lifetime = world.gateway.welcome(0).timing.lifetime;
    world.run(lifetime / 2);
    announce(&mut world, 1, 2 * lifetime);
    world.run(lifetime);
    assert!(has_key(&world) && world.requests() == 0);
    let [Event::Key { expires_at, .. }] = world.members[0].events[..] else {
        panic!("{:?}", world.members[0].events)
    };
    assert!(expires_at <= world.start + 2 * lifetime);
}

#[test]
fn older_and_forged_notices_change_nothing() {
    let mut world = World::new(Scheme::Lkh, 8, [0]);
    let earlier_epoch = notice(&world, 9, ms(99_000)).sign(&world.gateway.signer);
    world.churn(1, ms(10));
    announce(&mut world, 5, ms(10_000));
    announce(&mut world, 4, ms(99_000));
    let forged = notice(&world, 6, ms(99_000)).sign(&Signer::from_seed(&Secret::random()));
    world.multicast(&[earlier_epoch, forged]);
    let member = &mut world.members[0];
    assert_eq!(
        [Dropped::Replayed, Dropped::Forged].map(|why| member.dropped(why)),
        [2, 1]
    );
    assert_eq!(
        member.machine.poll_notice().unwrap().timing.lifetime,
        ms(10_000)
    );
}

#[test]
fn notice_of_a_restored_copy_changes_nothing_and_hides_no_later_one() {
    let mut world = World::new(Scheme::Lkh, 8, [0]);
    let mut foreign = notice(&world, 1, ms(99_000));
    foreign.epoch.0 += 1 << 20;
    world.multicast(&[foreign.sign(&world.gateway.signer)]);
    assert_eq!(world.members[0].machine.poll_notice(), None);

    let mut overtaking = notice(&world, 2, ms(10_000));
    overtaking.epoch.0 += 3;
    world.multicast(&[overtaking.sign(&world.gateway.signer)]);
    let taken = world.members[0].machine.poll_notice();
    assert_eq!(taken, Some(overtaking.into()));
}
