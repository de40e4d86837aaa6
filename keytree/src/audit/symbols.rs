//! The executor that runs on symbols. A value's bytes hold the number of the term that made it.

use std::collections::HashMap;

use rekey_crypto::{KeyBytes, Wrap};

use crate::{Executor, OneWay, TwoWay};

/// The number of a term. Equal terms have one number, as equal computations have one result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Symbol(u32);

impl Symbol {
    /// All zeros, which everyone knows.
    pub const EMPTY: Self = Self(0);

    pub fn of(value: &KeyBytes) -> Self {
        Self(u32::from_le_bytes([value[0], value[1], value[2], value[3]]))
    }

    pub fn index(self) -> usize {
        self.0 as usize
    }

    fn value(self) -> KeyBytes {
        let mut value = [0; 32];
        value[..4].copy_from_slice(&self.0.to_le_bytes());
        value
    }
}

/// How a value came about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Term {
    Empty,
    Made {
        epoch: u32,
        label: u64,
    },
    /// The first output of the chain's split.
    ChainKey(Symbol),
    /// The second output.
    ChainNext(Symbol),
    OneWay(OneWay, Symbol),
    TwoWay(TwoWay, [Symbol; 2]),
}

/// Whoever knows both inputs learns the output. A rule with one input names it twice.
pub(super) struct Rule {
    pub inputs: [Symbol; 2],
    pub output: Symbol,
    /// The epoch that sent the output under the input. `None` for a public function.
    pub wrapped_in: Option<u32>,
}

pub(super) struct Symbols {
    epoch: u32,
    /// Each term, with the epoch that first computed it.
    terms: Vec<(Term, u32)>,
    numbers: HashMap<Term, Symbol>,
    rules: Vec<Rule>,
}

impl Symbols {
    pub fn new() -> Self {
        Self {
            epoch: 0,
            terms: vec![(Term::Empty, 0)],
            numbers: HashMap::new(),
            rules: Vec::new(),
        }
    }

    pub fn begin(&mut self, epoch: usize) {
        self.epoch = epoch as u32;
    }

    pub fn count(&self) -> usize {
        self.terms.len()
    }

    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub fn term(&self, symbol: Symbol) -> Term {
        self.terms[symbol.index()].0
    }

    pub fn first_epoch(&self, symbol: Symbol) -> u32 {
        self.terms[symbol.index()].1
    }

    fn value(&mut self, term: Term) -> KeyBytes {
        let output = Symbol(self.terms.len() as u32);
        let symbol = *self.numbers.entry(term).or_insert(output);
        if symbol == output {
            self.terms.push((term, self.epoch));
            self.rules.extend(term.inputs().map(|inputs| Rule {
                inputs,
                output,
                wrapped_in: None,
            }));
        }
        symbol.value()
    }
}

impl Term {
    fn inputs(self) -> Option<[Symbol; 2]> {
        match self {
            Self::Empty | Self::Made { .. } => None,
            Self::ChainKey(input) | Self::ChainNext(input) | Self::OneWay(_, input) => {
                Some([input; 2])
            }
            Self::TwoWay(_, inputs) => Some(inputs),
        }
    }
}

impl Executor for Symbols {
    fn make(&mut self, labels: &[u64], out: &mut [KeyBytes]) {
        let epoch = self.epoch;
        for (&label, out) in labels.iter().zip(out) {
            *out = self.value(Term::Made { epoch, label });
        }
    }

    fn split(&mut self, secrets: &[KeyBytes], keys: &mut [KeyBytes], next: &mut [KeyBytes]) {
        for ((secret, key), next) in secrets.iter().map(Symbol::of).zip(keys).zip(next) {
            *key = self.value(Term::ChainKey(secret));
            *next = self.value(Term::ChainNext(secret));
        }
    }

    fn one_way(&mut self, function: OneWay, inputs: &[KeyBytes], out: &mut [KeyBytes]) {
        for (input, out) in inputs.iter().zip(out) {
            *out = self.value(Term::OneWay(function, Symbol::of(input)));
        }
    }

    fn two_way(&mut self, function: TwoWay, inputs: &[[KeyBytes; 2]], out: &mut [KeyBytes]) {
        for ([a, b], out) in inputs.iter().zip(out) {
            *out = self.value(Term::TwoWay(function, [Symbol::of(a), Symbol::of(b)]));
        }
    }

    /// Every wrap that is made counts as sent and recorded, so its bytes are not needed.
    fn wrap(&mut self, keys: &[KeyBytes], payloads: &[KeyBytes], _: &[u8], _: &mut [Wrap]) {
        let wrapped_in = Some(self.epoch);
        let rules = keys.iter().zip(payloads).map(|(key, payload)| Rule {
            inputs: [Symbol::of(key); 2],
            output: Symbol::of(payload),
            wrapped_in,
        });
        self.rules.extend(rules);
    }
}
