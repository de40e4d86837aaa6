//! The same-half attack, on real keys: slot 1 leaves, slot 3 joins, and the two pool their keys.

use rekey_crypto::{Kernel, KeyBytes, Salt, Secret, unwrap};
use rekey_keytree::study::{Group, Member, Multicast, Sent};
use rekey_keytree::{Executor, Geometry, OneWay, RealKeys, Scheme, Slot, Touch, TwoWay, purpose};

use crate::world::change;

#[test]
fn the_same_half_attack_breaks_the_published_oft() {
    let (guesses, key) = attack(Scheme::OftMalik);
    assert_eq!(guesses, [key]);
}

#[test]
fn the_same_half_attack_fails_against_the_repaired_oft() {
    let (guesses, _) = attack(Scheme::Oft);
    assert_eq!(guesses, []);
}

/// The colluders' guesses at the root secret of the epoch between the two, and the true one.
fn attack(scheme: Scheme) -> (Vec<Secret>, Secret) {
    let mut group = Group::new(scheme, Geometry::default());
    let mut epoch = |slots: &[u32], touch| {
        let mut keys = RealKeys::new(Kernel::detect(), &Secret::random());
        let changes = slots.iter().map(|&slot| change(Slot(slot - 1), touch));
        (group.apply(changes.collect(), &mut keys), keys.salt())
    };
    let leaver = first_joiners_values(scheme, epoch(&[1, 2, 4, 5, 6, 7, 8], Touch::Join));
    let (between, salt) = epoch(&[1], Touch::Leave);
    let joiner = first_joiners_values(scheme, epoch(&[3], Touch::Join));
    let Multicast::Records { records, .. } = between.multicast else {
        panic!("OFT sends records");
    };

    // The colluders mix every pair of their values, and try each result on every recorded wrap.
    // The secret of their half opens the blinded key of the other half.
    let public = &mut RealKeys::new(Kernel::detect(), &Secret::random());
    let mut pool = [leaver, joiner].concat();
    pool.sort_unstable();
    pool.dedup();
    let mut guesses = Vec::new();
    for pair in pool.iter().flat_map(|a| pool.iter().map(|b| [*a, *b])) {
        let half = mix(public, pair);
        let mut blinded = [[0; 32]];
        public.one_way(OneWay::Blind, &[*half.expose()], &mut blinded);
        for record in records.iter() {
            for (place, wrap) in record.wraps.iter().enumerate() {
                let other_half = unwrap(&half, &salt, purpose(record.node, place), wrap);
                guesses.extend(other_half.map(|other| mix(public, [blinded[0], *other.expose()])));
            }
        }
    }
    (guesses, between.root.unwrap())
}

fn first_joiners_values(scheme: Scheme, (sent, salt): (Sent, Salt)) -> Vec<KeyBytes> {
    let member = Member::join(scheme, &sent.welcomes[0], &salt, &sent.multicast).unwrap();
    assert_eq!(Some(member.root()), sent.root);
    member
        .keyring()
        .unwrap()
        .path_bytes()
        .as_chunks()
        .0
        .to_vec()
}

fn mix(public: &mut RealKeys, pair: [KeyBytes; 2]) -> Secret {
    let mut secret = [[0; 32]];
    public.two_way(TwoWay::Mix, &[pair], &mut secret);
    Secret::from_bytes(secret[0])
}
