//! A gateway with its groups filled and its probes enrolled, and timed runs on it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures_util::stream::{self, StreamExt, TryStreamExt};

use crate::churn::{Churn, Offered};
use crate::cli::{Pattern, Rate};
use crate::failure::Failure;
use crate::figures::{counted, scaled};
use crate::gateway::{Gateway, Sent};
use crate::latency::Latency;
use crate::load::Population;
use crate::load::schedule::Stream;
use crate::metrics::Metrics;
use crate::plan::{CALL_NAMES, Plan};
use crate::probes::{Probes, Tally, Verdict};
use crate::progress::Progress;
use crate::{enrolments, process};

/// A run is sampled about this often, within the bounds below.
const SAMPLES: u32 = 100;
const SAMPLE_INTERVALS: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(10)];

pub struct Session<'a> {
    plan: &'a Plan,
    gateway: &'a Gateway,
    metrics: Metrics,
    populations: Vec<Population>,
    probes: Probes,
    pub fill_time: Duration,
}

/// One timed run.
#[derive(Debug)]
pub struct Run {
    pub rate: Rate,
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub offered: Offered,
    pub sent: Sent,
    pub stage_seconds: BTreeMap<String, f64>,
    pub timeline: Vec<Sample>,
    pub members_at_end: u64,
    pub verdict: Verdict,
    pub tally: Tally,
}

/// Totals from the start of a run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub seconds: f64,
    pub offered: u64,
    pub sent: Sent,
}

impl<'a> Session<'a> {
    pub async fn fill(
        plan: &'a Plan,
        gateway: &'a Gateway,
        metrics: Metrics,
    ) -> Result<Self, Failure> {
        let (flags, started) = (&plan.flags, Instant::now());
        let title = format!(
            "Filling {} with {}",
            counted(flags.groups, "group"),
            counted(flags.members, "member")
        );
        let progress = Progress::start(title, flags.quiet);
        let mut probes = Probes::new(plan, gateway.name_prefix(), metrics.clone());
        let mut populations = Population::for_groups(plan, &probes);

        let (calls, calls_in_group) = gateway.calls_at_once();
        let creations =
            stream::iter(0..populations.len()).map(|group| gateway.create(group, flags.scheme));
        creations
            .buffer_unordered(calls)
            .try_collect::<()>()
            .await?;

        // Calls in flight take memory, so there are few of them unless they are small.
        let size = plan.group_size(0);
        let window = if size > CALL_NAMES {
            calls_in_group.min(3)
        } else {
            calls.min((3 * CALL_NAMES / size) as usize)
        };
        let fills = populations
            .iter_mut()
            .enumerate()
            .flat_map(|(group, population)| {
                population.fill(probes.names_in(group)).map(move |changes| {
                    let (count, answer) = (changes.len(), gateway.change(group, changes));
                    async move { answer.await.map(|_| count) }
                })
            });
        let (mut answers, mut added) = (stream::iter(fills).buffered(window), 0);
        while let Some(count) = answers.try_next().await? {
            added += count;
            progress.show(
                added as f64 / f64::from(flags.members),
                counted(added as u32, "member"),
            );
        }
        drop(answers);
        gateway.drain().await?;
        let fill_time = started.elapsed();

        gateway.end_fill().await?;
        probes.enrol(gateway).await?;
        Ok(Self {
            plan,
            gateway,
            metrics,
            populations,
            probes,
            fill_time,
        })
    }

