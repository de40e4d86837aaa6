//! What a group's options promise of each enrolment.

use std::time::Duration;

use rand::Rng;
use rekey_keytree::Epoch;
use rekey_wire::Welcome;

use super::history::Membership;
use super::world::World;
use super::{Checked, Flaw, Rule};
use crate::state::{GroupSettings, Opened};
use crate::{Applicant, Identity};

const PERIOD: Duration = Duration::from_secs(2);
/// No credential expires within a run.
const LIFETIME: Duration = Duration::from_secs(86_400);

impl World {
    /// What the checks go by, and what the engine is given.
    pub fn draw_options(&mut self) -> (GroupSettings, GroupSettings) {
        let options = GroupSettings {
            forward_secrecy: self.random.random_ratio(1, 3).then_some(PERIOD),
            evict_expired: self.random.random_ratio(1, 3).then_some(true),
            ..GroupSettings::default()
        };
        match self.has(Flaw::IgnoredOptions) {
            true => (options, GroupSettings::default()),
            false => (options, options),
        }
    }

    /// Its credential is new every second.
    pub fn applicant(&self, who: Identity) -> Applicant {
        Applicant {
            who,
            expires: Some(self.now + LIFETIME),
            enrols_by_period: true,
        }
    }

    /// In a forward-secret group, a welcome's keys belong to a membership that begins with it.
    pub fn check_fresh(&mut self, welcome: &Welcome, membership: Membership) -> Checked {
        let (history, epoch) = (&self.histories[&welcome.group], welcome.standing.epoch);
        if history.options.forward_secrecy.is_none() {
            return Ok(());
        }
        self.tally.count("new individual key");
        Rule::Secrecy.check(!history.was_in(membership, Epoch(epoch.0 - 1)), || {
            format!("an enrolment in epoch {epoch} got the keys of an earlier one")
        })
    }

    /// With either option, whoever holds keys is on record in the store. No vacant slot ever is.
    pub fn check_records(&self, group: &Opened) -> Checked {
        let (history, listing) = (
            &self.histories[&group.definition.id],
            group.roster.listing(),
        );
        let mut records = listing.enrolments.iter_from(Default::default());
        let is_orphan = records.any(|(slot, _)| listing.names.get(slot).is_none());
        Rule::Durability.check(!is_orphan, || "a vacant slot has an enrolment".into())?;
        if history.options == GroupSettings::default() || listing.epoch != history.latest() {
            return Ok(());
        }
        let members = self
            .members
            .iter()
            .filter(|member| member.group == history.id);
        let holders = (members.filter_map(|member| member.enrolled.as_ref()))
            .filter(|enrolled| history.was_in(enrolled.membership, listing.epoch));
        for name in holders.map(|enrolled| enrolled.who.name.as_str()) {
            let slot = group.roster.slot_of(name);
            let record = slot.and_then(|slot| listing.enrolments.get(slot));
            Rule::Durability.check(record.is_some(), || {
                format!("{name} holds keys, and a start found no record of it")
            })?;
        }
        Ok(())
    }
}
