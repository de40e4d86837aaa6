//! What audit logs say has happened since a backup. Lines may come in any order, and more than once.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::{self, Read};
use std::time::SystemTime;

use rekey_wire::{GroupId, GroupName, MemberName};

use crate::coverage::Coverage;
use crate::entry::Entry;
use crate::numbering::unix_ms;
use crate::{action, reader};

/// How far a gateway's clock may be behind that of the gateway which made the backup.
const CLOCK_SKEW_MS: u64 = 300_000;
/// The one error after which a call may have taken effect.
const UNCERTAIN: &str = "store_unavailable";

/// The changes since a backup that took access away, and the additions that undid them.
pub struct History {
    backup_ms: u64,
    coverage: Coverage,
    groups: HashMap<String, GroupHistory>,
    revocations: BTreeMap<MemberName, u64>,
    kept: HashSet<GroupName>,
}

/// A group as a backup has it.
pub struct BackedUp<'a> {
    pub name: &'a GroupName,
    pub id: GroupId,
    pub epoch: u64,
}

/// The last that became of a name in a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    Evicted,
    Revoked,
    Left,
    /// It went out and came back, so the individual key that the backup has is void.
    Readmitted,
    Added,
}

#[derive(Default)]
struct GroupHistory {
    names: HashMap<MemberName, Latest>,
    /// Stamped shortly before the backup, so perhaps about an earlier group of this name.
    early: Vec<(MemberName, Step, Moment)>,
    /// The IDs of the deleted groups of this name, and when they went.
    deleted: Vec<(String, u64)>,
}

#[derive(Clone, Copy)]
enum Step {
    Evict,
    Add,
    Leave,
    Enrol,
}

/// When each [`Step`] was last taken for one name.
#[derive(Default)]
struct Latest([Option<Moment>; 4]);

/// The same for all lines of one call.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Moment {
    epoch: Option<u64>,
    at_ms: u64,
    seq: u64,
}

impl History {
    /// With nothing read yet.
    pub fn since(backup: SystemTime) -> Self {
        let backup_ms = unix_ms(backup);
        Self {
            backup_ms,
            coverage: Coverage::since(backup_ms),
            groups: HashMap::new(),
            revocations: BTreeMap::new(),
            kept: HashSet::new(),
        }
    }

    /// Takes in a log, and returns how many audit lines it has.
    pub fn read(&mut self, log: impl Read) -> io::Result<usize> {
        let mut lines = 0;
        reader::read(log, &mut |entry| {
            // With a name that cannot be one, the line is damaged.
            if self.take_in(&entry).is_some() {
                self.coverage.note(&entry);
                lines += 1;
            }
        })?;
        Ok(lines)
    }

    /// Takes in a revocation that is known from elsewhere.
    pub fn revoke(&mut self, name: MemberName, until_ms: u64) {
        let known = self.revocations.entry(name).or_default();
        *known = until_ms.max(*known);
    }

    /// Overlooks that the group of this name was deleted, so that a restore can bring it back.
    pub fn keep_group(&mut self, name: GroupName) {
        self.kept.insert(name);
    }

    /// The groups whose members changed after the backup and whose fates nobody has taken, by name.
    pub fn other_groups(&self) -> Vec<&str> {
        let is_there = |group: &GroupHistory| {
            let deleted_ms = group.deleted.iter().map(|&(_, at_ms)| at_ms).max();
            let mut moments = group.names.values().flat_map(|latest| latest.0).flatten();
            moments.any(|moment| Some(moment.at_ms) > deleted_ms)
        };
        let others = self.groups.iter().filter(|(_, group)| is_there(group));
        let mut names: Vec<_> = others.map(|(name, _)| name.as_str()).collect();
        names.sort_unstable();
        names
    }

    /// Each name's latest revocation, whether or not the backup has it.
    pub fn revocations(&self) -> impl Iterator<Item = (&MemberName, u64)> {
        self.revocations.iter().map(|(name, &until)| (name, until))
    }

    /// One sentence for each stretch of the log that is missing and may be later than the backup.
    pub fn gaps(&self) -> Vec<String> {
        self.coverage.gaps()
    }

    /// One sentence for each point past which the log cannot show a gap.
    pub fn ends(&self) -> Vec<String> {
        self.coverage.ends()
    }

