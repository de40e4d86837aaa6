//! Result codes, the text of the last failure, and the guard that keeps panics inside.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use rekey_member::{Error, OpenError, Refusal, SealError};

/// How a call went.
#[repr(C)]
#[derive(Clone, Copy)]
#[expect(clippy::enum_variant_names, reason = "C has one namespace for them")]
pub enum Code {
    RekeyOk = 0,
    /// No new key is waiting.
    RekeyAgain = 1,
    /// A NULL pointer, buffers that overlap, a bad name, or a length past its limit.
    RekeyInvalidArgument = 2,
    /// The buffer for the result is too small. Nothing was changed.
    RekeyBufferTooSmall = 3,
    /// The member was connected by another process.
    RekeyForked = 4,
    /// A failure with no result of its own, or a fault in the library.
    RekeyFailed = 5,

    /// The credential cannot be read, has expired, or is not for this gateway.
    RekeyBadCredential = 10,
    /// No gateway gave an answer in time. Worth trying again.
    RekeyUnreachable = 11,
    /// The gateway has no such group, or the name is not in it.
    RekeyRefused = 12,
    /// The member was evicted, or its credential revoked. Its keys are dropped for good.
    RekeyEvicted = 13,
    /// The key has reached its lifetime, and no gateway has given another yet.
    RekeyKeyExpired = 14,
    /// The member has left the group.
    RekeyLeft = 15,

    /// The datagram's key has not come yet. Hold it briefly, and try again after the next key.
    RekeyEarly = 20,
    /// The datagram's key is past its grace time, or this member never had it.
    RekeyNoKey = 21,
    /// The datagram was opened before, or is too far behind its sender's latest to tell.
    RekeyReplayed = 22,
    /// The datagram is damaged, forged, or not of this group.
    RekeyNotAuthentic = 23,
    /// The datagram is from one sender more than the 65,536 that a key may have.
    RekeyTooManySenders = 24,
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

/// Why this thread's latest failed call failed: one line of UTF-8, never NULL. It stays valid until
/// the thread's next call that fails.
#[unsafe(no_mangle)]
pub extern "C" fn rekey_last_error() -> *const c_char {
    LAST_ERROR
        .try_with(|text| text.borrow().as_ptr())
        .unwrap_or(c"".as_ptr())
}

pub(crate) struct Failure(Code, String);

impl Failure {
    pub fn new(code: Code, text: impl Display) -> Self {
        Self(code, text.to_string())
    }

    pub fn invalid(text: impl Display) -> Self {
        Self::new(Code::RekeyInvalidArgument, text)
    }
}

/// Runs the body of a call.
pub(crate) fn guard(body: impl FnOnce() -> Result<(), Failure>) -> Code {
    let Failure(code, text) = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => return Code::RekeyOk,
        Ok(Err(failure)) => failure,
        Err(_) => Failure::new(Code::RekeyFailed, "a fault in the library; see stderr"),
    };
    let text = CString::new(text).unwrap_or_default();
    // A thread that is ending has nowhere to keep it.
    let _ = LAST_ERROR.try_with(|last| last.replace(text));
    code
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match &error {
            error if error.is_eviction() => Code::RekeyEvicted,
            Error::GroupName(_) => Code::RekeyInvalidArgument,
            Error::Network(_)
            | Error::Unreachable { .. }
            | Error::Protocol { .. }
            | Error::Refused(Refusal::Busy | Refusal::StoreUnavailable | Refusal::NotServedHere) => {
                Code::RekeyUnreachable
            }
            Error::UntrustedGateway { .. }
            | Error::CredentialRejected(_)
            | Error::CredentialExpired
            | Error::Refused(Refusal::WrongCredential) => Code::RekeyBadCredential,
            Error::Refused(_) => Code::RekeyRefused,
            Error::KeyExpired => Code::RekeyKeyExpired,
            Error::Left => Code::RekeyLeft,
            _ => Code::RekeyFailed,
        };
        Self::new(code, error)
    }
}

impl From<SealError> for Failure {
    fn from(error: SealError) -> Self {
        match error {
            SealError::NoKey(error) => error.into(),
            SealError::TooLong(_) => Self::invalid(error),
            SealError::NoRoom => Self::new(Code::RekeyBufferTooSmall, error),
            _ => Self::new(Code::RekeyFailed, error),
        }
    }
}

impl From<OpenError> for Failure {
    fn from(error: OpenError) -> Self {
        let code = match error {
            OpenError::Early => Code::RekeyEarly,
            OpenError::NoKey => Code::RekeyNoKey,
            OpenError::Replayed => Code::RekeyReplayed,
            OpenError::Malformed | OpenError::OtherGroup | OpenError::Forged => {
                Code::RekeyNotAuthentic
            }
            OpenError::TooManySenders => Code::RekeyTooManySenders,
            OpenError::NoRoom => Code::RekeyBufferTooSmall,
            _ => Code::RekeyFailed,
        };
        Self::new(code, error)
    }
}
