//! The short report: a label and a line for each finding. The page shows the same rows.

use std::fmt;

use super::{Report, Until};
use crate::figures::{counted, grouped, rounded, scaled, with_unit};
use crate::gateway::Sent;
use crate::latency::Percentiles;
use crate::probes::Verdict;

pub type Row = (&'static str, String);

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rows()
            .iter()
            .try_for_each(|(label, line)| writeln!(f, "{label:<11}{line}"))
    }
}

impl Report {
    pub(super) fn rows(&self) -> Vec<Row> {
        let mut rows = self.setup_rows();
        rows.extend(self.throughput_rows());
        rows.extend(self.latency_rows());
        rows.extend(self.probe_rows());
        rows.extend(self.search.as_ref().map(|search| {
            let (limit, trials) = (
                search.p99_limit_ms,
                counted(search.trials.len() as u64, "trial"),
            );
            let found = match search.rate {
                Some(rate) => format!("{} a second is the highest rate that", grouped(rate)),
                None => "no rate".to_owned(),
            };
            (
                "Search",
                format!("{found} held a p99 of {limit} ms in {trials}"),
            )
        }));
        rows
    }

    fn setup_rows(&self) -> Vec<Row> {
        let (setup, filled) = (&self.setup, rounded(self.fill_seconds));
        let (members, groups) = (
            counted(self.members, "member"),
            counted(self.groups, "group"),
        );
        let (kernel, transport, shards) = (
            &setup.kernel,
            &setup.transport,
            counted(setup.shards as u64, "shard"),
        );
        let mut rows = vec![
            (
                "Load",
                format!(
                    "{members} in {groups} ({}), filled in {filled} s; {} for {:.1} s",
                    self.scheme, self.pattern, self.seconds
                ),
            ),
            (
                "Gateway",
                format!(
                    "{kernel} kernel, {transport} transport, {shards}{}",
                    if setup.store { "" } else { ", no store" }
                ),
            ),
        ];
        if let Some(bytes) = self.peak_memory_bytes.filter(|_| setup.embedded) {
            let (cores, memory) = (
                rounded(self.cpu_seconds / self.seconds),
                with_unit(bytes as f64, "B"),
            );
            rows.push((
                "Process",
                format!("{cores} cores busy and at most {memory}, with the generator and probes"),
            ));
        }
        rows
    }

    fn throughput_rows(&self) -> Vec<Row> {
        let Sent {
            changes,
            epochs,
            wraps,
            packets,
            wire_bytes,
        } = self.sent;
        let rate = |count: u64| grouped((count as f64 / self.seconds).round() as u64);
        let mut rows = if let Some(enrolments) = self.enrolments {
            vec![(
                "Enrolments",
                format!(
                    "{} a second ({} in all)",
                    rate(enrolments),
                    grouped(enrolments)
                ),
            )]
        } else {
            let (bits, bytes) = (
                with_unit(wire_bytes as f64 * 8.0 / self.seconds, "bit/s"),
                with_unit(wire_bytes as f64, "B"),
            );
            vec![
                (
                    "Changes",
                    format!(
                        "{} a second ({} in {})",
                        rate(changes),
                        grouped(changes),
                        counted(epochs, "epoch")
                    ),
                ),
                (
                    "Wraps",
                    format!(
                        "{} a second ({} for each change)",
                        rate(wraps),
                        rounded(wraps as f64 / changes.max(1) as f64)
                    ),
                ),
                (
                    "Wire",
                    format!("{bits} ({bytes} in {} packets)", scaled(packets as f64)),
                ),
            ]
        };
        if self.missed > self.offered / 100 {
            rows.push((
                "Overload",
                format!(
                    "the gateway fell behind: {} more were due and never made",
                    grouped(self.missed)
                ),
            ));
        }
        rows
    }

    fn latency_rows(&self) -> Vec<Row> {
        if self.latency_samples == 0 {
            return vec![(
                "Latency",
                "not measured: no change reached a probe's group".to_owned(),
            )];
        }
        let Percentiles {
            p50,
            p99,
            p999,
            max,
        } = self.latency_ms;
        let [p50, p99, p999, max] = [p50, p99, p999, max].map(rounded);
        vec![
            (
                "Latency",
                format!("p50 {p50} ms, p99 {p99} ms, p99.9 {p999} ms, max {max} ms"),
            ),
            ("", self.latency_meaning()),
        ]
    }

    fn latency_meaning(&self) -> String {
        let from = if self.rate.is_some() {
            "was due"
        } else {
            "was made"
        };
        match self.latency_until {
            Until::Probe => format!("from when a change {from} until a probe held its key"),
            Until::Answer => {
                format!("from when a change {from} until the gateway answered (no probes)")
            }
            Until::Enrolment => {
                format!("from when an enrolment {from} until the member held the key")
            }
        }
    }

    fn probe_rows(&self) -> Vec<Row> {
        let Verdict {
            probes,
            probes_in_sync,
            probes_evicted,
            evicted_with_key,
        } = self.verdict;
        if probes + probes_evicted == 0 {
            return vec![("Probes", "none, so no key was checked".to_owned())];
        }
        let (epochs, catch_ups) = (
            counted(self.probe_epochs, "epoch"),
            counted(self.catch_ups, "catch-up"),
        );
        let in_an_epoch = |packets| rounded(packets as f64 / self.probe_epochs.max(1) as f64);
        vec![
            (
                "Received",
                format!(
                    "{} at the busiest probe; {} packets an epoch, of which {} were needed",
                    with_unit(self.member_bits_per_second as f64, "bit/s"),
                    in_an_epoch(self.probe_packets_received),
                    in_an_epoch(self.probe_packets_needed)
                ),
            ),
            (
                "Probes",
                format!(
                    "{probes_in_sync} of {probes} hold the gateway's key ({epochs} followed, {catch_ups})"
                ),
            ),
            (
                "Evicted",
                format!("{evicted_with_key} of {probes_evicted} got a later key"),
            ),
        ]
    }
}
