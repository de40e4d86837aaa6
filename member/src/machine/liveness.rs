//! Decides when to stop waiting for multicast.
//!
//! An epoch may take any time to arrive, so its age alone never counts against it. The member gives
//! up when the gateway has signed that the epoch was sent in full, or when nothing comes at all.

use std::cmp::Ordering;
use std::time::{Duration, Instant};

use rekey_keytree::Epoch;
use rekey_wire::{Heartbeat, Standing, Timing};

use super::{Dropped, FOREVER};

/// How long an epoch's packets may trail the word that it was sent, since lanes are queued apart.
const REORDER: Duration = Duration::from_millis(100);
/// The same while such packets still come. They may be forged, so there is a limit.
const LONGEST_REORDER: Duration = Duration::from_secs(1);
/// A busy machine can be this late, however short the heartbeat.
const SHORTEST_SILENCE: Duration = Duration::from_secs(1);
const SHORTEST_POLL: Duration = Duration::from_millis(50);
/// One silent spell that ends in a catch-up may be a blackout that has just lifted.
const SPELLS_BEFORE_WARNING: u8 = 2;

#[derive(Clone)]
pub(super) struct Liveness {
    timing: Timing,
    /// The latest epoch that is known to have been sent in full.
    sent: Epoch,
    /// From this epoch on, signed datagrams come from a copy of the gateway.
    disowned: Option<Epoch>,
    /// Since when `sent` has been ahead of the member with no progress.
    behind_since: Option<Instant>,
    /// The last packet of the next epoch.
    packet_at: Instant,
    /// The last sign of life of any kind.
    heard_at: Instant,
    /// The last sign of life that cannot have been held back: a timely heartbeat, or an answer.
    vouched_at: Instant,
    /// The gateway's latest epoch as that sign gave it, and the earliest that the sign was made.
    vouched: (Epoch, Instant),
    /// The last such sign whose epoch the member has reached. No later epoch was out by then.
    level_at: Instant,
    /// The last answer's epoch, the age of its key, and when it was asked for.
    answer: (Epoch, Duration, Instant),
    clock: Option<GatewayClock>,
    /// A heartbeat that could not be dated has come since the last answer.
    hinted: bool,
    /// Silences in a row that only unicast ended.
    silent_spells: u8,
}

/// Relates the gateway's clock to the member's, to tell a heartbeat that was held back.
#[derive(Clone, Copy)]
struct GatewayClock {
    time_ms: u64,
    at: Instant,
    /// How much later than the quickest heartbeat this one was.
    lag: Duration,
}

impl Liveness {
    pub fn new(timing: &Timing, now: Instant) -> Self {
        Self {
            timing: *timing,
            sent: Epoch(0),
            disowned: None,
            behind_since: None,
            packet_at: now,
            heard_at: now,
            vouched_at: now,
            vouched: (Epoch(0), now),
            answer: (Epoch(0), Duration::ZERO, now),
            level_at: now,
            clock: None,
            hinted: false,
            silent_spells: 0,
        }
    }

    /// For a new membership. Multicast that was silent still is.
    pub fn start_over(&mut self, now: Instant) {
        *self = Self {
            silent_spells: self.silent_spells,
            ..Self::new(&self.timing, now)
        };
    }

    pub fn set_timing(&mut self, timing: &Timing) {
        self.timing = *timing;
    }

    pub fn lifetime(&self) -> Duration {
        self.timing.lifetime.min(FOREVER)
    }

    pub fn heartbeat_interval(&self) -> Duration {
        self.timing.heartbeat
    }

    pub fn sent(&self) -> Epoch {
        self.sent
    }

    /// Takes back the word that `epoch` was sent, and heeds no more of it or of later ones. Should
    /// the real gateway jump that far, the silence leads to a catch-up.
    pub fn disown(&mut self, epoch: Epoch, held: Epoch) {
        (self.sent, self.behind_since, self.clock) = (held, None, None);
        self.disowned = (epoch > held.next()).then_some(epoch);
    }

    pub fn is_disowned(&self, epoch: Epoch) -> bool {
        self.disowned.is_some_and(|first| epoch >= first)
    }

    /// How long a key of this age may be kept. Epochs can be held back and released one by one,
    /// so no key outlives, by more than a lifetime, the last proof that the member was up to date.
    pub fn life_left(&self, age: Duration, now: Instant) -> Duration {
        let unproven = now.saturating_duration_since(self.level_at + self.silence());
        self.lifetime().saturating_sub(age.max(unproven))
    }

    /// When the member should ask for its keys.
    pub fn overdue_at(&self) -> Instant {
        let behind = self
            .behind_since
            .map(|since| (since.max(self.packet_at) + REORDER).min(since + LONGEST_REORDER));
        behind.map_or(self.silent_at(), |behind| behind.min(self.silent_at()))
    }

    pub fn is_behind(&self) -> bool {
        self.behind_since.is_some()
    }

    /// Whether nothing at all has come for too long.
    pub fn is_quiet(&self, now: Instant) -> bool {
        self.heard_at + self.patience() <= now
    }

