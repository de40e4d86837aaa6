//! A member's handle: connecting, sealing and opening.

mod call;

use std::path::PathBuf;
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use pyo3::exceptions::PyValueError;
use pyo3::marker::Ungil;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rekey_member::{CredentialFile, OpenError, Options, PollableEvents, SenderId, blocking};

pub use self::call::Call;
use crate::errors::{closed, of_member, of_opening, of_sealing, raise};
use crate::fork::ThisProcess;
use crate::key::{Events, Key};

/// Less than this takes well under a microsecond. Getting the GIL back can take 5 ms.
const RELEASE_GIL_FROM_BYTES: usize = 2048;

/// It holds `None` once closed.
#[pyclass(frozen, module = "rekey_member._native")]
pub struct Member(ThisProcess<RwLock<Option<blocking::Member>>>);

/// An authentic datagram that has not been seen before.
#[pyclass(frozen, module = "rekey_member")]
pub struct Opened {
    #[pyo3(get)]
    payload: Py<PyBytes>,
    sender: SenderId,
    /// Rises by one with each datagram that the sender seals, so a gap shows a loss.
    #[pyo3(get)]
    sequence: u64,
    #[pyo3(get)]
    epoch: u64,
    /// Whether this member sealed it. Multicast comes back to the host that sent it.
    #[pyo3(get)]
    is_own: bool,
}

#[pyfunction]
pub fn connect(
    py: Python<'_>,
    path: PathBuf,
    group: String,
    interface: Option<String>,
    timeout: f64,
) -> PyResult<Call> {
    let mut options = Options::default();
    options.interface = interface;
    options.timeout = Duration::try_from_secs_f64(timeout)
        .map_err(|_| PyValueError::new_err(format!("a timeout of {timeout} s is out of range")))?;
    let file = py.detach(|| CredentialFile::open(&path));
    let file =
        file.map_err(|cause| raise("CredentialError", format!("credential {path:?}: {cause}")))?;
    Call::start(move || {
        let member = blocking::Member::connect(file.credential(), &group, &options)?;
        member.follow_file(file);
        Ok(member)
    })
}

impl Member {
    pub fn new(member: blocking::Member) -> Self {
        Self(ThisProcess::new(RwLock::new(Some(member))))
    }

    /// A clone, so that no lock is held while the GIL is taken or released.
    fn get(&self) -> PyResult<blocking::Member> {
        let lock = self.0.get()?;
        let member = lock.read().unwrap_or_else(PoisonError::into_inner).clone();
        member.ok_or_else(closed)
    }
}

#[pymethods]
impl Member {
    fn seal<'py>(&self, py: Python<'py>, payload: &[u8]) -> PyResult<Bound<'py, PyBytes>> {
        let member = self.get()?;
        let datagram = work(py, payload.len(), || member.seal(payload));
        Ok(PyBytes::new(py, &datagram.map_err(of_sealing)?))
    }

    fn open(&self, py: Python<'_>, datagram: &[u8]) -> PyResult<Opened> {
        let member = self.get()?;
        let outcome = work(py, datagram.len(), || member.open(datagram));
        if let Err(OpenError::NoKey) = outcome {
            member.key().map_err(of_member)?;
        }
        let opened = outcome.map_err(of_opening)?;
        Ok(Opened {
            payload: PyBytes::new(py, &opened.payload).unbind(),
            sender: opened.sender,
            sequence: opened.sequence,
            epoch: opened.epoch,
            is_own: opened.is_own,
        })
    }

    fn key(&self) -> PyResult<Key> {
        self.get()?.key().map(Key).map_err(of_member)
    }

    fn events(&self) -> PyResult<Events> {
        let events = PollableEvents::new(rekey_member::Member::events(&*self.get()?))?;
        Ok(Events(ThisProcess::new(events)))
    }

    fn data_address(&self) -> PyResult<(String, u16)> {
        let address = self.get()?.data_address();
        Ok((address.ip().to_string(), address.port()))
    }

    fn interface(&self) -> PyResult<String> {
        Ok(self.get()?.interface())
    }

    fn grace(&self) -> PyResult<f64> {
        Ok(self.get()?.timing().grace.as_secs_f64())
    }

    fn credential_saved(&self) -> PyResult<bool> {
        Ok(self.get()?.is_credential_saved())
    }

    fn leave(&self) -> PyResult<Call> {
        let member = self.get()?;
        Call::start(move || member.leave().map(|()| member))
    }

    fn close(&self) {
        if let Some(lock) = self.0.if_ours() {
            lock.write().unwrap_or_else(PoisonError::into_inner).take();
        }
    }
}

#[pymethods]
impl Opened {
    /// Who claims to have sent it: a random ID for each enrolment, in hexadecimal.
    #[getter]
    fn sender(&self) -> String {
        self.sender.to_string()
    }

    fn __repr__(&self) -> String {
        let (sender, sequence, epoch) = (self.sender, self.sequence, self.epoch);
        format!("Opened(sender='{sender}', sequence={sequence}, epoch={epoch})")
    }
}

fn work<T: Ungil>(py: Python<'_>, bytes: usize, work: impl FnOnce() -> T + Ungil) -> T {
    if bytes < RELEASE_GIL_FROM_BYTES {
        work()
    } else {
        py.detach(work)
    }
}
