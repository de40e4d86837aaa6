//! The search for the highest rate that holds a latency: double until it fails, then bisect.

use serde::Serialize;

use crate::cli::{MAX_RATE, Rate};
use crate::failure::Failure;
use crate::plan::Plan;
use crate::progress::say;

use crate::session::{Run, Session, latency_of};

/// The search ends when the lowest rate that failed is within this of the highest that held.
const PRECISION: f64 = 1.05;
/// A trial needs this many calls to say anything.
const LEAST_CALLS: f64 = 10.0;

#[derive(Debug, Serialize)]
pub struct Search {
    pub p99_limit_ms: f64,
    /// `None` if no rate held.
    pub rate: Option<u64>,
    pub trials: Vec<Trial>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Trial {
    pub rate: u64,
    pub p99_ms: f64,
    pub held: bool,
}

/// Also returns the best run, or the last if none held. The verdict in it is that of the last.
pub async fn search(
    session: &mut Session<'_>,
    plan: &Plan,
    first: u64,
    p99_limit_ms: f64,
) -> Result<(Search, Run), Failure> {
    let floor = (LEAST_CALLS * f64::from(plan.batch().unwrap_or(2)) / plan.duration.as_secs_f64())
        .ceil() as u64;
    let (mut search, mut best) = (
        Search {
            p99_limit_ms,
            rate: None,
            trials: Vec::new(),
        },
        None,
    );
    let mut rate = first.max(floor);
    loop {
        let run = session.run(Rate::PerSecond(rate)).await?;
        let (verdict, p99_ms) = (run.verdict, latency_of(plan, &run).1.percentiles().p99);
        let held = p99_ms <= p99_limit_ms && run.offered.missed <= run.offered.count / 100;
        if !plan.flags.quiet {
            say(format_args!(
                "  p99 {p99_ms:.1} ms: {}",
                if held { "holds" } else { "does not hold" }
            ));
        }
        search.trials.push(Trial { rate, p99_ms, held });
        search.rate = held.then_some(rate).or(search.rate);
        let kept = best
            .filter(|_| !held && search.rate.is_some())
            .unwrap_or(run);
        match next_rate(&search.trials, floor).filter(|_| verdict.check().is_ok()) {
            Some(next) => (rate, best) = (next, Some(kept)),
            None => return Ok((search, Run { verdict, ..kept })),
        }
    }
}

fn next_rate(trials: &[Trial], floor: u64) -> Option<u64> {
    let rates = |held| {
        trials
            .iter()
            .filter(move |trial| trial.held == held)
            .map(|trial| trial.rate)
    };
    match (rates(true).max(), rates(false).min()) {
        (Some(held), None) => (held < MAX_RATE).then(|| MAX_RATE.min(2 * held)),
        (None, Some(failed)) => (failed > floor).then(|| floor.max(failed / 4)),
        (Some(held), Some(failed)) => (failed as f64 > held as f64 * PRECISION
            && failed > held + 1)
            .then(|| held.midpoint(failed)),
        (None, None) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_ends_just_below_the_true_limit() {
        for limit in [0, 10, 11, 999, 1000, 123_456, MAX_RATE] {
            let (mut trials, mut next) = (Vec::new(), Some(1000));
            while let Some(rate) = next {
                trials.push(Trial {
                    rate,
                    p99_ms: 0.0,
                    held: rate <= limit,
                });
                assert!(trials.len() < 30, "{limit}");
                next = next_rate(&trials, 10);
            }
            let found = trials
                .iter()
                .filter(|trial| trial.held)
                .map(|trial| trial.rate)
                .max();
            assert!(
                found.unwrap_or(0) as f64 * PRECISION >= limit as f64,
                "{found:?} for {limit}"
            );
        }
    }
}
