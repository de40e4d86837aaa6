//! The real members among the load: where they sit, when they are replaced, and the verdict.

mod probe;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use probe::{Probe, State};
use rekey_engine::Changes;
use rekey_member::probe::Faults;
use rekey_member::{Events, Member};
use serde::Serialize;
use tokio::task::JoinSet;

use crate::failure::{Failure, failed};
use crate::gateway::Gateway;
use crate::gateway::Group;
use crate::latency::{Dues, Latency};
use crate::metrics::Metrics;
use crate::plan::Plan;

const ENROLLING_AT_ONCE: usize = 32;
const POLL: Duration = Duration::from_millis(2);

/// A probe's number, and how its enrolment ended.
type Enrolment = (usize, Result<(Member, Events), Failure>);

pub struct Probes {
    all: Vec<Probe>,
    by_group: BTreeMap<usize, Vec<usize>>,
    /// What is still to happen to probes, and at what share of the run.
    moves: VecDeque<(f64, Move)>,
    enrolling: JoinSet<Enrolment>,
    faults: Faults,
    tally: Tally,
    metrics: Metrics,
}

/// A change that concerns a probe.
#[derive(Clone, Copy)]
pub enum Move {
    Evict(usize),
    Add(usize),
}

/// What the probes went through in one run.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub latency: Latency,
    pub epochs: u64,
    pub catch_ups: u64,
    pub reenrolments: u64,
    /// Of the probe that received the most.
    pub bits_per_second: f64,
    pub packets_received: u64,
    pub packets_needed: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Verdict {
    pub probes: usize,
    pub probes_in_sync: usize,
    pub probes_evicted: usize,
    pub evicted_with_key: usize,
}

impl Verdict {
    pub fn check(&self) -> Result<(), Failure> {
        match (self.evicted_with_key, self.probes - self.probes_in_sync) {
            (0, 0) => Ok(()),
            (0, behind) => Err(failed(format!(
                "{behind} of {} probes do not hold the gateway's key",
                self.probes
            ))),
            (breaches, _) => Err(failed(format!(
                "{breaches} of {} evicted probes got a later key",
                self.probes_evicted
            ))),
        }
    }
}

impl Probes {
    /// Every fourth probe gets a successor, who joins as it is evicted and so takes its slot.
    pub fn new(plan: &Plan, name_prefix: &str, metrics: Metrics) -> Self {
        let (count, groups) = (plan.probes as usize, plan.flags.groups as usize);
        let name = |number| format!("{name_prefix}probe-{number}");
        let group_of = |number: usize| {
            if count < groups {
                number * groups / count
            } else {
                number % groups
            }
        };
        let mut all: Vec<_> = (0..count)
            .map(|number| Probe::new(group_of(number), name(number), State::Member))
            .collect();
        let (mut moves, replaced) = (VecDeque::new(), count.div_ceil(4));
        for nth in 0..replaced {
            let (when, leaver, joiner) =
                (0.3 + 0.4 * nth as f64 / replaced as f64, 4 * nth, all.len());
            all.push(Probe::new(all[leaver].group, name(joiner), State::Outside));
            moves.extend([(when, Move::Evict(leaver)), (when, Move::Add(joiner))]);
        }
        let mut by_group = BTreeMap::<_, Vec<_>>::new();
        for (number, probe) in all.iter().enumerate() {
            by_group.entry(probe.group).or_default().push(number);
        }
        let faults = Faults {
            loss: plan.flags.loss,
            seed: plan.flags.seed,
            try_after_eviction: true,
        };
        Self {
            all,
            by_group,
            moves,
            enrolling: JoinSet::new(),
            faults,
            tally: Tally::default(),
            metrics,
        }
    }

    /// The probes that are members, as group and name.
    pub fn members(&self) -> impl Iterator<Item = (usize, &str)> {
        let members = self.all.iter().filter(|probe| probe.state == State::Member);
        members.map(|probe| (probe.group, probe.name.as_str()))
    }

    pub fn names_in(&self, group: usize) -> Vec<String> {
        let probes = self
            .by_group
            .get(&group)
            .into_iter()
            .flatten()
            .map(|&number| &self.all[number]);
        probes
            .filter(|probe| probe.state == State::Member)
            .map(|probe| probe.name.clone())
            .collect()
    }

    /// Enrols those that the fill has added.
    pub async fn enrol(&mut self, gateway: &Gateway) -> Result<(), Failure> {
        for number in 0..self.all.len() {
            gateway.prepare(&self.all[number].name).await?;
            if self.all[number].state == State::Member {
                self.start(number, gateway);
            }
            self.await_enrolments(ENROLLING_AT_ONCE).await?;
        }
        self.await_enrolments(0).await?;
        self.read()
    }

    /// Starts counting what the probes receive.
    pub fn begin_run(&mut self) {
        self.all
            .iter_mut()
            .for_each(|probe| _ = probe.take_received());
    }

