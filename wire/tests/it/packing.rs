//! The packer: all records arrive, in few packets of the right size, and parity repairs them.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use proptest::prelude::*;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rekey_crypto::Kernel;
use rekey_keytree::{Geometry, Records, Scheme, Slot, Touch};
use rekey_wire::{
    Head, Kind, Layout, LayoutError, Packer, Packet, Place, Prefix, Remainder, Spent, WireError,
    read_epoch, repair,
};

use crate::model::{GROUP, Gateway, Sent};

pub fn sorted<'a>(
    lists: impl IntoIterator<Item = &'a Records>,
) -> Vec<rekey_keytree::RecordRef<'a>> {
    let mut records: Vec<_> = lists.into_iter().flat_map(Records::iter).collect();
    records.sort_by_key(|record| record.node.to_u32());
    records
}

fn read(gateway: &Gateway, datagrams: &[Vec<u8>]) -> Result<Records, WireError> {
    let (info, records) = read_epoch(datagrams.iter().map(Vec::as_slice), &gateway.public_key())?;
    assert_eq!(info, gateway.info);
    Ok(records)
}

fn packets(sent: &Sent) -> impl Iterator<Item = Packet<'_>> {
    sent.datagrams
        .iter()
        .filter_map(|datagram| Packet::parse(datagram).ok())
}

/// Follows the links that concern `slot`; returns the records on its path and the packets it took.
pub fn walk(gateway: &Gateway, sent: &Sent, slot: Slot) -> (Records, usize) {
    let packets: HashMap<_, _> = packets(sent)
        .map(|packet| (packet.position, packet.datagram()))
        .collect();
    let head = Head::verify(&sent.datagrams[0], &gateway.public_key()).unwrap();
    let (mut records, mut taken, mut unread) = (Records::default(), 0, vec![head.items]);
    while let Some(items) = unread.pop() {
        items
            .records()
            .filter(|record| record.node.covers(slot))
            .for_each(|record| records.push(record));
        for link in items
            .links()
            .filter(|link| link.concerns(slot, head.info.geometry))
        {
            taken += 1;
            unread.push(link.open(packets[&link.position()]).unwrap());
        }
    }
    (records, taken)
}

fn large_epoch(scheme: Scheme, layout: Layout) -> (Gateway, Sent) {
    let mut gateway = Gateway::new(scheme, Geometry::new(12, 4).unwrap(), layout, 1 << 15);
    let sent = gateway.replace(1500, &[], &mut StdRng::seed_from_u64(1));
    (gateway, sent)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn every_record_is_sent_once_and_reaches_the_members_below_it(
        scheme in prop::sample::select(&Scheme::SERVED[..]),
        (unit_height, stripe_bits) in (1..12u8, 0..8u8),
        (mtu, ipv6, share) in (prop_oneof![Just(576), 576..2000usize, Just(9216)], any::<bool>(), prop_oneof![Just(0.0), 0.0..=1.0]),
        slots in prop_oneof![1..10u32, 1..5000u32],
        seed: u64,
    ) {
        let (layout, rng) = (Layout::new(mtu, ipv6, share).unwrap(), &mut StdRng::seed_from_u64(seed));
        let mut gateway = Gateway::new(scheme, Geometry::new(unit_height, 1 << stripe_bits).unwrap(), layout, slots / 2);
        for churn in [0.6, 0.02, 0.0, 1.0] {
            let touch = |slot| if gateway.shape.is_occupied(Slot(slot)) { Touch::Leave } else { Touch::Join };
            let changes: Vec<_> = (0..slots).filter(|_| rng.random_bool(churn)).map(|slot| (slot, touch(slot))).collect();
            let sent = gateway.apply(changes);
            let (made, read) = (sorted(&sent.records), read(&gateway, &sent.datagrams).unwrap());
            prop_assert!(sorted([&read]) == made);
            let ip_and_udp = if ipv6 { 48 } else { 28 };
prop_assert!(layout.packet_bytes() + ip_and_udp <= mtu);
            for datagram in &sent.datagrams {
                let is_head = Prefix::parse(datagram).unwrap().kind == Kind::Head;
                prop_assert!(datagram.len() == layout.packet_bytes() || is_head && datagram.len() < layout.packet_bytes());
            }
            for slot in (0..4).map(|_| Slot(rng.random_range(0..slots))) {
                let on_path: Vec<_> = made.iter().copied().filter(|record| record.node.covers(slot)).collect();
                prop_assert!(sorted([&walk(&gateway, &sent, slot).0]) == on_path);
            }
        }
    }
}

#[test]
fn packets_are_nearly_full_and_a_member_needs_few() {
    for scheme in Scheme::SERVED {
        let (gateway, sent) = large_epoch(scheme, Layout::new(1500, false, 0.0).unwrap());
        let wrap_bytes = 48
            * sent
                .records
                .iter()
                .map(|records| records.wraps.len())
                .sum::<usize>();
        assert!(
            wrap_bytes * 100 >= sent.bytes() * 85,
            "{scheme}: {wrap_bytes} of {}",
            sent.bytes()
        );
        let most = (0..1 << 15)
            .step_by(331)
            .map(|slot| walk(&gateway, &sent, Slot(slot)).1)
            .max();
        assert!(most <= Some(6), "{scheme}: {most:?}");
    }
}

