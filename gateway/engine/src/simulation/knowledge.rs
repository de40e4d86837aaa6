//! Which secrets lead to which, recorded from the real key operations, and what a coalition can
//! work out from its own secrets and all the traffic.

use foldhash::HashMap;
use rekey_crypto::{KeyBytes, Salt, Wrap};
use rekey_keytree::{Executor, OneWay, RealKeys, TwoWay};

use super::{Checked, Rule};

/// A secret, by the order in which it was first seen.
pub type Value = usize;

#[derive(Default)]
pub struct Knowledge {
    values: HashMap<KeyBytes, Value>,
    /// For each value: with which other value (or itself) it gives which.
    leads_to: Vec<Vec<(Value, Value)>>,
    wraps: HashMap<Wrap, Wrapped>,
    /// The plaintext of each key and nonce pair that has been sent.
    sent: HashMap<(Value, [u8; 11], u8), Value>,
}

#[derive(Clone, Copy)]
struct Wrapped {
    key: Value,
    salt: Salt,
    purpose: u8,
    payload: Value,
}

impl Knowledge {
    pub fn value(&mut self, bytes: &KeyBytes) -> Value {
        *self.values.entry(*bytes).or_insert_with(|| {
            self.leads_to.push(Vec::new());
            self.leads_to.len() - 1
        })
    }

    /// How many values have been seen. Later ones have this number or more.
    pub fn seen(&self) -> Value {
        self.leads_to.len()
    }

    /// Takes note of a wrap that the engine has sent.
    pub fn on_wire(&mut self, wrap: &Wrap) -> Checked {
        let Some(&Wrapped {
            key,
            salt,
            purpose,
            payload,
        }) = self.wraps.get(wrap)
        else {
            return Err(
                Rule::Durability.broken("a wrap was sent that does not follow from the log")
            );
        };
        self.lead(key, key, payload);
        let earlier = self.sent.insert((key, salt.0, purpose), payload);
        Rule::UniqueNonces.check(earlier.is_none_or(|earlier| earlier == payload), || {
            format!("a key wrapped two secrets with {salt:?} and purpose {purpose}")
        })
    }

    pub fn reaches(&self, mut news: Vec<Value>, target: Value) -> bool {
        let mut known = vec![false; self.seen()];
        while let Some(value) = news.pop() {
            if !std::mem::replace(&mut known[value], true) {
                let usable = self.leads_to[value]
                    .iter()
                    .filter(|&&(with, _)| known[with]);
                news.extend(usable.map(|&(_, result)| result));
            }
        }
        known[target]
    }

    fn lead(&mut self, a: Value, b: Value, result: Value) {
        self.leads_to[a].push((b, result));
        if a != b {
            self.leads_to[b].push((a, result));
        }
    }

    fn derive_each(&mut self, inputs: &[KeyBytes], results: &[KeyBytes]) {
        for (input, result) in inputs.iter().zip(results) {
            let (input, result) = (self.value(input), self.value(result));
            self.lead(input, input, result);
        }
    }
}

/// Runs an epoch on real keys, and records each step.
pub struct Recorder<'a> {
    pub keys: RealKeys,
    pub knowledge: &'a mut Knowledge,
}

impl Executor for Recorder<'_> {
    fn make(&mut self, labels: &[u64], out: &mut [KeyBytes]) {
        self.keys.make(labels, out);
    }

    fn split(&mut self, secrets: &[KeyBytes], keys: &mut [KeyBytes], next: &mut [KeyBytes]) {
        self.keys.split(secrets, keys, next);
        self.knowledge.derive_each(secrets, keys);
        self.knowledge.derive_each(secrets, next);
    }

    fn one_way(&mut self, function: OneWay, inputs: &[KeyBytes], out: &mut [KeyBytes]) {
        self.keys.one_way(function, inputs, out);
        self.knowledge.derive_each(inputs, out);
    }

    fn two_way(&mut self, function: TwoWay, inputs: &[[KeyBytes; 2]], out: &mut [KeyBytes]) {
        self.keys.two_way(function, inputs, out);
        for ([a, b], result) in inputs.iter().zip(&*out) {
            let [a, b, result] = [a, b, result].map(|bytes| self.knowledge.value(bytes));
            self.knowledge.lead(a, b, result);
        }
    }

    fn wrap(
        &mut self,
        keys: &[KeyBytes],
        payloads: &[KeyBytes],
        purposes: &[u8],
        out: &mut [Wrap],
    ) {
        self.keys.wrap(keys, payloads, purposes, out);
        for (at, wrap) in out.iter().enumerate() {
            let [key, payload] = [keys, payloads].map(|list| self.knowledge.value(&list[at]));
            let wrapped = Wrapped {
                key,
                salt: self.keys.salt(),
                purpose: purposes[at],
                payload,
            };
            self.knowledge.wraps.insert(*wrap, wrapped);
        }
    }
}
