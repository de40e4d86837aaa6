//! Keys, and the stream of them.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Instant;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rekey_member::{Event, PollableEvents};

use crate::errors::of_member;
use crate::fork::ThisProcess;

const MAX_EXPORT_BYTES: i64 = 8160;

/// The secret that the members of one epoch share.
#[pyclass(frozen, module = "rekey_member")]
pub struct Key(pub rekey_member::Key);

#[pyclass(frozen, module = "rekey_member._native")]
pub struct Events(pub ThisProcess<PollableEvents>);

#[pymethods]
impl Key {
    /// Later keys of a group have higher ones.
    #[getter]
    fn epoch(&self) -> u64 {
        self.0.epoch()
    }

    /// A name for the key that is safe to show. `rekeyctl group show` prints the same.
    #[getter]
    fn fingerprint(&self) -> String {
        self.0.fingerprint().to_string()
    }

    /// Seconds from now. Accept a key at once, and send with it when this has fallen to 0.
    #[getter]
    fn active_in(&self) -> f64 {
        seconds_until(self.0.active_at())
    }

    /// Seconds from now. Drop the key when this has fallen to 0, even if no other has come.
    #[getter]
    fn expires_in(&self) -> f64 {
        seconds_until(self.0.expires_at())
    }

    /// Up to 8,160 bytes for a cipher of your own. Members that give the same label and length get
    /// the same bytes; any other label, length or epoch gives unrelated ones.
    fn export<'py>(
        &self,
        py: Python<'py>,
        label: &str,
        length: i64,
    ) -> PyResult<Bound<'py, PyBytes>> {
        if !(0..=MAX_EXPORT_BYTES).contains(&length) {
            let message = format!("cannot export {length} bytes: ask for 0 to {MAX_EXPORT_BYTES}");
            return Err(PyValueError::new_err(message));
        }
        PyBytes::new_with(py, length as usize, |out| {
            let exported = self.0.export(label, out);
            exported.map_err(|error| PyValueError::new_err(error.to_string()))
        })
    }

    fn __repr__(&self) -> String {
        let (epoch, fingerprint) = (self.epoch(), self.fingerprint());
        format!("Key(epoch={epoch}, fingerprint='{fingerprint}')")
    }
}

#[pymethods]
impl Events {
    /// Readable when `take_key` may have a key or an exception.
    fn fileno(&self) -> PyResult<RawFd> {
        Ok(self.0.get()?.as_fd().as_raw_fd())
    }

    fn take_key(&self) -> PyResult<Option<Key>> {
        loop {
            match self.0.get()?.try_next() {
                Some(Event::Key(key)) => return Ok(Some(Key(key))),
                Some(Event::Ended(error)) => return Err(of_member(error)),
                Some(_) => {}
                None => return Ok(None),
            }
        }
    }
}

fn seconds_until(time: Instant) -> f64 {
    time.saturating_duration_since(Instant::now()).as_secs_f64()
}