    /// What became of a group's names, in their order, or `None` if the group was deleted. `revoked`
    /// are its members whose revocations it has yet to apply, with the times of those.
    pub fn take_fates(
        &mut self,
        group: &BackedUp<'_>,
        revoked: &HashMap<MemberName, u64>,
    ) -> Option<Vec<(MemberName, Fate)>> {
        let history = self.groups.remove(group.name.as_str()).unwrap_or_default();
        let own_id = group.id.to_string();
        if !self.kept.contains(group.name) && history.deleted.iter().any(|(id, _)| *id == own_id) {
            return None;
        }
        let deletions = history.deleted.iter().map(|&(_, at_ms)| at_ms);
        let created_after = deletions.filter(|&at_ms| at_ms <= self.backup_ms).max();
        let mut names = history.names;
        for (name, step, moment) in history.early {
            if created_after.is_none_or(|deleted_ms| moment.at_ms > deleted_ms) {
                names.entry(name).or_default().note(step, moment);
            }
        }
        for name in revoked.keys() {
            names.entry(name.clone()).or_default();
        }
        let fate = |(name, latest): (MemberName, Latest)| {
            // One that the backup lacks may have come in, and then have been revoked.
            let revoked_since = (self.revocations.get(&name))
                .filter(|&&until_ms| until_ms >= self.backup_ms && latest.came_in_by(until_ms));
            let fate = latest.fate(group.epoch, revoked.get(&name).or(revoked_since).copied())?;
            Some((name, fate))
        };
        let mut fates: Vec<_> = names.into_iter().filter_map(fate).collect();
        fates.sort_unstable();
        Some(fates)
    }

    fn take_in(&mut self, entry: &Entry) -> Option<()> {
        let (ok, uncertain) = (entry.result == "ok", entry.result == UNCERTAIN);
        let name = entry.name.as_slice();
        match entry.action.as_str() {
            // The caller meant these names to be out, and the disk may have failed just then.
            action::MEMBER_CHANGE if uncertain => self.note(entry, Step::Evict, &entry.evict),
            action::MEMBER_CHANGE if ok => {
                self.note(entry, Step::Evict, &entry.evict)?;
                self.note(entry, Step::Add, &entry.add)
            }
            action::MEMBER_LEAVE if ok || uncertain => self.note(entry, Step::Leave, name),
            action::MEMBER_ENROL if ok => self.note(entry, Step::Enrol, name),
            action::CREDENTIAL_REVOKE if ok || uncertain => {
                // Without a time, the call was refused before it got as far as revoking.
                if let Some(until_ms) = entry.until_ms {
                    self.revoke(MemberName::new(name.first()?).ok()?, until_ms);
                }
                Some(())
            }
            action::GROUP_DELETE if ok => {
                let group = self.groups.entry(entry.group.clone()?).or_default();
                group.deleted.push((entry.id.clone()?, entry.at_ms));
                Some(())
            }
            _ => Some(()),
        }
    }

    fn note(&mut self, entry: &Entry, step: Step, names: &[String]) -> Option<()> {
        let skew_ms = entry.gateway.as_ref().map_or(0, |_| CLOCK_SKEW_MS);
        if names.is_empty() || entry.at_ms < self.backup_ms.saturating_sub(skew_ms) {
            return Some(());
        }
        let group = self.groups.entry(entry.group.clone()?).or_default();
        let moment = Moment {
            epoch: entry.epoch,
            at_ms: entry.at_ms,
            seq: entry.first_seq(),
        };
        for name in names {
            let name = MemberName::new(name).ok()?;
            if entry.at_ms < self.backup_ms {
                group.early.push((name, step, moment));
            } else {
                group.names.entry(name).or_default().note(step, moment);
            }
        }
        Some(())
    }
}

impl Latest {
    fn note(&mut self, step: Step, moment: Moment) {
        let latest = &mut self.0[step as usize];
        if latest.is_none_or(|latest| moment.is_after(latest)) {
            *latest = Some(moment);
        }
    }

    fn came_in_by(&self, time_ms: u64) -> bool {
        let [_, added, _, enrolled] = self.0;
        let times = [added, enrolled]
            .into_iter()
            .flatten()
            .map(|moment| moment.at_ms);
        times.max().is_some_and(|latest_ms| latest_ms <= time_ms)
    }

    /// `None` if the backup, which has `epoch`, is up to date.
    fn fate(&self, epoch: u64, revoked_ms: Option<u64>) -> Option<Fate> {
        let [evicted, added, left, enrolled] = self.0;
        let is_news = |moment: &Moment| moment.epoch.is_none_or(|its| its > epoch);
        let (evicted, left) = (evicted.filter(is_news), left.filter(is_news));
        // A call evicts first. The order of two calls in one epoch is unknown, so the eviction holds.
        let undoes = |back: Option<Moment>, out: Moment| {
            back.is_some_and(|back| back == out || back.is_after(out))
        };
        if evicted.is_some_and(|evicted| !undoes(added, evicted)) {
            Some(Fate::Evicted)
        } else if revoked_ms.is_some_and(|until| added.is_none_or(|added| added.at_ms <= until)) {
            Some(Fate::Revoked)
        } else if left.is_some_and(|left| !undoes(added, left) && !undoes(enrolled, left)) {
            Some(Fate::Left)
        } else if evicted.is_some() || left.is_some() || revoked_ms.is_some() {
            Some(Fate::Readmitted)
        } else {
            added.filter(is_news).map(|_| Fate::Added)
        }
    }
}

impl Moment {
    /// Epochs need no clock, so they decide where both have one.
    fn is_after(self, other: Self) -> bool {
        match (self.epoch, other.epoch) {
            (Some(epoch), Some(other)) => epoch > other,
            _ => (self.at_ms, self.seq) > (other.at_ms, other.seq),
        }
    }
}
