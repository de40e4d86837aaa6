//! What batching saves: multicast wraps when many members are replaced in one epoch.

use rand::SeedableRng;
use rand::rngs::StdRng;
use rekey_keytree::study::Group;
use rekey_keytree::{Change, Scheme, Slot, Touch};

use super::count::new_keys;
use crate::table::Table;

pub const HEIGHT: u8 = 16;
/// How many members an epoch replaces. A replacement is two changes.
pub const REPLACED: [usize; 9] = [1, 4, 16, 64, 256, 1024, 4096, 16384, 65536];

/// For each served scheme, the mean wraps per change at each of [`REPLACED`].
pub type Batches = [(Scheme, [f64; REPLACED.len()]); Scheme::SERVED.len()];

pub fn count() -> Batches {
    Scheme::SERVED.map(|scheme| {
        let mut group = Group::full(scheme, HEIGHT, &mut new_keys());
        let wraps = |replaced| per_change(mean_wraps(&mut group, HEIGHT, replaced), replaced);
        (scheme, REPLACED.map(wraps))
    })
}

/// What [`count`] should give for `lkh`.
pub fn expected() -> [f64; REPLACED.len()] {
    REPLACED.map(|replaced| per_change(expected_lkh_wraps(HEIGHT, replaced), replaced))
}

pub fn table(batches: &Batches) -> Table {
    let columns = batches.iter().map(|(scheme, _)| scheme.name());
    let mut table = Table::new(
        format!("Multicast wraps per change, replacing random members of 2^{HEIGHT} in one epoch"),
        ["Changes"]
            .into_iter()
            .chain(columns)
            .chain(["lkh by formula"]),
    );
    for (place, expected) in expected().into_iter().enumerate() {
        let wraps = batches
            .iter()
            .map(|(_, wraps)| wraps[place])
            .chain([expected]);
        let changes = 2 * REPLACED[place];
        table.row([changes], wraps.map(|wraps| format!("{wraps:.2}")));
    }
    table
}

fn per_change(wraps: f64, replaced: usize) -> f64 {
    wraps / (2 * replaced) as f64
}

/// Small batches vary more, so they are repeated. Every scheme is given the same slots.
fn mean_wraps(group: &mut Group, height: u8, replaced: usize) -> f64 {
    let mut rng = StdRng::seed_from_u64(replaced as u64);
    let epochs = (1024 / replaced).clamp(1, 32);
    let replace = |slot| Change {
        slot: Slot(slot as u32),
        touch: Touch::Replace,
    };
    let wraps = (0..epochs).map(|_| {
        let slots = rand::seq::index::sample(&mut rng, 1 << height, replaced);
        let sent = group.apply(slots.into_iter().map(replace).collect(), &mut new_keys());
        sent.multicast.wraps()
    });
    wraps.sum::<usize>() as f64 / epochs as f64
}

/// Two wraps for each inner node, times the chance that some replaced member is below it.
fn expected_lkh_wraps(height: u8, replaced: usize) -> f64 {
    let members = 1usize << height;
    let changed_nodes = (0..height).map(|depth| {
        let elsewhere = members - (members >> depth);
        let misses =
            (0..replaced).map(|i| elsewhere.saturating_sub(i) as f64 / (members - i) as f64);
        f64::from(1 << depth) * (1.0 - misses.product::<f64>())
    });
    2.0 * changed_nodes.sum::<f64>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_formula_gives_the_worked_examples() {
        assert_eq!(expected_lkh_wraps(18, 2621).round(), 35_597.0);
        assert_eq!(expected_lkh_wraps(20, 10_486).round(), 142_411.0);
    }

    #[test]
    fn lkh_batches_are_within_two_percent_of_the_formula() {
        let sizes: [(u8, &[usize]); 3] = [(16, &REPLACED), (18, &[2621]), (20, &[10_486])];
        for (height, batches) in sizes {
            let mut group = Group::full(Scheme::Lkh, height, &mut new_keys());
            for &replaced in batches {
                let ratio =
                    mean_wraps(&mut group, height, replaced) / expected_lkh_wraps(height, replaced);
                assert!(
                    (0.98..1.02).contains(&ratio),
                    "{replaced} of 2^{height}: {ratio}"
                );
            }
        }
    }
}
