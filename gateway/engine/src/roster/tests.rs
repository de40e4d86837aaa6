use std::collections::{BTreeMap, BTreeSet};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rekey_keytree::{Scheme, Slot, Touch};

use super::{Listing, Roster};
use crate::{Changes, Outcome};

/// Every third name is too long to be kept in its slot's entry.
fn name(number: u8) -> String {
    format!(
        "{}{number}",
        if number.is_multiple_of(3) {
            "a-name-that-is-rather-long-"
        } else {
            "m"
        }
    )
}

fn seats(roster: &Roster) -> BTreeMap<Slot, Vec<u8>> {
    roster
        .listing
        .names
        .iter()
        .map(|(slot, name)| (slot, name.to_vec()))
        .collect()
}

fn changes(edits: &[(u8, bool)]) -> Changes {
    let mut changes = Changes::default();
    for &(number, adds) in edits {
        if adds {
            changes.add(&name(number))
        } else {
            changes.evict(&name(number))
        }
        .unwrap();
    }
    changes
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(3), ..Default::default() })]

    #[test]
    fn a_roster_acts_like_a_set_and_can_undo(
        open: bool,
        epochs in vec((vec((0u8..60, any::<bool>()), 0..80), any::<bool>()), 1..12),
    ) {
        let mut roster = Roster::new(Scheme::Lkh, open, Listing::default());
        let mut model = BTreeSet::new();
        for (edits, undone) in epochs {
            let (before, barred_before, model_before) = (seats(&roster), roster.listing.barred.clone(), model.clone());
            let mut draft = roster.draft();
            let outcomes = draft.apply(&changes(&edits));
            let closed = draft.close(false);
            let mut evicted = BTreeSet::new();
            for (&(number, adds), outcome) in edits.iter().zip(outcomes) {
                let expected = match adds {
                    true if model.insert(number) => Outcome::Added,
                    true => Outcome::AlreadyMember,
                    false if model.remove(&number) => Outcome::Evicted,
                    false => Outcome::NotAMember,
                };
                prop_assert_eq!(outcome, expected);
                evicted.extend((outcome == Outcome::Evicted).then(|| name(number).into_bytes()));
            }

            if let Some((batch, undo)) = closed {
                let after = seats(&roster);
                let touch = |slot| batch.changes.iter().find(|c| c.slot == slot).map(|c| c.touch);
                for (&slot, name) in &before {
                    prop_assert_eq!(evicted.contains(name), touch(slot).is_some_and(Touch::leaves));
                    prop_assert!(evicted.contains(name) || after.get(&slot) == Some(name));
                }
                let has = |wanted| batch.changes.iter().any(|change| change.touch == wanted);
                prop_assert!(!(has(Touch::Join) && has(Touch::Leave)), "joiners take vacated slots first");
                if undone {
                    roster.undo(&batch, undo);
                    model = model_before;
                    prop_assert_eq!((&seats(&roster), &roster.listing.barred), (&before, &barred_before));
                }
            }
            prop_assert!(roster.shape.occupied().eq(seats(&roster).into_keys()));
            for number in 0..60 {
                prop_assert_eq!(roster.slot_of(&name(number)).is_some(), model.contains(&number));
            }
        }
    }
}