#[test]
fn a_lone_change_in_a_small_group_is_one_datagram() {
    let mut gateway = Gateway::new(Scheme::Lkh, Geometry::default(), Layout::default(), 1024);
    let sent = gateway.apply([(5, Touch::Leave)]);
    assert!(
        sent.datagrams
            .iter()
            .all(|datagram| *datagram == sent.datagrams[0])
    );
    assert_eq!(
        read(&gateway, &sent.datagrams).unwrap().wraps.len(),
        2 * 10 - 2
    );
}

#[test]
fn bytes_do_not_depend_on_the_order_of_work_the_kernel_or_old_buffers() {
    let mut gateway = Gateway::new(
        Scheme::Lkh,
        Geometry::new(10, 8).unwrap(),
        Layout::default(),
        1 << 14,
    );
    let dense = (0..2048).step_by(3);
    let sent = gateway.apply(
        dense
            .chain((2048..1 << 14).step_by(200))
            .map(|slot| (slot, Touch::Replace)),
    );
    let (top, stripes) = sent.records.split_last().unwrap();
    for kernel in Kernel::available() {
        let mut packer = Packer::new(Layout::default(), kernel);
        let (mut links, mut loose, mut streams, mut head) =
            (Vec::new(), Vec::new(), Vec::new(), vec![0xee; 99]);
        for (stripe, records) in stripes.iter().enumerate().rev() {
            if packer.stays_loose(records) {
                loose.push(records);
            } else {
                let (stream, link) = packer.pack_stripe(
                    GROUP,
                    gateway.info.epoch,
                    stripe as u16,
                    records,
                    vec![0xee; 1 << 20],
                );
                links.push(link);
                streams.push(stream);
            }
        }
        assert_eq!((links.len(), loose.len()), (2, 6));
        let remainder = Remainder {
            links: &links,
            loose: &loose,
            top,
        };
        streams.push(packer.finish(
            &gateway.info,
            remainder,
            &gateway.signer,
            &mut head,
            Vec::new(),
        ));
        assert_eq!(head, sent.datagrams[0]);
        let again = streams.iter().rev().flat_map(|stream| stream.datagrams());
        assert!(again.eq(packets(&sent).map(|packet| packet.datagram())));
    }
}

#[test]
fn any_packets_as_many_as_a_block_has_data_rebuild_it() {
    let (layout, rng) = (Layout::default(), &mut StdRng::seed_from_u64(2));
    let (_, sent) = large_epoch(Scheme::LkhChain, layout);
    let mut blocks = BTreeMap::<_, Vec<_>>::new();
    packets(&sent).for_each(|packet| {
        blocks
            .entry((packet.position.stream, packet.position.block))
            .or_default()
            .push(packet)
    });
    assert!(blocks.len() > 4);
    for mut block in blocks.into_values() {
        let is_data = |packet: &&Packet| matches!(packet.position.place, Place::Data(_));
        let data = block.iter().filter(is_data).count();
        assert_eq!(
            block.len() - data,
            layout.parity_packets(data as u32) as usize
        );
        block.shuffle(rng);
        let (kept, lost) = block.split_at_mut(data);
        lost.sort_by_key(|packet| packet.position);
        let lost: Vec<_> = lost.iter().filter(is_data).map(Packet::datagram).collect();
        assert_eq!(repair(layout, data as u32, kept).unwrap(), lost);
        assert_eq!(repair(layout, data as u32, &kept[1..]), None);
    }
}

#[test]
fn reading_back_notices_a_missing_altered_or_unsigned_packet() {
    let (gateway, sent) = large_epoch(Scheme::Lkh, Layout::new(1500, false, 0.0).unwrap());
    let spoiled = |spoil: fn(&mut Vec<Vec<u8>>)| {
        let mut datagrams = sent.datagrams.clone();
        spoil(&mut datagrams);
        read(&gateway, &datagrams).unwrap_err()
    };
    assert_eq!(spoiled(|all| drop(all.remove(50))), WireError::Missing);
    assert_eq!(
        spoiled(|all| all[50][1433] ^= 1),
        WireError::Invalid("hash")
    );
    assert_eq!(spoiled(|all| all[0][40] ^= 1), WireError::Signature);
}

#[test]
fn a_packer_with_a_clock_accounts_for_each_kind_of_work() {
    let (gateway, sent) = large_epoch(Scheme::Lkh, Layout::default());
    let mut packer = Packer::new(Layout::default(), Kernel::detect()).with_clock(Instant::now);
    packer.pack_stripe(GROUP, gateway.info.epoch, 0, &sent.records[0], Vec::new());
    let Spent {
        packing,
        hashing,
        parity,
        signing,
    } = packer.take_spent();
    assert!(packing.min(hashing).min(parity) > Duration::ZERO && signing.is_zero());
    assert_eq!(packer.take_spent(), Spent::default());
}

#[test]
fn impossible_layouts_are_refused() {
    assert_eq!(Layout::new(575, false, 0.2), Err(LayoutError::Mtu(575)));
    assert_eq!(
        Layout::new(usize::MAX, true, 0.2),
        Err(LayoutError::Mtu(usize::MAX))
    );
    for share in [-0.1, 1.01, f64::NAN, f64::INFINITY] {
        assert!(matches!(
            Layout::new(1500, false, share),
            Err(LayoutError::ParityShare(_))
        ));
    }
    assert_eq!(
        Layout::new(1500, false, 1e-9).unwrap().parity_packets(35),
        1
    );
}
