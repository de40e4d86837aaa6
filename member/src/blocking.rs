//! The same member for programs without an async runtime. It follows the key on a thread of its own.
//!
//! The calls here that wait must not be made from async code.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use crate::error::network;
use crate::{Credential, Error, Event, Invitation, Key, Options};

/// A member of one group. It dereferences to [`crate::Member`] for `key`, `seal`, `open` and the
/// other calls that never wait.
#[derive(Clone, Debug)]
pub struct Member {
    member: crate::Member,
    thread: Arc<Thread>,
}

/// The events of one member, in order. As an iterator it ends once the member has stopped.
#[derive(Debug)]
pub struct Events {
    events: crate::Events,
    thread: Arc<Thread>,
}

/// Takes the credential's name out of `group`, without following its key first.
pub fn leave(credential: &Credential, group: &str, options: &Options) -> Result<(), Error> {
    Thread::start()?.wait(crate::leave(credential, group, options))
}

/// See [`crate::accept`].
pub fn accept(invitation: &Invitation, options: &Options) -> Result<Credential, Error> {
    Thread::start()?.wait(crate::accept(invitation, options))
}

/// See [`crate::renew`].
pub fn renew(credential: &Credential, options: &Options) -> Result<Credential, Error> {
    Thread::start()?.wait(crate::renew(credential, options))
}

impl Member {
    /// Enrols in `group` over TLS and starts to follow its key.
    pub fn connect(credential: &Credential, group: &str, options: &Options) -> Result<Self, Error> {
        let thread = Arc::new(Thread::start()?);
        let member = thread.wait(crate::Member::connect(credential, group, options))?;
        Ok(Self { member, thread })
    }

    /// See [`crate::Member::ready`].
    pub fn ready(&self) {
        self.thread.wait(self.member.ready());
    }

    /// A stream that starts with the newest key, and goes on with every later one.
    pub fn events(&self) -> Events {
        Events {
            events: self.member.events(),
            thread: self.thread.clone(),
        }
    }

    /// Leaves the group and drops the keys, for every clone. After a failure the member goes on.
    pub fn leave(&self) -> Result<(), Error> {
        self.thread.wait(self.member.leave())
    }
}

impl Deref for Member {
    type Target = crate::Member;

    fn deref(&self) -> &crate::Member {
        &self.member
    }
}

impl Events {
    /// The next key, or why no more will come. It skips other events.
    pub fn next_key(&mut self) -> Result<Key, Error> {
        self.thread.wait(self.events.next_key())
    }

    /// The next event, or `None` if `timeout` passes first or the member has stopped.
    pub fn next_within(&mut self, timeout: Duration) -> Option<Event> {
        let next = self.events.next();
        self.thread
            .wait(async { tokio::time::timeout(timeout, next).await.ok()? })
    }
}

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        self.thread.wait(self.events.next())
    }
}

/// A runtime with one worker. It is `None` only while being dropped.
#[derive(Debug)]
struct Thread(Option<Runtime>);

impl Thread {
    fn start() -> Result<Self, Error> {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder
            .worker_threads(1)
            .thread_name("rekey-member")
            .enable_all()
            .build();
        let runtime = runtime
            .map_err(|cause| network(format!("cannot start the member's thread: {cause}")))?;
        Ok(Self(Some(runtime)))
    }

    fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        self.0
            .as_ref()
            .expect("present until dropped")
            .block_on(work)
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // A plain drop would wait for a name look-up that hangs, and would panic in async code.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