    pub async fn run(&mut self, rate: Rate) -> Result<Run, Failure> {
        let Self { plan, gateway, .. } = *self;
        let Self {
            metrics,
            populations,
            probes,
            ..
        } = self;
        let enrols = plan.flags.pattern == Pattern::Enrol;
        let progress = Progress::start(title(plan, rate), plan.flags.quiet);
        let (sent_before, offered_before) = (gateway.sent().await?, metrics.offered.get());
        let (stages_before, cpu_before) = (gateway.stage_seconds(), process::cpu_seconds());
        probes.begin_run();
        let start = Instant::now();
        let sample = async || {
            let sent = gateway.sent().await?.since(sent_before);
            Ok(Sample {
                seconds: start.elapsed().as_secs_f64(),
                offered: metrics.offered.get() - offered_before,
                sent,
            })
        };

        let load = async {
            let offered = if enrols {
                enrolments::run(
                    Stream::new(rate, start, plan.duration),
                    gateway,
                    probes,
                    metrics,
                )
                .await?
            } else {
                Churn::new(plan, rate, gateway, metrics, populations, probes)
                    .run()
                    .await?
            };
            gateway.drain().await.map(|()| offered)
        };
        let mut timeline = vec![Sample::default()];
        let offered = tokio::select! {
            offered = load => offered?,
            failure = watch(plan, sample, &mut timeline, &progress) => return Err(failure),
        };
        let end = sample().await?;
        probes.end_run(end.seconds);
        let cpu_seconds = process::cpu_seconds() - cpu_before;
        let mut stage_seconds = gateway.stage_seconds();
        for (stage, seconds) in &mut stage_seconds {
            *seconds -= stages_before.get(stage).unwrap_or(&0.0);
        }
        // A sliver of time at the end would show as a spike.
        timeline.truncate((timeline.len() - 1).max(1));
        timeline.push(end);

        progress.show(1.0, "waiting for the probes");
        let groups = gateway.groups().await?;
        let (verdict, tally) = probes
            .judge(&groups, Duration::from_secs_f64(plan.flags.settle))
            .await?;
        let members_at_end = groups.iter().map(|group| u64::from(group.members)).sum();
        let Sample { seconds, sent, .. } = end;
        Ok(Run {
            rate,
            seconds,
            cpu_seconds,
            offered,
            sent,
            stage_seconds,
            timeline,
            members_at_end,
            verdict,
            tally,
        })
    }
}

fn title(plan: &Plan, rate: Rate) -> String {
    let (doing, what) = if plan.flags.pattern == Pattern::Enrol {
        ("Enrolling", "enrolment")
    } else {
        ("Churning", "change")
    };
    let pace = match rate {
        Rate::PerSecond(rate) => format!("{} a second", counted(rate, what)),
        Rate::Max => "the highest rate".to_owned(),
    };
    format!("{doing} for {} s at {pace}", plan.duration.as_secs_f64())
}

/// Samples and shows progress until it is dropped, or the gateway fails.
async fn watch(
    plan: &Plan,
    sample: impl AsyncFn() -> Result<Sample, Failure>,
    timeline: &mut Vec<Sample>,
    progress: &Progress,
) -> Failure {
    let interval = (plan.duration / SAMPLES).clamp(SAMPLE_INTERVALS[0], SAMPLE_INTERVALS[1]);
    loop {
        tokio::time::sleep(interval).await;
        let now = match sample().await {
            Ok(now) => now,
            Err(failure) => return failure,
        };
        let then = timeline[timeline.len().saturating_sub(10)];
        timeline.push(now);
        let rate = |count: fn(&Sample) -> u64| {
            scaled((count(&now) - count(&then)) as f64 / (now.seconds - then.seconds))
        };
        let message = if plan.flags.pattern == Pattern::Enrol {
            format!("{} enrolments/s", rate(|at| at.offered))
        } else {
            format!(
                "{} changes/s, {} wraps/s",
                rate(|at| at.sent.changes),
                rate(|at| at.sent.wraps)
            )
        };
        progress.show(now.seconds / plan.duration.as_secs_f64(), message);
    }
}

/// The latency that a run is judged by.
pub fn latency_of<'a>(plan: &Plan, run: &'a Run) -> (Until, &'a Latency) {
    match (plan.flags.pattern, plan.probes) {
        (Pattern::Enrol, _) => (Until::Enrolment, &run.offered.answers),
        (_, 0) => (Until::Answer, &run.offered.answers),
        _ => (Until::Probe, &run.tally.latency),
    }
}

/// Where latency ends.
#[derive(Clone, Copy, Debug, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Until {
    Probe,
    Answer,
    Enrolment,
}
