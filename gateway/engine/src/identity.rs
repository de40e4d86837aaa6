//! A name that has been proved with a credential.

use rekey_wire::MemberName;

/// Who has proved their name to the gateway.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub name: MemberName,
    /// When the credential was issued, in Unix milliseconds. Revocations are compared with it.
    pub issued_ms: u64,
}
