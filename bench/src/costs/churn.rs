//! Mean costs under steady churn, since what `oft-xu` sends depends on who has left before.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rekey_keytree::study::Group;
use rekey_keytree::{Change, Scheme, Slot, Touch};

use super::count::{Traffic, new_keys};
use crate::table::Table;

const HEIGHTS: [u8; 3] = [4, 8, 12];
/// A round is a leave and then a join.
const ROUNDS: usize = 1000;

pub fn table() -> Table {
    let columns = HEIGHTS.map(|height| format!("h = {height}"));
    let mut table = Table::new(
        "Mean encryptions for one change under steady churn",
        ["Scheme".to_owned(), "Change".to_owned()]
            .into_iter()
            .chain(columns),
    );
    for scheme in [
        Scheme::OftClassic,
        Scheme::OftKuChen,
        Scheme::OftXu,
        Scheme::Oft,
    ] {
        let means = HEIGHTS.map(|height| means(scheme, height));
        for (place, change) in ["leave", "join"].into_iter().enumerate() {
            let cells = means.map(|means| format!("{:.1}", means[place]));
            table.row([scheme.name(), change], cells);
        }
    }
    table.note(format!(
        "An eighth of the slots is vacant. A random member leaves, then one joins a random vacancy.\n\
         The mean is over {ROUNDS} such rounds, after as many rounds as there are slots."
    ));
    table
}

/// Of a leave and of a join. Every scheme is given the same slots.
fn means(scheme: Scheme, height: u8) -> [f64; 2] {
    let mut rng = StdRng::seed_from_u64(1);
    let mut group = Group::full(scheme, height, &mut new_keys());
    let mut step = |from: &mut Vec<Slot>, to: &mut Vec<Slot>, touch| {
        let slot = from.swap_remove(rng.random_range(0..from.len()));
        to.push(slot);
        Traffic::of(&group.apply(vec![Change { slot, touch }], &mut new_keys())).wraps()
    };
    let mut members: Vec<_> = (0..1 << height).map(Slot).collect();
    let (slots, mut vacancies) = (members.len(), Vec::new());
    while vacancies.len() < slots / 8 {
        step(&mut members, &mut vacancies, Touch::Leave);
    }
    let mut sums = [0; 2];
    for round in 0..slots + ROUNDS {
        if round == slots {
            sums = [0; 2];
        }
        sums[0] += step(&mut members, &mut vacancies, Touch::Leave);
        sums[1] += step(&mut vacancies, &mut members, Touch::Join);
    }
    sums.map(|sum| sum as f64 / ROUNDS as f64)
}
