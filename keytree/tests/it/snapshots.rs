//! A snapshot taken unit by unit, while epochs go on, replays to the very same keys.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rekey_crypto::Kernel;
use rekey_keytree::{Epoch, Geometry, RealKeys, Scheme, Tree, Workbench};

use crate::world::World;

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(2), ..Default::default() })]

    #[test]
    fn units_saved_at_different_epochs_replay_to_the_same_keys(
        scheme in proptest::sample::select(&Scheme::SERVED[..]),
        seed: u64,
    ) {
        let geometry = Geometry::new(3, 2).unwrap();
        let mut world = World::new(scheme, geometry, seed);
        (0..10).for_each(|_| drop(world.step()));

        let (mut copy, mut log, mut next) = (Tree::new(scheme, geometry), Vec::new(), 0);
        while let Some(unit) = world.tree.next_unit(next) {
            copy.load_unit(unit, world.epoch, &world.tree.save_unit(unit, &[]).unwrap()).unwrap();
            next = unit + 1;
            log.push(world.step());
        }
        copy.load_top(&world.tree.save_top()).unwrap();
        let top_epoch = world.epoch;
        log.extend((0..5).map(|_| world.step()));

        let mut bench = Workbench::default();
        for sent in &log {
            let mut keys = RealKeys::new(Kernel::detect(), &sent.seed);
            if sent.batch.epoch > top_epoch {
                prop_assert_eq!(&copy.apply(&sent.batch, &mut keys, &mut bench, None), &sent.root);
                continue;
            }
            for stripe in &mut copy.stripes {
                stripe.apply(&sent.batch, &mut keys, &mut bench, None, &mut Vec::new());
            }
        }
        for slot in world.shape.occupied() {
            prop_assert_eq!(copy.keyring(slot), world.tree.keyring(slot));
        }
    }

    #[test]
    fn damaged_snapshots_never_panic(bytes in proptest::collection::vec(0u8..4, 0..80)) {
        let mut tree = Tree::new(Scheme::Oft, Geometry::default());
        let whole = tree.load_unit(0, Epoch(1), &bytes).is_ok();
        prop_assert!(!whole || tree.save_unit(0, &[]).unwrap()[..] == bytes[..]);
    }
}
