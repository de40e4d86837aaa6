//! The replay window of one sender under one key: a ring of bits, as in RFC 6479.

const WORDS: u64 = 32;

/// A datagram may be overtaken by this many of its sender's, and still be opened.
pub const REORDER_LIMIT: u64 = (WORDS - 1) * 64;

#[derive(Default)]
pub struct Window {
    highest: u64,
    seen: [u64; WORDS as usize],
}

impl Window {
    /// Records the number of an authentic datagram. False if it was seen, or is too old to tell.
    pub fn admit(&mut self, sequence: u64) -> bool {
        if self.highest.saturating_sub(sequence) > REORDER_LIMIT {
            return false;
        }
        for word in (self.highest / 64 + 1..=sequence / 64).take(WORDS as usize) {
            self.seen[(word % WORDS) as usize] = 0;
        }
        self.highest = self.highest.max(sequence);
        let (word, bit) = (
            &mut self.seen[(sequence / 64 % WORDS) as usize],
            1 << (sequence % 64),
        );
        let fresh = *word & bit == 0;
        *word |= bit;
        fresh
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn window_agrees_with_a_set_of_all_that_was_admitted(
            start in prop_oneof![Just(0), any::<u64>(), Just(u64::MAX - 5000)],
            steps in prop::collection::vec(prop_oneof![-3..4_i64, -2100..2100_i64, 1980..1990_i64, -1990..-1980_i64], 1..300),
        ) {
            let (mut window, mut admitted, mut sequence) = (Window::default(), BTreeSet::new(), start);
            for step in steps {
                sequence = sequence.saturating_add_signed(step);
                let recent = admitted.last().is_none_or(|&highest: &u64| highest.saturating_sub(sequence) <= REORDER_LIMIT);
                prop_assert_eq!(window.admit(sequence), recent && admitted.insert(sequence));
            }
        }
    }
}
