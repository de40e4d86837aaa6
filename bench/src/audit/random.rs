//! Seeded random traces: single changes, batches, replacements, rotations, growth and shrinking.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::Case;
use super::history::{History, JOIN, LEAVE, REPLACE};

/// An endless run of cases. Most are cut into several units, which audits the seam with the top.
pub fn cases(seed: u64) -> impl Iterator<Item = Case> {
    let mut rng = StdRng::seed_from_u64(seed);
    std::iter::repeat_with(move || case(&mut rng))
}

fn case(rng: &mut StdRng) -> Case {
    let height = [2, 3, 3, 3, 4, 4, 4, 5, 5, 6][rng.random_range(0..10)];
    let slots = 1usize << height;
    // Some groups start in the low slots, so that the tree has levels to gain.
    let used = match rng.random_bool(0.3) {
        true => slots >> rng.random_range(1..=height),
        false => slots,
    };
    let density = rng.random_range(0.5..1.0);
    let occupied = (0..slots).map(|slot| slot < used && rng.random_bool(density));
    let mut history = History::new(occupied.collect());
    for _ in 0..rng.random_range(6..=20) {
        let changes = choose(&history, rng);
        history.push(&changes);
    }
    Case {
        height,
        unit_height: rng.random_range(1..=height),
        text: history.into_text(),
    }
}

fn choose(history: &History, rng: &mut StdRng) -> Vec<(&'static str, usize)> {
    let (members, vacancies) = (history.slots(true), history.slots(false));
    let all = |verb, slots: &[usize]| slots.iter().map(|&slot| (verb, slot)).collect();
    let one = |verb, slot: Option<&usize>| Vec::from_iter(slot.map(|&slot| (verb, slot)));
    match rng.random_range(0..16) {
        0..4 => one(LEAVE, members.choose(rng)),
        4..7 => one(JOIN, vacancies.choose(rng)),
        7 => one(JOIN, vacancies.first()),
        8 | 9 => one(REPLACE, members.choose(rng)),
        10 => Vec::new(),
        11 => all(JOIN, &vacancies[..rng.random_range(0..=vacancies.len())]),
        12 => all(LEAVE, &members[rng.random_range(0..=members.len())..]),
        _ => {
            let count = rng.random_range(2..=history.occupied.len() / 2);
            let slots = rand::seq::index::sample(rng, history.occupied.len(), count);
            let change = |slot: usize| match history.occupied[slot] {
                true if rng.random_bool(0.3) => (REPLACE, slot),
                true => (LEAVE, slot),
                false => (JOIN, slot),
            };
            slots.into_iter().map(change).collect()
        }
    }
}
