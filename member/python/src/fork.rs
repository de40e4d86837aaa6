//! Keeps a member to the process that connected it: two copies would seal with the same nonces.

use std::sync::atomic::{AtomicUsize, Ordering};

use pyo3::prelude::*;

use crate::errors::raise;

/// How many forks lie between the first process and this one.
static FORKS: AtomicUsize = AtomicUsize::new(0);

/// For `os.register_at_fork`.
#[pyfunction]
pub fn forked() {
    FORKS.fetch_add(1, Ordering::Relaxed);
}

/// Python reports only the forks that it makes, and not those of a server that embeds it. The ID
/// catches them, and the count catches a child that is given an ancestor's ID.
fn this_process() -> (u32, usize) {
    (std::process::id(), FORKS.load(Ordering::Relaxed))
}

/// A value that a forked child can neither use nor drop. Its locks may be held by threads that the
/// child lacks, and its sockets are the parent's.
pub struct ThisProcess<T> {
    value: Option<T>,
    process: (u32, usize),
}

impl<T> ThisProcess<T> {
    pub fn new(value: T) -> Self {
        Self {
            value: Some(value),
            process: this_process(),
        }
    }

    pub fn if_ours(&self) -> Option<&T> {
        let ours = self.process == this_process();
        self.value.as_ref().filter(|_| ours)
    }

    pub fn get(&self) -> PyResult<&T> {
        let message = "the member was connected before a fork; connect anew in this process";
        self.if_ours().ok_or_else(|| raise("ClosedError", message))
    }
}

impl<T> Drop for ThisProcess<T> {
    fn drop(&mut self) {
        if self.if_ours().is_none() {
            std::mem::forget(self.value.take());
        }
    }
}
