//! The two schemes with no tree, in which every member holds the same shared keys.
//!
//! `flat` shares the group key, and wraps each new one under every individual key. `gkmp` also
//! shares a wrapping key. A join or rotation replaces both, under the old wrapping key; a leave
//! does nothing, since the leaver could open whatever was sent.

use std::collections::BTreeMap;

use rekey_crypto::{KeyBytes, Salt, Secret};
use zeroize::Zeroizing;

use super::{Multicast, Sent, Welcome, make, open_message, purpose_at, wrap_message};
use crate::executor::Made;
use crate::{Batch, Executor, NodeId, Scheme, ShutOut, Slot, Touch};

const GROUP_KEY: usize = 0;
const WRAPPING_KEY: usize = 1;

/// The gateway's side.
#[derive(Default)]
pub(super) struct Star {
    individuals: BTreeMap<Slot, Secret>,
    shared: Zeroizing<Vec<KeyBytes>>,
}

impl Star {
    pub fn apply(&mut self, scheme: Scheme, batch: &Batch, executor: &mut dyn Executor) -> Sent {
        let old_wrapping_key = self
            .shared
            .get(WRAPPING_KEY)
            .copied()
            .map(Secret::from_bytes);
        self.rekey(scheme, batch, executor);
        let joins = batch.changes.iter().filter(|change| change.touch.joins());
        let joiners: Vec<Slot> = joins.map(|change| change.slot).collect();
        let multicast = if scheme == Scheme::Flat {
            self.wrap_for_each(&joiners, executor)
        } else {
            let needed = changes_keys(scheme, batch) && self.individuals.len() > joiners.len();
            let key = old_wrapping_key.filter(|_| needed);
            let wraps = key.map(|key| wrap_message(executor, &key, &self.shared));
            Multicast::Shared(wraps.unwrap_or_default())
        };
        let welcome = |slot| Welcome {
            slot,
            enrolment: self.individuals[&slot].clone(),
            unicast: wrap_message(executor, &self.individuals[&slot], &self.shared),
        };
        Sent {
            root: (batch.members > 0).then(|| Secret::from_bytes(self.shared[GROUP_KEY])),
            multicast,
            welcomes: joiners.into_iter().map(welcome).collect(),
        }
    }

    /// Changes the members and the keys, and sends nothing.
    pub fn rekey(&mut self, scheme: Scheme, batch: &Batch, executor: &mut dyn Executor) {
        for change in &batch.changes {
            if change.touch.joins() {
                let key = make(executor, Made::Individual, NodeId::above(change.slot, 0));
                self.individuals.insert(change.slot, key);
            } else if change.touch.leaves() {
                self.individuals.remove(&change.slot);
            }
        }
        if changes_keys(scheme, batch) {
            let kinds: &[Made] = match scheme {
                Scheme::Flat => &[Made::Node],
                _ => &[Made::Node, Made::SharedWrapping],
            };
            let everyone = NodeId::new(batch.height, 0);
            let made = kinds
                .iter()
                .map(|&kind| *make(executor, kind, everyone).expose());
            self.shared = Zeroizing::new(made.collect());
        }
    }

    pub fn held_by(&self, slot: Slot) -> Option<Zeroizing<Vec<KeyBytes>>> {
        let individual = [*self.individuals.get(&slot)?.expose()];
        Some(Zeroizing::new([&individual, &self.shared[..]].concat()))
    }

    fn wrap_for_each(&self, joiners: &[Slot], executor: &mut dyn Executor) -> Multicast {
        let mut slots = Vec::new();
        let mut keys = Zeroizing::new(Vec::with_capacity(self.individuals.len()));
        for (&slot, key) in &self.individuals {
            if joiners.binary_search(&slot).is_err() {
                slots.push(slot);
                keys.push(*key.expose());
            }
        }
        let payloads = Zeroizing::new(vec![self.shared[GROUP_KEY]; slots.len()]);
        let purposes = vec![purpose_at(GROUP_KEY); slots.len()];
        let mut wraps = vec![[0; 48]; slots.len()];
        executor.wrap(&keys, &payloads, &purposes, &mut wraps);
        Multicast::PerMember(slots.into_iter().zip(wraps).collect())
    }
}

fn changes_keys(scheme: Scheme, batch: &Batch) -> bool {
    let mut touches = batch.changes.iter().map(|change| change.touch);
    scheme == Scheme::Flat || touches.any(|touch| touch != Touch::Leave)
}

/// The member's side.
#[derive(Clone, Debug)]
pub(super) struct StarKeys {
    slot: Slot,
    individual: Secret,
    /// Never empty.
    shared: Vec<Secret>,
}

impl StarKeys {
    pub fn join(welcome: &Welcome, salt: &Salt) -> Result<Self, ShutOut> {
        let shared = open_message(&welcome.enrolment, salt, &welcome.unicast)?;
        let keys = Self {
            slot: welcome.slot,
            individual: welcome.enrolment.clone(),
            shared,
        };
        Some(keys)
            .filter(|keys| !keys.shared.is_empty())
            .ok_or(ShutOut)
    }

    pub fn advance(&mut self, salt: &Salt, multicast: &Multicast) -> Result<(), ShutOut> {
        self.shared = match multicast {
            Multicast::PerMember(wraps) => {
                let place = wraps.binary_search_by_key(&self.slot, |(slot, _)| *slot);
                let (_, wrap) = wraps[place.map_err(|_| ShutOut)?];
                open_message(&self.individual, salt, &[wrap])?
            }
            Multicast::Shared(wraps) if wraps.is_empty() => return Ok(()),
            Multicast::Shared(wraps) => {
                open_message(self.shared.get(WRAPPING_KEY).ok_or(ShutOut)?, salt, wraps)?
            }
            Multicast::Records { .. } => return Err(ShutOut),
        };
        Ok(())
    }

    pub fn root(&self) -> Secret {
        self.shared[GROUP_KEY].clone()
    }
}
