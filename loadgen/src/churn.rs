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
/// Overlapping calls to a running gateway are this far apart, so that its connections last for an
/// epoch that is put off.
const OVERLAP_STEP: Duration = Duration::from_millis(6);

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
    /// A leave and the join that makes up for it go together, so this is at least 2.
    least_call: u64,
    /// Whether calls of one group overlap although they may overtake each other.
    overlaps: bool,
    in_flight: FuturesUnordered<BoxFuture<'static, (Call, Result<u64, Failure>)>>,
    offered: Offered,
}

struct Call {
    group: usize,
    dues: Dues,
    moves: Vec<Move>,
    /// Joiners who must not be evicted before the answer.
    spared: Vec<u32>,
}

/// How much more may be asked before an answer comes. Past it, changes wait, and count as late.
struct Window {
    calls_by_group: Vec<usize>,
    /// Unanswered.
    changes_by_group: Vec<u64>,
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
        let overlaps = in_group == 1 && plan.batch().is_none();
        let (in_group, least_call) = match (plan.batch(), rate) {
            (Some(batch), _) => (in_group.min(BATCHES_IN_FLIGHT), batch.into()),
            (None, Rate::PerSecond(rate)) if overlaps => {
                let gathered = (rate as f64 * OVERLAP_STEP.as_secs_f64()) as u64;
                (
                    calls,
                    gathered.clamp(2, CALL_NAMES.into()).next_multiple_of(2),
                )
            }
            (None, _) => (in_group, 2),
        };
        let window = Window {
            calls_by_group: vec![in_group; populations.len()],
            changes_by_group: vec![0; populations.len()],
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
            least_call,
            overlaps,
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
        self.probes.group_to_move(1.0).is_some() && self.stream.waiting(now) >= self.least_call
    }

    fn next_due(&self) -> Instant {
        let stream = self.stream.time_for(self.least_call);
        self.waves
            .front()
            .map_or(stream, |wave| wave.at.min(stream))
    }

    /// Calls that may overtake each other must concern different members, so together they may
    /// change half of a group at most.
    fn has_room(&self, group: usize, count: u64) -> bool {
        let unanswered = self.window.changes_by_group[group];
        let is_apart =
            unanswered == 0 || unanswered + count <= self.populations[group].members() / 2;
        self.window.has_room(group) && (is_apart || !self.overlaps)
    }

    /// Makes the calls that are due. False if one has to wait for room.
    fn call_waves(&mut self, now: Instant) -> bool {
        while let Some(&wave) = self.waves.front().filter(|wave| wave.at <= now) {
            if !self.has_room(wave.group, wave.count.into()) {
                return false;
            }
            self.waves.pop_front();
            let changes = self.populations[wave.group].surge(wave);
            let joiners = changes.len() * usize::from(wave.joins && self.overlaps);
            let spared = self.populations[wave.group].spare_joiners(joiners);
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
                    spared,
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
        while self.stream.waiting(now) >= self.least_call {
            let group = self
                .probes
                .group_to_move(share_done)
                .unwrap_or(self.next_group);
            let room = self.populations[group].room();
            let free_size = share.min(self.stream.waiting(now)).min(room) & !1;
            if !self.has_room(group, free_size) {
                return false;
            }
            if group == self.next_group {
                self.next_group = (group + 1) % groups;
            }
            let population = &mut self.populations[group];
            let dues = self
                .stream
                .take(self.plan.batch().map_or(free_size, u64::from), now);
            let (count, mut changes) = (dues.count as usize, Changes::default());
            let moves = self
                .probes
                .take_moves(group, share_done, count, &mut changes);
            let joiners = population.churn(count - moves.len(), &mut changes);
            let spared = population.spare_joiners(joiners * usize::from(self.overlaps));
            self.call(
                Call {
                    group,
                    dues,
                    moves,
                    spared,
                },
                changes,
            );
        }
        true
    }

    fn call(&mut self, call: Call, changes: Changes) {
        self.window.calls_by_group[call.group] -= 1;
        self.window.changes_by_group[call.group] += call.dues.count;
        self.window.calls -= 1;
        self.window.changes -= call.dues.count as i64;
        self.offered.count += call.dues.count;
        self.metrics.offered.inc_by(call.dues.count);
        let answer = self.gateway.change(call.group, changes);
        self.in_flight
            .push(answer.map(|epoch| (call, epoch)).boxed());
    }

    fn answered(
        &mut self,
        Call {
            group,
            dues,
            moves,
            spared,
        }: Call,
        epoch: u64,
    ) {
        self.populations[group].answered(&spared);
        self.window.changes_by_group[group] -= dues.count;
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
        self.offered.missed = backlog - backlog % self.least_call;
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
