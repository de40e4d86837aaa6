//! The library's errors as the exceptions of `rekey_member/_errors.py`.

use std::fmt::Display;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use rekey_member::{Error, OpenError, Refusal, SealError};

pub fn raise(class: &str, message: impl Display) -> PyErr {
    Python::attach(|py| {
        let module = py.import("rekey_member._errors");
        let exception = module.and_then(|it| it.call_method1(class, (message.to_string(),)));
        exception.map_or_else(|failure| failure, PyErr::from_value)
    })
}

pub fn closed() -> PyErr {
    raise("ClosedError", "the member has been closed")
}

pub fn of_member(error: Error) -> PyErr {
    let class = match &error {
        error if error.is_eviction() => "EvictedError",
        Error::GroupName(_) => return PyValueError::new_err(error.to_string()),
        Error::Network(_)
        | Error::Unreachable { .. }
        | Error::Protocol { .. }
        | Error::Refused(Refusal::Busy | Refusal::StoreUnavailable | Refusal::NotServedHere) => {
            "UnreachableError"
        }
        Error::UntrustedGateway { .. }
        | Error::CredentialRejected(_)
        | Error::CredentialExpired
        | Error::Refused(Refusal::WrongCredential) => "CredentialError",
        Error::Refused(_) => "RefusedError",
        Error::KeyExpired => "KeyExpiredError",
        Error::Left | Error::Stopped => "ClosedError",
        _ => "Error",
    };
    raise(class, error)
}

pub fn of_sealing(error: SealError) -> PyErr {
    match error {
        SealError::NoKey(error) => of_member(error),
        _ => PyValueError::new_err(error.to_string()),
    }
}

pub fn of_opening(error: OpenError) -> PyErr {
    let class = match error {
        OpenError::Early => "EarlyError",
        OpenError::NoKey => "NoKeyError",
        OpenError::Replayed => "ReplayedError",
        OpenError::Malformed | OpenError::OtherGroup | OpenError::Forged => "NotAuthenticError",
        _ => "OpenError",
    };
    raise(class, error)
}
