//! The result of a session, as JSON, as a few lines of text and as a page.

mod charts;

pub mod page;
mod text;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use crate::cli::{Pattern, Rate};
use crate::failure::{Failure, failed};
use crate::gateway::{Sent, Setup};
use crate::latency::{Latency, Percentiles};
use crate::plan::Plan;
use crate::probes::Verdict;
use crate::process;
use crate::search::Search;
use crate::session::{Run, Sample, Until, latency_of};

/// Its fields are those of `--json`, which scripts rely on.
#[derive(Debug, Serialize)]
pub struct Report {
    members: u32,
    seconds: f64,
    #[serde(flatten)]
    sent: Sent,
    #[serde(flatten)]
    setup: Setup,
    #[serde(flatten)]
    verdict: Verdict,
    probe_epochs: u64,
    catch_ups: u64,
    reenrolments: u64,
    member_bits_per_second: u64,
    probe_packets_received: u64,
    probe_packets_needed: u64,
    latency_ms: Percentiles,
    latency_until: Until,
    latency_samples: u64,
    answer_latency_ms: Percentiles,
    offered: u64,
    missed: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    enrolments: Option<u64>,
    members_at_end: u64,
    fill_seconds: f64,
    cpu_seconds: f64,
    peak_memory_bytes: Option<u64>,
    stage_seconds: BTreeMap<String, f64>,
    groups: u32,
    scheme: &'static str,
    pattern: String,
    /// `None` for the highest.
    rate: Option<u64>,
    batch: Option<u32>,
    member_mbit: Option<f64>,
    loss: f64,
    seed: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    search: Option<Search>,
    #[serde(skip)]
    timeline: Vec<Sample>,
    #[serde(skip)]
    latency: Latency,
}

impl Report {
    pub fn new(
        plan: &Plan,
        setup: Setup,
        fill_time: Duration,
        run: Run,
        search: Option<Search>,
    ) -> Self {
        let (flags, (latency_until, latency)) = (&plan.flags, latency_of(plan, &run));
        Self {
            members: flags.members,
            seconds: run.seconds,
            sent: run.sent,
            setup,
            verdict: run.verdict,
            probe_epochs: run.tally.epochs,
            catch_ups: run.tally.catch_ups,
            reenrolments: run.tally.reenrolments,
            member_bits_per_second: run.tally.bits_per_second as u64,
            probe_packets_received: run.tally.packets_received,
            probe_packets_needed: run.tally.packets_needed,
            latency_ms: latency.percentiles(),
            latency_until,
            latency_samples: latency.samples(),
            latency: latency.clone(),
            answer_latency_ms: run.offered.answers.percentiles(),
            offered: run.offered.count,
            missed: run.offered.missed,
            enrolments: (flags.pattern == Pattern::Enrol).then_some(run.offered.count),
            members_at_end: run.members_at_end,
            fill_seconds: fill_time.as_secs_f64(),
            cpu_seconds: run.cpu_seconds,
            peak_memory_bytes: process::peak_memory_bytes(),
            stage_seconds: run.stage_seconds,
            groups: flags.groups,
            scheme: flags.scheme.name(),
            pattern: flags.pattern.to_string(),
            rate: match run.rate {
                Rate::PerSecond(rate) => Some(rate),
                Rate::Max => None,
            },
            batch: plan.batch(),
            member_mbit: flags.member_mbit,
            loss: flags.loss,
            seed: flags.seed,
            search,
            timeline: run.timeline,
        }
    }

    /// Whether the run did what was asked of it.
    pub fn check(&self) -> Result<(), Failure> {
        self.verdict.check()?;
        match &self.search {
            Some(Search {
                rate: None,
                p99_limit_ms,
                ..
            }) => Err(failed(format!("no rate held a p99 of {p99_limit_ms} ms"))),
            _ => Ok(()),
        }
    }
}
