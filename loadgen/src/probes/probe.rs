//! One probe: the keys that it got, set against the calls that it had to follow.

use std::collections::VecDeque;
use std::time::Instant;

use rekey_member::{Event, Events, Member, Via};
use rekey_transport::Family;

use super::Tally;
use crate::gateway::Group;
use crate::latency::Dues;
use crate::metrics::Metrics;

/// A key may come before the answer that says which changes it carries, so arrivals are kept a while.
const ARRIVALS_KEPT: usize = 4096;

pub struct Probe {
    pub group: usize,
    pub name: String,
    pub state: State,
    /// `None` until it has enrolled.
    member: Option<(Member, Events)>,
    /// The epoch up to which its epochs have been counted, from its first key on.
    counted: Option<u64>,
    arrivals: VecDeque<(u64, Instant)>,
    /// Its totals as of the last [`Self::take_received`].
    received: [u64; 3],
    /// Calls whose key it still lacks, with their epochs.
    owed: VecDeque<(u64, Dues)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// It is to join later.
    Outside,
    Member,
    /// From this epoch on it must get no key.
    Evicted(u64),
}

impl Probe {
    pub fn new(group: usize, name: String, state: State) -> Self {
        Self {
            group,
            name,
            state,
            member: None,
            counted: None,
            arrivals: VecDeque::new(),
            received: [0; 3],
            owed: VecDeque::new(),
        }
    }

    pub fn enrolled(&mut self, member: (Member, Events)) {
        self.member = Some(member);
    }

    pub fn expect(&mut self, epoch: u64, dues: Dues) {
        if self.state == State::Member {
            self.owed.push_back((epoch, dues));
        }
    }

    /// Takes in new keys. A call is done with the first key that is not older than its epoch.
    pub fn read(&mut self, tally: &mut Tally, metrics: &Metrics) {
        while let Some(event) = self
            .member
            .as_mut()
            .and_then(|(_, events)| events.try_next())
        {
            let Event::Key(key) = event else { continue };
            let via = match key.via() {
                Via::Multicast => "multicast",
                Via::CatchUp => "catch_up",
                Via::Enrolment => "enrolment",
            };
            metrics.keys.with_label_values(&[via]).inc();
            tally.catch_ups += u64::from(key.via() == Via::CatchUp);
            tally.reenrolments += u64::from(key.via() == Via::Enrolment && self.counted.is_some());
            self.counted.get_or_insert(key.epoch());
            self.arrivals.push_back((key.epoch(), key.arrived_at()));
        }
        while let Some(&(epoch, dues)) = self.owed.front() {
            let first = self.arrivals.partition_point(|&(held, _)| held < epoch);
            let Some(&(_, arrived)) = self.arrivals.get(first) else {
                break;
            };
            tally.latency.record(dues, arrived);
            metrics
                .latency
                .observe(arrived.saturating_duration_since(dues.first).as_secs_f64());
            self.owed.pop_front();
        }
        self.arrivals
            .drain(..self.arrivals.len().saturating_sub(ARRIVALS_KEPT));
    }

    /// Since the last call: bytes with IP and UDP headers, datagrams, and datagrams that it needed.
    pub fn take_received(&mut self) -> [u64; 3] {
        let Some((member, _)) = &self.member else {
            return [0; 3];
        };
        let (counters, family) = (member.counters(), Family::of(member.data_address().ip()));
        let bytes = counters.bytes + counters.datagrams * family.header_bytes() as u64;
        let now = [bytes, counters.datagrams, counters.needed];
        let before = std::mem::replace(&mut self.received, now);
        std::array::from_fn(|at| now[at] - before[at])
    }

    pub fn holds(&self, group: &Group) -> bool {
        let key = self
            .member
            .as_ref()
            .and_then(|(member, _)| member.key().ok());
        key.is_some_and(|key| Some(key.fingerprint().to_string()) == group.fingerprint)
    }

    /// Whether it has learnt that it is out, and so has met a later epoch or been refused one.
    pub fn knows_of_eviction(&self) -> bool {
        self.member
            .as_ref()
            .is_some_and(|(member, _)| member.key().is_err())
    }

    pub fn has_forbidden_key(&self) -> bool {
        let latest = self.arrivals.back().map(|&(epoch, _)| epoch);
        matches!(self.state, State::Evicted(epoch) if latest >= Some(epoch))
    }

    /// Ends a run in which its group got as far as `epoch`.
    pub fn close(&mut self, epoch: u64, tally: &mut Tally) {
        let last = match self.state {
            State::Evicted(evicted) => evicted.saturating_sub(1),
            State::Outside | State::Member => epoch,
        };
        if let Some(counted) = &mut self.counted {
            tally.epochs += last.saturating_sub(*counted);
            *counted = last;
        }
        // A key that never came has taken at least until now. The evicted are owed nothing.
        let now = Instant::now();
        for (_, dues) in self.owed.drain(..).filter(|_| self.state == State::Member) {
            tally.latency.record(dues, now);
        }
    }
}
