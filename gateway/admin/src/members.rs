//! The answers about one name, as JSON. Times are in RFC 3339 form.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::CredentialRecord;

/// What a gateway knows of a name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Member {
    pub name: String,
    /// When it was last revoked, which evicted it from every group.
    pub revoked: Option<String>,
    /// Oldest first. An admin who is limited to some groups is not shown them.
    pub credentials: Option<Vec<CredentialRecord>>,
    /// Every group that the caller may see, by name.
    pub groups: Vec<Membership>,
    /// The `after` of the next page of groups, if there is one.
    pub next: Option<String>,
}

/// Where a name stands with one group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Membership {
    pub group: String,
    pub state: MemberState,
    /// Its latest enrolment since it was added.
    pub enrolled: Option<String>,
    /// When the last of the credentials that it has enrolled with runs out.
    pub credential_expires: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MemberState {
    Member,
    /// The group is closed, and the name was never added, was evicted, or has left.
    #[default]
    NotListed,
    /// The group is open, and the name may join it.
    NotJoined,
    /// The group is open, and keeps the name out until it is added.
    Evicted,
}

/// What a revocation did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Revoked {
    /// The groups that the name was in, by name. Not known if some did not answer in time.
    pub groups: Option<Vec<String>>,
    /// How many credentials and invitations on record were valid until now.
    pub credentials: Option<usize>,
}
