//! Waiting out a full socket buffer or device queue, but not for ever.

use std::thread;
use std::time::{Duration, Instant};

use crate::Error;
use crate::limits::STALL_LIMIT;

const SHORTEST_PAUSE: Duration = Duration::from_micros(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(5);

/// One stretch without progress. Make a new one after each success.
#[derive(Default)]
pub(crate) struct Stall {
    since: Option<Instant>,
}

impl Stall {
    /// The time left to wait, counted from the first call.
    pub(crate) fn remaining(&mut self) -> Result<Duration, Error> {
        let waited = self.since.get_or_insert_with(Instant::now).elapsed();
        STALL_LIMIT.checked_sub(waited).ok_or(Error::Stalled)
    }

    /// Sleeps, for longer as the stall goes on. For queues that give no event when they have room.
    pub(crate) fn pause(&mut self) -> Result<(), Error> {
        let waited = STALL_LIMIT - self.remaining()?;
        thread::sleep((waited / 2).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        Ok(())
    }
}
