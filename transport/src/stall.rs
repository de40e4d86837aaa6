//! Waiting out a full socket buffer or device queue, but not for ever.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;

use crate::Error;

/// How long a send may go without progress before it fails.
pub(crate) const STALL_LIMIT: Duration = Duration::from_secs(2);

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

/// Waits for `events` on one descriptor. Returns those that came: none after a timeout or signal.
pub(crate) fn poll(fd: impl AsFd, events: PollFlags, timeout: Duration) -> io::Result<PollFlags> {
    let mut fds = [PollFd::new(&fd, events)];
    match rustix::event::poll(&mut fds, Timespec::try_from(timeout).ok().as_ref()) {
        Ok(_) | Err(Errno::INTR) => Ok(fds[0].revents()),
        Err(error) => Err(error.into()),
    }
}