    /// Whether the member keeps up by unicast alone.
    pub fn is_polling(&self) -> bool {
        self.silent_spells >= SPELLS_BEFORE_WARNING
    }

    /// A verified head that is new. Epochs are sent one after the other.
    pub fn head(&mut self, epoch: Epoch, held: Epoch, now: Instant) {
        self.note_sent(Epoch(epoch.0.saturating_sub(1)), held, now);
        (self.heard_at, self.silent_spells) = (self.heard_at.max(now), 0);
    }

    /// A packet, not yet verified, of the next epoch.
    pub fn packet(&mut self, now: Instant) {
        self.packet_at = now;
    }

    pub fn heartbeat(
        &mut self,
        heartbeat: &Heartbeat,
        held: Epoch,
        now: Instant,
    ) -> Result<(), Dropped> {
        self.note_sent(heartbeat.epoch, held, now);
        let lag = match self.clock {
            // One that cannot be dated proves nothing. Once, it is still taken as a hint that the
            // network is back.
            None if !self.can_date(heartbeat, now) => {
                if std::mem::replace(&mut self.hinted, true) {
                    return Err(Dropped::Replayed);
                }
                self.silent_spells = 0;
                return Ok(());
            }
            None => Duration::ZERO,
            Some(last) if heartbeat.time_ms <= last.time_ms => return Err(Dropped::Replayed),
            Some(last) => {
                // The two clocks may drift apart by a thousandth.
                let elapsed = now.saturating_duration_since(last.at) * 999 / 1000;
                (last.lag + elapsed)
                    .saturating_sub(Duration::from_millis(heartbeat.time_ms - last.time_ms))
            }
        };
        if lag > self.silence() {
            return Err(Dropped::Replayed);
        }
        self.clock = Some(GatewayClock {
            time_ms: heartbeat.time_ms,
            at: now,
            lag,
        });
        self.silent_spells = 0;
        self.vouch((heartbeat.epoch, now), held, now);
        Ok(())
    }

    /// The gateway answered by unicast.
    pub fn answered(&mut self, standing: &Standing, asked_at: Instant, now: Instant) {
        if self.is_quiet(now) {
            self.silent_spells = self.silent_spells.saturating_add(1);
        }
        if self.silent_at() <= now {
            // Its clock may have been set back, or another gateway may have taken over.
            self.clock = None;
        }
        self.hinted = false;
        self.answer = (standing.epoch, standing.key_age, asked_at);
        self.vouch((standing.epoch, asked_at), standing.epoch, now);
    }

    #[cfg(feature = "flaws")]
    pub fn forget_answered_key(&mut self) {
        (self.answer.0, self.answer.1) = (Epoch(0), Duration::ZERO);
    }

    /// The member has reached `held`.
    pub fn advanced(&mut self, held: Epoch, now: Instant) {
        self.behind_since = (self.sent > held).then_some(now);
        self.disowned.take_if(|first| *first <= held.next());
        self.note_level(held);
    }

    /// Whether a first heartbeat may become the measure of later ones. It must follow an answer
    /// closely, and the answer must show that it was made less than a lifetime ago. One that names
    /// an earlier epoch can be of any age, since an empty group keeps its epoch for ever.
    fn can_date(&self, heartbeat: &Heartbeat, now: Instant) -> bool {
        let (epoch, key_age, asked_at) = self.answer;
        let since_asked = now.saturating_duration_since(asked_at);
        let greatest_lag = match heartbeat.epoch.cmp(&epoch) {
            Ordering::Less => Duration::MAX,
            Ordering::Equal => since_asked.saturating_add(key_age),
            Ordering::Greater => since_asked,
        };
        now <= self.vouched_at + self.silence() && greatest_lag < self.lifetime()
    }

    fn vouch(&mut self, sign: (Epoch, Instant), held: Epoch, now: Instant) {
        (self.heard_at, self.vouched_at) = (self.heard_at.max(now), self.vouched_at.max(now));
        self.vouched = sign;
        self.note_level(held);
    }

    fn note_level(&mut self, held: Epoch) {
        let (latest, made_at) = self.vouched;
        if latest <= held {
            self.level_at = self.level_at.max(made_at);
        }
    }

    fn note_sent(&mut self, sent: Epoch, held: Epoch, now: Instant) {
        self.sent = self.sent.max(sent);
        if self.sent > held {
            self.behind_since.get_or_insert(now);
        }
    }

    /// Heads can be held back and released one by one, so they alone do not keep a member waiting
    /// until its keys would expire before their successors come.
    fn silent_at(&self) -> Instant {
        (self.heard_at + self.patience())
            .min(self.vouched_at + (self.lifetime() / 4).max(self.silence()))
    }

    fn patience(&self) -> Duration {
        if self.is_polling() {
            self.timing.heartbeat.clamp(SHORTEST_POLL, self.silence())
        } else {
            self.silence()
        }
    }

    /// Three lost heartbeats in a row.
    fn silence(&self) -> Duration {
        let silence = (self.timing.heartbeat.min(FOREVER) * 7 / 2).max(SHORTEST_SILENCE);
        silence.min(self.lifetime() / 2).max(SHORTEST_POLL)
    }
}
