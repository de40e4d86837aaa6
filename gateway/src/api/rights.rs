//! Which admins may make which call. Every route states one of these, or does not compile.

use axum::http::StatusCode;
use rekey_admin::SettingsChange;

use super::error::ApiError;
use crate::pki::Scope;

/// What a call does, as far as rights go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    /// It shows totals, or only the groups within [`Call::scope`](super::call::Call::scope).
    AnyAdmin,
    /// It reads one group. No handler gets a group's name without that being checked.
    ReadGroup,
    /// It changes one group.
    WriteGroup,
    /// It reads across groups, and shows no secret.
    ReadAll,
    /// It gives out a secret, or acts beyond one group. Any such call could widen an admin's rights.
    Everything,
}

impl Needs {
    pub fn check(self, scope: &Scope) -> Result<(), ApiError> {
        let writes = matches!(self, Self::WriteGroup | Self::Everything);
        let spans_groups = matches!(self, Self::ReadAll | Self::Everything);
        if self == Self::Everything && !scope.is_full() {
            Err(beyond("only an admin without limits may make this call"))
        } else if writes && scope.read_only {
            Err(beyond("this admin credential is read-only"))
        } else if spans_groups && scope.groups.is_some() {
            Err(beyond(
                "this admin credential is limited to some groups, and this call is about all",
            ))
        } else {
            Ok(())
        }
    }
}

/// The answer is the same whether or not the group exists.
pub fn check_group(scope: &Scope, group: &str) -> Result<(), ApiError> {
    match scope.includes(group) {
        true => Ok(()),
        false => Err(beyond(&format!(
            "this admin credential is not for group \"{group}\""
        ))),
    }
}

/// Without forward secrecy, a name that has not enrolled lately gives out the key that opens its
/// past. So a stolen or forged admin's certificate must not be able to turn it off.
pub fn check_settings(is_local: bool, change: &SettingsChange) -> Result<(), ApiError> {
    match change.forward_secrecy_ms {
        Some(None | Some(0)) if !is_local => Err(beyond(
            "forward secrecy can be turned off only on a gateway's own admin socket",
        )),
        _ => Ok(()),
    }
}

fn beyond(cause: &str) -> ApiError {
    ApiError::new(StatusCode::FORBIDDEN, "forbidden", cause)
}
