//! Runs: every member finds its path on its own lane, and receives little else.

use proptest::prelude::*;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_keytree::{Geometry, Scheme, Slot, Touch};
use rekey_wire::{Layout, Packet, StreamId, Striping, read_epoch};

use crate::model::{Gateway, Sent};
use crate::packing::{sorted, walk};

fn striping(unit_height: u8, runs: u16, lanes: u16) -> Striping {
    let tree = Geometry::new(unit_height, Striping::tree_stripes(runs, lanes)).unwrap();
    Striping::new(tree, runs, lanes).unwrap()
}

/// What arrives at the socket of the member in `slot`.
fn heard(sent: &Sent, striping: Striping, slot: Slot) -> Sent {
    let arrives = |datagram: &&Vec<u8>| match Packet::parse(datagram) {
        Ok(packet) if packet.position.stream != StreamId::HEAD => {
            striping.lane_of_stream(packet.position.stream.0) == striping.lane_of(slot)
        }
        _ => true,
    };
    Sent {
        datagrams: sent.datagrams.iter().filter(arrives).cloned().collect(),
        records: Vec::new(),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_member_finds_exactly_its_path_on_the_head_address_and_its_lane(
        scheme in prop::sample::select(&Scheme::SERVED[..]),
        (unit_height, run_bits, lane_bits) in (5..10u8, 0..5u8, 0..8u8),
        mtu in prop_oneof![Just(576usize), Just(1500)],
        slots in prop_oneof![1..40u32, 1..4000u32],
        seed: u64,
    ) {
        let (layout, rng) = (Layout::new(mtu, false, 0.0).unwrap(), &mut StdRng::seed_from_u64(seed));
        let striping = striping(unit_height, 1 << run_bits, 1 << lane_bits);
        let mut gateway = Gateway::new(scheme, striping.tree(), layout, slots / 2);
        gateway.use_lanes(striping);
        for churn in [0.6, 0.02, 0.002, 0.0, 1.0] {
            let touch = |slot| if gateway.shape.is_occupied(Slot(slot)) { Touch::Leave } else { Touch::Join };
            let changes: Vec<_> = (0..slots).filter(|_| rng.random_bool(churn)).map(|slot| (slot, touch(slot))).collect();
            let sent = gateway.apply(changes);
            let made = sorted(&sent.records);
            let (_, read) = read_epoch(sent.datagrams.iter().map(Vec::as_slice), &gateway.public_key()).unwrap();
            let mut read = sorted([&read]);
            read.dedup();
            prop_assert!(read == made);
            for slot in (0..4).map(|_| Slot(rng.random_range(0..slots))) {
                let on_path: Vec<_> = made.iter().copied().filter(|record| record.node.covers(slot)).collect();
                prop_assert!(sorted([&walk(&gateway, &heard(&sent, striping, slot), slot).0]) == on_path);
            }
        }
    }
}

#[test]
fn whole_units_keep_the_released_lanes() {
    for lanes in [1, 4, 16, 128] {
        let striping = striping(15, 1, lanes);
        assert_eq!(striping.head(), Geometry::new(15, lanes.max(16)).unwrap());
        for unit in 0..300 {
            assert_eq!(striping.lane_of(Slot(unit << 15 | 77)), unit as u16 % lanes);
        }
    }
}

#[test]
fn a_member_receives_a_small_share_of_a_busy_epoch_and_a_lone_change_uses_no_lane() {
    let (striping, members) = (striping(13, 8, 64), 1 << 16);
    let mut gateway = Gateway::new(Scheme::Lkh, striping.tree(), Layout::default(), members);
    gateway.use_lanes(striping);
    let sent = gateway.replace(1250, &[], &mut StdRng::seed_from_u64(1));
    let shares = (0..members)
        .step_by(1 << 10)
        .map(|slot| heard(&sent, striping, Slot(slot)).bytes());
    let most = shares.max().unwrap();
    assert!(most * 30 < sent.bytes(), "{most} of {}", sent.bytes());

    let sent = gateway.apply([(5, Touch::Leave)]);
    assert_eq!(heard(&sent, striping, Slot(9999)).bytes(), sent.bytes());
}
