//! The stream of a member's keys, and of what else befalls it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use tokio::sync::Notify;

use crate::{Error, Key};

/// A reader that falls further behind than this loses the oldest events.
const MAX_WAITING: usize = 4096;

/// Something that happened to a member.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A new key. After a catch-up its epoch may be more than one past the last.
    Key(Key),
    /// The latest key reached its lifetime and was dropped. The member goes on asking.
    Expired { epoch: u64 },
    /// Multicast does not arrive, so the member keeps up by unicast.
    MulticastSilent,
    /// Multicast arrives again.
    MulticastRestored,
    /// The membership is over and its keys are dropped. This is the last event.
    Ended(Error),
}

/// The events of one member, in order. It does not keep the member alive.
///
/// Up to 4,096 wait to be read; beyond that the oldest are lost.
#[derive(Debug)]
pub struct Events(Arc<Queue>);

#[derive(Debug, Default)]
struct Queue {
    contents: Mutex<Contents>,
    changed: Notify,
}

#[derive(Debug, Default)]
struct Contents {
    events: VecDeque<Event>,
    closed: bool,
}

impl Events {
    /// The next event, or `None` once the member has stopped. Cancelling it loses nothing.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            {
                let mut contents = self.0.lock();
                if contents.closed || !contents.events.is_empty() {
                    return contents.events.pop_front();
                }
            }
            self.0.changed.notified().await;
        }
    }

    /// The next key, or why no more will come. It skips other events.
    pub async fn next_key(&mut self) -> Result<Key, Error> {
        loop {
            match self.next().await.ok_or(Error::Stopped)? {
                Event::Key(key) => return Ok(key),
                Event::Ended(error) => return Err(error),
                _ => {}
            }
        }
    }

    /// The next event if one is waiting.
    pub fn try_next(&mut self) -> Option<Event> {
        self.0.lock().events.pop_front()
    }
}

impl Queue {
    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents
            .lock()
            .expect("no panic while the lock is held")
    }
}

/// The sending end of every [`Events`] of one member.
#[derive(Default)]
pub(crate) struct Subscribers {
    queues: Vec<Weak<Queue>>,
    closed: bool,
}

impl Subscribers {
    pub fn subscribe(&mut self, first: Option<Event>) -> Events {
        let contents = Contents {
            events: first.into_iter().collect(),
            closed: self.closed,
        };
        let queue = Arc::new(Queue {
            contents: Mutex::new(contents),
            changed: Notify::new(),
        });
        self.queues.retain(|queue| queue.strong_count() > 0);
        self.queues.push(Arc::downgrade(&queue));
        Events(queue)
    }

    pub fn publish(&self, event: &Event) {
        self.change_each(|contents| {
            if contents.events.len() == MAX_WAITING {
                contents.events.pop_front();
            }
            contents.events.push_back(event.clone());
        });
    }

    pub fn close(&mut self) {
        self.closed = true;
        self.change_each(|contents| contents.closed = true);
    }

    fn change_each(&self, change: impl Fn(&mut Contents)) {
        for queue in self.queues.iter().filter_map(Weak::upgrade) {
            change(&mut queue.lock());
            queue.changed.notify_one();
        }
    }
}
