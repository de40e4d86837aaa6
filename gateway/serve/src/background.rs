//! A server on threads of its own, so that its owner needs no runtime and cannot starve it.

use std::io;
use std::thread::{self, JoinHandle};

use tokio::runtime::Builder;
use tokio::sync::watch;

use crate::stop::Stop;

/// Dropping it ends its tasks and closes their sockets.
pub struct Background {
    stop: watch::Sender<bool>,
    owner: Option<JoinHandle<()>>,
}

impl Background {
    /// Calls `spawn_tasks` inside a new runtime.
    pub fn start<T>(
        name: &str,
        threads: usize,
        spawn_tasks: impl FnOnce(Stop) -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        let runtime = Builder::new_multi_thread()
            .worker_threads(threads)
            .thread_name(name)
            .enable_all()
            .build()?;
        let handle = runtime.handle().clone();
        let (stop, mut stopped) = Stop::new();
        let for_tasks = stopped.clone();
        // A runtime cannot be dropped inside another, which is where the caller may be.
        let owner = thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || runtime.block_on(stopped.requested()))?;
        let background = Self {
            stop,
            owner: Some(owner),
        };
        let _inside = handle.enter();
        Ok((background, spawn_tasks(for_tasks)?))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop.send_replace(true);
        if let Some(owner) = self.owner.take() {
            let _ = owner.join();
        }
    }
}
