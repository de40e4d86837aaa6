//! A request to a gateway, made on a thread that never touches Python.

use std::io::{PipeReader, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use pyo3::prelude::*;
use rekey_member::{Error, blocking};

use super::Member;
use crate::errors::{of_member, raise};
use crate::fork::ThisProcess;

type Outcome = Result<blocking::Member, Error>;

/// If it is dropped, the request runs on until its timeout, and its outcome is dropped too.
#[pyclass(frozen, module = "rekey_member._native")]
pub struct Call {
    done: Arc<PipeReader>,
    outcome: ThisProcess<Mutex<mpsc::Receiver<Outcome>>>,
}

impl Call {
    pub fn start(request: impl FnOnce() -> Outcome + Send + 'static) -> PyResult<Self> {
        let ((reader, mut writer), (sender, outcome)) = (std::io::pipe()?, mpsc::channel());
        let done = Arc::new(reader);
        let kept_open = done.clone();
        thread::Builder::new().spawn(move || {
            let _ = sender.send(request());
            // Closing would not do, since a forked child may hold this end too.
            let _ = writer.write(&[0]);
            drop(kept_open);
        })?;
        let outcome = ThisProcess::new(Mutex::new(outcome));
        Ok(Self { done, outcome })
    }
}

#[pymethods]
impl Call {
    /// Readable once the request has ended.
    fn fileno(&self) -> RawFd {
        self.done.as_raw_fd()
    }

    fn result(&self) -> PyResult<Member> {
        let outcome = self.outcome.get()?.lock().ok();
        let outcome = outcome.and_then(|outcome| outcome.try_recv().ok());
        let outcome =
            outcome.ok_or_else(|| raise("Error", "a fault in the library; see stderr"))?;
        outcome.map(Member::new).map_err(of_member)
    }
}
