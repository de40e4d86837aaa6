//! Takes up the settings that the gateway announces to running members.

use std::time::Instant;

use rekey_keytree::Epoch;
use rekey_wire::{Notice, Welcome};

use super::{Dropped, Event, Machine, Via};

/// The epoch and the gateway's time as of which settings were given. With the epoch first, a clock
/// that is set back hides notices only until the next epoch.
pub(super) type AsOf = (Epoch, Option<u64>);

/// A notice may overtake a few epochs. One that is further ahead may be from a restored copy of the
/// gateway, whose epochs jump. If the member follows that jump, a later notice reaches it.
const MAX_EPOCHS_AHEAD: u64 = 256;

pub(super) fn as_of(welcome: &Welcome) -> AsOf {
    (welcome.standing.epoch, welcome.extras.time_ms)
}

impl Machine {
    /// The latest notice since the last call. Its times hold for the events that are waiting.
    pub fn poll_notice(&mut self) -> Option<Box<Notice>> {
        self.notice.take()
    }

    pub(super) fn accept_notice(&mut self, datagram: &[u8], now: Instant) -> Result<(), Dropped> {
        let notice = Notice::verify(datagram, &self.gateway_key)?;
        let as_of = (notice.epoch, notice.extras.time_ms);
        if as_of < self.settings_as_of {
            return Err(Dropped::Replayed);
        }
        if notice.epoch.0.saturating_sub(self.epoch.0) > MAX_EPOCHS_AHEAD {
            return Err(Dropped::Unneeded);
        }
        self.settings_as_of = as_of;
        let before = self.liveness.lifetime();
        self.liveness.set_timing(&notice.timing);
        self.shorten_period(notice.extras.enrol_every, now);
        self.notice = Some(Box::new(notice));

        let (lifetime, (came_at, ages)) = (self.liveness.lifetime(), self.key_came.clone());
        let Some((key, expiry)) = &mut self.key else {
            return Ok(());
        };
        // A key that is too old by now is about to be replaced, and is needed until then.
        *expiry = (*expiry).min(now + lifetime);
        let held = now.saturating_duration_since(came_at);
        let extended = now
            + self
                .liveness
                .life_left(ages.end().saturating_add(held), now);
        if lifetime > before && extended > *expiry {
            *expiry = extended;
            let event = Event::Key {
                epoch: self.epoch,
                key: key.clone(),
                via: Via::Multicast,
                arrived_at: now,
                age: ages.start().saturating_add(held),
                expires_at: extended,
            };
            self.emit(event);
        }
        Ok(())
    }
}
