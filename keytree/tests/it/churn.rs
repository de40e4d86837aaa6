//! Members follow the gateway through any churn, and nobody else does.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rekey_keytree::{Geometry, Keyring, Scheme, Slot, Touch};

use crate::world::{World, change};

fn tree_schemes() -> impl Strategy<Value = Scheme> {
    proptest::sample::select(&Scheme::ALL[..7])
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn members_follow_and_leavers_do_not(scheme in tree_schemes(), unit in 1u8..6, seed: u64) {
        let mut world = World::new(scheme, Geometry::new(unit, 4).unwrap(), seed);
        let mut members: BTreeMap<Slot, Keyring> = BTreeMap::new();
        for _ in 0..30 {
            let sent = world.step();
            let follow = |ring: &Keyring| ring.advance(&sent.salt, sent.batch.height, sent.records.iter());
            for left in sent.batch.changes.iter().filter(|change| change.touch.leaves()) {
                let ring = members.remove(&left.slot).unwrap();
                let got = follow(&ring).ok().map(|ring| ring.root());
                prop_assert!(got.is_none() || got != sent.root);
            }
            for (slot, ring) in &mut members {
                *ring = follow(ring).unwrap();
                prop_assert!(ring.path_bytes() == world.tree.keyring(*slot).unwrap().path_bytes());
            }
            for joined in sent.batch.changes.iter().filter(|change| change.touch.joins()) {
                members.insert(joined.slot, world.tree.keyring(joined.slot).unwrap());
            }
            prop_assert_eq!(members.len(), sent.batch.members as usize);
            prop_assert_eq!(members.is_empty(), sent.root.is_none());
            prop_assert!(members.values().all(|ring| Some(ring.root()) == sent.root));
        }
    }

    #[test]
    fn how_the_tree_is_cut_changes_no_record(scheme in tree_schemes(), unit in 1u8..5, seed: u64) {
        let mut whole = World::new(scheme, Geometry::default(), seed);
        let mut cut = World::new(scheme, Geometry::new(unit, 8).unwrap(), seed);
        for _ in 0..30 {
            let (a, b) = (whole.step(), cut.step());
            prop_assert_eq!(&a.root, &b.root);
            let [a, b] = [&a, &b].map(|sent| {
                sent.records.iter().map(|r| (r.node.to_u32(), r)).collect::<BTreeMap<_, _>>()
            });
            prop_assert_eq!(a, b);
        }
    }

    #[test]
    fn undoing_a_batch_restores_the_shape(seed: u64) {
        let mut world = World::new(Scheme::Oft, Geometry::default(), seed);
        for _ in 0..20 {
            let before = world.shape.clone();
            let batch = world.step().batch;
            let mut undone = world.shape.clone();
            undone.undo(&batch);
            prop_assert!(undone.occupied().eq(before.occupied()));
            prop_assert!(undone.vacancies().take(200).eq(before.vacancies().take(200)));
            prop_assert_eq!((undone.height(), undone.members()), (before.height(), before.members()));
        }
    }
}

#[test]
fn a_tree_grows_and_shrinks_with_its_members() {
    let mut world = World::new(Scheme::Lkh, Geometry::default(), 1);
    let heights: Vec<u8> = [1, 1, 1, 1, 1, 40_000]
        .map(|count| world.join(count).batch.height)
        .into();
    assert_eq!(heights, [0, 1, 2, 2, 3, 16]);
    let sent = world.apply(
        (3..40_005)
            .map(|slot| change(Slot(slot), Touch::Leave))
            .collect(),
    );
    assert_eq!((sent.batch.height, sent.batch.members), (2, 3));
    assert_eq!(world.tree.next_unit(1), None);
}

#[test]
fn a_rotation_replaces_the_root() {
    for scheme in Scheme::SERVED {
        let mut world = World::new(scheme, Geometry::default(), 1);
        let before = world.join(5).root;
        assert_ne!(world.apply(Vec::new()).root, before);
    }
}

#[test]
fn members_keep_the_root_when_a_leave_elsewhere_shrinks_their_unit() {
    for &scheme in &Scheme::ALL[..7] {
        let mut world = World::new(scheme, Geometry::new(3, 2).unwrap(), 1);
        world.apply([0, 1, 8].map(|slot| change(Slot(slot), Touch::Join)).into());
        let sent = world.apply(vec![change(Slot(8), Touch::Leave)]);
        let member = world.tree.keyring(Slot(0)).unwrap();
        assert_eq!(
            (member.height(), Some(member.root())),
            (1, sent.root),
            "{scheme}"
        );
    }
}
