//! The timed run: makes each call as it falls due, and passes the answers on to the probes.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use rekey_engine::Changes;
use tokio::time::sleep_until;

use crate::cli::Rate;
use crate::failure::Failure;
use crate::gateway::Gateway;
use crate::latency::{Dues, Latency};
use crate::load::Population;
use crate::load::schedule::{self, Stream, Wave};
use crate::metrics::Metrics;
use crate::plan::{CALL_NAMES, Plan};
use crate::probes::{Move, Probes};

const READ_PROBES_EVERY: Duration = Duration::from_millis(50);
/// Unanswered calls of one group when they are of a fixed size: enough for every stage of the engine.
const BATCHES_IN_FLIGHT: usize = 4;

/// What the gateway was asked for, and how soon it answered.
#[derive(Debug, Default)]
pub struct Offered {
    pub count: u64,
    /// Due before the end, but never asked for because the gateway was too far behind.
    pub missed: u64,
    pub answers: Latency,
}

pub struct Churn<'a> {
    plan: &'a Plan,
    gateway: &'a Gateway,
    metrics: &'a Metrics,
    populations: &'a mut [Population],
    probes: &'a mut Probes,
    start: Instant,
    stream: Stream,
    waves: VecDeque<Wave>,
    next_group: usize,
    window: Window,
    in_flight: FuturesUnordered<BoxFuture<'static, (Call, Result<u64, Failure>)>>,
    offered: Offered,
}

struct Call {
    group: usize,
    dues: Dues,
    moves: Vec<Move>,
}

/// How much more may be asked before an answer comes. Past it, changes wait, and count as late.
struct Window {
    calls_by_group: Vec<usize>,
    calls: usize,
    changes: i64,
}

impl<'a> Churn<'a> {
    pub fn new(
        plan: &'a Plan,
        rate: Rate,
        gateway: &'a Gateway,
        metrics: &'a Metrics,
        populations: &'a mut [Population],
        probes: &'a mut Probes,
    ) -> Self {
        let (calls, in_group) = gateway.calls_at_once();
        let in_group = if plan.batch().is_some() {
            in_group.min(BATCHES_IN_FLIGHT)
        } else {
            in_group
        };
        let window = Window {
            calls_by_group: vec![in_group; populations.len()],
            calls,
            changes: BATCHES_IN_FLIGHT as i64
                * i64::from(plan.batch().unwrap_or(0).max(CALL_NAMES)),
        };
        let start = Instant::now();
        Self {
            plan,
            gateway,
            metrics,
            populations,
            probes,
            start,
            stream: Stream::new(rate, start, plan.duration),
            waves: schedule::waves(plan, start),
            next_group: 0,
            window,
            in_flight: FuturesUnordered::new(),
            offered: Offered::default(),
        }
    }

    /// Returns once the time is up and every call has been answered.
    pub async fn run(mut self) -> Result<Offered, Failure> {
        let (mut next_read, mut streaming) = (self.start, true);
        loop {
            let now = Instant::now();
            let has_room = self.call_waves(now) && streaming && self.call_stream(now);
            streaming = now < self.stream.end() || self.owes_moves(now);
            if now >= next_read {
                self.probes.read()?;
                self.metrics.backlog.set(self.stream.backlog(now) as i64);
                next_read = now + READ_PROBES_EVERY;
            }
            if !streaming && self.waves.is_empty() && self.in_flight.is_empty() {
                return Ok(self.finish());
            }
            let wake = if has_room && streaming {
                self.next_due().min(next_read)
            } else {
                next_read
            };
            let mut answer = tokio::select! {
                Some(answer) = self.in_flight.next() => Some(answer),
                () = sleep_until(wake.into()) => None,
            };
            while let Some((call, epoch)) = answer {
                self.answered(call, epoch?);
                answer = self.in_flight.next().now_or_never().flatten();
            }
        }
    }

    /// An overloaded gateway is not let off its evictions of probes.
    fn owes_moves(&self, now: Instant) -> bool {
        self.probes.group_to_move(1.0).is_some() && self.stream.waiting(now) >= self.least_call()
    }

    fn next_due(&self) -> Instant {
        let stream = self.stream.time_for(self.least_call());
        self.waves
            .front()
            .map_or(stream, |wave| wave.at.min(stream))
    }

    /// A leave and the join that makes up for it go together.
    fn least_call(&self) -> u64 {
        self.plan.batch().map_or(2, u64::from)
    }

    /// Makes the calls that are due. False if one has to wait for room.
    fn call_waves(&mut self, now: Instant) -> bool {
        while let Some(&wave) = self.waves.front().filter(|wave| wave.at <= now) {
            if !self.window.has_room(wave.group) {
                return false;
            }
            self.waves.pop_front();
            let changes = self.populations[wave.group].surge(wave);
            let dues = Dues {
                first: wave.at,
                last: wave.at,
                count: changes.len() as u64,
            };
            self.call(
                Call {
                    group: wave.group,
                    dues,
                    moves: Vec::new(),
                },
                changes,
            );
        }
        true
    }

    /// As [`Self::call_waves`]. Groups take turns, and share what is waiting.
    fn call_stream(&mut self, now: Instant) -> bool {
        let share_done = (now - self.start).div_duration_f64(self.plan.duration);
        let groups = self.populations.len();
        let share = (self.stream.waiting(now) / groups as u64).max(2);
        while self.stream.waiting(now) >= self.least_call() {
            let group = self
                .probes
                .group_to_move(share_done)
                .unwrap_or(self.next_group);
            if !self.window.has_room(group) {
                return false;
            }
            if group == self.next_group {
                self.next_group = (group + 1) % groups;
            }
            let population = &mut self.populations[group];
            let free_size = share.min(self.stream.waiting(now)).min(population.room()) & !1;
            let dues = self
                .stream
                .take(self.plan.batch().map_or(free_size, u64::from), now);
            let (count, mut changes) = (dues.count as usize, Changes::default());
            let moves = self
                .probes
                .take_moves(group, share_done, count, &mut changes);
            population.churn(count - moves.len(), &mut changes);
            self.call(Call { group, dues, moves }, changes);
        }
        true
    }

    fn call(&mut self, call: Call, changes: Changes) {
        self.window.calls_by_group[call.group] -= 1;
        self.window.calls -= 1;
        self.window.changes -= call.dues.count as i64;
        self.offered.count += call.dues.count;
        self.metrics.offered.inc_by(call.dues.count);
        let answer = self.gateway.change(call.group, changes);
        self.in_flight
            .push(answer.map(|epoch| (call, epoch)).boxed());
    }

    fn answered(&mut self, Call { group, dues, moves }: Call, epoch: u64) {
        self.window.calls_by_group[group] += 1;
        self.window.calls += 1;
        self.window.changes += dues.count as i64;
        self.offered.answers.record(dues, Instant::now());
        self.probes
            .answered(group, epoch, dues, &moves, self.gateway);
    }

    /// What was never asked for has waited at least until now, and must not drop out of the figures.
    fn finish(mut self) -> Offered {
        let now = Instant::now();
        let backlog = self.stream.backlog(now);
        self.offered.missed = backlog - backlog % self.least_call();
        if self.offered.missed > 0 {
            let dues = self.stream.take(self.offered.missed, now);
            self.offered.answers.record(dues, now);
            self.probes.missed(dues, self.plan.flags.groups);
        }
        self.offered
    }
}

impl Window {
    fn has_room(&self, group: usize) -> bool {
        self.calls > 0 && self.changes > 0 && self.calls_by_group[group] > 0
    }
}
