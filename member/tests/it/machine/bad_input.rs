//! Datagrams that are not the gateway's, or not for now, are counted and change nothing.

use rekey_crypto::Secret;
use rekey_keytree::{Geometry, Scheme, Touch};
use rekey_member::machine::{Dropped, Settings, Via};
use rekey_wire::{GroupId, Kind, Layout, Packet, Prefix, Signer};

use super::model::Gateway;
use super::world::{World, ms};

fn world() -> World {
    World::new(Scheme::Lkh, 4096, [1234])
}

fn of_kind(datagrams: &[Vec<u8>], kinds: &[Kind]) -> Vec<Vec<u8>> {
    datagrams
        .iter()
        .filter(|datagram| kinds.contains(&Prefix::parse(datagram).unwrap().kind))
        .cloned()
        .collect()
}

fn flipped(datagram: &[u8], at: usize) -> Vec<u8> {
    let mut datagram = datagram.to_vec();
    datagram[at] ^= 0x10;
    datagram
}

/// Checks that `bad` changes nothing, and that `real` still brings the key afterwards.
fn survives(world: &mut World, bad: &[Vec<u8>], real: &[Vec<u8>]) {
    let held = world.members[0].machine.held();
    world.multicast(bad);
    assert_eq!(
        (
            world.members[0].machine.held(),
            &world.members[0].events[..]
        ),
        (held, &[][..])
    );
    world.multicast(real);
    assert_eq!(
        (
            world.in_step(),
            world.members[0].keys(Via::Multicast),
            world.requests()
        ),
        (1, 1, 0)
    );
}

#[test]
fn a_head_or_heartbeat_with_any_byte_changed_or_cut_off_is_dropped() {
    let mut world = World::new(Scheme::Lkh, 4, [1]);
    let real = world.build(1).datagrams;
    let heartbeat = world.gateway.heartbeat(world.gateway.info.epoch, 1);
    let spoil = |datagram: &[u8]| -> Vec<_> {
        (0..datagram.len())
            .flat_map(|at| [flipped(datagram, at), datagram[..at].to_vec()])
            .collect()
    };
    let bad = [spoil(&real[0]), spoil(&heartbeat)].concat();
    world.multicast(&bad);
    world.run(ms(2000));
    let member = &world.members[0];
    assert_eq!(
        Dropped::ALL
            .map(|reason| member.dropped(reason))
            .iter()
            .sum::<u64>(),
        bad.len() as u64
    );
    assert!(member.dropped(Dropped::Forged) > 300 && member.dropped(Dropped::Truncated) > 300);
    survives(&mut world, &[], &real);
}

#[test]
fn altered_packets_do_not_shut_out_real_ones_before_or_after_the_head() {
    for head_first in [true, false] {
        let mut world = world();
        let real = world.build(600).datagrams;
        let data = of_kind(&real, &[Kind::Data]);
        let altered = |at| data.iter().map(move |datagram| flipped(datagram, at));
        let before: Vec<_> = real[..usize::from(head_first)]
            .iter()
            .cloned()
            .chain((100..106).flat_map(altered))
            .collect();
        let after: Vec<_> = data
            .iter()
            .cloned()
            .chain((200..206).flat_map(altered))
            .chain([real[0].clone()])
            .collect();
        survives(&mut world, &before, &after);
        assert!(world.members[0].dropped(Dropped::Altered) >= 12);
    }
}

#[test]
fn truncated_packets_are_dropped_whatever_their_length() {
    let mut world = world();
    let real = world.build(600).datagrams;
    let data = of_kind(&real, &[Kind::Data]);
    let cut = [21, 26, 700, 1434 - 64, 1433]
        .iter()
        .flat_map(|&bytes| data.iter().map(move |datagram| datagram[..bytes].to_vec()));
    let bad: Vec<_> = [real[0].clone()].into_iter().chain(cut).collect();
    survives(&mut world, &bad, &real);
    assert_eq!(
        world.members[0].dropped(Dropped::Truncated),
        5 * data.len() as u64
    );
}

#[test]
fn a_member_with_every_current_key_cannot_make_an_epoch() {
    // The insider is given more than any member has: a copy of the whole tree.
    let (mut insider, mut world) = (world().gateway, world());
    insider.signer = Signer::from_seed(&Secret::from_bytes([0xbd; 32]));
    let forged = insider.replace(4000, &[1234], &mut world.rng).datagrams;
    let real = world.build(600).datagrams;
    let under_the_real_head = [&real[..1], &of_kind(&forged, &[Kind::Data, Kind::Parity])].concat();
    survives(&mut world, &[forged, under_the_real_head].concat(), &real);
    assert_eq!(world.members[0].dropped(Dropped::Forged), 3);
    assert!(world.members[0].dropped(Dropped::Altered) > 0);
}

#[test]
fn another_group_of_the_same_gateway_is_ignored() {
    let (mut other, mut world) = (world().gateway, world());
    other.info.group = GroupId(5);
    let foreign = other.apply([(1234, Touch::Leave)]).datagrams;
    let real = world.build(1).datagrams;
    survives(&mut world, &foreign, &real);
    assert_eq!(
        world.members[0].dropped(Dropped::OtherGroup),
        foreign.len() as u64
    );
}

#[test]
fn replays_change_no_key_and_do_not_pass_for_a_live_gateway() {
    let mut world = world();
    let old = world.build(40);
    world.send(&old);
    world.churn(40, ms(0));
    world.multicast(&old.datagrams);
    assert_eq!(
        world.members[0].dropped(Dropped::Replayed),
        old.datagrams.len() as u64
    );

    let heartbeat = world.heartbeat();
    world.multicast_loss = 1.0;
    for _ in 0..40 {
        world.members[0].machine.receive(&heartbeat, world.now);
        world.run(ms(95));
    }
    assert_eq!(
        (
            world.in_step(),
            world.members[0].events.len(),
            world.requests()
        ),
        (1, 2, 1)
    );
}

#[test]
fn a_flood_for_future_epochs_fills_only_the_hold() {
    let gateway = Gateway::new(Scheme::Lkh, Geometry::default(), Layout::default(), 1024);
    let mut world = World::with(
        gateway,
        [9],
        Settings {
            hold_bytes: 100_000,
            ..Settings::default()
        },
    );
    let mut real = world.build(20).datagrams;
    let flood: Vec<_> = (3..5003u64)
        .map(|epoch| [&real[1][..12], &epoch.to_be_bytes(), &real[1][20..]].concat())
        .collect();
    real.remove(0);
    survives(&mut world, &flood, &real);
    assert!(world.members[0].dropped(Dropped::Overflow) > 5000 - 100_000 / 1434);
}

#[test]
fn repair_gets_past_forged_parity_and_never_trusts_its_result() {
    let mut world = World::new(Scheme::Lkh, 512, [9]);
    let real = world.build(20).datagrams;
    let (data, parity) = (
        of_kind(&real, &[Kind::Data]),
        of_kind(&real, &[Kind::Parity]),
    );
    // Slot 9 needs the first packet, which is lost.
    assert_eq!(
        Packet::parse(&data[0]).unwrap().position.place,
        rekey_wire::Place::Data(0)
    );
    let bad = [&real[..1], &data[1..], &[flipped(&parity[0], 50)]].concat();
    survives(&mut world, &bad, &parity);
    assert_eq!(world.members[0].machine.counters().repaired, 1);
}
