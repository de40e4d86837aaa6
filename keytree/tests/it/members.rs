//! In every scheme, members work out the group key from nothing but what they are sent.

use std::collections::{BTreeMap, HashMap};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::Rng;
use rekey_crypto::{Kernel, KeyBytes, Secret, Wrap};
use rekey_keytree::study::{Group, Member};
use rekey_keytree::{Epoch, Executor, Geometry, OneWay, RealKeys, Scheme, Slot, TwoWay};

use crate::world::World;

/// Real keys, with a check that no key and nonce are used for two plaintexts.
struct NonceWatch {
    keys: RealKeys,
    used: HashMap<(KeyBytes, u8), KeyBytes>,
}

impl Executor for NonceWatch {
    fn wrap(
        &mut self,
        keys: &[KeyBytes],
        payloads: &[KeyBytes],
        purposes: &[u8],
        out: &mut [Wrap],
    ) {
        for ((key, payload), purpose) in keys.iter().zip(payloads).zip(purposes) {
            let first = self.used.entry((*key, *purpose)).or_insert(*payload);
            assert_eq!(first, payload, "a nonce was used twice");
        }
        self.keys.wrap(keys, payloads, purposes, out);
    }

    fn two_way(&mut self, function: TwoWay, inputs: &[[KeyBytes; 2]], out: &mut [KeyBytes]) {
        self.keys.two_way(function, inputs, out);
    }

    fn one_way(&mut self, function: OneWay, inputs: &[KeyBytes], out: &mut [KeyBytes]) {
        self.keys.one_way(function, inputs, out);
    }

    fn split(&mut self, secrets: &[KeyBytes], keys: &mut [KeyBytes], next: &mut [KeyBytes]) {
        self.keys.split(secrets, keys, next);
    }

    fn make(&mut self, labels: &[u64], out: &mut [KeyBytes]) {
        self.keys.make(labels, out);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn members_reach_the_key_from_what_they_are_sent(unit in 1u8..6, seed: u64) {
        for scheme in Scheme::ALL {
            follow_churn(scheme, Geometry::new(unit, 4).unwrap(), seed);
        }
    }
}

fn follow_churn(scheme: Scheme, geometry: Geometry, seed: u64) {
    let mut churn = World::new(Scheme::Lkh, geometry, seed);
    let mut group = Group::new(scheme, geometry);
    let mut members = BTreeMap::<Slot, Member>::new();
    for epoch in 1..=25 {
        let changes = churn.random_changes();
        churn
            .shape
            .apply(Scheme::Lkh, Epoch(epoch), changes.clone());
        let keys = RealKeys::new(Kernel::detect(), &Secret::from_bytes(churn.rng.random()));
        let (salt, used) = (keys.salt(), HashMap::new());
        let sent = group.apply(changes.clone(), &mut NonceWatch { keys, used });

        let leaves = changes.iter().filter(|change| change.touch.leaves());
        let leavers: Vec<_> = leaves
            .map(|left| members.remove(&left.slot).unwrap())
            .collect();
        for mut leaver in leavers.into_iter().filter(|_| !members.is_empty()) {
            let followed = leaver.advance(&salt, &sent.multicast).is_ok();
            let has_key = followed && Some(leaver.root()) == sent.root;
            assert_eq!(has_key, scheme == Scheme::Gkmp, "{scheme}");
        }
        for member in members.values_mut() {
            member.advance(&salt, &sent.multicast).unwrap();
        }
        for welcome in &sent.welcomes {
            let joiner = Member::join(scheme, welcome, &salt, &sent.multicast).unwrap();
            members.insert(welcome.slot, joiner);
        }
        assert!(members.keys().copied().eq(churn.shape.occupied()));
        assert_eq!(members.is_empty(), sent.root.is_none());
        for member in members.values() {
            assert_eq!(Some(member.root()), sent.root, "{scheme}");
        }
    }
}
