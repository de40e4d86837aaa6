//! What a restore applies on top of its backup. It only ever takes access away, so a log that is
//! incomplete or has been tampered with lets in nobody whom the backup would not.

use std::collections::HashMap;
use std::time::SystemTime;

use rekey_audit::{BackedUp, Fate, History};
use rekey_keytree::Batch;
use rekey_store::{Source, StoreError};
use rekey_wire::GroupName;

use super::{GroupDefinition, Revocation, Revocations};
use crate::Changes;
use crate::roster::Roster;

/// What is known to have happened after a backup, and what a restore has made of that.
pub struct Later {
    pub history: History,
    /// The revocations that the backup lacked.
    pub revocations: usize,
    /// The groups that it had a bearing on.
    pub groups: Vec<(GroupName, Amended)>,
}

/// What became of one group of the backup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amended {
    pub deleted: bool,
    /// Members that were evicted or revoked, or had left.
    pub removed: usize,
    /// Other names that an open group keeps out.
    pub barred: usize,
    /// Members that went out and came back, and so need a new individual key.
    pub rekeyed: usize,
    /// Names that were added after the backup, and are not members.
    pub not_added: usize,
}

/// What a restore is to do with a group, once its roster is up to date.
pub(super) enum Amendment {
    None,
    /// The tree must follow.
    Epoch(Batch),
    Deleted,
}

impl Default for Later {
    fn default() -> Self {
        Self::from(History::since(SystemTime::UNIX_EPOCH))
    }
}

impl From<History> for Later {
    fn from(history: History) -> Self {
        Self {
            history,
            revocations: 0,
            groups: Vec::new(),
        }
    }
}

impl Later {
    /// The backup's revocations, followed by those that it lacks.
    pub(super) fn all_revocations(
        &mut self,
        backup: &dyn Source,
    ) -> Result<Revocations, StoreError> {
        let mut all = Revocations::default();
        for revocation in Revocation::read_after(backup, 0)? {
            all.add(revocation);
        }
        for (name, until_ms) in self.history.revocations() {
            if all.until_ms(name) < Some(until_ms) {
                all.add(Revocation {
                    number: all.last_number() + 1,
                    name: name.clone(),
                    until_ms,
                });
                self.revocations += 1;
            }
        }
        Ok(all)
    }

    pub(super) fn amend(
        &mut self,
        definition: &GroupDefinition,
        roster: &mut Roster,
        revocations: &Revocations,
    ) -> Amendment {
        let revoked: HashMap<_, _> = (revocations.after(roster.listing().revocation).iter())
            .filter(|revocation| roster.slot_of(revocation.name.as_str()).is_some())
            .filter_map(|Revocation { name, .. }| Some((name.clone(), revocations.until_ms(name)?)))
            .collect();
        let group = BackedUp {
            name: &definition.name,
            id: definition.id,
            epoch: roster.listing().epoch.0,
        };
        let mut amended = Amended::default();
        let Some(fates) = self.history.take_fates(&group, &revoked) else {
            amended.deleted = true;
            self.groups.push((definition.name.clone(), amended));
            return Amendment::Deleted;
        };
        let (mut draft, mut evictions) = (roster.draft(), Changes::default());
        for (name, fate) in &fates {
            let name = name.as_str();
            let slot = draft.roster().slot_of(name);
            let may_join = definition.open && !draft.roster().is_barred(name);
            match (fate, slot) {
                (Fate::Evicted | Fate::Revoked, _) => {
                    amended.removed += usize::from(slot.is_some());
                    amended.barred += usize::from(slot.is_none() && may_join);
                    evictions.evict(name).expect("a member's name");
                }
                (Fate::Left, Some(_)) => {
                    draft.leave(name);
                    amended.removed += 1;
                }
                (Fate::Readmitted, Some(slot)) => {
                    draft.replace_individual_key(slot);
                    amended.rekeyed += 1;
                }
                (Fate::Readmitted | Fate::Added, None) => {
                    amended.not_added += usize::from(!may_join)
                }
                (Fate::Left, None) | (Fate::Added, Some(_)) => {}
            }
        }
        draft.apply(&evictions);
        let closed = draft.close(false);
        roster.skip_revocations(revocations.last_number());
        if amended != Amended::default() {
            self.groups.push((definition.name.clone(), amended));
        }
        closed.map_or(Amendment::None, |(batch, _)| Amendment::Epoch(batch))
    }
}
