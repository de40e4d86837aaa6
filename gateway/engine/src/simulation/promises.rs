//! What callers have been told, kept apart from anything that the engine computes.
//!
//! A call makes its names uncertain. Its answer settles those that no later call has touched, so
//! a call that fails or is cut off by a crash may have taken effect or not.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashSet;
use rekey_wire::GroupId;

use super::history::History;
use super::{Checked, Rule};
use crate::Identity;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Told {
    Member,
    /// By an operator, so it cannot come back by itself.
    Evicted,
    Left,
}

#[derive(Clone, Copy)]
enum Standing {
    /// The number of the last call that touched the name.
    Awaiting(u64),
    Settled(Told),
}

/// A backup takes a copy along, since a restore keeps just the promises made before it.
#[derive(Clone, Default)]
pub struct Promises {
    /// Created, and not asked to be deleted.
    pub existing: BTreeSet<GroupId>,
    pub deleted: BTreeSet<GroupId>,
    names: BTreeMap<GroupId, BTreeMap<String, Standing>>,
    revoked_until_ms: BTreeMap<String, u64>,
    /// Revocations without a good answer, which may evict the name at any later time.
    unsettled_revocations: BTreeMap<String, usize>,
}

impl Promises {
    pub fn told(&self, group: GroupId, name: &str) -> Option<Told> {
        match self.names.get(&group)?.get(name)? {
            Standing::Settled(told) => Some(*told),
            Standing::Awaiting(_) => None,
        }
    }

    pub fn ask(&mut self, call: u64, group: GroupId, name: &str) {
        self.names
            .entry(group)
            .or_default()
            .insert(name.into(), Standing::Awaiting(call));
    }

    pub fn tell(&mut self, call: u64, group: GroupId, name: &str, told: Told) {
        let may_be_revoked = self
            .unsettled_revocations
            .get(name)
            .is_some_and(|&count| count > 0);
        let names = self.names.entry(group).or_default();
        if matches!(names.get(name), Some(&Standing::Awaiting(last)) if last == call) {
            match may_be_revoked && told == Told::Member {
                true => names.remove(name),
                false => names.insert(name.into(), Standing::Settled(told)),
            };
        }
    }

    pub fn ask_revocation(&mut self, name: &str) {
        *self.unsettled_revocations.entry(name.into()).or_default() += 1;
        self.forget_membership(name);
    }

    pub fn tell_revocation(&mut self, name: &str, until_ms: u64) {
        self.unsettled_revocations
            .entry(name.into())
            .and_modify(|count| *count -= 1);
        self.revoked_until_ms.insert(name.into(), until_ms);
        self.forget_membership(name);
    }

    pub fn is_revoked(&self, who: &Identity) -> bool {
        self.revoked_until_ms
            .get(who.name.as_str())
            .is_some_and(|&until_ms| who.issued_ms <= until_ms)
    }

    /// Holds the group's latest epoch against all that is settled.
    pub fn check(&self, history: &History) -> Checked {
        let members: HashSet<_> = history.names().collect();
        for (name, standing) in self.names.get(&history.id).into_iter().flatten() {
            if let Standing::Settled(told) = *standing {
                Rule::Promises.check(
                    members.contains(name.as_str()) == (told == Told::Member),
                    || {
                        format!(
                            "{name} was {told:?}, but not by epoch {} of {}",
                            history.latest(),
                            history.name
                        )
                    },
                )?;
            }
        }
        Ok(())
    }

    fn forget_membership(&mut self, name: &str) {
        for names in self.names.values_mut() {
            if !matches!(
                names.get(name),
                Some(Standing::Settled(Told::Evicted | Told::Left))
            ) {
                names.remove(name);
            }
        }
    }
}
