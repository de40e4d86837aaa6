//! Why a member has no key, or cannot seal or open a datagram. Each message is one line.

use rekey_wire::exchange::Denial;
use rekey_wire::sealed::MAX_PAYLOAD_BYTES;
use rekey_wire::{NameError, Refusal};

/// Why enrolment failed, or why a member holds no key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The group's name breaks the rules for names.
    #[error("invalid group name: {0}")]
    GroupName(#[from] NameError),
    /// The interface does not exist, or a socket cannot be opened on it.
    #[error("{0}")]
    Network(String),
    /// No gateway answered in time.
    #[error("cannot reach the gateway at {gateway}: {cause}")]
    Unreachable { gateway: String, cause: String },
    /// What answered is not a gateway that the credential trusts.
    #[error("the gateway at {gateway} is not trusted: {cause}")]
    UntrustedGateway { gateway: String, cause: String },
    /// What answered does not speak this protocol.
    #[error("{gateway} does not answer as a rekeyd gateway does: {cause}")]
    Protocol { gateway: String, cause: String },
    /// The gateway does not accept the certificate or its issuer.
    #[error("the credential is wrong for this gateway: {0}")]
    CredentialRejected(String),
    #[error(
        "the credential has expired, or is not valid yet by the gateway's clock; ask for a new one"
    )]
    CredentialExpired,
    #[error("the credential has been revoked")]
    CredentialRevoked,
    /// The member was in the group and no longer is.
    #[error("this member was evicted from the group; an operator must add it again")]
    Evicted,
    /// The gateway refused for a reason other than eviction or revocation.
    #[error("{0}")]
    Refused(Refusal),
    /// The gateway gave no credential for an invitation, or did not renew one.
    #[error("{0}")]
    Denied(Denial),
    /// The latest key has reached its lifetime. The member goes on asking for a new one.
    #[error("the group key has expired, and no gateway has given a new one")]
    KeyExpired,
    #[error("this member has left the group")]
    Left,
    /// The [`Member`](crate::Member) was dropped, or its runtime was shut down.
    #[error("the member has stopped")]
    Stopped,
}

/// Why a payload was not sealed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SealError {
    #[error(transparent)]
    NoKey(#[from] Error),
    #[error("cannot seal {0} bytes: the limit is {MAX_PAYLOAD_BYTES}")]
    TooLong(usize),
    /// Only from [`Member::seal_into`](crate::Member::seal_into).
    #[error("the buffer is too small for the sealed datagram")]
    NoRoom,
}

/// Why a datagram was not opened. Anyone on the network can cause any of these but `TooManySenders`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("this is not a sealed datagram")]
    Malformed,
    #[error("the datagram is for another group")]
    OtherGroup,
    /// It names an epoch later than any that the member has had. Try again after the next key.
    #[error("the key of the datagram's epoch has not come yet")]
    Early,
    /// Its key is past its grace time, or the member never had it, or the membership has ended.
    #[error("this member does not hold the key of the datagram's epoch")]
    NoKey,
    #[error("the datagram is forged or damaged")]
    Forged,
    /// It was opened before, or is too far behind its sender's latest to tell.
    #[error("the datagram is a replay")]
    Replayed,
    /// See [`Options::max_senders`](crate::Options::max_senders).
    #[error("the datagram is from one sender more than this member keeps track of")]
    TooManySenders,
    /// Only from [`Member::open_into`](crate::Member::open_into). The datagram can still be opened.
    #[error("the buffer is too small for the payload")]
    NoRoom,
}

impl Error {
    /// Whether the name is shut out of the group, by eviction or by revocation.
    pub fn is_eviction(&self) -> bool {
        matches!(self, Self::Evicted | Self::CredentialRevoked)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Evicted => Self::Evicted,
            Refusal::Revoked => Self::CredentialRevoked,
            other => Self::Refused(other),
        }
    }
}

/// Not a `From`, which would put the transport's type into the public interface.
pub(crate) fn network(cause: impl ToString) -> Error {
    Error::Network(cause.to_string())
}