    /// Counts what they have received in the `seconds` since. One that joined or was evicted on the
    /// way shows a lower rate, or the same.
    pub fn end_run(&mut self, seconds: f64) {
        for [bytes, received, needed] in self.all.iter_mut().map(Probe::take_received) {
            let tally = &mut self.tally;
            tally.bits_per_second = tally.bits_per_second.max(8.0 * bytes as f64 / seconds);
            tally.packets_received += received;
            tally.packets_needed += needed;
        }
    }

    /// The group in which a probe is now due to leave or join.
    pub fn group_to_move(&self, share_done: f64) -> Option<usize> {
        let &(when, Move::Evict(number) | Move::Add(number)) = self.moves.front()?;
        (when <= share_done).then(|| self.all[number].group)
    }

    /// Puts the moves that are due in `group` into a call that has room for `count` changes.
    pub fn take_moves(
        &mut self,
        group: usize,
        share_done: f64,
        count: usize,
        changes: &mut Changes,
    ) -> Vec<Move> {
        let mut taken = Vec::new();
        while taken.len() < count && self.group_to_move(share_done) == Some(group) {
            taken.extend(self.moves.pop_front().map(|(_, next)| next));
        }
        for &next in &taken {
            let pushed = match next {
                Move::Evict(number) => changes.evict(&self.all[number].name),
                Move::Add(number) => changes.add(&self.all[number].name),
            };
            pushed.expect("probes have valid names");
        }
        taken
    }

    /// The gateway has put a call into `epoch` of `group`.
    pub fn answered(
        &mut self,
        group: usize,
        epoch: u64,
        dues: Dues,
        moves: &[Move],
        gateway: &Gateway,
    ) {
        for &done in moves {
            match done {
                Move::Evict(number) => self.all[number].state = State::Evicted(epoch),
                Move::Add(number) => {
                    self.all[number].state = State::Member;
                    self.start(number, gateway);
                }
            }
        }
        for &number in self.by_group.get(&group).into_iter().flatten() {
            self.all[number].expect(epoch, dues);
        }
    }

    /// Counts changes that the gateway had no room for, as if each probe had got them just now.
    pub fn missed(&mut self, dues: Dues, groups: u32) {
        let count = dues.count.saturating_mul(self.members().count() as u64) / u64::from(groups);
        self.tally
            .latency
            .record(Dues { count, ..dues }, Instant::now());
    }

    /// Call it often: a member keeps only so many keys that have not been read.
    pub fn read(&mut self) -> Result<(), Failure> {
        while let Some(ended) = self.enrolling.try_join_next() {
            self.enrolled(ended.map_err(failed)?)?;
        }
        for probe in &mut self.all {
            probe.read(&mut self.tally, &self.metrics);
        }
        self.metrics.probes.set(self.members().count() as i64);
        Ok(())
    }

    /// Waits until every probe is in step and every evicted one has had its try, or until
    /// `patience` ends, and then compares each probe's key with its group's.
    pub async fn judge(
        &mut self,
        groups: &[Group],
        patience: Duration,
    ) -> Result<(Verdict, Tally), Failure> {
        let deadline = Instant::now() + patience;
        self.await_enrolments(0).await?;
        let is_done = |probe: &Probe| match probe.state {
            State::Outside => true,
            State::Member => probe.holds(&groups[probe.group]),
            State::Evicted(_) => probe.knows_of_eviction() || probe.has_forbidden_key(),
        };
        while !self.all.iter().all(is_done) && Instant::now() < deadline {
            tokio::time::sleep(POLL).await;
            self.read()?;
        }
        self.read()?;
        let mut verdict = Verdict::default();
        for probe in &mut self.all {
            let group = &groups[probe.group];
            probe.close(group.epoch, &mut self.tally);
            verdict.probes += usize::from(probe.state == State::Member);
            verdict.probes_in_sync +=
                usize::from(probe.state == State::Member && probe.holds(group));
            verdict.probes_evicted += usize::from(matches!(probe.state, State::Evicted(_)));
            verdict.evicted_with_key += usize::from(probe.has_forbidden_key());
        }
        Ok((verdict, std::mem::take(&mut self.tally)))
    }

    fn start(&mut self, number: usize, gateway: &Gateway) {
        let seed = self.faults.seed.rotate_left(32) ^ number as u64;
        let Probe { group, name, .. } = &self.all[number];
        let enrolling = gateway.enrol(
            *group,
            name,
            Faults {
                seed,
                ..self.faults
            },
        );
        self.enrolling
            .spawn(async move { (number, enrolling.await) });
    }

    async fn await_enrolments(&mut self, until_left: usize) -> Result<(), Failure> {
        while self.enrolling.len() > until_left
            && let Some(ended) = self.enrolling.join_next().await
        {
            self.enrolled(ended.map_err(failed)?)?;
        }
        Ok(())
    }

    fn enrolled(&mut self, (number, member): Enrolment) -> Result<(), Failure> {
        let probe = &mut self.all[number];
        probe.enrolled(
            member.map_err(|cause| failed(format!("{} cannot enrol: {cause}", probe.name)))?,
        );
        Ok(())
    }
}
