//! Names to evict and to add: working them out, sending them, and saying what became of them.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, Write};

use rekey_admin::{Client, MAX_NAMES, Outcome};
use rekey_text::quote;
use rekey_wire::{GroupName, MemberName};
use serde::Serialize;

use crate::cli::output::{Output, remark};
use crate::failure::Failure;

/// More revoked names than this are counted, and listed only in the JSON.
const WARNINGS_SHOWN: usize = 10;

#[derive(Default, Serialize)]
pub struct Difference<'a> {
    pub evict: Vec<&'a str>,
    pub add: Vec<&'a str>,
}

#[derive(Clone, Copy)]
pub enum Printed {
    EachName,
    Counts,
}

#[derive(Default, Serialize)]
struct Report<'a> {
    epoch: u64,
    counts: BTreeMap<Outcome, usize>,
    names: Vec<NameOutcome<'a>>,
    revoked: Vec<String>,
}

#[derive(Serialize)]
struct NameOutcome<'a> {
    name: &'a str,
    outcome: Outcome,
}

impl<'a> Difference<'a> {
    pub fn one_way(names: &'a [MemberName], evict: bool) -> Self {
        let names = names.iter().map(MemberName::as_str).collect();
        let (evict, add) = match evict {
            true => (names, Vec::new()),
            false => (Vec::new(), names),
        };
        Self { evict, add }
    }

    /// What makes `members` into `wanted`.
    pub fn between(members: &'a [String], wanted: &'a [MemberName]) -> Self {
        let stay: HashSet<_> = wanted.iter().map(MemberName::as_str).collect();
        let members_names = members.iter().map(String::as_str);
        Self {
            evict: members_names.filter(|name| !stay.contains(name)).collect(),
            add: Self::effective(members, wanted, false),
        }
    }

    /// Those of `names` whose eviction, or else addition, would change the members.
    pub fn effective(members: &[String], names: &'a [MemberName], evict: bool) -> Vec<&'a str> {
        let mut members: HashSet<&str> = members.iter().map(String::as_str).collect();
        let names = names.iter().map(MemberName::as_str);
        names
            .filter(|name| match evict {
                true => members.remove(name),
                false => members.insert(name),
            })
            .collect()
    }

    pub fn print(&self, out: &mut dyn Write) -> io::Result<()> {
        for (sign, names) in [('-', &self.evict), ('+', &self.add)] {
            names
                .iter()
                .try_for_each(|name| writeln!(out, "{sign} {name}"))?;
        }
        Ok(())
    }

    pub async fn apply(
        &self,
        client: &Client,
        group: &GroupName,
        printed: Printed,
        output: Output,
    ) -> Result<(), Failure> {
        let report = self.send(client, group).await?;
        output.show(&report, |report, out| report.print(printed, out))?;
        for name in report.revoked.iter().take(WARNINGS_SHOWN) {
            remark(&format!(
                "warning: {} was revoked, and can enrol only with a credential issued since",
                quote(name)
            ));
        }
        if let Some(more @ 1..) = report.revoked.len().checked_sub(WARNINGS_SHOWN) {
            remark(&format!("warning: so were {more} more; --json lists them"));
        }
        match report.counts.get(&Outcome::GroupFull) {
            Some(count) => Err(Failure::failed(format!(
                "group {group} is full, so {count} names were not added"
            ))),
            None => Ok(()),
        }
    }

    /// Makes as many calls as the number of names needs, and at least one. Evictions go first.
    async fn send(&self, client: &Client, group: &GroupName) -> Result<Report<'a>, Failure> {
        let mut report = Report::default();
        let (mut to_evict, mut to_add) = (&self.evict[..], &self.add[..]);
        loop {
            let (evict, add);
            (evict, to_evict) = to_evict.split_at(to_evict.len().min(MAX_NAMES));
            (add, to_add) = to_add.split_at(to_add.len().min(MAX_NAMES - evict.len()));
            let changed = client.change(group, evict, add).await;
            let changed = changed.map_err(|cause| match report.names.len() {
                0 => cause.into(),
                done => Failure::failed(format!(
                    "{cause} (the first {done} names were done; it is safe to repeat the command)"
                )),
            })?;
            report.epoch = changed.epoch;
            report.revoked.extend(changed.revoked);
            let outcomes = changed.evict.into_iter().chain(changed.add);
            for (name, outcome) in evict.iter().chain(add).zip(outcomes) {
                *report.counts.entry(outcome).or_default() += 1;
                report.names.push(NameOutcome { name, outcome });
            }
            if to_evict.is_empty() && to_add.is_empty() {
                return Ok(report);
            }
        }
    }
}

impl Report<'_> {
    fn print(&self, printed: Printed, out: &mut dyn Write) -> io::Result<()> {
        match printed {
            Printed::EachName => self
                .names
                .iter()
                .try_for_each(|one| writeln!(out, "{}: {}", one.name, words(one.outcome))),
            Printed::Counts if self.counts.is_empty() => writeln!(out, "nothing to change"),
            Printed::Counts => self
                .counts
                .iter()
                .try_for_each(|(&outcome, count)| writeln!(out, "{}: {count}", words(outcome))),
        }?;
        writeln!(out, "epoch {}", self.epoch)
    }
}

fn words(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Added => "added",
        Outcome::AlreadyMember => "already a member",
        Outcome::Evicted => "evicted",
        Outcome::NotAMember => "not a member",
        Outcome::GroupFull => "not added, since the group is full",
        _ => "changed in a way that this rekeyctl does not know",
    }
}
