//! A name that has been proved with a credential.

use std::time::Duration;

use rekey_wire::MemberName;

/// Who has proved their name to the gateway.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub name: MemberName,
    /// When the credential was issued, in Unix milliseconds. Revocations are compared with it.
    pub issued_ms: u64,
}

/// Who asks to enrol, and what else the gateway knows of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Applicant {
    pub who: Identity,
    /// The last second of the credential, since 1970.
    pub expires: Option<Duration>,
    /// It will enrol again at a forward-secret group's period. The first release's members do not.
    pub enrols_by_period: bool,
}

impl From<Identity> for Applicant {
    fn from(who: Identity) -> Self {
        Self {
            who,
            expires: None,
            enrols_by_period: false,
        }
    }
}
