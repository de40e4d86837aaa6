//! The collusion audit: which epochs' keys can those outside the group compute?
//!
//! A [`Trace`] runs through the schemes' own code on symbols in place of keys, so hashes and
//! ciphers are perfect. An epoch's coalition holds every value that any outsider of that epoch ever
//! held, and every message ever sent. It opens wraps and applies the public functions until it
//! learns nothing new. The epoch leaks if its root secret is among the results.

mod explain;
mod symbols;
#[cfg(test)]
mod tests;
mod trace;

use std::collections::BTreeMap;

pub use explain::Leak;
pub use trace::{Trace, TraceError};

use crate::study::{Group, Sent};
use crate::{Change, Geometry, Scheme, Slot};
use symbols::{Symbol, Symbols};

/// Which of an epoch's outsiders pool what they hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coalition {
    /// All of them.
    Outsiders,
    /// Those who have left: a leak breaks forward secrecy.
    Leavers,
    /// Those who are yet to join: a leak breaks backward secrecy.
    Joiners,
}

/// Everything that was made, sent and held in one run of a trace.
pub struct Audit {
    symbols: Symbols,
    /// By epoch. `None` while the group is empty.
    roots: Vec<Option<Symbol>>,
    memberships: Vec<Membership>,
}

/// One member's time in one slot. Someone who comes back counts as a second member, which can only
/// add to a coalition.
struct Membership {
    slot: Slot,
    joined: usize,
    /// The first epoch without it.
    left: Option<usize>,
    held: Vec<Symbol>,
}

impl Audit {
    /// Runs `trace` under `scheme`, on a tree that is cut as `geometry` says.
    pub fn run(scheme: Scheme, geometry: Geometry, trace: &Trace) -> Self {
        Self::record(
            Group::new(scheme, geometry),
            trace,
            |group, changes, symbols| group.apply(changes, symbols),
        )
    }

    /// The epochs whose key `coalition` can compute, in rising order.
    pub fn leaked_epochs(&self, coalition: Coalition) -> Vec<usize> {
        let mut leaked = Vec::new();
        // Each epoch has a coalition of its own. One bit stands for each, so 64 are closed at once.
        for first in (0..self.roots.len()).step_by(64) {
            let epochs = first..self.roots.len().min(first + 64);
            let mut known = vec![0u64; self.symbols.count()];
            known[Symbol::EMPTY.index()] = u64::MAX;
            for member in &self.memberships {
                let outside = epochs
                    .clone()
                    .filter(|&epoch| member.is_in(coalition, epoch));
                let bits = outside.fold(0, |bits, epoch| bits | 1 << (epoch - first));
                for symbol in &member.held {
                    known[symbol.index()] |= bits;
                }
            }
            self.close(&mut known);
            leaked.extend(epochs.filter(|&epoch| {
                self.roots[epoch]
                    .is_some_and(|root| known[root.index()] >> (epoch - first) & 1 != 0)
            }));
        }
        leaked
    }

    /// The shortest way for outsiders to reach the key of `epoch`, if there is one.
    pub fn explain(&self, epoch: usize) -> Option<Leak> {
        explain::leak(self, epoch)
    }

    /// Only values that the gateway computed need be tried: with perfect hashes, no other value
    /// is part of a key.
    fn close(&self, known: &mut [u64]) {
        let mut learnt = true;
        while std::mem::take(&mut learnt) {
            for rule in self.symbols.rules() {
                let [a, b] = rule.inputs;
                let new = known[a.index()] & known[b.index()] & !known[rule.output.index()];
                known[rule.output.index()] |= new;
                learnt |= new != 0;
            }
        }
    }

    fn record(
        mut group: Group,
        trace: &Trace,
        mut apply: impl FnMut(&mut Group, Vec<Change>, &mut Symbols) -> Sent,
    ) -> Self {
        let (mut symbols, mut roots) = (Symbols::new(), Vec::new());
        let mut memberships = Vec::new();
        let mut present = BTreeMap::<Slot, Membership>::new();
        for (epoch, changes) in trace.epochs().enumerate() {
            for change in changes.iter().filter(|change| change.touch.leaves()) {
                let left = Some(epoch);
                let leaver = present.remove(&change.slot);
                memberships.extend(leaver.map(|member| Membership { left, ..member }));
            }
            symbols.begin(epoch);
            let sent = apply(&mut group, changes, &mut symbols);
            roots.push(sent.root.map(|root| Symbol::of(root.expose())));
            // A member from first to last is in no coalition, so it need not be followed.
            for welcome in sent.welcomes.iter().filter(|w| trace.names(w.slot)) {
                let member = Membership {
                    slot: welcome.slot,
                    joined: epoch,
                    left: None,
                    held: vec![Symbol::of(welcome.enrolment.expose())],
                };
                present.insert(welcome.slot, member);
            }
            for member in present.values_mut() {
                member.take_keys(&group);
            }
        }
        memberships.extend(present.into_values());
        Self {
            symbols,
            roots,
            memberships,
        }
    }
}

impl Membership {
    fn is_in(&self, coalition: Coalition, epoch: usize) -> bool {
        let (early, late) = (
            epoch < self.joined,
            self.left.is_some_and(|left| epoch >= left),
        );
        match coalition {
            Coalition::Outsiders => early || late,
            Coalition::Leavers => late,
            Coalition::Joiners => early,
        }
    }

    /// Enrolment and catch-up hand a member its whole path in any epoch, which may be more than
    /// the scheme's own messages would tell it.
    fn take_keys(&mut self, group: &Group) {
        let values = group.held_by(self.slot).expect("a member has keys");
        for symbol in values.iter().map(Symbol::of) {
            if let Err(place) = self.held.binary_search(&symbol) {
                self.held.insert(place, symbol);
            }
        }
    }
}
