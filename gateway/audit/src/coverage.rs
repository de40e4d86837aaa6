//! Which lines of which runs have been read, and so whether any since a backup are missing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use rekey_text::quote;

use crate::action;
use crate::entry::Entry;

/// A backup's own line follows the time in its header by less than this.
const BACKUP_LINE_WITHIN_MS: u64 = 60_000;
/// The last moment that RFC 3339 can write.
const LATEST_MS: u64 = 253_402_300_799_000;

pub struct Coverage {
    backup_ms: u64,
    /// The time of the backup's own line, and the gateways that it names.
    backup_line: Option<(u64, BTreeSet<String>)>,
    runs: BTreeMap<String, RunLines>,
}

#[derive(Default)]
struct RunLines {
    gateway: Option<String>,
    previous: Option<String>,
    /// By number.
    lines: BTreeMap<u64, Times>,
    /// The highest number that the parts of an action are known to reach.
    promised: u64,
    stopped: bool,
}

#[derive(Clone, Copy, Default)]
struct Times {
    at_ms: u64,
    prev_ms: Option<u64>,
}

impl Coverage {
    pub fn since(backup_ms: u64) -> Self {
        Self {
            backup_ms,
            backup_line: None,
            runs: BTreeMap::new(),
        }
    }

    pub fn note(&mut self, entry: &Entry) {
        let Entry { at_ms, prev_ms, .. } = *entry;
        let run = self.runs.entry(entry.run.clone()).or_default();
        run.gateway.clone_from(&entry.gateway);
        run.lines.insert(entry.seq, Times { at_ms, prev_ms });
        let more_parts = entry.parts.unwrap_or(1).saturating_sub(1);
        let last_part = entry.first_seq().saturating_add(more_parts);
        run.promised = run.promised.max(last_part);
        match entry.action.as_str() {
            action::START => run.previous.clone_from(&entry.previous),
            action::STOP => run.stopped = true,
            action::BACKUP if entry.result == "ok" => self.note_backup(entry),
            _ => {}
        }
    }

    /// One sentence for each stretch that is missing and may be later than the backup.
    pub fn gaps(&self) -> Vec<String> {
        let mut gaps = Vec::new();
        match &self.backup_line {
            None => gaps.push(format!(
                "the line of the backup itself, at {}, is missing",
                time(self.backup_ms)
            )),
            Some((_, gateways)) => gaps.extend(
                gateways
                    .iter()
                    .filter(|gateway| !self.has_run_at_backup(gateway))
                    .map(|gateway| {
                        let gateway = quote(gateway);
                        format!("gateway {gateway} was running at the backup, and no line is from that run")
                    }),
            ),
        }
        for (id, run) in &self.runs {
            let label = run.label(id);
            let (mut last, mut last_ms) = (0, None);
            for (&seq, times) in &run.lines {
                let until_ms = times.prev_ms.unwrap_or(times.at_ms);
                if seq - last > 1 && until_ms >= self.backup_ms {
                    let from = last_ms.map_or("its start".to_owned(), time);
                    let (lines, until) = (lines(last + 1, seq - 1), time(until_ms));
                    gaps.push(format!("{label} lacks {lines}, from {from} to {until}"));
                }
                (last, last_ms) = (seq, Some(times.at_ms));
            }
            if run.promised > last && run.end_ms() >= self.backup_ms {
                let (lines, at) = (lines(last + 1, run.promised), time(run.end_ms()));
                gaps.push(format!("{label} lacks {lines}, the rest of a call at {at}"));
            }
            gaps.extend(self.gap_before(run));
        }
        gaps
    }

    /// How far the log reaches. Nothing shows whether lines are missing after these points.
    pub fn ends(&self) -> Vec<String> {
        let mut runs: Vec<_> = self.runs.iter().collect();
        runs.sort_by_key(|(_, run)| run.end_ms());
        let latest: BTreeMap<_, _> = runs.iter().map(|&(id, run)| (&run.gateway, id)).collect();
        let mut ends = Vec::new();
        for &(id, run) in &runs {
            let (label, at) = (run.label(id), time(run.end_ms()));
            let is_latest = latest.get(&run.gateway) == Some(&id);
            if run.stopped && is_latest {
                ends.push(format!("{label} stopped at {at}"));
            } else if !run.stopped && (is_latest || run.end_ms() >= self.backup_ms) {
                ends.push(format!("{label} breaks off at {at}"));
            }
        }
        ends
    }

    fn note_backup(&mut self, entry: &Entry) {
        let delay = entry.at_ms.checked_sub(self.backup_ms);
        if delay.is_none_or(|delay| delay > BACKUP_LINE_WITHIN_MS) {
            return;
        }
        self.backup_line.take_if(|(at_ms, _)| *at_ms > entry.at_ms);
        let (at_ms, gateways) = self
            .backup_line
            .get_or_insert_with(|| (entry.at_ms, BTreeSet::new()));
        if *at_ms == entry.at_ms {
            gateways.extend(entry.names.iter().cloned());
        }
    }

    fn has_run_at_backup(&self, gateway: &str) -> bool {
        let began_later = |run: &RunLines| {
            let start = run.lines.get(&1);
            start.is_some_and(|start| start.at_ms > self.backup_ms + BACKUP_LINE_WITHIN_MS)
        };
        self.runs
            .values()
            .any(|run| run.gateway.as_deref() == Some(gateway) && !began_later(run))
    }

    /// A start names the run before it and, if that one stopped in good order, when.
    fn gap_before(&self, run: &RunLines) -> Option<String> {
        let (id, start) = (run.previous.as_ref()?, run.lines.get(&1)?);
        let ended_ms = start.prev_ms.unwrap_or(start.at_ms);
        let (label, ended) = (run.label(id), time(ended_ms));
        match self.runs.get(id) {
            _ if ended_ms < self.backup_ms => None,
            None => Some(format!("{label}, which was over by {ended}, is missing")),
            Some(before) if start.prev_ms.is_some() && !before.stopped => Some(format!(
                "{label} lacks its last lines, from {} to {ended}",
                time(before.end_ms())
            )),
            Some(_) => None,
        }
    }
}

impl RunLines {
    fn end_ms(&self) -> u64 {
        self.lines
            .last_key_value()
            .map_or(0, |(_, last)| last.at_ms)
    }

    fn label(&self, id: &str) -> String {
        match &self.gateway {
            Some(gateway) => format!("run {} of gateway {}", quote(id), quote(gateway)),
            None => format!("run {}", quote(id)),
        }
    }
}

fn lines(first: u64, last: u64) -> String {
    match first == last {
        true => format!("line {first}"),
        false => format!("lines {first} to {last}"),
    }
}

fn time(unix_ms: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(unix_ms.min(LATEST_MS));
    humantime::format_rfc3339_seconds(time).to_string()
}
