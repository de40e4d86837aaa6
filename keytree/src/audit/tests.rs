//! The audit catches a served scheme that leaves out one key change.

use std::collections::HashMap;

use rekey_crypto::{KeyBytes, Wrap};

use super::*;
use crate::executor::{Made, label};
use crate::{Executor, NodeId, OneWay, TwoWay};

#[derive(Clone, Copy, PartialEq)]
enum Omission {
    /// The secret with this label keeps the value that it was first given.
    Secret(u64),
    /// The repair's step leaves blinded keys as they are.
    Step,
}

struct Careless<'a> {
    symbols: &'a mut Symbols,
    omission: Omission,
    first_values: &'a mut HashMap<u64, KeyBytes>,
}

impl Executor for Careless<'_> {
    fn make(&mut self, labels: &[u64], out: &mut [KeyBytes]) {
        self.symbols.make(labels, out);
        for (&label, out) in labels.iter().zip(out) {
            if self.omission == Omission::Secret(label) {
                *out = *self.first_values.entry(label).or_insert(*out);
            }
        }
    }

    fn split(&mut self, secrets: &[KeyBytes], keys: &mut [KeyBytes], next: &mut [KeyBytes]) {
        self.symbols.split(secrets, keys, next);
    }

    fn one_way(&mut self, function: OneWay, inputs: &[KeyBytes], out: &mut [KeyBytes]) {
        if (self.omission, function) == (Omission::Step, OneWay::Step) {
            out.copy_from_slice(inputs);
        } else {
            self.symbols.one_way(function, inputs, out);
        }
    }

    fn two_way(&mut self, function: TwoWay, inputs: &[[KeyBytes; 2]], out: &mut [KeyBytes]) {
        self.symbols.two_way(function, inputs, out);
    }

    fn wrap(
        &mut self,
        keys: &[KeyBytes],
        payloads: &[KeyBytes],
        purposes: &[u8],
        out: &mut [Wrap],
    ) {
        self.symbols.wrap(keys, payloads, purposes, out);
    }
}

#[test]
fn a_served_scheme_with_one_key_change_left_out_is_caught() {
    let stale = |made: Made, level, index| {
        Omission::Secret(label(made as u32, NodeId::new(level, index).to_u32()))
    };
    let cases: [(_, _, _, &[usize]); 6] = [
        (Scheme::Lkh, "leave:1", stale(Made::Node, 2, 0), &[1]),
        (Scheme::Lkh, "leave:1", stale(Made::Node, 3, 0), &[1]),
        (Scheme::Lkh, "join:1", stale(Made::Node, 2, 0), &[0]),
        (
            Scheme::LkhChain,
            "leave:1,leave:3",
            stale(Made::Node, 2, 0),
            &[2],
        ),
        (Scheme::Oft, "leave:1", stale(Made::LeafSecret, 0, 1), &[1]),
        (Scheme::Oft, "leave:1,join:3", Omission::Step, &[1]),
    ];
    for (scheme, text, omission, leaked) in cases {
        for geometry in [Geometry::default(), Geometry::new(1, 2).unwrap()] {
            let trace = Trace::parse(3, text).unwrap();
            let sound = Audit::run(scheme, geometry, &trace);
            assert_eq!(sound.leaked_epochs(Coalition::Outsiders), [0; 0]);

            let first_values = &mut HashMap::new();
            let group = Group::new(scheme, geometry);
            let audit = Audit::record(group, &trace, |group, changes, symbols| {
                let mut careless = Careless {
                    symbols,
                    omission,
                    first_values,
                };
                group.apply(changes, &mut careless)
            });
            let found = audit.leaked_epochs(Coalition::Outsiders);
            assert_eq!(found, leaked, "{scheme} {text}");
            assert!(!audit.explain(leaked[0]).unwrap().colluders.is_empty());
        }
    }
}
