//! A member's events behind a file descriptor, for event loops other than Tokio's.

use std::fmt;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use crate::{Error, Event, Events};

/// [`Events`] for `poll`, `epoll` or `kqueue`. It needs no runtime and starts no thread.
///
/// When the descriptor is readable, call [`try_next`](Self::try_next) until it gives `None`.
pub struct PollableEvents {
    state: Mutex<State>,
    signal: Arc<Signal>,
}

enum State {
    Waiting(Pin<Box<dyn Future<Output = (Option<Event>, Events)> + Send>>),
    Ended(Error),
}

/// Both ends live equally long, so a write never raises `SIGPIPE`.
struct Signal {
    reader: UnixStream,
    writer: UnixStream,
}

impl PollableEvents {
    /// Fails only if the process is out of descriptors.
    pub fn new(events: Events) -> io::Result<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        writer.set_nonblocking(true)?;
        let signal = Arc::new(Signal { reader, writer });
        signal.wake_by_ref();
        Ok(Self {
            state: Mutex::new(State::waiting(events)),
            signal,
        })
    }

    /// The next event if one is waiting. [`Event::Ended`] comes at every call from then on, and
    /// leaves the descriptor readable.
    pub fn try_next(&self) -> Option<Event> {
        let mut state = self.state.lock().expect("no panic while the lock is held");
        let next = match &mut *state {
            State::Waiting(next) => next,
            State::Ended(error) => return Some(Event::Ended(error.clone())),
        };
        // Before looking, so that an event which comes in between leaves the descriptor readable.
        while matches!((&self.signal.reader).read(&mut [0; 64]), Ok(1..)) {}
        let waker = Waker::from(self.signal.clone());
        let Poll::Ready((event, events)) = next.as_mut().poll(&mut Context::from_waker(&waker))
        else {
            return None;
        };
        let event = event.unwrap_or(Event::Ended(Error::Stopped));
        *state = match &event {
            Event::Ended(error) => State::Ended(error.clone()),
            _ => State::waiting(events),
        };
        // More may be waiting, and nothing would say so.
        waker.wake();
        Some(event)
    }
}

impl AsFd for PollableEvents {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signal.reader.as_fd()
    }
}

impl fmt::Debug for PollableEvents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PollableEvents")
            .field(&self.as_fd())
            .finish()
    }
}

impl State {
    fn waiting(mut events: Events) -> Self {
        Self::Waiting(Box::pin(async { (events.next().await, events) }))
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        // It fails only when the socket is full, and so is readable already.
        let _ = (&self.writer).write(&[0]);
    }
}
