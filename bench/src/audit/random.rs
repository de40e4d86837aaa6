//! Seeded random traces: single changes, batches, replacements, rotations, growth and shrinking.
//!
//! A trace is written as text, so any of them can be given to `--trace` again.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::Case;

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
    let mut history = History {
        occupied: occupied.collect(),
        named: vec![false; slots],
        steps: Vec::new(),
    };
    for _ in 0..rng.random_range(6..=20) {
        let changes = history.choose(rng);
        history.push(&changes);
    }
    // A trace can only say that a slot starts vacant by naming it in a join.
    let unnamed = history
        .slots(false)
        .into_iter()
        .filter(|&slot| !history.named[slot]);
    let joins: Vec<_> = unnamed.map(|slot| (JOIN, slot)).collect();
    history.push(&joins);
    Case {
        height,
        unit_height: rng.random_range(1..=height),
        text: history.steps.join(","),
    }
}

const JOIN: &str = "join";
const LEAVE: &str = "leave";
const REPLACE: &str = "replace";

struct History {
    occupied: Vec<bool>,
    named: Vec<bool>,
    steps: Vec<String>,
}

impl History {
    fn choose(&self, rng: &mut StdRng) -> Vec<(&'static str, usize)> {
        let (members, vacancies) = (self.slots(true), self.slots(false));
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
                let count = rng.random_range(2..=self.occupied.len() / 2);
                let slots = rand::seq::index::sample(rng, self.occupied.len(), count);
                let change = |slot: usize| match self.occupied[slot] {
                    true if rng.random_bool(0.3) => (REPLACE, slot),
                    true => (LEAVE, slot),
                    false => (JOIN, slot),
                };
                slots.into_iter().map(change).collect()
            }
        }
    }

    /// With no changes, the step is a rotation.
    fn push(&mut self, changes: &[(&str, usize)]) {
        let mut parts = Vec::new();
        for &(verb, slot) in changes {
            (self.occupied[slot], self.named[slot]) = (verb != LEAVE, true);
            parts.push(format!("{verb}:{}", slot + 1));
        }
        self.steps.push(match parts.is_empty() {
            true => "rotate".to_owned(),
            false => parts.join("+"),
        });
    }

    fn slots(&self, occupied: bool) -> Vec<usize> {
        let slots = 0..self.occupied.len();
        slots
            .filter(|&slot| self.occupied[slot] == occupied)
            .collect()
    }
}
