//! Holds the datagrams that come before their key.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use rekey_member::Member;
use rekey_transport::clock;

/// Long enough for a catch-up or two.
const HOLD_TIME: Duration = Duration::from_secs(3);
/// Held datagrams may be forged. Beyond either limit the oldest go.
const HOLD_BYTES: usize = 8 << 20;
const HOLD_DATAGRAMS: usize = 1 << 14;

#[derive(Default)]
pub struct EarlyDatagrams {
    /// The epoch that they were last tried with.
    tried: Option<u64>,
    /// Each with the time at which it arrived.
    held: VecDeque<(Instant, Vec<u8>)>,
    bytes: usize,
    swept_at: Option<Instant>,
    /// When the process last ran again after a pause, which must not use up a datagram's time.
    resumed_at: Option<Instant>,
}

impl EarlyDatagrams {
    pub fn hold(&mut self, datagram: &[u8], arrived_at: Instant) {
        self.held.push_back((arrived_at, datagram.to_vec()));
        self.bytes += datagram.len();
        while self.bytes > HOLD_BYTES || self.held.len() > HOLD_DATAGRAMS {
            self.drop_oldest();
        }
    }

    /// Gives all of them back if the member has a new key. Call it before each datagram is opened
    /// too, so that none overtakes a held one.
    pub fn take_for_new_key(&mut self, member: &Member) -> VecDeque<(Instant, Vec<u8>)> {
        if self.held.is_empty() {
            self.tried = None;
            return VecDeque::new();
        }
        let epoch = member.key().ok().map(|key| key.epoch());
        if std::mem::replace(&mut self.tried, epoch) == epoch {
            return VecDeque::new();
        }
        self.bytes = 0;
        std::mem::take(&mut self.held)
    }

    /// Call it several times a second.
    pub fn drop_overdue(&mut self) {
        let now = clock::now();
        if self
            .swept_at
            .replace(now)
            .is_none_or(|last| now > last + HOLD_TIME / 3)
        {
            self.resumed_at = Some(now);
        }
        let resumed_at = self.resumed_at.unwrap_or(now);
        let is_overdue =
            |(arrived_at, _): &(Instant, _)| resumed_at.max(*arrived_at) + HOLD_TIME <= now;
        while self.held.front().is_some_and(is_overdue) {
            self.drop_oldest();
        }
    }

    fn drop_oldest(&mut self) {
        let oldest = self.held.pop_front();
        self.bytes -= oldest.map_or(0, |(_, datagram)| datagram.len());
    }
}
