//! The members of one group that are only names. Each takes four bytes.

use std::collections::HashSet;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rekey_crypto::prefetch;
use rekey_engine::Changes;

/// A number's low bits are unique in its crowd. The top two count its uses, so that a newcomer
/// does not bear the name of the member it replaces.
const NEXT_USE: u32 = 1 << 30;
/// Leavers that are fetched from memory together.
const WINDOW: usize = 64;
const BANDS: usize = 16;

/// How long members stay.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stays {
    /// Every member is as likely to leave as any other.
    Memoryless,
    /// The crowd is cut into equal bands, each of which turns over half as fast as the one before.
    /// So over 16 doublings the share of stays longer than t falls as 1/t: Pareto's law of index 1.
    HeavyTailed,
}

pub struct Crowd {
    /// The members first, then the numbers that are free.
    numbers: Vec<u32>,
    members: usize,
    stays: Stays,
    random: SmallRng,
    /// Members who are not chosen to leave. They must be few enough to leave a choice.
    spared: HashSet<u32>,
}

impl Crowd {
    pub fn new(capacity: usize, stays: Stays, seed: u64) -> Self {
        Self {
            numbers: Vec::with_capacity(capacity),
            members: 0,
            stays,
            random: SmallRng::seed_from_u64(seed),
            spared: HashSet::new(),
        }
    }

    pub fn members(&self) -> usize {
        self.members
    }

    pub fn add(&mut self, count: usize, changes: &mut Changes) {
        let end = self.members + count;
        self.numbers.extend(self.numbers.len() as u32..end as u32);
        for &number in &self.numbers[self.members..end] {
            with_name(number, |name| changes.add(name));
        }
        self.members = end;
    }

    /// Keeps the last `count` joiners from leaving until they are passed to [`Self::release`].
    pub fn spare_newest(&mut self, count: usize) -> Vec<u32> {
        let newest = &self.numbers[self.members - count..self.members];
        self.spared.extend(newest);
        newest.to_vec()
    }

    pub fn release(&mut self, spared: &[u32]) {
        spared
            .iter()
            .for_each(|number| _ = self.spared.remove(number));
    }

    /// Evicts `count` different members, or all if there are fewer.
    pub fn evict(&mut self, count: usize, changes: &mut Changes) {
        let end = self.members.saturating_sub(count);
        let mut places = [0; WINDOW];
        while self.members > end {
            let places = &mut places[..WINDOW.min(self.members - end)];
            for (taken, place) in places.iter_mut().enumerate() {
                *place = self.pick(self.members - taken);
                prefetch(&self.numbers[*place]);
            }
            for mut place in places.iter().copied() {
                while self.spared.contains(&self.numbers[place]) {
                    place = self.pick(self.members);
                }
                self.members -= 1;
                let number = self.numbers[place];
                self.numbers[place] = self.numbers[self.members];
                self.numbers[self.members] = number.wrapping_add(NEXT_USE);
                with_name(number, |name| changes.evict(name));
            }
        }
    }

    fn pick(&mut self, among: usize) -> usize {
        let anywhere = self.random.random_range(0..among as u32) as usize;
        match self.stays {
            Stays::Memoryless => anywhere,
            Stays::HeavyTailed => {
                let band = (self.random.random::<u32>().trailing_zeros() as usize).min(BANDS - 1);
                (band * among + anywhere) / BANDS
            }
        }
    }
}

/// The name is eight letters from `a` to `p`, one for each four bits.
#[inline]
fn with_name(number: u32, push: impl FnOnce(&str) -> Result<(), rekey_wire::NameError>) {
    let bits = u64::from(number);
    let bits = (bits | bits << 16) & 0x0000_ffff_0000_ffff;
    let bits = (bits | bits << 8) & 0x00ff_00ff_00ff_00ff;
    let bits = (bits | bits << 4) & 0x0f0f_0f0f_0f0f_0f0f;
    let letters = (bits + u64::from_ne_bytes([b'a'; 8])).to_be_bytes();
    push(str::from_utf8(&letters).expect("letters are text")).expect("letters make a name");
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    /// The finished stays, in rounds and sorted, when 8 of 4,096 members are replaced each round.
    fn stays(stays: Stays, seed: u64) -> Vec<usize> {
        let mut crowd = Crowd::new(0, stays, seed);
        let (mut joined, mut lengths) = (HashMap::new(), Vec::new());
        for round in 0..8_000 {
            let mut changes = Changes::default();
            crowd.evict(8, &mut changes);
            crowd.add(4096 - crowd.members(), &mut changes);
            for (name, adds) in changes.iter() {
                if adds {
                    assert_eq!(
                        joined.insert(name.to_owned(), round),
                        None,
                        "{name} joined twice"
                    );
                } else {
                    lengths.push(round - joined.remove(name).expect("only members leave"));
                }
            }
        }
        lengths.sort_unstable();
        lengths
    }

    fn tail_to_median(sorted: &[usize]) -> usize {
        sorted[sorted.len() * 99 / 100] / sorted[sorted.len() / 2]
    }

    #[test]
    fn uniform_choice_gives_exponential_stays() {
        // ln 100 / ln 2 is 6.6.
        assert_eq!(tail_to_median(&stays(Stays::Memoryless, 1)), 6);
    }

    #[test]
    fn heavy_tailed_stays_reach_far_beyond_the_median() {
        assert!(tail_to_median(&stays(Stays::HeavyTailed, 1)) > 25);
    }

    #[test]
    fn spared_joiners_stay() {
        let (mut crowd, mut changes) = (Crowd::new(0, Stays::Memoryless, 1), Changes::default());
        crowd.add(100, &mut changes);
        let spared = crowd.spare_newest(50);
        crowd.evict(50, &mut changes);
        crowd.numbers[..50].sort();
        assert_eq!(crowd.numbers[..50], spared);
    }

    #[test]
    fn the_seed_decides_who_leaves() {
        let leavers = |seed| {
            let (mut crowd, mut changes) =
                (Crowd::new(0, Stays::Memoryless, seed), Changes::default());
            crowd.add(1000, &mut changes);
            crowd.evict(100, &mut changes);
            changes
        };
        assert_eq!(leavers(1), leavers(1));
        assert_ne!(leavers(1), leavers(2));
    }
}
