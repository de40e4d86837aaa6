//! The JSON bodies of the calls that issue and list credentials.

use std::ops::Not;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::messages::Role;

/// Fields that a released gateway does not know are sent only when they are used.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Issue {
    pub name: String,
    #[serde(default)]
    pub role: Role,
    pub lifetime_seconds: Option<u64>,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub renewable: bool,
    /// A certificate request in PEM.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub csr: Option<String>,
    /// The groups that an admin is limited to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub groups: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub read_only: bool,
}

/// Members' credentials for many names.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct IssueBatch {
    pub names: Vec<String>,
    pub lifetime_seconds: Option<u64>,
    #[serde(default)]
    pub renewable: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Invite {
    pub names: Vec<String>,
    /// Of the credential, and of each of its renewals.
    pub lifetime_seconds: Option<u64>,
    /// Of the invitation.
    pub valid_seconds: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct IssuedText {
    pub expires: String,
    pub credential: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct IssuedFiles {
    pub expires: String,
    /// The contents of one file for each name, in order.
    pub files: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct CredentialPage {
    pub credentials: Vec<CredentialRecord>,
    pub next: Option<String>,
}

/// What a gateway has on record about a credential or an open invitation. Times are in RFC 3339 form.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct CredentialRecord {
    pub name: String,
    pub kind: CredentialKind,
    pub state: CredentialState,
    pub issued: Option<String>,
    /// Of its latest renewal.
    pub expires: Option<String>,
    /// Only while it is valid.
    pub expires_in_seconds: Option<u64>,
    pub renewable: bool,
    pub renewed: Option<String>,
    pub revoked: Option<String>,
    /// The groups that an admin is limited to.
    pub groups: Option<Vec<String>>,
    pub read_only: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CredentialKind {
    #[default]
    Member,
    Admin,
    /// Once accepted, it is listed as a member's credential.
    Invitation,
    /// The name is revoked, and whatever it held was issued elsewhere or by the first release.
    Unrecorded,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CredentialState {
    #[default]
    Valid,
    Expired,
    Revoked,
}

impl CredentialKind {
    /// As JSON spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Member => "member",
            Self::Admin => "admin",
            Self::Invitation => "invitation",
            Self::Unrecorded => "unrecorded",
        }
    }
}

impl CredentialState {
    /// As JSON spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Valid => "valid",
            Self::Expired => "expired",
            Self::Revoked => "revoked",
        }
    }
}

impl std::str::FromStr for CredentialState {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut all = [Self::Valid, Self::Expired, Self::Revoked].into_iter();
        all.find(|state| state.name() == text)
            .ok_or("a state is valid, expired or revoked")
    }
}
